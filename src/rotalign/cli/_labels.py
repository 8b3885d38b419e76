"""Labels before the fit: joining the tables of `--obs`, and checking the keys of `--transfer`."""

from collections.abc import Collection, Sequence
from pathlib import Path

import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._checks import counted, preview, unknown
from .._logging import log, warn
from .._read._columns import find_column, labels
from .._read._modality import Modality
from .._read.tables._cell_table import read_cell_table
from .._types import Sides


def join_tables(mdata: MuData, tables: Sequence[tuple[str, Path]], label_keys: Collection[str]) -> dict[str, str]:
    """Add each table's columns to its modality's `obs`, and return the name there of each title."""
    stored: dict[str, str] = {}
    for name, path in tables:
        if name not in mdata.mod:
            raise unknown(name, "the input's modalities", mdata.mod, "Pass --obs MODALITY=FILE.")
        stored |= join_table(name, [Modality(name, mdata.mod[name], mdata)], path, label_keys)
    return stored


def join_table(owner: str, sides: Sequence[Modality], path: Path, label_keys: Collection[str]) -> dict[str, str]:
    """Add one table to all the modalities of its `owner`."""
    for side in sides:
        side.check_cell_names()
    frames = [side.adata.obs for side in sides]
    cells = frames[0].index.append([obs.index for obs in frames[1:]]).unique()
    table = read_cell_table(path, Modality(owner, AnnData(obs=pd.DataFrame(index=cells))), label_keys)
    stored = {title: _storable(title, frames) for title in table}
    if len(set(stored.values())) < len(stored):
        raise ValueError(f"{path} has titles that differ only by '/' and '_', which are stored alike. Rename one.")
    if replaced := [name for name in stored.values() if any(name in obs for obs in frames)]:
        warn(f"{path} replaces {preview(replaced)} in the obs of {owner!r}. To keep both, rename its columns.")
    for obs in frames:
        for title, name in stored.items():
            obs[name] = table[title].reindex(obs.index)
    coverage = f"{path} gives {preview(stored.values())} for {len(table):,} of {counted(len(cells), 'cell')}"
    if 2 * len(table) < len(cells):
        # Two 10x runs share a few barcodes by chance.
        warn(f"{coverage} of {owner!r}, which is under half. Check that it describes this sample.")
    else:
        log(f"{coverage} of {owner!r}.")
    return stored


def _storable(title: str, frames: list[pd.DataFrame]) -> str:
    """Return a name that HDF5 can hold: with no slash, and not that of the index."""
    name = title.replace("/", "_")
    return f"{name}_" if name in (".", "_index", *(obs.index.name for obs in frames)) else name


def check_transfer(sides: Sides[Modality], key: str) -> None:
    """Refuse a key under which the target has no labels to give."""
    source, target = sides
    values = find_column(target, key)
    if values is None:
        advice = f"--transfer takes labels from the target. Add them with --obs {target.name}=FILE."
        if find_column(source, key) is not None:
            advice = f"Only the source has it. To transfer it, pass --source {target.name} --target {source.name}."
        raise unknown(key, f"the obs of {target.name!r}", target.adata.obs, advice)
    _check_not_measured(key, values)
    if labels(target, key).categories.empty:
        raise ValueError(f"--transfer {key}: no cell of the target, {target.name!r}, has a label. Fill some in.")


def check_study_transfer(sides: Sequence[Modality], key: str, flag: str = "--transfer") -> None:
    """Refuse a key under which no cell of a study has a label."""
    found = {side: values for side in sides if (values := find_column(side, key)) is not None}
    if not found:
        columns = [name for side in sides for name in side.adata.obs]
        raise unknown(key, "the obs of any input", columns, "Add the labels with --obs.")
    for values in found.values():
        _check_not_measured(key, values, flag)
    if all(labels(side, key).categories.empty for side in found):
        raise ValueError(f"{flag} {key}: no cell has a label. Fill some in.")


def _check_not_measured(key: str, values: pd.Series, flag: str = "--transfer") -> None:
    if pd.api.types.is_float_dtype(values) and (values.dropna() % 1 != 0).any():
        raise ValueError(f"{flag} {key}: the column holds measurements, not labels. Name a column of labels.")
