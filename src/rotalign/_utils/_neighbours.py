"""Nearest neighbours, and how crowded each cell's surroundings are."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree
from sklearn.neighbors import NearestNeighbors

from ._sampling import thin
from ._scaling import unit_rows
from ._threads import in_threads, row_blocks, tiles
from ._types import Array, Operator

#: Enough to average out dropouts, and few enough to stay within a rare type.
NEIGHBOURS = 15
#: Neighbours are sought among at most this many cells, so that time grows linearly.
MOST_SEARCHED = 30_000
#: Cells or groups are of about one type while their cosine is within about this of 1.
BANDWIDTH = 0.2
#: The density is measured against this many cells.
_DENSITY_SAMPLE = 1000
#: Up to this many neighbours, scanning each row once for each is as quick as a heap, or quicker.
_MOST_SCANS = 16


@dataclass(frozen=True)
class Neighbours:
    """Each point's neighbours, nearest first: their `rows` and Euclidean `distances`, both (points, k)."""

    rows: Array
    distances: Array
    #: The number of rows among which they were sought.
    size: int

    def graph(self, weights: Array | None = None) -> sp.csr_matrix:
        """Return the matrix (points, size) that averages over each point's neighbours, under `weights` (points, k)."""
        points, count = self.rows.shape
        weights = np.ones(self.rows.shape) if weights is None else weights
        shares = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
        starts = count * np.arange(points + 1)
        return sp.csr_matrix((shares.ravel(), self.rows.flatten(), starts), (points, self.size))


def neighbours(points: Operator, among: Operator, count: int = 1) -> Neighbours:
    """Find, exactly, the `count` rows of `among` (m, d) that are nearest to each of the `points` (n, d).

    With fewer rows than `count`, all are returned. A point that is in `among` is its own first neighbour.
    """
    size, dimensions = among.shape
    count = min(count, size)
    if dimensions <= 3 and not sp.issparse(among):
        distances, rows = KDTree(among).query(points, np.arange(count) + 1)
    elif count > _MOST_SCANS or sp.issparse(among):
        distances, rows = NearestNeighbors(n_neighbors=count, algorithm="brute").fit(among).kneighbors(points)
    else:
        distances, rows = _by_scanning(points, among, count)
    return Neighbours(rows, distances, size)


def _by_scanning(points: Array, among: Array, count: int) -> tuple[Array, Array]:
    """Rank rows y by x·y − ½‖y‖², in the precision of the input. scikit-learn doubles it, and is slower for few."""
    # BLAS rounds by position. Duplicates share one score, so that all points break their tie alike.
    as_bytes = np.ascontiguousarray(among).view(f"V{among[0].nbytes}")  # which sort far sooner than rows do
    _, firsts, copies = np.unique(as_bytes, return_index=True, return_inverse=True)
    has_duplicates = len(firsts) < len(among)
    # Inner products lose their digits far from the origin.
    centre = among.mean(axis=0)
    centred = (among[firsts] if has_duplicates else among) - centre
    right = np.vstack([centred.T, -np.einsum("ij,ij->i", centred, centred) / 2])

    def scores(left: Array) -> Array:
        return np.asarray((left @ right).take(copies.ravel(), axis=1) if has_duplicates else left @ right)

    def search(piece: slice) -> tuple[Array, Array]:
        block = points[piece]
        left = np.c_[block - centre, np.ones(len(block), right.dtype)]
        rows = np.concatenate([_largest(scores(left[tile]), count) for tile in tiles(len(block), len(among))])
        differences = among[rows] - block[:, None]
        return np.sqrt(np.einsum("ijk,ijk->ij", differences, differences)), rows

    distances, rows = zip(*in_threads(search, row_blocks(len(points), count * len(right))), strict=True)
    return np.concatenate(distances), np.concatenate(rows)


def _largest(scores: Array, count: int) -> Array:
    """Return the columns of each row's largest scores, which are overwritten."""
    rows = np.arange(len(scores))
    columns = np.empty((len(scores), count), np.int32)
    for rank in range(count):
        columns[:, rank] = scores.argmax(axis=1)
        scores[rows, columns[:, rank]] = -np.inf
    return columns


def density(points: Array, weights: Array | None = None) -> Array:
    """Return the share (cells,) of the cells that lie in about each cell's direction.

    It is 1/n + Σⱼ wⱼ exp((cos(xᵢ, xⱼ) − 1) / BANDWIDTH), over an even sample j of the `points` (n, dimensions).
    """
    directions = unit_rows(points)
    sample = thin(len(points), _DENSITY_SAMPLE)
    shares = np.ones(len(sample)) if weights is None else weights[sample]
    others = directions[sample].T
    sums = [
        np.exp((directions[rows] @ others - 1) / BANDWIDTH) @ shares for rows in row_blocks(len(points), len(sample))
    ]
    return np.asarray(np.concatenate(sums) / shares.sum() + 1 / len(points))
