"""Checksums of a reference. An interrupted copy can leave a file of the right length, with runs of zeros in it.

HDF5 would not notice, and users write the file themselves. The sums allow for what they may do to a reference:
take a subset, put it in another order, rename labels and features, and draw another UMAP.
"""

import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._spaces._scaling import dense
from .._types import Array

CHECKSUMS = "checksums"
#: A user may move a few prototypes to the first label. So many in a row are a run of zeros among the labels' codes.
_SHORTEST_RUN = 16


def checksums_of(adata: AnnData, record: Mapping[str, Any]) -> dict[str, Any]:
    """Return the names of the parts, the sums of all their rows, and a copy of the labels' codes."""
    sums = {name: _row_sums(name, values) for name, values in _parts(adata, record)}
    return {
        "parts": np.array(list(sums), object),
        "sums": np.unique(np.concatenate(list(sums.values()))),
        "codes": np.array([adata.obs[level].cat.codes for level in record["labels"]]),
    }


def verify(adata: AnnData, record: Mapping[str, Any]) -> None:
    """Raise an error that names the first part that is not as it was made."""
    if CHECKSUMS not in record:  # the first references have none
        return
    stored = record[CHECKSUMS]
    for name, values in _parts(adata, record):
        if name in list(stored["parts"]) and not np.isin(_row_sums(name, values), stored["sums"]).all():
            raise ValueError(f"its {name} changed after it was made")
    for level, codes in zip(record["labels"], stored["codes"], strict=True):
        column = adata.obs.get(level)
        if column is not None and column.dtype == "category" and _is_zeroed(column.cat.codes.to_numpy(), codes):
            raise ValueError(f"its labels in obs[{level!r}] changed after it was made")


def _parts(adata: AnnData, record: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield matrices by name. Those whose sums depend on all features have their number in the name."""
    yield f"X of {adata.n_vars} features", dense(adata.X)
    for name, values in adata.obsm.items():
        yield f"obsm[{name!r}]", np.asarray(values) == 0 if name == "X_umap" else values
    numbers = {name: column for name, column in adata.var.items() if column.dtype.kind in "iuf"}
    yield from _leaves(f"var of {adata.n_vars} features", numbers | {"names": adata.var_names})
    yield from _leaves("record", {name: entry for name, entry in record.items() if name == "modalities"})


def _leaves(name: str, entry: Any) -> Iterator[tuple[str, Array]]:
    """Yield each array of a nested record as one row. Of text, only which entries are blank counts."""
    if isinstance(entry, pd.DataFrame):
        entry = dict(entry.items()) | {"names": entry.index}
    if isinstance(entry, Mapping):
        for key, value in entry.items():
            yield from _leaves(f"{name}, {key}", value)
        return
    values = np.asarray(dense(entry)).reshape(1, -1)
    yield name, values if values.dtype.kind in "biuf" else np.isin(values.astype(object), [""])


def _row_sums(name: str, values: Any) -> Array:
    """Sum the bits of each row in single precision. That is exact, so neither order nor machine matters."""
    bits = np.ascontiguousarray(values, np.float32).view(np.uint32)
    return np.asarray(bits.sum(axis=1, dtype=np.uint64) + np.uint64(zlib.crc32(name.encode())))


def _is_zeroed(codes: Array, original: Array) -> bool:
    """Tell a run of zeros from a merging of whole labels into the first."""
    if len(codes) != len(original):
        return False
    changed = np.flatnonzero(codes != original)
    if len(changed) < _SHORTEST_RUN or codes[changed[0] : changed[-1] + 1].any():
        return False
    return bool(not codes.any() or np.isin(original[changed], codes).any())
