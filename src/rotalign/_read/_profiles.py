"""Whether a side holds mean profiles, one for each type, in place of cells."""

import re

import numpy as np

from .._align.knowledge._knowledge import Knowledge, Links
from .._evidence._verdict import FEWEST_ITEMS
from .._logging import alert
from .._spaces._scaling import dense
from .._types import Side, Sides
from ._modality import Modality
from ._representation import FEWEST_CELLS, Representation, check_size
from ._values import MOST_PROFILES, are_full

#: The name of a column that says what each row is. A "label" is as often a cell's own number.
_TYPE_COLUMN = re.compile(r"(?i)type|cluster|class|annot|population")
#: So many rows of the other side are looked at.
_SAMPLE = 200
#: Means have at least this many times the non-zero values of cells.
_FULLER = 1.5


def with_profiles(knowledge: Knowledge, data: Sides[Representation], *, may_match: bool) -> Knowledge:
    """Mark the side of profiles, if there is one. Only that side may have very few rows."""
    sizes = [len(side.rows) for side in data]
    fewer = Side(int(np.argmin(sizes)))
    links = knowledge.links
    # Pairs and labels need neighbourhoods, which very few rows lack.
    is_usable = sizes[fewer] >= FEWEST_CELLS or not (knowledge.pairs or knowledge.labels or knowledge.shared)
    found = None
    if may_match and is_usable and links and _are_profiles(links, data, fewer):
        alert(
            f"The {sizes[fewer]:,} rows of {data[fewer].modality.place} were taken for mean profiles of types. "
            "These can't show a type that they lack, and can mislead across technologies. Check the labels by markers."
        )
        knowledge = knowledge._replace(links=links._replace(profiles=fewer))
        found = fewer
    for side in Side:
        if side is not found:
            check_size(data[side].modality, sizes[side])
    return knowledge


def _are_profiles(links: Links, data: Sides[Representation], side: Side) -> bool:
    own, other = (len(one.rows) for one in data.seen_from(side))
    if own > MOST_PROFILES or own == other or len(links.weights) < FEWEST_ITEMS:
        return False
    if own < FEWEST_CELLS or _names_each_row(data[side].modality):
        return True
    # Antibodies are seen in every cell, and counts are those of single cells.
    if data[side].modality.kind == "protein" or data[side].recipe.holds == "counts" or 2 * own > other:
        return False
    rows = Sides(np.arange(own), np.arange(min(other, _SAMPLE))).seen_from(side)
    profiles, cells = map(dense, links.read(rows).seen_from(side))
    # Averaging fills in the zeros that cells have.
    return bool(profiles.min() >= 0 and are_full(profiles) and np.mean(profiles != 0) > _FULLER * np.mean(cells != 0))


def _names_each_row(side: Modality) -> bool:
    """Say whether a column of types has another one for each row."""
    obs = side.adata.obs
    columns = (column for name, column in obs.items() if _TYPE_COLUMN.search(str(name)))
    return any(column.dtype.kind != "f" and column.is_unique for column in columns)
