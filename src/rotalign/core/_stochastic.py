"""Prox-ROT by epochs of stochastic gradient ascent on the potentials and descent on M."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from .._utils._logging import progress
from .._utils._types import Array, Operator, Sides
from ._backends._tiles import FLOOR
from ._cost import Cost
from ._coupling import Coupling
from ._dual import tilt
from ._problem import FINE, Problem, Solution
from ._transform import Transform, relative_change, squared_norm

#: The cells a side of one minibatch.
BATCH = 1000
#: An epoch draws each cell about this often. A problem of few batches still takes enough steps to settle.
_PASSES_PER_EPOCH = 6
_FEWEST_ASCENTS = 24
#: A potential takes at least this share of Sinkhorn's step, or a large problem would hardly move in an epoch.
_LEAST_RATE = 0.2
#: One batch gives a noisy moment, so this many are averaged.
_BATCHES_PER_MOMENT = 6
#: A step must bring this share of the gain that it promises. It is halved until it does, or is the shortest.
_ARMIJO = 0.1
_SHORTEST_STEP = 1 / 64


def descend(
    problem: Problem,
    transform: Transform,
    start: Array | None,
    rng: np.random.Generator,
    *,
    max_iter: int,
    tol: float,
    watch: Callable[[Coupling], None],
) -> Solution:
    """Minimise over M and maximise over f and g, on minibatches.

    The objectives on the way are estimates. One exact solve at the end gives the plan its marginals.
    """
    first = problem.plan(transform, start, tol=0, max_iter=1)
    dual = _MinibatchDual(problem, Sides(first.f, first.g), rng)
    average = None
    step = 1.0
    previous = transform
    reversals = 0
    objectives = []
    changes = []
    for _ in progress("Stochastic Prox-ROT", iter(range(max_iter))):
        cost = problem.cost(transform)
        dual.ascend(cost)
        objectives.append(problem.objective(transform, dual.value()))
        watch(Coupling(cost, problem.weights, *dual.potentials, problem.epsilon))
        moment = problem.moment(dual.sample_plan(cost))
        check = problem.moment(dual.sample_plan(cost))
        if average is None:
            average = transform.follow(moment)
        else:
            longest_step = min(1 / (1 + reversals), 2 * step)
            average, step = _line_search(problem, average, moment, check, longest_step)
        before_previous = previous
        previous = transform
        transform = average.shrink(problem.penalty)
        changes.append(relative_change(previous, transform))
        # Kesten's rule: both estimates share the potentials' noise, which shows only as M turning back.
        if len(changes) > 1 and relative_change(before_previous, transform) < np.hypot(changes[-2], changes[-1]):
            reversals += 1
        if changes[-1] <= tol:
            break
    draft = problem.draft().plan(transform, dual.potentials.target, tol=FINE)
    coupling = problem.plan(transform, draft.g, tol=FINE)
    objectives[-1] = problem.objective(transform, coupling.objective)
    return Solution(transform, coupling, objectives, changes, changes[-1] <= tol and coupling.converged)


def _line_search(
    problem: Problem, average: Transform, moment: Operator, check: Operator, step: float
) -> tuple[Transform, float]:
    """Move the running moment towards a new estimate, by Armijo's rule on an independent one.

    With no penalty that is a gradient step on M. Steps shrink once noise outweighs progress.
    """

    def loss(transform: Transform) -> float:
        return problem.regulariser(transform) - transform.inner(check)

    current = average.shrink(problem.penalty)
    while True:
        mixed = average.follow((1 - step) * average.operator + step * moment)
        trial = mixed.shrink(problem.penalty)
        moved = relative_change(current, trial) ** 2 * squared_norm(current)
        if loss(trial) <= loss(current) - _ARMIJO * moved / step or step <= _SHORTEST_STEP:
            return mixed, step
        step /= 2


@dataclass
class _MinibatchDual:
    """The potentials, and what minibatches can do with them."""

    problem: Problem
    potentials: Sides[Array]
    rng: np.random.Generator

    def _tilt(self, potential: Array, weights: Array) -> tuple[float, Array]:
        """Return one side's part of the objective over −ε, and the logarithm of the marginal that it asks for."""
        rate = (1 - self.problem.balance) / self.problem.balance
        return tilt(-potential / self.problem.epsilon, weights, rate)

    def _log_ratios(self, potential: Array, weights: Array) -> Array:
        """Return the logarithm of the marginal that one side asks for, over its weights."""
        _, log_marginal = self._tilt(potential, weights)
        return np.asarray(log_marginal - np.log(weights))

    def value(self) -> float:
        """Return the dual objective of a plan of mass 1."""
        tilts = map(self._tilt, self.potentials, self.problem.weights)
        return -self.problem.epsilon * sum(level for level, _ in tilts)

    def ascend(self, cost: Cost) -> None:
        """Take one epoch of steps. A small rate makes them gradient steps, and a rate of 1 Sinkhorn's."""
        weights = self.problem.weights
        epsilon = self.problem.epsilon
        balance = self.problem.balance
        wanted = Sides(*map(self._log_ratios, self.potentials, weights))

        def update(potential: Array, log_ratios: Array, cells: Array, log_sums: Array, share_seen: float) -> None:
            """Move some cells' potentials, the further the more of the other side they were compared with."""
            rate = max(share_seen, _LEAST_RATE)
            excess = log_sums - log_ratios[cells]
            if rate < 1:
                excess = np.logaddexp(np.log1p(-rate), np.log(rate) + excess)
            change = epsilon * balance * excess
            potential[cells] -= change
            log_ratios[cells] += change * (1 - balance) / (balance * epsilon)

        count = max(_FEWEST_ASCENTS, _PASSES_PER_EPOCH * math.ceil(max(cost.shape) / BATCH))
        for index, (batch, logits) in enumerate(islice(self._batches(cost), count)):
            rows, columns = batch
            if index % 2 == 0:
                log_sums, _ = _softmax(logits, _shares(weights.target[columns]))
                update(self.potentials.source, wanted.source, rows, log_sums, len(columns) / len(weights.target))
            else:
                log_sums, _ = _softmax(logits.T, _shares(weights.source[rows]))
                update(self.potentials.target, wanted.target, columns, log_sums, len(rows) / len(weights.source))

    def sample_plan(self, cost: Cost) -> Operator:
        """Estimate the plan from a few minibatches."""
        _, log_masses = self._tilt(self.potentials.source, self.problem.weights.source)
        masses = np.exp(log_masses)
        plans = []
        count = 1 if max(cost.shape) <= BATCH else _BATCHES_PER_MOMENT
        for (rows, columns), logits in islice(self._batches(cost), count):
            _, block = _softmax(logits, self.problem.weights.target[columns])
            block *= (_shares(masses[rows]) / count)[:, None]
            plans.append(_picker(rows, cost.shape[0]).T @ aslinearoperator(block) @ _picker(columns, cost.shape[1]))
        return sum(plans[1:], plans[0])

    def _batches(self, cost: Cost) -> Iterator[tuple[Sides[Array], Array]]:
        """Yield each batch's cells and its block of (f + g − cost) / ε, under the potentials of that moment."""
        epsilon = self.problem.epsilon
        dtype = np.float64 if cost.needs_double(epsilon) else np.float32
        for rows, columns in zip(*(_shuffled(size, self.rng) for size in cost.shape), strict=True):
            f = self.potentials.source[rows]
            g = self.potentials.target[columns]
            left = np.c_[cost.source[rows], f, np.ones(len(f))] / epsilon
            right = np.c_[cost.target[columns], np.ones(len(g)), g]
            yield Sides(rows, columns), left.astype(dtype) @ right.astype(dtype).T


def _shuffled(size: int, rng: np.random.Generator) -> Iterator[Array]:
    """Yield batches without end, passing through all cells in a new order each time."""
    while True:
        yield from np.array_split(rng.permutation(size), math.ceil(size / BATCH))


def _shares(weights: Array) -> Array:
    return np.asarray(weights / weights.sum())


def _picker(rows: Array, size: int) -> Operator:
    """Return the operator that takes some rows of a matrix."""
    return aslinearoperator(sp.eye(size, format="csr")[rows])


def _softmax(logits: Array, weights: Array) -> tuple[Array, Array]:
    """Return each row's weighted log-sum-exp, and the rows scaled to sum to 1."""
    top = logits.max(axis=1, keepdims=True)
    block = np.exp((logits - top).clip(FLOOR, 0)) * weights.astype(logits.dtype)
    sums = block.sum(axis=1, keepdims=True)
    return (top + np.log(sums))[:, 0], block / sums
