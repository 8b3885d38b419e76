"""Fewer cells, with every small group kept whole."""

import math

import numpy as np

from .._types import Array

#: Neighbours are sought among about this many cells, so that time grows linearly.
MOST_CELLS = 30_000
#: However many groups there are, each keeps up to this many cells.
_FEWEST_KEPT = 15


def thinned(points: Array, groups: Array, most: int = MOST_CELLS) -> Array:
    """Return about `most` of the cells, in rising order. The order of rows has no part in the choice."""
    if len(points) <= most:
        return np.arange(len(points))
    order = np.lexsort((points[:, 0], groups))
    members = np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)
    sizes = np.sort(list(map(len, members)))
    # The most that a group may keep, if all smaller ones are kept whole.
    each = max(((most - np.cumsum(sizes) + sizes) / np.arange(len(sizes), 0, -1)).max(), _FEWEST_KEPT)
    return np.sort(np.concatenate([rows[:: math.ceil(len(rows) / each)] for rows in members]))
