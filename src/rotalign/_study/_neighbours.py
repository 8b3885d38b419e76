"""Carrying what is known of some cells to the rest, through their neighbours in the shared space."""

import numpy as np
import scipy.sparse as sp
from sklearn.neighbors import NearestNeighbors

from .._logging import progress
from .._threads import blocks
from .._types import Array

_NEIGHBOURS = 15
_CELLS_PER_BLOCK = 20_000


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
