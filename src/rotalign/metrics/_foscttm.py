"""The fraction of samples closer than the true match."""

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_matrix
from .._threads import blocks, in_threads
from .._types import Array

_ROWS, _COLUMNS = 256, 2048


def foscttm(mapped: ArrayLike, truth: ArrayLike) -> float:
    """Return the fraction of samples closer than the true match.

    For each cell it is the share of the other cells that lie closer than its true match, with ties
    counting half, averaged over both directions. 0 is perfect and 0.5 is chance. Memory is linear in cells.

    Parameters
    ----------
    mapped
        The source cells, mapped into the target's space.
    truth
        Row by row, each one's true match.

    Returns
    -------
    The mean over cells.

    Examples
    --------
    >>> import rotalign as ra
    >>> ra.metrics.foscttm([[0], [1], [5]], [[0], [2], [4]]) < 0.1
    True
    """
    return float(foscttm_by_cell(mapped, truth).mean())


def foscttm_by_cell(mapped: ArrayLike, truth: ArrayLike) -> Array:
    """Return each cell's score."""
    x = check_matrix("mapped", mapped).astype(np.float64)
    y = check_matrix("truth", truth, rows=len(x), columns=x.shape[1]).astype(np.float64)
    if len(x) < 2:
        raise ValueError("FOSCTTM compares each cell with the others, so it needs at least 2 cells.")
    x, y = x - y.mean(axis=0), y - y.mean(axis=0)
    x_lengths, y_lengths, own = (x**2).sum(axis=1), (y**2).sum(axis=1), ((x - y) ** 2).sum(axis=1)
    left, right = np.c_[-2 * x, x_lengths, np.ones(len(x))], np.c_[y, np.ones(len(y)), y_lengths]
    # Distances by a product are off by rounding, so a tie is anything within that.
    low, high = (own + sign * 1e-13 * (x_lengths + y_lengths + own) for sign in (-1, 1))

    def count(rows: slice) -> Array:
        """Count 2 for each closer cell and 1 for each tie."""
        counts = np.zeros(len(x), np.int32)
        for columns in blocks(len(y), _COLUMNS):
            distances = left[rows] @ right[columns].T
            counts[rows] += ((distances < low[rows, None]).view("u1") + (distances <= high[rows, None])).sum(1, "i4")
            counts[columns] += ((distances < low[columns]).view("u1") + (distances <= high[columns])).sum(0, "i4")
        return counts

    strips = blocks(len(x), _ROWS)
    total = sum(sum(in_threads(count, strips[batch])) for batch in blocks(len(strips), 16))
    return np.asarray((total - 2) / (4 * (len(x) - 1)))  # a cell ties with its own match, in both directions
