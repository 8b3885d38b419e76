"""The Prox-ROT problem and its loop: a plan for M, then the prox of the plan's cross-covariance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from .._utils._logging import progress
from .._utils._types import Array, Operator, Sides
from ._cost import Cost, join
from ._coupling import Coupling
from ._penalties import Orthogonal, Penalty
from ._sinkhorn import solve
from ._transform import Transform, relative_change, squared_norm

#: Up to this many pairs of cells, a plan is too cheap to need a draft.
_CHEAP_PAIRS = 2_000_000
#: The spread, in units of ε, that a draft cuts from the cost. A typical entry of the plan changes by that share.
_TRUNCATION = 0.03
#: Beyond this many cells, a factor keeps the precision of its features: it is among the largest arrays of a fit.
_MOST_CELLS_IN_DOUBLE = 20_000
#: The marginal error that is good enough while M is still moving, and that of a final plan.
ROUGH = 0.03
FINE = 1e-3
#: The most Sinkhorn iterations for one step's plan. The next step goes on from where they ended.
_INNER_ITERATIONS = 1000
#: A plan is solved this many times more finely than M last moved, so that its error does not pass for a move.
_FINER_THAN_CHANGE = 4
#: In an exact loop, plans get up to this many times finer than `marginal_tol`, so that M can settle.
_FINER_THAN_MARGINALS = 30
#: After this many steps no plan is rough. The error of a few far cells can keep M moving, and so plans rough, forever.
_ROUGH_STEPS = 50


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


class Solution(NamedTuple):
    """Where a loop ended, and each step's objective and relative change of M."""

    transform: Transform
    coupling: Coupling
    objective: list[float]
    change: list[float]
    converged: bool


def alternate(
    problem: Problem,
    transform: Transform,
    start: Array | None = None,
    *,
    max_iter: int,
    tol: float,
    marginal_tol: float = FINE,
    approximate: bool = False,
    watch: Callable[[Coupling], None] | None = None,
) -> Solution:
    """Alternate until M changes by at most `tol`.

    Plans are solved the more finely the less M moves. If `approximate`, all but the last are drafts, and may be
    rougher than `marginal_tol`. The coupling returned is that of the M returned, solved to `marginal_tol`.
    """
    if approximate:
        draft = problem.draft()
        finest = marginal_tol
        roughest = ROUGH
    else:
        draft = problem
        finest = marginal_tol / _FINER_THAN_MARGINALS
        roughest = marginal_tol
    coupling = draft.plan(transform, start, tol=roughest, max_iter=_INNER_ITERATIONS)
    objectives = []
    changes = []
    previous = transform
    for step in progress("Prox-ROT", iter(range(1, max_iter + 1))):  # no total: it is only a limit
        moment = transform.follow(problem.moment(coupling))
        transform = moment.shrink(problem.penalty)
        # An orthogonal M is arbitrary where the moment is empty, so there the moment shows when to stop.
        current = moment if isinstance(problem.penalty, Orthogonal) else transform
        change = relative_change(previous, current)
        changes.append(change)
        previous = current

        # M also stands still when a rough plan does, so only an accurate plan can end the loop.
        exhausted = coupling.n_iter >= _INNER_ITERATIONS
        if exhausted and tol:  # at a tiny ε plans get no more accurate, and M trembles by about their error
            tol = max(tol, marginal_tol)
        accurate = exhausted or coupling.marginal_error <= max(tol, marginal_tol)
        settled = change <= tol and accurate
        last = settled or step == max_iter

        accuracy = float(np.clip(change / _FINER_THAN_CHANGE, finest, roughest))
        if (last or step >= _ROUGH_STEPS) and approximate:
            accuracy = finest
        coupling = draft.plan(transform, coupling.g, tol=accuracy, max_iter=_INNER_ITERATIONS)
        if last and (draft is not problem or coupling.marginal_error > marginal_tol):
            coupling = problem.plan(transform, coupling.g, tol=marginal_tol)
        coupling.converged = coupling.marginal_error <= marginal_tol
        objectives.append(problem.objective(transform, coupling.objective))
        if watch:
            watch(coupling)
        if last:
            break
    return Solution(transform, coupling, objectives, changes, settled and coupling.converged)
