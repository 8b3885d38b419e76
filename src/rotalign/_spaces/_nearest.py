"""Each of many points' nearest among a few thousand."""

import numpy as np

from .._threads import blocks, in_threads
from .._types import Array

#: A thread takes this many points at a time, which bounds the wait after Ctrl-C.
_POINTS_PER_BLOCK = 10_000
#: A tile of distances is small enough to stay in the processor's cache while it is searched.
_PAIRS_PER_TILE = 200_000
_FEWEST_ROWS = 48  # with fewer, BLAS spends longer packing the reference than multiplying it


def nearest_rows(points: Array, reference: Array, count: int = 1) -> tuple[Array, Array]:
    """Return points by `count`: the nearest rows of `reference`, and the squared distances to them.

    The search keeps the precision of its input. scikit-learn's doubles it, and takes several times as long.
    """
    # BLAS rounds by position. Duplicates share one score, so that all points break their tie alike.
    distinct, copies = np.unique(reference, axis=0, return_inverse=True)
    has_duplicates = len(distinct) < len(reference)
    # Distances are ranked by inner products, which lose their digits far from the origin.
    centre = reference.mean(axis=0)
    centred = (distinct if has_duplicates else reference) - centre
    right = np.vstack([centred.T, -np.einsum("ij,ij->i", centred, centred) / 2])

    def scores(left: Array) -> Array:
        return np.asarray((left @ right).take(copies.ravel(), axis=1) if has_duplicates else left @ right)

    def search(rows: slice) -> tuple[Array, Array]:
        block = points[rows]
        left = np.c_[block - centre, np.ones(len(block), right.dtype)]
        tiles = blocks(len(block), max(_FEWEST_ROWS, _PAIRS_PER_TILE // len(reference)))
        nearest = np.concatenate([_largest(scores(left[tile]), count) for tile in tiles])
        differences = reference[nearest] - block[:, None]
        return nearest, np.einsum("ijk,ijk->ij", differences, differences)

    nearest, squares = zip(*in_threads(search, blocks(len(points), _POINTS_PER_BLOCK)), strict=True)
    return np.concatenate(nearest), np.concatenate(squares)


def _largest(scores: Array, count: int) -> Array:
    """Return the columns of each row's largest scores, which are overwritten. A few scans beat a partition."""
    rows = np.arange(len(scores))
    columns = np.empty((len(scores), count), np.int32)
    for rank in range(count):
        columns[:, rank] = scores.argmax(axis=1)
        scores[rows, columns[:, rank]] = -np.inf
    return columns
