"""Tables from text files or from Python, as grids with nothing decided yet."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from ..._caller import option
from ._text import readings

Table: TypeAlias = pd.DataFrame | Mapping[str, Any] | Iterable[Sequence[Any]] | str | PathLike[str]

_SEPARATORS = "\t,;| "
#: Cell Ranger ends a barcode in "-1", which R turns into ".1" and some tools drop.
_FIRST_SAMPLE = re.compile(r"(?<=[ACGTN]{8})[-.]1$")
#: Rows that are filled up to the longest one may grow this many times, or to this many fields in all.
_MOST_PADDING = 50
_SMALL_GRID = 1_000_000


@dataclass(frozen=True)
class Grid:
    """Rows of text, and where they came from."""

    #: The file or the argument, for messages.
    origin: str
    rows: list[list[str]]
    #: Each row's line in a file, or its place in a Python table, counted from 1.
    numbers: list[int]
    #: A DataFrame's column names. A file's header is still among its rows.
    header: list[str] | None = None
    #: What splits a file's lines. Python tables have none.
    separator: str | None = None

    @property
    def is_file(self) -> bool:
        """Whether titles, comments and a header may stand among the rows."""
        return self.separator is not None

    @property
    def width(self) -> int:
        """The length of the longest row."""
        return max(map(len, self.rows), default=0)

    def column(self, index: int) -> list[str]:
        """Return a column, with empty text where a row is too short."""
        return [row[index] if index < len(row) else "" for row in self.rows]

    def place(self, row: int) -> str:
        """Say where a row stands."""
        return f"{self.origin}, {'line' if self.is_file else 'row'} {self.numbers[row]}"


def tidy(text: str) -> str:
    """Remove the differences that the eye can't see."""
    return unicodedata.normalize("NFC", text.replace("\xa0", " ").replace("\u200b", "")).strip()


def match_cells(names: pd.Index, texts: list[str]) -> list[str | None]:
    """Return the one of `names` that each text stands for, or `None`."""
    spelled: dict[str, str | None] = {}
    for name in names:
        key = _FIRST_SAMPLE.sub("", tidy(name))
        spelled[key] = None if key in spelled else name
    return [text if text in names else spelled.get(_FIRST_SAMPLE.sub("", tidy(text))) for text in texts]


def find_header(headers: Iterable[object], choices: Iterable[str]) -> int | None:
    """Return the position of the first choice that is among the headers, whatever their case and punctuation."""
    plain = [re.sub(r"[^a-z0-9]", "", str(header).lower()) for header in headers]
    return next((plain.index(choice) for choice in choices if choice in plain), None)


def read_grids(path: Path, merit: Callable[[Grid], Any]) -> list[Grid]:
    """Split a file by the separator that gives the most `merit`. Returns a grid for each encoding that it may have."""
    if not path.is_file():
        raise FileNotFoundError(f"The table {path} does not exist. Check the path.")
    texts = readings(path)
    present = [separator for separator in _SEPARATORS if separator in texts[0]] or [","]
    ways = [list(_split(path, texts, separator)) for separator in present]
    if not any(ways):
        cause = "no rows of like lengths" if texts[0].strip(_SEPARATORS + "\n") else "no rows"
        raise ValueError(f"{path} has {cause}. Write or copy it again.")
    return max(filter(None, ways), key=lambda grids: max(map(merit, grids)))


def _split(path: Path, texts: list[str], separator: str) -> Iterator[Grid]:
    for text in texts:
        spaced = text.replace("\t", " ") if separator == " " else text
        reader = csv.reader(io.StringIO(spaced), delimiter=separator, skipinitialspace=True)
        try:
            lines = [(reader.line_num, [tidy(field) for field in row]) for row in reader]
        except csv.Error:
            continue
        filled = {number: row for number, row in lines if any(row)}
        lengths = [len(row) for row in filled.values()]
        # Readers go through every column of every row, so one very long line would cost far more than its size.
        if filled and len(lengths) * max(lengths) <= max(_MOST_PADDING * sum(lengths), _SMALL_GRID):
            yield Grid(str(path), list(filled.values()), list(filled), separator=separator)


def python_grid(argument: str, table: Any) -> Grid:
    """Return the grid of a DataFrame, a mapping or rows."""
    form = f"{option(argument)} takes rows of (source name, target name), a DataFrame or the path of a table"
    header = None
    rows: list[Any]
    if isinstance(table, pd.DataFrame):
        if not pd.api.types.is_integer_dtype(table.index):
            # The index may hold one side's names. It goes last, so that the columns come first in a tie.
            index = table.index.to_frame(index=False).rename(columns={0: "index"})
            table = pd.concat([table.reset_index(drop=True), index], axis=1)
        header = [str(title) for title in table.columns]
        rows = list(table.itertuples(index=False))
    elif isinstance(table, Mapping | pd.Series):
        rows = [(key, entry) for key, value in table.items() for entry in _entries(value)]
    elif isinstance(table, Iterable):
        items = list(table)
        if len(items) == 2 and all(isinstance(item, str) for item in items):
            raise ValueError(f"{form}, but {items!r} could be one row or two. Write [({items[0]!r}, {items[1]!r})].")
        rows = [_entries(item) for item in items]
    else:
        raise ValueError(f"{form}, not {table!r}.")
    texts = [[str(entry) for entry in row] for row in rows]
    return Grid(option(argument), texts, list(range(1, len(texts) + 1)), header)


def _entries(value: object) -> list[object]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
