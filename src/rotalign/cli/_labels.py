"""Labels before the fit: joining the tables of `--obs`, and checking the keys of `--transfer`."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._checks import counted, preview, unknown
from .._logging import log, warn
from .._read._columns import find_column, labels, measurements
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
    """Add one table to all the modalities of its `owner`. Cells that it does not list keep what they had."""
    for side in sides:
        side.check_cell_names()
    frames = [side.adata.obs for side in sides]
    cells = frames[0].index.append([obs.index for obs in frames[1:]]).unique()
    tables = [*frames, *(side.mdata.obs for side in sides if side.mdata is not None)]
    texts = {name for obs in tables for name, values in obs.items() if not _holds_numbers(values)}
    table = read_cell_table(path, Modality(owner, AnnData(obs=pd.DataFrame(index=cells))), {*label_keys, *texts})
    stored = {title: _storable(title, frames) for title in table}
    if len(set(stored.values())) < len(stored):
        raise ValueError(f"{path} has titles that differ only by '/' and '_', which are stored alike. Rename one.")
    _warn_of_other_spellings(path, stored.values(), {name for obs in tables for name in obs})
    for side in sides:
        for title, name in stored.items():
            side.adata.obs[name] = _updated(side, name, table[title])
    log(f"{path} sets {preview(stored.values())} for {len(table):,} of {counted(len(cells), 'cell')} of {owner!r}.")
    return stored


def _warn_of_other_spellings(path: Path, titles: Collection[str], columns: set[str]) -> None:
    """Tell of "Cell Type" beside "cell_type", which may be meant as its correction or as a column of its own."""
    untouched = {re.sub(r"[\W_]", "", name.lower()): name for name in columns - set(titles)}
    for title in sorted(set(titles) - columns):
        if name := untouched.get(re.sub(r"[\W_]", "", title.lower())):
            warn(f"{path}: {title!r} is added beside the column {name!r}. To change that one, use its very title.")


def _updated(side: Modality, name: str, listed: pd.Series) -> pd.Series:
    """Return a column with the listed cells' new values. It keeps its type, as far as that can hold them."""
    old = find_column(side, name)
    new = listed.reindex(side.adata.obs_names)
    if old is None:
        return new
    is_listed = new.index.isin(listed.index)
    if _holds_numbers(old) and (_holds_numbers(new) or new.isna().all()):
        merged = pd.concat([old[~is_listed], pd.to_numeric(new[is_listed])]).reindex(old.index)
        is_whole = pd.api.types.is_integer_dtype(old) and (merged % 1 == 0).all()
        return merged.astype(np.int64) if is_whole and not merged.hasnans else merged

    # The table's "3" is the column's 3, and R's TRUE is its True.
    known = {_spelling(value): value for value in pd.Categorical(old).categories}
    if pd.api.types.is_bool_dtype(old):
        known = {spell(str(value)): value for value in (False, True) for spell in (str, str.upper, str.lower)}
    texts = new.astype(object).map(_spelling, na_action="ignore")
    if texts.dropna().isin(list(known)).all():
        merged = old.astype(object).mask(is_listed, texts.astype(object).map(known))
        can_hold = old.dtype == "category" or not merged.hasnans
        return merged.astype(old.dtype if can_hold else "boolean" if pd.api.types.is_bool_dtype(old) else "category")
    # New categories come last, since colours and the order of sections go by position.
    merged = old.astype(object).map(_spelling, na_action="ignore").astype(object).mask(is_listed, texts)
    categories = dict.fromkeys([*map(_spelling, pd.Categorical(old).categories), *sorted(set(texts.dropna()))])
    return merged.astype(pd.CategoricalDtype(list(categories), ordered=getattr(old.dtype, "ordered", False)))


def _holds_numbers(values: pd.Series) -> bool:
    return bool(pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values))


def _spelling(value: object) -> str:
    """Return a value as a table has it. A missing value turns a column of whole numbers into floats."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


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
    _check_not_measured(target, key)
    if labels(target, key).categories.empty:
        raise ValueError(f"--transfer {key}: no cell of the target, {target.name!r}, has a label. Fill some in.")


def check_study_transfer(sides: Sequence[Modality], key: str, flag: str = "--transfer") -> None:
    """Refuse a key under which no cell of a study has a label."""
    found = [side for side in sides if find_column(side, key) is not None]
    if not found:
        columns = [name for side in sides for name in side.adata.obs]
        raise unknown(key, "the obs of any input", columns, "Add the labels with --obs.")
    for side in found:
        _check_not_measured(side, key, flag)
    if all(labels(side, key).categories.empty for side in found):
        raise ValueError(f"{flag} {key}: no cell has a label. Fill some in.")


def _check_not_measured(side: Modality, key: str, flag: str = "--transfer") -> None:
    if measurements(side, key) is not None:
        raise ValueError(f"{flag} {key}: the column holds measurements, not labels. Name a column of labels.")
