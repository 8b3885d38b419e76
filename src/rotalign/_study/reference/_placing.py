"""Where new cells lie on a reference's UMAP."""

import math

import numpy as np

from ..._spaces._nearest import nearest_rows
from ..._spaces._scaling import squared_lengths
from ..._types import Array
from .._neighbours import neighbour_weights

#: Prototypes are on one island of the map while they lie within about this share of its radius.
_ISLAND = 0.15
#: A map is checked on so many cells and their neighbours there.
_CHECKED_CELLS = 1500
_NEIGHBOURS = 30
#: On one map, a cell's neighbours are at least this share as like it as those of its own sample are.
_AS_ALIKE = 0.93
#: Neighbours at random explain less than this share of the cells' variance.
_TELLS_NOTHING = 0.05


def is_one_map(umap: Array, places: Array, samples: Array) -> bool:
    """Tell a map of all cells from the maps of several samples laid over each other, by the cells' `places`.

    Samples that lie apart on one map pass, as they have few neighbours in each other.
    """
    drawn = np.flatnonzero(np.isfinite(umap).all(axis=1))
    cells = drawn[:: math.ceil(len(drawn) / _CHECKED_CELLS)]
    if len(cells) < 5 * _NEIGHBOURS:
        return True
    neighbours = cells[nearest_rows(umap[cells], umap[cells], _NEIGHBOURS + 1)[0][:, 1:]]
    centre = places[cells].mean(axis=0)
    likeness = np.einsum("id,ikd->ik", places[cells] - centre, places[neighbours] - centre)
    is_same = samples[neighbours] == samples[cells, None]
    has_same = is_same.any(axis=1)
    if not has_same.any():
        return True
    within = np.average(likeness[has_same], axis=1, weights=is_same[has_same]).mean()
    # A map that tells nothing of the cells shows no sign either way.
    return bool(
        likeness[has_same].mean() >= _AS_ALIKE * within or within < _TELLS_NOTHING * places[cells].var(axis=0).sum()
    )


def on_umap(points: Array, places: Array, umap: Array) -> Array:
    """Put each cell among its nearest prototypes, but for those on other islands, or it would fall in between."""
    is_drawn = np.isfinite(umap).all(axis=1)
    umap = umap[is_drawn]
    found = neighbour_weights(points, places[is_drawn])
    weights = found.data.reshape(len(points), -1)
    spots = umap[found.indices.reshape(weights.shape)]
    nearest = spots[np.arange(len(points)), weights.argmax(axis=1)]
    reach = _ISLAND**2 * squared_lengths(umap - umap.mean(axis=0)).mean() or 1
    weights = weights * np.exp(-((spots - nearest[:, None]) ** 2).sum(axis=2) / reach)
    return np.asarray(np.einsum("ij,ijk->ik", weights / weights.sum(axis=1, keepdims=True), spots), np.float32)
