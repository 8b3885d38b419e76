"""The Prox-ROT loop: a plan for M, then the prox of the plan's cross-covariance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._logging import progress
from .._types import Array
from ._coupling import Coupling
from ._penalties import Orthogonal
from ._problem import Problem
from ._transform import Transform, relative_change

#: The marginal error that is good enough while M is still moving.
ROUGH = 0.03
#: The most Sinkhorn iterations for one step's plan. The next step goes on from where they ended.
_INNER_ITERATIONS = 1000
#: A plan is solved this many times more finely than M last moved, so that its error does not pass for a move.
_FINER_THAN_CHANGE = 4
#: In an exact loop, plans get up to this many times finer than `marginal_tol`, so that M can settle.
_FINER_THAN_MARGINALS = 30
#: After this many steps no plan is rough. The error of a few far cells can keep M moving, and so plans rough, forever.
_ROUGH_STEPS = 50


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
    marginal_tol: float = 1e-3,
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
