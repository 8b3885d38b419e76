"""What a modality takes along when it is written without its MuData."""

from typing import Any

import numpy as np
import pandas as pd

from .._read._concatenation import storable
from .._read._modality import Modality
from .._store._slots import is_result
from .._types import Array


def inherit_columns(side: Modality) -> None:
    """Give a modality its MuData's columns of `obs` and `var`. One that differs from its namesake gains a prefix."""
    assert side.mdata is not None
    prefixes = tuple(f"{name}:" for name in side.mdata.mod)
    for axis in ("obs", "var"):
        table = getattr(side.adata, axis)
        for title, values in getattr(side.mdata, axis).iloc[_rows(side, axis)].set_axis(table.index).items():
            name = title.removeprefix(f"{side.name}:")
            if name.startswith(prefixes) or (axis == "var" and values.isna().all()):
                continue
            if name not in table:
                table[name] = values
            elif name == title and _adds_to(values, table[name]):
                table[f"mudata:{name}"] = values


def inherited_embeddings(side: Modality) -> dict[str, Any]:
    """Return the modality's rows of the entries that only its MuData has in `obsm`."""
    assert side.mdata is not None
    rows = _rows(side, "obs")
    return {
        name: values.iloc[rows].set_axis(side.adata.obs_names) if isinstance(values, pd.DataFrame) else values[rows]
        for name, values in side.mdata.obsm.items()
        if name not in side.adata.obsm and name not in side.mdata.mod
    }


def inherit_notes(side: Modality) -> None:
    """Give a modality what the others know of its cells, as "adt:gate", and its MuData's `uns` but for results."""
    assert side.mdata is not None
    obs = side.adata.obs
    for name, other in side.mdata.mod.items():
        if name != side.name and other.obs_names.is_unique and side.mdata.axis != 1:
            for title, values in other.obs.reindex(obs.index).items():
                if values.notna().any() and (title not in obs or _adds_to(values, obs[title])):
                    obs[f"{name}:{title}"] = values
    side.adata.obs = storable(obs)
    for key, entry in side.mdata.uns.items():
        if not is_result(entry):
            side.adata.uns.setdefault(key, entry)


def _rows(side: Modality, axis: str) -> Array:
    """Return where the modality's cells or features lie in its MuData. The map counts from 1, and has 0 for others."""
    positions = np.ravel(getattr(side.mdata, f"{axis}map")[side.name])
    return np.argsort(positions)[np.count_nonzero(positions == 0) :]


def _adds_to(values: pd.Series, known: pd.Series) -> bool:
    return bool((values.notna().to_numpy() & (values.astype(str).to_numpy() != known.astype(str).to_numpy())).any())
