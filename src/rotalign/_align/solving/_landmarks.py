"""A few cells that stand for all, and the smaller problem between them."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from ..._logging import progress
from ..._spaces._nearest import nearest_rows
from ..._threads import blocks
from ..._types import Array, Operator, Sides
from ...core._cost import Cost
from ...core._problem import Problem

#: Landmarks are drawn in this many batches, each of which fills the gaps that the earlier ones left.
_ROUNDS = 8
#: A cell's chance grows with this power of its distance, so that a few far cells outweigh many near ones.
_DISTANCE_POWER = 4
#: Left to cells that lie on a landmark, so that a round always has enough cells to draw.
_LEAST_CHANCE = 1e-30
#: Means are summed over blocks, so that a million cells need no float64 copy.
_CELLS_PER_BLOCK = 50_000


@dataclass(frozen=True)
class Groups:
    """Cells in groups. A group has its cells' total weight and their mean features."""

    #: Each cell's group, counted from 0 with none empty.
    members: Array
    cell_weights: Array

    @classmethod
    def singletons(cls, weights: Array) -> Self:
        """Put each cell in a group of its own."""
        return cls(np.arange(len(weights)), weights)

    @classmethod
    def clusters(cls, points: Array, weights: Array, count: int, seed: int) -> Self:
        """Group cells by k-means."""
        model = KMeans(min(count, len(points)), n_init=1, max_iter=20, random_state=seed)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # duplicate cells
            clusters = model.fit_predict(points)
        _, members = np.unique(clusters, return_inverse=True)  # renumbers, so that none is empty
        return cls(members, weights)

    @cached_property
    def weights(self) -> Array:
        """Each group's weight."""
        return np.bincount(self.members, self.cell_weights)

    @cached_property
    def shares(self) -> sp.csr_matrix:
        """Groups by cells: each cell's share of its group."""
        cells = np.flatnonzero(self.cell_weights)
        groups = self.members[cells]
        shape = (len(self.weights), len(self.members))
        return sp.csr_matrix((self.cell_weights[cells] / self.weights[groups], (groups, cells)), shape)

    def sample(self, extra: int, rng: np.random.Generator) -> tuple[Array, "Groups"]:
        """Draw a cell of each group and up to `extra` more, weighted to stand for all. Each is then its own group."""
        order = np.lexsort((rng.random(len(self.members)), self.members))
        chances = np.minimum(1, self.cell_weights * (extra + 1 / self.weights[self.members]))
        # Systematic sampling: a cell is drawn where the running sum of chances passes a whole number.
        running_sum = np.cumsum(np.r_[rng.random(), chances[order]])
        drawn = order[np.diff(np.floor(running_sum)) > 0]
        members = np.zeros_like(self.members)
        members[drawn] = np.arange(len(drawn))
        weights = np.zeros(len(self.members))
        weights[drawn] = (self.cell_weights / chances)[drawn]
        return drawn, Groups(members, weights / weights.sum())

    def mean(self, values: Operator) -> Operator:
        """Average rows by group."""
        if isinstance(values, np.ndarray) and len(values) > _CELLS_PER_BLOCK:
            by_cell = self.shares.tocsc()
            return sum(by_cell[:, rows] @ values[rows] for rows in blocks(len(values), _CELLS_PER_BLOCK))
        is_matrix = isinstance(values, np.ndarray) or sp.issparse(values)
        return (self.shares if is_matrix else aslinearoperator(self.shares)) @ values


def choose_landmarks(points: Array, weights: Array, count: int, rng: np.random.Generator) -> tuple[Array, Groups]:
    """Return the landmarks' rows, and the cells grouped by their nearest landmark.

    Each round favours the cells farthest from the landmarks so far, so that rare types get their own.
    """
    if len(points) <= count:
        return np.arange(len(points)), Groups.singletons(weights)
    nearest = np.zeros(len(points), np.intp)
    distances = np.full(len(points), np.inf)
    chances = np.ones(len(points))
    for _ in progress("Landmarks", range(_ROUNDS)):
        drawn = rng.choice(len(points), count // _ROUNDS, replace=False, p=chances / chances.sum())
        closest, squares = map(np.ravel, nearest_rows(points, points[drawn]))
        to_closest = np.sqrt(squares)
        nearer = to_closest < distances
        nearest[nearer] = drawn[closest[nearer]]
        distances[nearer] = to_closest[nearer]
        chances = (distances / (distances.max() or 1)) ** _DISTANCE_POWER + _LEAST_CHANCE
    rows, members = np.unique(nearest, return_inverse=True)
    return rows, Groups(members, weights)


def pooled(problem: Problem, groups: Sides[Groups | None]) -> Problem:
    """Return the problem between groups. A side without groups keeps its cells."""

    def means(sides: Sides[Operator] | Cost) -> list[Operator]:
        return [group.mean(side) if group else side for group, side in zip(groups, sides, strict=True)]

    weights = (group.weights if group else side for group, side in zip(groups, problem.weights, strict=True))
    fused = None if problem.fused is None else Cost(*means(problem.fused))
    return replace(problem, features=Sides(*means(problem.features)), weights=Sides(*weights), fused=fused)
