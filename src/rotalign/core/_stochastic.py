"""Prox-ROT by epochs of stochastic gradient ascent on the potentials and descent on M."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from .._logging import progress
from .._types import Array, Operator, Sides
from ._backends._tiles import FLOOR
from ._cost import Cost
from ._coupling import Coupling
from ._dual import tilt
from ._loop import Solution
from ._problem import Problem
from ._transform import Transform, relative_change, squared_norm

BATCH = 1000
_PASSES_PER_EPOCH, _FEWEST_ASCENTS = 6, 24
_BATCHES_PER_MOMENT = 6
_ARMIJO, _SHORTEST_STEP = 0.1, 1 / 64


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
    average, step, previous, reversals = None, 1.0, transform, 0
    objectives, changes = [], []
    for _ in progress("Stochastic Prox-ROT", iter(range(max_iter))):
        cost = problem.cost(transform)
        dual.ascend(cost)
        objectives.append(problem.objective(transform, dual.value()))
        watch(Coupling(cost, problem.weights, *dual.potentials, problem.epsilon))
        moment, check = (problem.moment(dual.sample_plan(cost)) for _ in range(2))
        if average is None:
            average = transform.follow(moment)
        else:
            average, step = _line_search(problem, average, moment, check, min(1 / (1 + reversals), 2 * step))
        earlier, previous, transform = previous, transform, average.shrink(problem.penalty)
        changes.append(relative_change(previous, transform))
        # Kesten's rule: both estimates share the potentials' noise, which shows only as M turning back.
        reversals += len(changes) > 1 and bool(relative_change(earlier, transform) < np.hypot(changes[-2], changes[-1]))
        if changes[-1] <= tol:
            break
    coupling = problem.plan(transform, problem.draft().plan(transform, dual.potentials.target, tol=1e-3).g, tol=1e-3)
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

    def _tilts(self) -> list[tuple[float, Array]]:
        rate = (1 - self.problem.balance) / self.problem.balance
        pairs = zip(self.potentials, self.problem.weights, strict=True)
        return [tilt(-potential / self.problem.epsilon, weights, rate) for potential, weights in pairs]

    def value(self) -> float:
        """Return the dual objective of a plan of mass 1."""
        return -self.problem.epsilon * sum(level for level, _ in self._tilts())

    def ascend(self, cost: Cost) -> None:
        """Take one epoch of steps. A small rate makes them gradient steps, and a rate of 1 Sinkhorn's."""
        weights, epsilon, balance = self.problem.weights, self.problem.epsilon, self.problem.balance
        count = max(_FEWEST_ASCENTS, _PASSES_PER_EPOCH * -(-max(cost.shape) // BATCH))
        wanted = [logs - np.log(side) for (_, logs), side in zip(self._tilts(), weights, strict=True)]
        for index, (batch, logits) in enumerate(islice(self._batches(cost), count)):
            side, other = index % 2, 1 - index % 2
            rate = max(len(batch[other]) / cost.shape[other], 0.2)
            shares = weights[other][batch[other]] / weights[other][batch[other]].sum()
            log_sums, _ = _softmax(logits.T if side else logits, shares)
            excess = log_sums - wanted[side][batch[side]]
            change = epsilon * balance * (np.logaddexp(np.log1p(-rate), np.log(rate) + excess) if rate < 1 else excess)
            self.potentials[side][batch[side]] -= change
            wanted[side][batch[side]] += change * (1 - balance) / (balance * epsilon)

    def sample_plan(self, cost: Cost) -> Operator:
        """Estimate the plan from a few minibatches."""
        masses, plans = np.exp(self._tilts()[0][1]), []
        count = 1 if max(cost.shape) <= BATCH else _BATCHES_PER_MOMENT
        for (rows, columns), logits in islice(self._batches(cost), count):
            block = _softmax(logits, self.problem.weights.target[columns])[1]
            block *= (masses[rows] / masses[rows].sum() / count)[:, None]
            plans.append(_picker(rows, cost.shape[0]).T @ aslinearoperator(block) @ _picker(columns, cost.shape[1]))
        return sum(plans[1:], plans[0])

    def _batches(self, cost: Cost) -> Iterator[tuple[Sides[Array], Array]]:
        epsilon = self.problem.epsilon
        dtype = np.float64 if cost.needs_double(epsilon) else np.float32
        for rows, columns in zip(*(_shuffled(size, self.rng) for size in cost.shape), strict=True):
            f, g = self.potentials.source[rows], self.potentials.target[columns]
            left = np.c_[cost.source[rows], f, np.ones(len(f))] / epsilon
            right = np.c_[cost.target[columns], np.ones(len(g)), g]
            yield Sides(rows, columns), left.astype(dtype) @ right.astype(dtype).T


def _shuffled(size: int, rng: np.random.Generator) -> Iterator[Array]:
    while True:
        yield from np.array_split(rng.permutation(size), -(-size // BATCH))


def _picker(rows: Array, size: int) -> Operator:
    return aslinearoperator(sp.eye(size, format="csr")[rows])


def _softmax(logits: Array, weights: Array) -> tuple[Array, Array]:
    top = logits.max(axis=1, keepdims=True)
    block = np.exp((logits - top).clip(FLOOR, 0)) * weights.astype(logits.dtype)
    sums = block.sum(axis=1, keepdims=True)
    return (top + np.log(sums))[:, 0], block / sums
