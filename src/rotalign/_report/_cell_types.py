"""The tables of a report that go by cell type: each one's share and verdict, and which found no counterpart."""

import numpy as np
import pandas as pd

from .. import get
from .._evidence._verdict import UNMATCHED
from .._read._columns import find_column, labels
from .._store._result import Result
from .._types import Side
from ._drawn import DrawnCells, Grouping
from ._page import note, paragraph, row, table

#: A table shows the labels that most source cells received.
_MOST_LABELS = 40
#: The verdict whose colour a row takes.
_TONES = {"unmatched": "doubtful", "ambiguous": "unchecked", "absent": None}
#: A group is named when more than this share of its cells is unmatched.
_MOST_CELLS_OF_GROUP = 0.5
#: A table shows the groups that matched worst.
_MOST_GROUPS = 15


def composition(cells: DrawnCells) -> str:
    """Return a table for each column of labels."""
    explanation = paragraph(
        "Source cells count under the label that they received from the target. A label is unmatched if most of "
        "those cells have no counterpart, and ambiguous if the linked features or the target's own cells can't "
        "tell it from another. It is doubtful if its cells' probabilities are low, or the whole alignment is doubtful."
    )
    return explanation + "".join(_by_label(cells.result, grouping) for grouping in cells.groupings)


def _by_label(result: Result, grouping: Grouping) -> str:
    found = get.composition(result.mdata, grouping.label, key=result.key)
    part = f": the {_MOST_LABELS} commonest of {len(found):,}" if len(found) > _MOST_LABELS else ""
    found = found.sort_values(["source_share", "target_share"], ascending=False)[:_MOST_LABELS]
    shown = pd.DataFrame(
        {
            "label": found.index,
            "verdict": found["verdict"],
            "of the source": found["source_share"].map("{:.1%}".format),
            "of the target": found["target_share"].map("{:.1%}".format),
            "unmatched": found["unmatched"].map("{:.0%}".format, na_action="ignore"),
            "markers agree": found["agreement"].map("{:.2f}".format, na_action="ignore"),
            "nearest": found["nearest"].astype(object),
        }
    )
    tones = [_TONES.get(verdict, verdict) for verdict in found["verdict"]]
    return table(shown.where(shown.notna(), "–"), f"By {grouping.label!r} of {result.sides.target.name}{part}", tones)


def counterparts(cells: DrawnCells) -> str:
    """Return the groups that are mostly unmatched, and a table for each side."""
    if not cells.whole.leaves_cells_out:
        return paragraph(
            "This fit can't tell. It took both sides to hold the same cell types in the same proportions, "
            "so every cell was given a match, whether or not it has one."
        )
    explanation = paragraph(
        "A cell's mass says how much of a counterpart it found, with 1 for a typical cell. "
        f"Under {UNMATCHED} it counts as unmatched here. The other side may lack its type, so distrust its label. "
        "Take this as a hint: a missing type often goes unnoticed if it resembles another, "
        "and a type that both sides hold can be listed."
    )
    return explanation + "".join(_by_groups(cells.result, grouping) for grouping in cells.groupings)


def _by_groups(result: Result, grouping: Grouping) -> str:
    findings = []
    tables = []
    for role, side in zip(Side, result.sides, strict=True):
        # A side's own labels can name a type that the other lacks. Transferred ones can't.
        has_own = find_column(side, grouping.label) is not None
        groups = labels(side, grouping.label if has_own else grouping.colour)
        found = _unmatched_shares(groups, result.per_cell(role, "mass"), result.cells(role))
        is_missing = found["unmatched"] > _MOST_CELLS_OF_GROUP
        named = f"{'its own' if has_own else 'transferred'} {grouping.label!r}"
        if is_missing.any():
            findings.append(note(f"Mostly unmatched in {side.name}, by {named}: {', '.join(found.index[is_missing])}."))
        shown = pd.DataFrame(
            {
                "group": found.index,
                "of all cells": found["share"].map("{:.1%}".format),
                "median mass": found["median"].map("{:.2f}".format),
                "unmatched": found["unmatched"].map("{:.0%}".format),
            }
        )
        part = f": the {_MOST_GROUPS} worst of {len(found)} groups" if len(found) > _MOST_GROUPS else ""
        tones = ["unchecked" if missing else None for missing in is_missing]
        tables.append(table(shown[:_MOST_GROUPS], f"{side.name}, by {named}{part}", tones[:_MOST_GROUPS]))
    return ("".join(findings) or paragraph(f"No group of {grouping.label!r} is mostly unmatched.")) + row(tables)


def _unmatched_shares(groups: pd.Categorical, mass: np.ndarray, cells: np.ndarray) -> pd.DataFrame:
    """Return each group's share of the cells, median mass and share of unmatched cells, the worst first."""
    names = np.array([*map(str, groups.categories), "(no label)"], object)[groups.codes]
    by_group = pd.DataFrame({"mass": mass, "unmatched": mass < UNMATCHED, "cells": cells}).groupby(names)
    found = by_group.agg(share=("cells", "sum"), median=("mass", "median"), unmatched=("unmatched", "mean"))
    found["share"] /= cells.sum()
    return found.sort_values(["unmatched", "median"], ascending=[False, True])
