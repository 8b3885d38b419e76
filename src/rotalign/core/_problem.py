"""The Prox-ROT problem: its cost for a given M, its M for a given plan, and its objective."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from .._types import Array, Operator, Sides
from ._cost import Cost, join
from ._coupling import Coupling
from ._penalties import Penalty
from ._sinkhorn import solve
from ._transform import Transform, squared_norm

#: Up to this many pairs of cells, a plan is too cheap to need a draft.
_CHEAP_PAIRS = 2_000_000
#: The spread, in units of ε, that a draft cuts from the cost. A typical entry of the plan changes by that share.
_TRUNCATION = 0.03
#: Beyond this many cells, a factor keeps the precision of its features: it is among the largest arrays of a fit.
_MOST_CELLS_IN_DOUBLE = 20_000


@dataclass(frozen=True)
class Problem:
    """min over plans and M of ⟨plan, −gain X Mᵀ Yᵀ + fused⟩ + ε KL + gain (½‖M‖² + penalty(M))."""

    features: Sides[Operator]
    weights: Sides[Array]
    epsilon: float
    penalty: Penalty | None = None
    fused: Cost | None = None
    gain: float = 1.0
    balance: float = 1.0
    #: Whether the factors lie in one frame as they are, so that distances between them have a meaning.
    common_frame: bool = False
    backend: str | None = None
    #: The spread, in units of ε, that may be cut from the cost to make its factors thinner.
    truncation: float = 0.0

    def learned(self, transform: Transform) -> Cost:
        """Return the cost −⟨Mx, y⟩, before the gain."""
        return Cost(*map(_projected, self.features, transform.axes))

    def cost(self, transform: Transform) -> Cost:
        """Return the whole cost."""
        whole = join(self.learned(transform).scaled(self.gain), self.fused)
        offsets = None
        if self.balance < 1:
            # An inner product has no natural zero, and unbalanced transport needs one: complete the square.
            offsets = whole.squared_offsets() if self.common_frame else whole.equalised_offsets(self.weights)
        if self.truncation:
            whole = whole.equalised(self.weights, within=self.truncation * self.epsilon)
        return join(whole, offsets) if offsets else whole

    def draft(self) -> "Problem":
        """Return a cheaper twin, for plans that only have to move M or start another solve."""
        pairs = len(self.weights.source) * len(self.weights.target)
        if pairs <= _CHEAP_PAIRS or self.truncation:
            return self
        return replace(self, truncation=_TRUNCATION)

    def plan(self, transform: Transform, start: Array | None, *, tol: float, max_iter: int = 10_000) -> Coupling:
        """Solve for the plan of an M, from the target potential `start`."""
        return solve(
            self.cost(transform),
            self.weights,
            self.epsilon,
            balance=self.balance,
            backend=self.backend,
            start=start,
            max_iter=max_iter,
            tol=tol,
        )

    def moment(self, plan: Operator) -> Operator:
        """Return the plan's cross-covariance Yᵀ Pᵀ X, which the prox receives."""
        source, target = map(aslinearoperator, self.features)
        return target.T @ aslinearoperator(plan).T @ source

    def regulariser(self, transform: Transform) -> float:
        """Return ½‖M‖² + penalty(M)."""
        return squared_norm(transform) / 2 + (self.penalty(transform.reduced_matrix) if self.penalty else 0)

    def objective(self, transform: Transform, transport_cost: float) -> float:
        """Return the objective, given the entropic transport cost for this M."""
        return transport_cost + self.gain * self.regulariser(transform)


def _projected(features: Operator, axes: Array) -> Array:
    if features.shape[0] > _MOST_CELLS_IN_DOUBLE and features.dtype == np.float32:
        axes = axes.astype(np.float32)
    return np.asarray(features @ axes)
