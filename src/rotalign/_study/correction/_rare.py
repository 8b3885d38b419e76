"""Axes for the types that are too rare to shape the leading ones."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from sklearn.utils.extmath import randomized_svd

from ..._spaces._scaling import dense, noise_edge, squared_lengths
from ..._types import Array
from ._maps import Sample

#: They are sought among so many cells, those that the leading axes explain least.
_ODD_CELLS = 500
_MOST_AXES = 15


def further_axes(parts: Iterable[Sample], axes: Array) -> Array:
    """Return the directions in which several odd cells agree. `parts` hold all cells, each under its sample's M."""
    odd = np.empty((0, len(axes)), np.float32)
    for part in parts:
        bar = squared_lengths(odd[-1:])[0] if len(odd) == _ODD_CELLS else 0
        odd = np.concatenate([odd, _residuals(replace(part, stand_in=None), axes, bar)])
        odd = odd[np.argsort(-squared_lengths(odd), kind="stable")[:_ODD_CELLS]]
    count = min(_MOST_AXES, len(odd), len(axes) - axes.shape[1])
    if not count or not len(odd):
        return axes[:, :0]
    _, lengths, found = randomized_svd(odd, count, random_state=0)
    return np.asarray(found[lengths**2 / len(odd) > noise_edge(float(np.mean(odd**2)), odd.shape)].T)


def _residuals(part: Sample, axes: Array, bar: float) -> Array:
    """Return what the axes leave of the cells that they explain least, if its squared length is over the `bar`."""
    values = part.values
    squares = values.power(2) if sp.issparse(values) else values**2
    lengths = squares @ part.gains**2 + values @ (2 * part.gains * part.shifts) + part.shifts @ part.shifts
    scores = part.scores(axes)
    left = lengths - squared_lengths(scores)
    rows = np.argsort(-left, kind="stable")[: min(_ODD_CELLS, np.count_nonzero(left > bar))]
    return np.asarray(dense(values[rows]) * part.gains + part.shifts - scores[rows] @ axes.T, np.float32)
