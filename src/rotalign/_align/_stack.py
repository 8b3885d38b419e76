"""Prox-ROT on a whole stack of starts at once, between a few cluster centres."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from .._threads import blocks, in_threads
from .._types import Array, Sides
from ..core._problem import Problem
from ._landmarks import Groups, pooled

_STEPS, _SWEEPS, _LAST_SWEEPS = 20, 6, 40
_ENTRIES_PER_BLOCK = 270_000


class Stack(NamedTuple):
    """Maps, with the objective and the target potential of each."""

    maps: Array
    objectives: Array
    potentials: Array

    def take(self, indices: Array | list[int]) -> "Stack":
        """Select some."""
        return Stack(*(part[indices] for part in self))


def concatenate(*stacks: Stack) -> Stack:
    """Put stacks end to end."""
    return Stack(*map(np.concatenate, zip(*stacks, strict=True)))


@dataclass(frozen=True)
class Summary:
    """A problem between k-means centres, whose size does not depend on the number of cells."""

    problem: Problem
    groups: Sides[Groups]

    @classmethod
    def of(cls, problem: Problem, size: int, rng: np.random.Generator) -> Self:
        """Cluster both sides."""
        groups = []
        for points, weights in zip(problem.features, problem.weights, strict=True):
            model = KMeans(min(size, len(points)), n_init=1, max_iter=20, random_state=int(rng.integers(2**31)))
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # duplicate cells
                groups.append(Groups(np.unique(model.fit_predict(points), return_inverse=True)[1], weights))
        return cls(pooled(problem, Sides(*groups)), Sides(*groups))

    def settle(self, maps: Array, affinities: Array | None = None) -> Stack:
        """Run the loop, with no penalty, from each map. `affinities` give each its own negated fused cost."""
        fused, shape = self.problem.fused, tuple(map(len, self.problem.weights))
        if affinities is None:
            affinities = np.zeros(shape) if fused is None else fused.source @ fused.target.T
        fixed = np.broadcast_to((affinities / self.problem.epsilon).astype(np.float32), (len(maps), *shape))
        parts = blocks(len(maps), _ENTRIES_PER_BLOCK // fixed[0].size)
        return concatenate(*in_threads(lambda part: self._settle(maps[part].astype(np.float32), fixed[part]), parts))

    def _settle(self, maps: Array, fixed: Array) -> Stack:
        # POT's batch solver can't be warm-started and is many times slower; the benchmarks measure it.
        epsilon = float(self.problem.epsilon)
        x, y = (side.astype(np.float32) for side in self.problem.features)
        a, b = (weights.astype(np.float32)[:, None] for weights in self.problem.weights)
        g = np.zeros((len(maps), 1, len(y)), np.float32)
        for step in range(1, _STEPS + 1):
            kernel = x @ (maps.mT / epsilon) @ y.T
            kernel += fixed
            kernel += g
            top = kernel.max(axis=2, keepdims=True)
            kernel -= top
            np.exp(kernel.clip(-25, 0, out=kernel), out=kernel)
            v = np.broadcast_to(b, (len(maps), *b.shape))
            for _ in range(_LAST_SWEEPS if step == _STEPS else _SWEEPS):
                v = b / (kernel.mT @ (a / (kernel @ v)))
            sums = kernel @ v
            g += np.log(v / b).mT
            if step < _STEPS:
                maps = (kernel @ (v * y)).mT @ (a / sums * x)
        transport = epsilon * ((g @ b)[:, 0, 0] - ((np.log(sums) + top).mT @ a)[:, 0, 0])
        return Stack(maps, transport + (maps**2).sum(axis=(1, 2)) / 2, epsilon * g[:, 0])
