"""One reader for all that the command line opens. Each type of feature becomes a modality."""

import warnings
from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._read._modality import Modality
from .._spaces._scaling import dense
from .._store._writable import assemble
from ._files import name_inputs, read_input
from ._packed import bare_name
from ._spatialdata import is_store, table_paths
from ._stacking import read_stack
from ._tenx import feature_types, mixed_types, split_by_type

KIND_NAMES = {"rna": "rna", "atac": "atac", "protein": "adt"}


def read(path: str | PathLike[str], *others: str | PathLike[str], batch_key: str | None = None) -> AnnData | MuData:
    """Read files or folders as the command line does.

    Parameters
    ----------
    path, *others
        Each is an ``.h5ad`` or ``.h5mu`` file, a Zarr store, a 10x ``.h5`` file or matrix folder, or the folder of a
        run of Cell Ranger, Space Ranger or Xenium. Slides come with their positions, and any file may be gzipped.
        A SpatialData store gives its tables, and ``store.zarr/tables/name`` one of them.
    batch_key
        Take the inputs for the sections of a stack, in their order, and name them in this ``obs`` column.

    Returns
    -------
    An AnnData for one modality, or for a stack. Else a MuData, with a modality for each input and type of feature.
    They are called ``"rna"``, ``"atac"`` and ``"adt"`` if that tells them apart, and else after their files.
    Those of a SpatialData store are called after its tables.

    Examples
    --------
    >>> import tempfile
    >>> import rotalign as ra
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ra.datasets.simulate(50)["source"].write_h5ad(f"{folder}/cells.h5ad")
    ...     ra.io.read(f"{folder}/cells.h5ad").n_obs
    50
    """
    if wrong := [type(own).__name__ for own in (path, *others) if not isinstance(own, str | PathLike)]:
        raise TypeError(f"Pass each path as an argument of its own, not a {wrong[0]}: ra.io.read(first, second).")
    paths = [Path(own).expanduser() for own in (path, *others)]
    return read_modalities(paths) if batch_key is None else read_stack(paths, batch_key, {})


class _Part(NamedTuple):
    """A modality, with a name after its kind and one after its file."""

    adata: AnnData
    short_name: str
    file_name: str


def read_modalities(paths: list[Path], named_embeddings: Collection[str] = ()) -> MuData | AnnData:
    """Read one file or several. A single modality comes back as an AnnData."""
    contents = [read_input(path) for path in paths]
    for path, content in zip(paths, contents, strict=True):
        if isinstance(content, MuData) and len(paths) > 1:
            if is_store(path):
                raise ValueError(f"{path} has several tables. Pass one, such as {min(table_paths(path).values())}.")
            raise ValueError(f"Several inputs must each hold one modality, but {path} is a MuData. Pass it alone.")
    return as_modalities(paths, contents, named_embeddings)


def as_modalities(paths: list[Path], contents: list[Any], named_embeddings: Collection[str]) -> MuData | AnnData:
    """Make a modality of each type of feature in what was read."""
    if len(paths) == 1 and (isinstance(contents[0], MuData) or feature_types(contents[0]) is None):
        return contents[0]
    with warnings.catch_warnings(action="ignore"):  # about duplicate names, which we check later
        by_input = [
            _parts(path, adata, named_embeddings, alone=len(paths) == 1)
            for path, adata in zip(paths, contents, strict=True)
        ]
        mdata = assemble(_by_name([part for parts in by_input for part in parts]))
    # Embeddings that no part took describe the same cells, so the MuData keeps them.
    for adata, (first, *_) in zip(contents, by_input, strict=True):
        modality = next(name for name, part in mdata.mod.items() if part is first.adata)
        rows = np.ravel(mdata.obsmap[modality]).astype(int) - 1
        for name in set(adata.obsm) - set(first.adata.obsm):
            if np.array_equal(rows, np.arange(adata.n_obs)) and len(paths) == 1:
                mdata.obsm[name] = adata.obsm[name]
            else:
                table = pd.DataFrame(dense(adata.obsm[name])).reset_index(drop=True)
                mdata.obsm[f"{modality}:{name}"] = table.reindex(rows).to_numpy()
    return mdata


def _parts(path: Path, adata: AnnData, named_embeddings: Collection[str], *, alone: bool) -> list[_Part]:
    """Return a file's modalities. Beside another file, one type of feature with its controls stays whole."""
    types = feature_types(adata) if alone else mixed_types(adata)
    stem = name_inputs([path])[0] if path.name == "outs" else Path(bare_name(path)).stem
    if types is None:
        return [_Part(adata, _name_by_kind(stem, adata), stem)]
    parts: list[_Part] = []
    for feature_type, part in split_by_type(adata, types, named_embeddings).items():
        own_name = feature_type.lower().replace(" ", "_").replace("/", "_")
        name = _name_by_kind(own_name, part)
        if any(name == earlier.short_name for earlier in parts):
            name = own_name
        parts.append(_Part(part, name, f"{stem}_{name}"))
    return parts


def _name_by_kind(fallback: str, adata: AnnData) -> str:
    return KIND_NAMES.get(Modality(fallback, adata).kind or "", fallback)


def _by_name(parts: list[_Part]) -> dict[str, AnnData]:
    """Name modalities by their kind, their file or a number: the first way that tells them apart."""
    choices = (
        [part.short_name for part in parts],
        [part.file_name for part in parts],
        [f"mod{index + 1}" for index in range(len(parts))],
    )
    names = next(names for names in choices if len(set(names)) == len(parts))
    return {name: part.adata for name, part in zip(names, parts, strict=True)}
