"""The one reader of the user's tables of links and of pairs, for Python and the command line alike."""

from functools import partial
from os import PathLike
from pathlib import Path

import pandas as pd

from ..._caller import option
from ..._checks import UnknownNameError, counted, preview, unknown
from ..._logging import log, warn
from ..._types import Array, Sides
from .._modality import Modality
from ..tables._grid import Grid, Table, match_cells, python_grid, read_grids, tidy
from ._names import match_features
from ._table_layout import (
    NameColumns,
    Names,
    best_pair,
    find_layout,
    read_weight,
    warn_of_unused_numbers,
    weight_column,
)

_KEYWORDS = {"links": "auto", "pairs": "obs_names", "among": "links"}


def given_links(table: Table, sides: Sides[Modality], argument: str = "links") -> pd.DataFrame:
    """Return the columns `source`, `target` and `weight`, with features under their `var_names`."""
    known = [
        Names(side, f"{side.place}.var_names", set(side.adata.var_names.tolist()), partial(_features, side))
        for side in sides
    ]
    links = _read(argument, table, Sides(*known), weighted=True)
    return links[links["weight"] != 0]


def pair_rows(pairs: Table, sides: Sides[Modality]) -> Sides[Array]:
    """Return the rows of the paired cells. Equal names pair cells only under "obs_names"."""
    for side in sides:
        side.check_cell_names()
    source, target = (side.adata.obs_names for side in sides)
    if isinstance(pairs, str) and pairs == "obs_names":
        common = source.intersection(target)
        return Sides(source.get_indexer(common), target.get_indexer(common))
    known = [
        Names(side, f"{side.place}.obs_names", set(side.adata.obs_names), partial(match_cells, side.adata.obs_names))
        for side in sides
    ]
    table = _read("pairs", pairs, Sides(*known), weighted=False).drop_duplicates()
    return Sides(source.get_indexer(table["source"]), target.get_indexer(table["target"]))


def _features(side: Modality, texts: list[str]) -> list[str | None]:
    names = side.adata.var_names.tolist()
    tidied = {tidy(name): name for name in names}
    positions = match_features(pd.DataFrame(index=[tidy(text) for text in texts]), side.adata.var)
    resolved = [names[position] if position >= 0 else None for position in positions]
    return [tidied.get(tidy(text), name) for text, name in zip(texts, resolved, strict=True)]


def _read(argument: str, table: Table, known: Sides[Names], *, weighted: bool) -> pd.DataFrame:
    if isinstance(table, str) and not (Path(table).suffix or Path(table).is_file()):
        raise ValueError(
            f"{option(argument)} takes rows of (source name, target name), the path of a table or "
            f"{_KEYWORDS[argument]!r}, not {table!r}."
        )
    if isinstance(table, str | PathLike):
        layout = _file_layout(Path(table), known)
    elif (grid := python_grid(argument, table)).rows:
        layout = find_layout(grid, known)
    else:
        return pd.DataFrame({"source": [], "target": [], "weight": []})

    names = layout.names(known)
    _report_unknown(layout, names, known)
    weights = weight_column(layout) if weighted else None
    rows = [(*pair, read_weight(layout, row, weights)) for row, pair in enumerate(names) if None not in pair]
    warn_of_unused_numbers(layout, weights, weighted=weighted)
    log(
        f"{layout.body.origin}: {counted(len(rows), 'row')}, with {known.source.side.name!r} in column "
        f"{layout.columns.source + 1} and {known.target.side.name!r} in column {layout.columns.target + 1}."
    )
    return pd.DataFrame(rows, columns=["source", "target", "weight"])


def _file_layout(path: Path, known: Sides[Names]) -> NameColumns:
    """Choose the separator, and then the encoding, under which the most names are known."""

    def exact_first(grid: Grid) -> tuple[int, int]:
        # A whole line can pass for a decorated name, so exact names count first.
        return best_pair(grid, known)[1][::-1]

    layouts = [find_layout(grid, known) for grid in read_grids(path, exact_first)]
    best = max(layouts, key=lambda layout: layout.share_known(known))
    tied = [layout for layout in layouts if layout.share_known(known) == best.share_known(known)]
    if any(layout.names(known) != best.names(known) for layout in tied):
        raise ValueError(f"{path} has an ambiguous encoding, on which its names depend. Save it as UTF-8.")
    if not best.body.rows:
        raise ValueError(f"{path} names nothing in {known.source.place} or {known.target.place}: it has only a header.")
    return best


def _report_unknown(layout: NameColumns, names: list[tuple[str | None, str | None]], known: Sides[Names]) -> None:
    """Warn of the rows that name what the data lack, or refuse the table if they are most of it."""
    body = layout.body
    texts = [body.column(column) for column in layout.columns]
    lacking = [
        (row, side, column[row])
        for row, pair in enumerate(names)
        for name, side, column in zip(pair, known, texts, strict=True)
        if name is None
    ]
    lost = sorted({row for row, _, _ in lacking})
    if 2 * len(lost) > len(names):
        row, side, text = lacking[0]
        advice = (
            f"Only {len(names) - len(lost):,} of {counted(len(names), 'row')} name what the data have. Correct them."
        )
        raise UnknownNameError(f"{body.place(row)}: {unknown(text, side.place, sorted(side.exact), advice)}")
    if lost:
        shown = [" ~ ".join(column[row] for column in texts) for row in lost]
        warn(
            f"{body.origin}: {len(lost):,} of {counted(len(names), 'row')} name what the data lack, and are left out: "
            f"{preview(shown)}. Check them against {known.source.place} and {known.target.place}."
        )
