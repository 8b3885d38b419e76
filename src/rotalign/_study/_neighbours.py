"""Carrying what is known of some cells to the rest, through their neighbours in the shared space."""

import math

import numpy as np
import scipy.sparse as sp
from sklearn.neighbors import NearestNeighbors

from .._logging import progress
from .._read.samples._by_sample import by_group
from .._threads import blocks
from .._types import Array

_NEIGHBOURS = 15
#: Neighbours are sought among about this many cells, so that time grows linearly.
_MOST_GIVERS = 30_000
_CELLS_PER_BLOCK = 20_000


def thinned(points: Array, groups: Array) -> Array:
    """Return some of the cells, in rising order. Large groups lose cells, and small ones keep all."""
    if len(points) <= _MOST_GIVERS:
        return np.arange(len(points))
    members = [own for own in by_group(groups) if len(own)]
    sizes = np.sort(list(map(len, members)))
    # The most that a group may keep, if all smaller ones are kept whole.
    most = ((_MOST_GIVERS - np.cumsum(sizes) + sizes) / np.arange(len(sizes), 0, -1)).max()
    steps = [math.ceil(len(own) / max(most, _NEIGHBOURS)) for own in members]
    kept = [own[np.argsort(points[own, 0])[::step]] for own, step in zip(members, steps, strict=True)]
    return np.sort(np.concatenate(kept))


def neighbour_weights(receivers: Array, givers: Array) -> sp.csr_matrix:
    """Return receivers by givers. Each row sums to 1, and the nearer neighbours count more."""
    count = min(_NEIGHBOURS, len(givers))
    search = NearestNeighbors(n_neighbors=count, algorithm="brute").fit(givers)
    weights = np.empty((len(receivers), count), np.float32)
    columns = np.empty((len(receivers), count), np.int32)
    for rows in progress("Neighbours", blocks(len(receivers), _CELLS_PER_BLOCK)):
        distances, columns[rows] = search.kneighbors(receivers[rows])
        # So a type with only a few known cells still wins among its own.
        weights[rows] = np.exp(-2 * distances**2 / (distances[:, :1] ** 2 + 1e-3))
    weights /= weights.sum(axis=1, keepdims=True)
    starts = np.arange(len(receivers) + 1) * count
    return sp.csr_matrix((weights.ravel(), columns.ravel(), starts), (len(receivers), len(givers)))
