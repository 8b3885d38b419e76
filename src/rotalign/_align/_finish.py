"""The penalised solve on the user's representation, with each solver."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array, Operator, Sides
from ..core._cost import Cost
from ..core._coupling import Coupling
from ..core._loop import Solution, alternate
from ..core._problem import Problem
from ..core._sinkhorn import solve
from ..core._stochastic import descend
from ..core._transform import Dense, Factored, Transform
from ._calibration import ROUGH, State, calibrate, rescaled
from ._landmarks import Groups, choose_landmarks, pooled
from ._matching import Matching
from ._scaling import leading_components, standardised
from ._settings import SOLVERS, Settings

LANDMARKS = 4000
_COARSE = 1000
_PROBES = 300
_RECALIBRATIONS = 6


@dataclass(frozen=True)
class Finished:
    """The end of a fit."""

    problem: Problem
    solution: Solution
    matching: Matching
    #: The target's landmark cells, with the landmark solver.
    landmarks: Array | None
    #: A few source cells, and where each step of the loop mapped them: steps by cells by columns.
    probes: Array
    trace: Array


def finish(
    problem: Problem,
    opening: Cost | Transform,
    views: Sides[Array],
    display: Array,
    settings: Settings,
    rng: np.random.Generator,
) -> Finished:
    """Calibrate and run the loop, from the plan of an opening cost or from a given M.

    `views` are thin coordinates of the cells, in which landmarks are chosen. `display` is
    the space of the target into which the probes are mapped.
    """
    solver = settings.solver_for(*map(len, problem.weights))
    problem = replace(problem, backend=SOLVERS[solver])
    probes = np.sort(rng.permutation(len(views.source))[:_PROBES])
    if solver == "landmark":
        coarse, groups, landmarks = _open_on_groups(problem, opening, views, LANDMARKS, settings, rng)
        scales, solution, trace = _run(
            coarse, groups.source.members[probes], groups.target.mean(display), settings, rng
        )
        problem = _with_scales(pooled(problem, Sides(None, groups.target)), scales)
        coupling = problem.plan(solution.transform, solution.coupling.g, tol=1e-3)
        solution = solution._replace(coupling=coupling, converged=solution.converged and coupling.converged)
        return Finished(problem, solution, Matching(coupling, groups.target), landmarks, probes, trace)

    if max(map(len, views)) > 2 * _COARSE:
        coarse, groups, _ = _open_on_groups(problem, opening, views, _COARSE, settings, rng)
        state = _lift(problem, coarse, groups.source, settings)
    else:
        state = _open(problem, opening, settings, rng)
    problem, solution, trace = _run(state, probes, display, settings, rng)
    return Finished(
        problem, solution, Matching(solution.coupling, Groups.singletons(problem.weights.target)), None, probes, trace
    )


def _open(problem: Problem, opening: Cost | Transform, settings: Settings, rng: np.random.Generator) -> State:
    """Find the starting plan, and calibrate from it."""
    if isinstance(opening, Cost):
        coupling = solve(opening.with_spread(1), problem.weights, settings.epsilon, backend=problem.backend, tol=ROUGH)
    else:
        problem = rescaled(problem, opening, settings)
        coupling = problem.plan(opening, None, tol=ROUGH)
    return calibrate(problem, _blank(problem.moment(coupling), settings, rng), coupling, settings)


def _blank(moment: Operator, settings: Settings, rng: np.random.Generator) -> Transform:
    """Return an M of the right form. Factors are first turned towards the moment's leading directions."""
    width = settings.structure.factored_width(*moment.shape[::-1])
    if not width:
        return Dense(np.empty((0, 0)))
    u, v = (np.linalg.qr(rng.normal(size=(size, width))).Q for size in moment.shape)
    return Factored(u, np.ones(width), v).follow(moment).follow(moment)


def _open_on_groups(
    problem: Problem,
    opening: Cost | Transform,
    views: Sides[Array],
    count: int,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[State, Sides[Groups], Array]:
    """Open the problem between groups around landmarks. Also returns the groups, and the target's landmarks."""
    chosen = []
    for side, (view, weights) in enumerate(zip(views, problem.weights, strict=True)):
        # In these coordinates, cells are near when both terms of the cost treat them alike.
        parts = [view, problem.fused[side]] if problem.fused else [view]
        places = leading_components(np.hstack([standardised(part.astype(np.float32)) for part in parts]), 30, rng)
        chosen.append(choose_landmarks(places, weights, count, rng))
    groups = Sides(chosen[0][1], chosen[1][1])
    if isinstance(opening, Cost):
        opening = Cost(groups.source.mean(opening.source), groups.target.mean(opening.target))
    return _open(replace(pooled(problem, groups), backend=None), opening, settings, rng), groups, chosen[1][0]


def _lift(problem: Problem, coarse: State, source: Groups, settings: Settings) -> State:
    """Solve between groups, and carry the answer over to the cells by one half-step from the source's groups."""
    steps = 1 if settings.solver == "stochastic" else settings.max_iter  # minibatches are to do the work
    solution = alternate(*coarse, max_iter=steps, tol=settings.tol, roughest=ROUGH)
    problem = rescaled(_with_scales(problem, coarse.problem), solution.transform, settings)
    halfway = pooled(problem, Sides(source, None))
    cost, weights = halfway.cost(solution.transform).T, Sides(*halfway.weights[::-1])
    lifted = solve(cost, weights, problem.epsilon, balance=problem.balance, start=solution.coupling.f, max_iter=1)
    return State(problem, solution.transform, lifted.f)


def _with_scales(problem: Problem, calibrated: Problem) -> Problem:
    return replace(problem, epsilon=calibrated.epsilon, penalty=calibrated.penalty, gain=calibrated.gain)


def _run(
    state: State, probes: Array, display: Array, settings: Settings, rng: np.random.Generator
) -> tuple[Problem, Solution, Array]:
    """Run the loop at a fixed λ. If M drifts off the sparsity or rank asked for, set λ again and rerun."""
    trace: list[Array] = []

    def watch(coupling: Coupling) -> None:
        trace.append(coupling._from(coupling._cost.source[probes])._average(display).astype(np.float32))

    for retries in reversed(range(_RECALIBRATIONS)):
        trace.clear()
        solution = _loop(state, settings, rng, watch)
        if np.abs(solution.transform.essence).max() < 1e-9:
            raise settings.structure.vanished()
        if not retries or settings.structure.holds_for(solution.transform.essence):
            break
        state = calibrate(state.problem, solution.transform, solution.coupling, settings)
    return state.problem, solution, np.array(trace)


def _loop(state: State, settings: Settings, rng: np.random.Generator, watch: Callable[[Coupling], None]) -> Solution:
    if settings.solver == "stochastic":
        return descend(*state, rng, max_iter=settings.max_iter, tol=settings.tol, watch=watch)
    return alternate(*state, max_iter=settings.max_iter, tol=settings.tol, roughest=ROUGH, watch=watch)
