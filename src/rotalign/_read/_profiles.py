"""Whether a side holds mean profiles, one for each type, in place of cells."""

import re

import numpy as np
import pandas as pd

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
#: More rows than this are cells, unless a column names a type for each.
_MOST_UNNAMED = 200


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
    types = _type_columns(data[side].modality)
    if own < FEWEST_CELLS or any(column.is_unique for column in types):
        return True
    # Deeply sequenced cells have few zeros too. So only a few rows of a target are judged by that, if no type repeats.
    if side is Side.SOURCE or own > _MOST_UNNAMED or types:
        return False
    # Antibodies are seen in every cell, and counts are those of single cells.
    if data[side].modality.kind == "protein" or data[side].recipe.holds == "counts" or 2 * own > other:
        return False
    rows = Sides(np.arange(own), np.arange(min(other, _SAMPLE))).seen_from(side)
    profiles, cells = map(dense, links.read(rows).seen_from(side))
    # Averaging fills in the zeros that cells have.
    return bool(profiles.min() >= 0 and are_full(profiles) and np.mean(profiles != 0) > _FULLER * np.mean(cells != 0))


def _type_columns(side: Modality) -> list[pd.Series]:
    """Return the columns that say what each row is."""
    obs = side.adata.obs
    columns = (column for name, column in obs.items() if _TYPE_COLUMN.search(str(name)))
    return [column for column in columns if column.dtype.kind != "f" and column.nunique() > 1]
