"""Each cell's sample, from one column of `obs` or several."""

import contextlib
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..._caller import option
from ..._checks import counted, preview
from ..._logging import warn
from .._columns import column, find_column, label_texts
from .._matrix import empty_cells
from .._modality import Modality

BatchKey: TypeAlias = str | Sequence[str] | None

#: The `batch_key` under which no batches are sought.
NO_BATCHES = "none"
#: What stands for a missing value, so that such cells still form a sample.
UNNAMED = "unnamed"
#: Samples that have fewer cells than this on average are not samples, but a measurement or a name.
_FEWEST_CELLS = 5


def batch_columns(batch_key: BatchKey) -> list[str]:
    """Return the argument as a list of names."""
    if batch_key is None:
        return []
    names = list(batch_key) if isinstance(batch_key, list | tuple | pd.Index | np.ndarray) else [batch_key]
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f"{option('batch_key')} takes the name of a column of obs, or a list of names.")
    return [name for name in dict.fromkeys(map(str, names)) if name != NO_BATCHES]


def given_samples(sides: Sequence[Modality], batch_key: BatchKey) -> list[pd.Categorical | None]:
    """Name each cell's sample in each modality, or return `None` for a modality that `batch_key` says nothing of."""
    columns = batch_columns(batch_key)
    is_off = batch_key is not None and not columns
    return [
        samples if is_off or any(find_column(side, name) is not None for name in columns) else None
        for side, samples in zip(sides, sample_names(sides, columns), strict=True)
    ]


def found_samples(side: Modality, columns: list[str], layer: str | None) -> pd.Categorical:
    """Name the samples by columns that the user did not choose, so that they give no cause for a refusal."""
    samples = _names_in(side, columns[:1])
    with contextlib.suppress(ValueError):  # their combinations may be too many
        samples = _names_in(side, columns) if len(columns) > 1 else samples
    if columns and layer is None and side.adata.X is not None:
        # A whole sample may lack this modality. Its cells are left out, so their sample is of no account.
        is_empty = empty_cells(side.adata)
        samples[is_empty] = samples[np.argmin(is_empty)]
    return samples.remove_unused_categories()


def sample_names(sides: Sequence[Modality], columns: list[str]) -> list[pd.Categorical]:
    """Name each cell's sample in each modality. One that has none of the columns is a sample, named after itself."""
    for name in columns:
        if all(find_column(side, name) is None for side in sides):
            column(sides[0], name)
    return [_names_in(side, columns) for side in sides]


def _names_in(side: Modality, columns: list[str]) -> pd.Categorical:
    parts = {name: label_texts(side, name) for name in columns if find_column(side, name) is not None}
    table = pd.DataFrame(parts).dropna(axis=1, how="all")
    if table.empty:
        return pd.Categorical.from_codes(np.zeros(side.adata.n_obs, int), [side.name])
    place = f"{side.place}.obs[{preview(table.columns)}]"
    if unnamed := table.isna().any(axis=1).sum():
        warn(
            f"{place} has no value for {counted(unnamed, 'cell')}, which count as one sample, {UNNAMED!r}. "
            "Fill it in if they come from several."
        )
    groups = table.fillna(UNNAMED).groupby(list(table))
    codes = groups.ngroup().to_numpy()
    combinations = groups.size().index.to_frame().to_numpy()
    if len(codes) < _FEWEST_CELLS * len(combinations):
        raise ValueError(
            f"{place} has {counted(len(combinations), 'value')} for {counted(len(codes), 'cell')}, which is too many "
            f"to be samples. Name the column of donors or runs in {option('batch_key')}."
        )
    names, distinct = pd.factorize(np.array([" | ".join(values) for values in combinations], object))
    return pd.Categorical.from_codes(names[codes], distinct)
