"""Tables of cell pairs and of feature links, as given in Python."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._checks import unknown
from .._types import Array, Sides
from ._modality import Modality

Table: TypeAlias = pd.DataFrame | Mapping[str, str] | Iterable[Sequence[Any]]


def as_frame(name: str, table: Table, sides: Sides[Modality], *, weighted: bool) -> pd.DataFrame:
    """Return the columns `source`, `target` and `weight`: by their names or the modalities', else by position."""
    form = f"`{name}` takes rows of (source name, target name{'[, weight]' if weighted else ''})"
    if isinstance(table, pd.DataFrame):
        for names in (["source", "target"], [side.name for side in sides]):
            if set(names) <= set(table):
                table = table[names + (["weight"] if weighted and "weight" in table else [])]
        table = table.itertuples(index=False)
    elif isinstance(table, Mapping | pd.Series):
        table = table.items()
    elif isinstance(table, str) or not isinstance(table, Iterable):
        raise ValueError(f"{form} or {'auto' if weighted else 'obs_names'!r}, not {table!r}.")
    rows = [(row,) if isinstance(row, str) or not isinstance(row, Iterable) else tuple(row) for row in table]
    for row in rows:
        if len(row) not in ((2, 3) if weighted else (2,)):
            raise ValueError(f"{form}, but has the row {row!r}.")
    frame = pd.DataFrame(
        [(str(row[0]), str(row[1]), (*row, 1)[2]) for row in rows], columns=["source", "target", "weight"]
    )
    weights = pd.to_numeric(frame["weight"], errors="coerce").astype(float)
    if not np.isfinite(weights).all():
        raise ValueError(f"`{name}` has the row {rows[np.isfinite(weights).argmin()]!r}. Its weight must be a number.")
    return frame.assign(weight=weights)


def check_known(name: str, wanted: pd.Series, known: pd.Index, place: str) -> None:
    """Refuse a table that names what is not there."""
    missing = wanted[~wanted.isin(known)]
    if len(missing):
        others = f" and {len(missing) - 1:,} more unknown names" if len(missing) > 1 else ""
        raise unknown(missing.iloc[0], place, known, f"Correct it{others} in `{name}`, which lists the source first.")


def pair_rows(pairs: Table | str, sides: Sides[Modality]) -> Sides[Array]:
    """Return the rows of the paired cells. Equal names pair cells only under "obs_names"."""
    for side in sides:
        side.check_cell_names()
    names = [side.adata.obs_names for side in sides]
    if isinstance(pairs, str) and pairs == "obs_names":
        common = names[0].intersection(names[1])
        return Sides(*(index.get_indexer(common) for index in names))
    frame = as_frame("pairs", pairs, sides, weighted=False).drop_duplicates()
    for role, side, index in zip(Sides._fields, sides, names, strict=True):
        check_known("pairs", frame[role], index, f"{side.place}.obs_names")
    return Sides(names[0].get_indexer(frame["source"]), names[1].get_indexer(frame["target"]))
