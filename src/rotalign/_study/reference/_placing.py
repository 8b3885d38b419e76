"""Where new cells lie on a reference's UMAP."""

import numpy as np

from ..._spaces._scaling import squared_lengths
from ..._types import Array
from .._neighbours import neighbour_weights

#: Prototypes are on one island of the map while they lie within about this share of its radius.
_ISLAND = 0.15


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
