"""A plan between all cells, and the landmarks through which a large one passes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from ..._utils._logging import progress
from ..._utils._neighbours import neighbours
from ..._utils._sampling import systematic_sample
from ..._utils._scaling import dense
from ..._utils._threads import CELLS_PER_BLOCK, blocks, in_threads, row_blocks, thread_count
from ..._utils._types import Array, Operator, Side, Sides
from ...core import Coupling
from ...core._backends import _tiles
from ...core._cost import Cost
from ...core._problem import Problem

#: The weight left to a cell that is not to count: its logarithm must stay finite.
_NO_WEIGHT = 1e-300
#: Landmarks are drawn in this many batches, each of which fills the gaps that the earlier ones left.
_ROUNDS = 8
#: A cell's chance grows with this power of its distance, so that a few far cells outweigh many near ones.
_DISTANCE_POWER = 4
#: Left to cells that lie on a landmark, so that a round always has enough cells to draw.
_LEAST_CHANCE = 1e-30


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
        drawn = order[systematic_sample(chances[order], rng.random())]
        members = np.zeros_like(self.members)
        members[drawn] = np.arange(len(drawn))
        weights = np.zeros(len(self.members))
        weights[drawn] = (self.cell_weights / chances)[drawn]
        return drawn, Groups(members, weights / weights.sum())

    def mean(self, values: Operator) -> Operator:
        """Average rows by group."""
        if isinstance(values, np.ndarray) and len(values) > CELLS_PER_BLOCK:  # else all would be copied as float64
            by_cell = self.shares.tocsc()
            return sum(by_cell[:, rows] @ values[rows] for rows in blocks(len(values)))
        is_matrix = isinstance(values, np.ndarray) or sp.issparse(values)
        return (self.shares if is_matrix else aslinearoperator(self.shares)) @ values


@dataclass(frozen=True)
class Matching:
    """A coupling to groups of target cells, each of which shares its mass out by weight."""

    coupling: Coupling
    groups: Groups
    #: Each source cell's weight in what is carried to the target, where rows were given back their full weight.
    source_mass: Array | None = None

    def with_full_rows(self, weights: Sides[Array], source_mass: Array) -> "Matching":
        """Restate a plan between estimated proportions on the given weights, with each row summing to its own."""
        groups = Groups(self.groups.members, weights.target)
        potential = self.coupling.g + self.coupling.epsilon * np.log(self.groups.weights / groups.weights)
        coupling = replace(self.coupling, weights=Sides(weights.source, groups.weights), g=potential)
        coupling.row_sums = self.coupling.row_sums * weights.source / self.coupling.weights.source
        return Matching(coupling, groups, source_mass)

    def refined(self, term: Cost, position: int) -> "Matching":
        """Add a term to the cost at `position`. Only the plan's averages have meaning until its rows are restored."""
        coupling = self.coupling
        added = Cost(term.source, self.groups.mean(term.target))
        cost = Cost(*(_inserted(old, new, position) for old, new in zip(coupling.cost, added, strict=True)))
        return replace(self, coupling=replace(coupling, cost=cost, _solved_by=None))

    def with_rows_restored(self) -> "Matching":
        """Let each row sum to its weight."""
        excess = np.log(self.coupling.row_sums / self.coupling.weights.source)
        coupling = replace(self.coupling, f=self.coupling.f - self.coupling.epsilon * excess)
        coupling.row_sums = coupling.weights.source
        return replace(self, coupling=coupling)

    @property
    def operator(self) -> Operator:
        """The plan, source cells by target cells."""
        return self.coupling @ aslinearoperator(self.groups.shares)

    def ratios(self, rows: Array, columns: Array) -> Array:
        """Return a block of the plan, over the same block of the independent one."""
        coupling = self.coupling
        groups = self.groups.members[columns]
        cost = Cost(coupling.cost.source[rows], coupling.cost.target[groups])
        ones = Sides(np.ones(len(rows)), np.ones(len(columns)))
        return Coupling(cost, ones, coupling.f[rows], coupling.g[groups], coupling.epsilon).toarray()

    def carry(self, values: Operator, *, to: Side = Side.SOURCE, among: Array | None = None) -> Array:
        """Give each cell of one side the mean `values` of its matches, or of those that `among` marks."""
        coupling, givers = self._towards(to, among)
        averages = coupling.average(dense(givers.mean(values) if givers else values))
        return averages if to == Side.SOURCE else np.asarray(averages[self.groups.members])

    def votes(self, classes: sp.csr_matrix, *, to: Side) -> Array:
        """Give each cell of one side the share of each class among those of its matches that have one.

        The classes stay sparse, so thousands take no longer than a few, and no memory but the result's.
        """
        coupling, givers = self._towards(to, classes.getnnz(axis=1) > 0)
        ballots = sp.csr_matrix((givers.mean(classes) if givers else classes).T)
        source, target = coupling.backend.cost
        cells = len(source) if to == Side.SOURCE else len(self.groups.members)
        shares = np.empty((cells, classes.shape[1]), np.float32)
        if to == Side.TARGET:
            # Cells of one group share a row, which is counted once, for the first of them.
            _, places = np.unique(self.groups.members, return_index=True)
        else:
            places = np.arange(cells)

        def count(block: slice) -> None:
            for rows, tile in _tiles.logits(source[block], target, coupling.epsilon, offsets):
                tile -= tile.max(axis=1, keepdims=True)
                counted = ballots @ np.exp(tile.clip(_tiles.FLOOR, 0, out=tile), out=tile).T
                shares[places[block][rows]] = (counted / counted.sum(axis=0)).T

        offsets = coupling.column_offsets
        in_threads(count, coupling.backend.row_blocks(thread_count()))
        if len(places) < cells:
            for rows in row_blocks(*shares.shape):
                shares[rows] = shares[places[self.groups.members[rows]]]
        return shares

    def _towards(self, to: Side, among: Array | None) -> tuple[Coupling, Groups | None]:
        """Return the plan with one side as its rows, and the groups that its columns stand for, if they do."""
        if among is not None and among.all():
            among = None
        if to == Side.SOURCE:
            return self._towards_source(among)
        return self._towards_target(among), None

    def _towards_source(self, among: Array | None) -> tuple[Coupling, Groups]:
        coupling = self.coupling
        groups = self.groups
        if among is not None:
            groups = Groups(groups.members, np.where(among, groups.cell_weights, _NO_WEIGHT))
            coupling = replace(coupling, weights=Sides(coupling.weights.source, groups.weights))
        return coupling, groups

    def _towards_target(self, among: Array | None) -> Coupling:
        source_weights = self.coupling.weights.source
        if self.source_mass is not None:
            source_weights = source_weights * self.source_mass
        if among is not None:
            source_weights = np.where(among, source_weights, _NO_WEIGHT)
        coupling = self.coupling
        if source_weights is not coupling.weights.source:  # an unchanged plan keeps the back end that it has built
            coupling = replace(coupling, weights=Sides(source_weights, self.groups.weights))
        transposed: Coupling = coupling.T
        return transposed


def _inserted(factor: Array, columns: Array, position: int) -> Array:
    return np.hstack([factor[:, :position], columns.astype(factor.dtype), factor[:, position:]])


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
        found = neighbours(points, points[drawn])
        closest, to_closest = found.rows[:, 0], found.distances[:, 0]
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
