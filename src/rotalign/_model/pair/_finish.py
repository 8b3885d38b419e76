"""The penalised solve, with each solver. Relative settings are first made absolute, and stay so while the loop runs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._utils._choices import SOLVERS
from ..._utils._components import N_COMPS, leading_components
from ..._utils._sampling import thin
from ..._utils._scaling import standardised
from ..._utils._types import Array, Operator, Side, Sides
from ...core._cost import Cost, join
from ...core._coupling import Coupling
from ...core._problem import FINE, ROUGH, Problem, Solution, alternate
from ...core._sinkhorn import solve
from ...core._stochastic import descend
from ...core._transform import Dense, Factored, Transform
from ._matching import Groups, Matching, choose_landmarks, pooled
from ._settings import Settings, Structure

#: Calibration only sets scales, so it ends after a few steps, or once they change by less than this share.
_CALIBRATION_STEPS = 6
_SETTLED = 0.03
#: A spread below this share of M's largest entry is rounding error.
_FLAT = 1e-12
#: The target cells that stand for all of them, with the landmark solver.
LANDMARKS = 4000
#: The groups a side of the coarse problem, which is cheap enough to take the loop's many early steps.
_COARSE = 1000
#: The source cells whose path through the loop is kept: enough for a plot, and small to store.
_PROBES = 300
#: The most runs of the loop in search of the sparsity or rank asked for.
_RECALIBRATIONS = 6
#: Beyond this many pairs, passes are saved by looser tolerances.
_LARGE_PAIRS = 10_000_000
#: The error left in a large plan to landmarks. Below it, many passes go to a trickle between distant clusters.
_LARGE_TOLERANCE = 5e-3
#: Before all of many source cells, one in this many take a few passes. That leaves only about two for all.
_THINNING = 10
_THINNED_PASSES = 4
#: An M with no entry as large as this has fallen to zero.
_VANISHED = 1e-9


class _State(NamedTuple):
    """A problem, with an M and a warm start for its plan."""

    problem: Problem
    transform: Transform
    start: Array | None


def _rescaled(problem: Problem, transform: Transform, settings: Settings) -> Problem:
    """Give the learned cost its share of the spread, and ε its size beside the whole cost."""
    learned = problem.learned(transform)
    spread = learned.spread(problem.weights)
    if not spread > _FLAT * np.abs(transform.reduced_matrix).max():
        raise settings.structure.vanished()
    gain = (1 - settings.guide) / spread
    whole = join(learned.scaled(gain), problem.fused).spread(problem.weights)
    return replace(problem, gain=gain, epsilon=settings.epsilon * (whole or 1))


def _calibrate(problem: Problem, transform: Transform, coupling: Coupling, settings: Settings) -> _State:
    """Take Prox-ROT steps, setting λ, ε and the gain afresh at each, until they settle."""
    for step in range(1, _CALIBRATION_STEPS + 1):
        moment = transform.follow(problem.moment(coupling))
        penalty = settings.structure.penalty_for(moment.reduced_matrix)
        transform = moment.shrink(penalty)
        before = _scales(problem)
        problem = _rescaled(replace(problem, penalty=penalty), transform, settings)
        if step == _CALIBRATION_STEPS or np.allclose(before, _scales(problem), rtol=_SETTLED, atol=0):
            break
        coupling = problem.draft().plan(transform, coupling.g, tol=ROUGH)
    return _State(problem, transform, coupling.g)


def _scales(problem: Problem) -> list[float]:
    """Return the gain and λ, which is 0 where the penalty has no weight."""
    return [problem.gain, getattr(problem.penalty, "weight", 0)]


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
    #: Who took the Sinkhorn iterations of those steps.
    iterated_by: set[str]


class Task(NamedTuple):
    """A problem, with what it takes to start it and to follow its cells."""

    problem: Problem
    #: A cost whose plan starts the loop, or a first M.
    initial: Cost | Transform
    #: Thin coordinates of the cells, in which landmarks are chosen.
    views: Sides[Array]
    #: The space of the target into which the probes are mapped.
    display: Array
    #: Further coordinates of the target's cells, in which those of one landmark must be alike too.
    detail: Array | None = None


def finish(task: Task, settings: Settings, rng: np.random.Generator) -> Finished:
    """Calibrate and run the loop."""
    solver = settings.solver_for(*map(len, task.problem.weights))
    task = task._replace(problem=replace(task.problem, backend=SOLVERS[solver]))
    # Refining a plan by the detail moves far more mass than a rough solve leaves out of place.
    is_rough = task.detail is not None and _is_large(task.problem)
    if solver == "landmark":
        return _on_landmarks(task, settings, rng, ROUGH if is_rough else _LARGE_TOLERANCE)
    return _on_cells(task, settings, rng, ROUGH if is_rough else FINE)


def _on_landmarks(task: Task, settings: Settings, rng: np.random.Generator, tol_if_large: float) -> Finished:
    """Fit M on a sample of the cells, then solve one plan from all source cells to the target's landmarks."""
    problem, initial, views, display, detail = task
    # The source's groups only see to it that the samples cover it, so fewer will do.
    landmarks, groups = _stratify(problem, views, Sides(_COARSE, LANDMARKS), rng, detail)

    # M is fitted between real cells: the means of groups lack the fine spread from which it learns.
    # A plan that will be refined gets its fine spread from the detail, so then fewer cells do.
    extra = LANDMARKS if detail is None else LANDMARKS // 4
    source_rows, source_sample = groups.source.sample(extra, rng)
    _, target_sample = groups.target.sample(extra, rng)
    sample = Sides(source_sample, target_sample)
    sample_views = Sides(*map(Groups.mean, sample, views))
    between_samples = pooled(problem, sample).draft()  # its plans only move M
    on_sample = Task(between_samples, _pooled_start(initial, sample), sample_views, target_sample.mean(display))
    # Samples stand for all cells no more exactly than this.
    roughest = 2 * tol_if_large if _is_large(between_samples) else FINE
    marginal_tol = float(np.clip(settings.tol, FINE, roughest))
    fitted = _on_cells(on_sample, settings, rng, marginal_tol)

    to_landmarks = pooled(problem, Sides(None, groups.target))
    state = _lift(to_landmarks, fitted.problem, fitted.solution, source_sample)
    coupling = _final_plan(state, groups.source, rng, tol_if_large if _is_large(to_landmarks) else FINE)
    converged = fitted.solution.converged and coupling.converged
    return Finished(
        problem=state.problem,
        solution=fitted.solution._replace(coupling=coupling, converged=converged),
        matching=Matching(coupling, groups.target),
        landmarks=landmarks.target,
        probes=source_rows[fitted.probes],
        trace=fitted.trace,
        iterated_by=fitted.iterated_by,
    )


def _is_large(problem: Problem) -> bool:
    return len(problem.weights.source) * len(problem.weights.target) > _LARGE_PAIRS


def _final_plan(state: _State, source: Groups, rng: np.random.Generator, tol: float) -> Coupling:
    """Solve from all source cells to the landmarks, in few passes."""
    problem, transform, start = state
    cells = len(source.members)
    if cells // _THINNING > 2 * LANDMARKS:  # or they would know no more than the first sample did
        _, thinned = source.sample(cells // _THINNING, rng)
        from_thinned = pooled(problem, Sides(thinned, None))
        start = from_thinned.plan(transform, start, tol=FINE, max_iter=_THINNED_PASSES).g
    return problem.plan(transform, start, tol=tol)


def _on_cells(task: Task, settings: Settings, rng: np.random.Generator, marginal_tol: float) -> Finished:
    """Solve between all of a problem's cells. A large one starts where a coarse one between groups ends."""
    problem, initial, views, display, _ = task
    probes = thin(len(views.source), _PROBES, rng=rng)
    if max(map(len, views)) <= 2 * _COARSE:
        state = _initial_state(problem, initial, settings, rng)
    else:
        _, groups = _stratify(problem, views, Sides(_COARSE, _COARSE), rng)
        # So small a problem is quickest in memory, but who asked for POT gets it at every step.
        between_groups = replace(pooled(problem, groups), backend="pot" if problem.backend == "pot" else None)
        coarse = _initial_state(between_groups, _pooled_start(initial, groups), settings, rng)
        steps = 1 if settings.solver == "stochastic" else settings.max_iter  # minibatches are to do the work
        solution = alternate(*coarse, max_iter=steps, tol=settings.tol, approximate=True)
        state = _lift(problem, coarse.problem, solution, groups.source)
    problem, solution, trace, iterated_by = _run(state, probes, display, settings, rng, marginal_tol)
    matching = Matching(solution.coupling, Groups.singletons(problem.weights.target))
    return Finished(problem, solution, matching, None, probes, trace, iterated_by)


def _pooled_start(initial: Cost | Transform, groups: Sides[Groups]) -> Cost | Transform:
    return Cost(*map(Groups.mean, groups, initial)) if isinstance(initial, Cost) else initial


def _initial_state(problem: Problem, initial: Cost | Transform, settings: Settings, rng: np.random.Generator) -> _State:
    """Find the starting plan, and calibrate from it."""
    if isinstance(initial, Cost):
        coupling = solve(
            initial.with_spread(1), problem.weights, settings.epsilon, backend=problem.draft().backend, tol=ROUGH
        )
    else:
        problem = _rescaled(problem, initial, settings)
        coupling = problem.draft().plan(initial, None, tol=ROUGH)
    return _calibrate(problem, blank_transform(problem.moment(coupling), settings.structure, rng), coupling, settings)


def blank_transform(moment: Operator, structure: Structure, rng: np.random.Generator) -> Transform:
    """Return an M of the right form. Factors are first turned towards the moment's leading directions."""
    target_width, source_width = moment.shape
    width = structure.factored_width(source_width, target_width)
    if not width:
        return Dense(np.empty((0, 0)))
    u, v = (np.linalg.qr(rng.normal(size=(size, width))).Q for size in moment.shape)
    return Factored(u, np.ones(width), v).follow(moment).follow(moment)


def _stratify(
    problem: Problem, views: Sides[Array], counts: Sides[int], rng: np.random.Generator, detail: Array | None = None
) -> tuple[Sides[Array], Sides[Groups]]:
    """Return both sides' landmarks, and the cells grouped around them."""

    def choose(side: Side, more: Array | None = None) -> tuple[Array, Groups]:
        # In these coordinates, cells are near when both terms of the cost treat them alike.
        parts = [views[side]] if problem.fused is None else [views[side], problem.fused[side]]
        coordinates = np.hstack([standardised(part.astype(np.float32)) for part in parts])
        places = leading_components(coordinates, N_COMPS, rng)
        places = places if more is None else np.hstack([places, more])
        return choose_landmarks(places, problem.weights[side], counts[side], rng)

    source_landmarks, source_groups = choose(Side.SOURCE)
    target_landmarks, target_groups = choose(Side.TARGET, detail)
    return Sides(source_landmarks, target_landmarks), Sides(source_groups, target_groups)


def _lift(problem: Problem, coarse: Problem, solution: Solution, source: Groups) -> _State:
    """Carry a smaller problem's solution over to the whole, by one half-step from the source's groups."""
    problem = replace(problem, epsilon=coarse.epsilon, penalty=coarse.penalty, gain=coarse.gain)
    halfway = pooled(problem, Sides(source, None))
    # Seen from the target, the half-step gives each target cell its potential.
    cost = halfway.cost(solution.transform).T
    weights = Sides(halfway.weights.target, halfway.weights.source)
    lifted = solve(cost, weights, problem.epsilon, balance=problem.balance, start=solution.coupling.f, max_iter=1)
    return _State(problem, solution.transform, lifted.f)


def _run(
    state: _State, probes: Array, display: Array, settings: Settings, rng: np.random.Generator, marginal_tol: float
) -> tuple[Problem, Solution, Array, set[str]]:
    """Run the loop at a fixed λ. If M drifts off the sparsity or rank asked for, set λ again and rerun."""
    trace: list[Array] = []
    iterated_by: set[str] = set()

    def watch(coupling: Coupling) -> None:
        iterated_by.update(coupling.backend.iterated_by)
        from_probes = coupling.for_source(coupling.cost.source[probes])
        trace.append(from_probes.average(display).astype(np.float32))

    for retries in reversed(range(_RECALIBRATIONS)):
        trace.clear()
        solution = _loop(state, settings, rng, watch, marginal_tol)
        if np.abs(solution.transform.reduced_matrix).max() < _VANISHED:
            raise settings.structure.vanished()
        if not retries or settings.structure.holds_for(solution.transform.reduced_matrix):
            break
        state = _calibrate(state.problem, solution.transform, solution.coupling, settings)
    return state.problem, solution, np.array(trace), iterated_by


def _loop(
    state: _State, settings: Settings, rng: np.random.Generator, watch: Callable[[Coupling], None], marginal_tol: float
) -> Solution:
    if settings.solver == "stochastic":
        return descend(*state, rng, max_iter=settings.max_iter, tol=settings.tol, watch=watch)
    return alternate(
        *state, max_iter=settings.max_iter, tol=settings.tol, marginal_tol=marginal_tol, approximate=True, watch=watch
    )
