"""Space Ranger's table of where each spot lies."""

from pathlib import Path

import numpy as np
import pandas as pd

from ..._checks import counted, preview
from .._limits import read_parquet
from ._grid import Grid, find_header, match_cells, read_grids
from ._numbers import first_ambiguous, number

#: In the order of Space Ranger 1, which writes no header.
_COLUMNS = ["barcode", "in_tissue", "array_row", "array_col", "pxl_row_in_fullres", "pxl_col_in_fullres"]
#: As a spreadsheet or R saves `in_tissue`.
_TRUTH_VALUES = {"true": "1", "false": "0"}
_REMEDY = "Use the table that Space Ranger wrote for this slide."


def read_positions(path: Path, barcodes: pd.Index) -> pd.DataFrame:
    """Return a row for each barcode, in their order, under Space Ranger's titles."""
    table = _read_parquet(path) if path.suffix == ".parquet" else _read_text(path, barcodes)
    table = table.drop_duplicates().set_index("barcode")
    if table.index.has_duplicates:
        repeated = table.index[table.index.duplicated()]
        raise ValueError(f"{path} gives the spot {repeated[0]!r} two positions. {_REMEDY}")
    if len(missing := barcodes.difference(table.index)):
        raise ValueError(
            f"{path} has no position for {counted(len(missing), 'spot')} of the matrix ({preview(missing, 2)}). "
            + _REMEDY
        )
    table = table.loc[barcodes]
    if not (known := table["in_tissue"].isin([0, 1])).all():
        raise ValueError(f"{path}: in_tissue is neither 0 nor 1 for {barcodes[~known][0]!r}. {_REMEDY}")
    return table.astype(dict.fromkeys(["in_tissue", "array_row", "array_col"], np.int64))


def _read_parquet(path: Path) -> pd.DataFrame:
    try:
        return read_parquet(path, _COLUMNS)
    except ImportError:
        raise RuntimeError(f"{path} is a Parquet file, which needs a reader. Run `pip install pyarrow`.") from None
    except Exception as error:  # a damaged file can fail in any way
        raise ValueError(f"{path} can't be read: {str(error).rstrip('.')}. {_REMEDY}") from error


def _read_text(path: Path, barcodes: pd.Index) -> pd.DataFrame:
    if path.stat().st_size == 0:
        raise ValueError(f"{path} is empty. {_REMEDY}")
    # Barcodes and numbers read alike in every code page, so only the separator is in question.
    grid = read_grids(path, _full_rows)[0]
    places = _column_places(grid)
    names = match_cells(barcodes, grid.column(places["barcode"]))
    rows = [row for row, name in enumerate(names) if name is not None]
    numbers = {title: _numbers(grid, rows, places[title], title) for title in _COLUMNS[1:]}
    return pd.DataFrame({"barcode": [names[row] for row in rows], **numbers})


def _full_rows(grid: Grid) -> int:
    return sum(len(row) >= len(_COLUMNS) for row in grid.rows)


def _column_places(grid: Grid) -> dict[str, int]:
    """Find the columns by their titles, or else take them in Space Ranger's order."""
    for row, fields in enumerate(grid.rows):
        if not any(field.lower().startswith("pxl") for field in fields):
            continue
        found = {title: find_header(fields, [title.replace("_", "")]) for title in _COLUMNS}
        places = {title: place for title, place in found.items() if place is not None}
        if set(places) >= set(_COLUMNS[1:]):
            # R's `write.table` gives its row names no title, so the titles stand one column too far left.
            last_row = grid.rows[-1]
            shifted = len(fields) < len(_COLUMNS) or any(last_row[len(fields) :])
            return {"barcode": 0} | {title: place + int(shifted) for title, place in places.items()}
        if len(places) > 1:
            lacking = [title for title in _COLUMNS[1:] if title not in places]
            raise ValueError(f"{grid.place(row)} has no title {preview(lacking)}. {_REMEDY}")
    for row, fields in enumerate(grid.rows):
        filled = [index for index, field in enumerate(fields) if field]
        if len(filled) == len(_COLUMNS) and _number(fields[filled[1]]) in (0, 1):
            if row and len(grid.rows[row - 1]) == len(fields) and all(grid.rows[row - 1]):
                break  # a header of other titles, whose order we can't tell
            return dict(zip(_COLUMNS, filled, strict=True))
    raise ValueError(f"{grid.origin} does not have the columns {', '.join(_COLUMNS)}. {_REMEDY}")


def _numbers(grid: Grid, rows: list[int], column: int, title: str) -> pd.Series:
    texts = pd.Series(grid.column(column), dtype=object)[rows].reset_index(drop=True)
    # Where semicolons split the fields, a point may group digits too.
    if (index := first_ambiguous(texts, ".," if grid.separator == ";" else ",")) is not None:
        raise ValueError(
            f"{grid.place(rows[index])}: {texts[index]!r} may hold decimals or thousands. "
            "Save the table with commas between fields, and no separator of thousands."
        )
    numbers = texts.map(_number).astype(float)
    if len(faults := np.flatnonzero(~np.isfinite(numbers))):
        raise ValueError(f"{grid.place(rows[faults[0]])}: {title} is {texts[faults[0]]!r}, not a number. {_REMEDY}")
    return numbers


def _number(text: str) -> float:
    return number(_TRUTH_VALUES.get(text.lower(), text))
