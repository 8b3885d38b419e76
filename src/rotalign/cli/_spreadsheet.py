"""Tables of links and pairs, as people save them.

The names that the data hold settle what a file leaves open: of all the ways to read it,
the right one is that in which the most names are known.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from .._checks import unknown
from .._logging import log
from .._read._text import readings
from .._types import Sides

_SEPARATORS = "\t,;| "
_MOST_HEADER_ROWS = 5
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


class _Reading(NamedTuple):
    #: Each line's number and its fields, from the first column of names on.
    lines: list[tuple[int, list[str]]]
    swapped: bool
    known: int


def read_table(
    path: Path, names: Sides[pd.Index], places: Sides[str], modalities: Sides[str], *, weighted: bool
) -> pd.DataFrame:
    """Return the columns `source`, `target` and, if `weighted`, `weight`."""
    known = Sides(*({_tidy(name): name for name in side} for side in names))
    reading = _best_reading(path, known, modalities)
    body = _body(reading, known)
    if not body:
        start = reading.lines[0][1][:2]
        raise ValueError(f"{path} names nothing in {places.source} or {places.target}. It starts with {start}.")
    rows = [_row(path, *line, known, places, reading.swapped, weighted) for line in body]
    order = "target" if reading.swapped else "source"
    log(f"{path}: {len(rows):,} rows, {order} first, after {len(reading.lines) - len(body)} of title and header.")
    return pd.DataFrame(rows, columns=["source", "target", "weight"][: 2 + weighted])


def _best_reading(path: Path, known: Sides[dict[str, str]], modalities: Sides[str]) -> _Reading:
    options = list(_ways_to_read(path, known))
    if not options:
        raise ValueError(f"{path} has no rows of two columns. Give a source name and a target name on each line.")
    best = max(options, key=lambda option: option.known)
    tied = [option for option in options if option.known == best.known > 0]
    bodies = (_body(option, known) for option in tied if option.swapped == best.swapped)
    if len({tuple(name for _, row in body for name in row[:2]) for body in bodies}) > 1:
        raise ValueError(f"{path} has an ambiguous encoding or ambiguous columns. Save two columns of names as UTF-8.")
    # Where both sides have the same names, only a header can say that the target comes first.
    header = best.lines[: len(best.lines) - len(_body(best, known))]
    titles = [title.lower() for title in header[-1][1][:2]] if header else []
    target_first = titles in (["target", "source"], [name.lower() for name in modalities[::-1]])
    return best._replace(swapped=True) if target_first and any(option.swapped for option in tied) else best


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text.replace("\xa0", " ").replace("\u200b", "")).strip()


def _ways_to_read(path: Path, known: Sides[dict[str, str]]) -> Iterator[_Reading]:
    for text in readings(path):
        for separator in _SEPARATORS:
            spaced = text.replace("\t", " ") if separator == " " else text
            reader = csv.reader(io.StringIO(spaced), delimiter=separator, skipinitialspace=True)
            try:
                lines = [(reader.line_num, [_tidy(field) for field in row]) for row in reader]
            except csv.Error:
                continue
            lines = [(number, row) for number, row in lines if any(row) and not row[0].startswith("#")]
            width = max((len(row) for _, row in lines), default=0)
            for first in range(min(3, width - 1)):  # past row numbers or blanks
                # A weight that stands before the names moves behind them.
                moved = next((i for i in range(first) if any(_is_weight(row[i : i + 1]) for _, row in lines)), None)
                rest = slice(first + 2, None) if moved is None else slice(moved, moved + 1)
                cut = [(number, [*row[first : first + 2], *row[rest], "", "", "", ""]) for number, row in lines]
                for swapped in (False, True):
                    count = sum((row[swapped] in known.source) + (row[not swapped] in known.target) for _, row in cut)
                    yield _Reading(cut, swapped, count)


def _is_weight(fields: list[str]) -> bool:
    """Tell the title or an entry of a column of weights from a row number."""
    return any(text.lower() == "weight" or (_NUMBER.fullmatch(text) and not text.isdigit()) for text in fields)


def _body(reading: _Reading, known: Sides[dict[str, str]]) -> list[tuple[int, list[str]]]:
    """Drop the title and header: leading rows with no known name and no weight."""
    for index, (_, row) in enumerate(reading.lines[: _MOST_HEADER_ROWS + 1]):
        counted = row[:3] == ["0", "1", "2"]  # pandas' header for columns without names
        if any(name in side for name in row[:2] for side in known) or (_NUMBER.fullmatch(row[2]) and not counted):
            return reading.lines[index:]
    return reading.lines if len(reading.lines) > _MOST_HEADER_ROWS else []


def _row(
    path: Path,
    number: int,
    row: list[str],
    known: Sides[dict[str, str]],
    places: Sides[str],
    swapped: bool,
    weighted: bool,
) -> list[str | float]:
    found: list[str | float] = []
    for name, side, place in zip((row[swapped], row[not swapped]), known, places, strict=True):
        if name not in side:
            raise ValueError(f"{path}, line {number}: {unknown(name, place, side)}")
        found.append(side[name])
    if not weighted:
        return found
    text = row[2].replace("−", "-") or "1"
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"{path}, line {number}: the third column is a weight, but holds {text!r}. Write a number.")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text) or row[3].isdigit():
        raise ValueError(f"{path}, line {number}: the comma in the weight is ambiguous. Write it with a decimal point.")
    return [*found, float(text.replace(",", "."))]
