"""The directions in which Sinkhorn creeps, found on a few rows of a large plan."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._types import Array
from .._cost import Cost
from .._dual import Dual, Point
from ._tiles import exponentials

#: The rows that stand for all: enough for a few in each cluster.
_ROWS = 600
#: The share of the sample that is spread evenly over the rows, whatever their weights.
_EVEN_SHARE = 0.5
#: Sinkhorn leaves this share of an error or more after a step, along the directions that count as slow.
_SLOW = 0.3
#: Between clusters that hardly exchange mass, a step is lengthened at most this many times.
_MOST_GAIN = 50
#: No potential is moved by more than this many ε beyond Sinkhorn's own step, as the plan is far from linear there.
_LONGEST_LEAP = 1.5
#: Floors under the sample's entries and rows, as denormal products slow arithmetic many times over.
_LEAST_ENTRY = 1e-12
_LEAST_MASS = 1e-6


@dataclass(frozen=True)
class SlowModes:
    """Lengthens Sinkhorn's step to about Newton's where it falls short, as it does between clusters."""

    #: Modes by target cells, orthonormal under the sample's column sums.
    modes: Array
    weights: Array
    #: What each mode's part of a step is multiplied by, less 1.
    gains: Array
    epsilon: float

    @classmethod
    def at(cls, point: Point, dual: Dual, cost: Cost) -> Self:
        """Find the leading singular vectors of the plan at a point."""
        rows, masses = _sample(point.f, dual.weights.source)
        offsets = point.g / dual.epsilon + np.log(dual.weights.target)
        plan = np.empty((len(rows), cost.shape[1]), cost.source.dtype)
        exponentials(cost.source[rows], cost.target, dual.epsilon, offsets, out=plan)
        plan /= plan.sum(axis=1, keepdims=True)
        np.maximum(plan, _LEAST_ENTRY, out=plan)
        columns = masses.astype(plan.dtype) @ plan
        plan *= np.sqrt(masses).astype(plan.dtype)[:, None]
        plan /= np.sqrt(columns)
        squares, vectors = np.linalg.eigh((plan @ plan.T).astype(np.float64))
        left_over = dual.balance**2 * squares
        slow = left_over > _SLOW
        modes = (vectors[:, slow] / np.sqrt(squares[slow])).T.astype(plan.dtype) @ plan / np.sqrt(columns)
        gains = 1 / np.maximum(1 - left_over[slow], 1 / _MOST_GAIN) - 1
        return cls(modes, dual.weights.target, gains, dual.epsilon)

    def lengthen(self, point: Point) -> Point:
        """Give a point the longer step."""
        dtype = self.modes.dtype
        # The step is a log ratio of masses. Only their differences cancel exactly within a cluster.
        missing = -self.weights * np.expm1(-point.step / self.epsilon)
        parts = self.modes @ (missing - missing.sum() * self.weights).astype(dtype)
        leap = (self.gains * parts).astype(dtype) @ self.modes
        return point._replace(step=point.step + self.epsilon * np.clip(leap, -_LONGEST_LEAP, _LONGEST_LEAP))


def _sample(potential: Array, weights: Array) -> tuple[Array, Array]:
    """Return rows and the mass that each stands for. They are spaced along the potential, so row order has no part."""
    order = np.argsort(potential)
    chances = (1 - _EVEN_SHARE) * weights + _EVEN_SHARE / len(weights)
    rows = order[np.searchsorted(np.cumsum(chances[order]), (np.arange(_ROWS) + 0.5) / _ROWS)]
    masses = weights[rows] / chances[rows] + _LEAST_MASS
    return rows, masses / masses.sum()
