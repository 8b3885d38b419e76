"""Cells of many samples in one space: each one's counterparts, and what its neighbours carry to it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..._utils._logging import progress
from ..._utils._neighbours import NEIGHBOURS, neighbours
from ..._utils._sampling import by_group, thin
from ..._utils._threads import blocks
from ..._utils._types import Array, Sides
from ..pair._counterparts import MATCHES, Types, counterpart_mass, signs_of
from ..pair._population import Population

#: Counterparts are judged on about this many cells a side, so that each sample takes a bounded time.
_JUDGED_CELLS = 1500


@dataclass(frozen=True)
class Space:
    """Each cell's place, and the number of its sample."""

    points: Array
    samples: Array
    prototypes: Array

    def mass(self) -> Array:
        """Return how much of a counterpart each cell has in the other samples, from 0 to 1."""
        everyone = np.ones(len(self.points), bool)
        if len(np.unique(self.samples)) == 1:
            return everyone.astype(np.float32)
        return self._compared(everyone, everyone, with_own_sample=False)

    def mass_among(self, is_known: Array) -> Array:
        """Return how much of a counterpart each cell has among the marked ones, which have a whole one."""
        return self._compared(~is_known, is_known, with_own_sample=True)

    @cached_property
    def groups(self) -> Array:
        """Each cell's nearest prototype."""
        return neighbours(self.points, self.prototypes.astype(self.points.dtype)).rows[:, 0]

    def _compared(self, asks: Array, offers: Array, *, with_own_sample: bool) -> Array:
        """Judge the cells that ask, sample by sample, among those that are on offer."""
        mass = np.ones(len(self.points), np.float32)
        offered = np.flatnonzero(offers)
        # Thinned once by sample and prototype, so that no sample's turn reads all cells.
        strata = self.samples[offered].astype(np.int64) * len(self.prototypes) + self.groups[offered]
        ends = self.points[np.ix_(offered, [0, -1])]  # the only columns that the draw goes by
        kept, weights = _drawn(ends, strata, np.ones(len(offered)), 20 * _JUDGED_CELLS)
        offered = offered[kept]
        for sample, rows in enumerate(by_group(self.samples)):
            if asks[rows].any():
                others = with_own_sample | (self.samples[offered] != sample)
                cells = Sides(rows[asks[rows]], offered[others])
                points, groups = (
                    Sides(values[cells.source], values[cells.target]) for values in (self.points, self.groups)
                )
                mass[cells.source] = mass_among(points, groups, weights[others])
        return mass


def mass_among(points: Sides[Array], groups: Sides[Array], weights: Array | None = None) -> Array:
    """Judge the first cells among the second, which have `weights`. Small `groups` keep all of their cells."""
    given = Sides(np.ones(len(points.source)), np.ones(len(points.target)) if weights is None else weights)
    rows, shares = zip(*(_drawn(*side, _JUDGED_CELLS) for side in zip(points, groups, given, strict=True)), strict=True)
    drawn = Sides(points.source[rows[0]], points.target[rows[1]])
    populations = Sides(*map(_population, drawn, shares))
    types = Types.of(populations.source.groups, drawn.source)
    mass = counterpart_mass(signs_of(drawn, populations, types, "corrected"))
    return np.asarray(mass[neighbours(points.source, drawn.source).rows[:, 0]])


def _population(points: Array, weights: Array) -> Population:
    """Take the neighbours in the space as it is. Whitening would undo what the correction made of it."""
    count = int(np.clip(len(points) // 20, 1, MATCHES))
    graph = neighbours(points, points, count).graph()
    return Population(points, graph, weights / weights.sum(), weights / weights.sum())


def _drawn(points: Array, groups: Array, weights: Array, most: int) -> tuple[Array, Array]:
    """Return some rows in an order that their values decide, and weights under which they stand for their groups."""
    # An even sample keeps the proportions, and a few cells of each group keep the rare types.
    order = np.argsort(points[:, 0], kind="stable")
    rows = np.union1d(thin(order, most), thin(order, 0, groups=groups, each=NEIGHBOURS))
    rows = rows[np.argsort(points[rows, -1], kind="stable")]
    shares = np.bincount(groups, weights)[groups[rows]] / np.bincount(groups[rows], weights[rows])[groups[rows]]
    return rows, weights[rows] * shares


def neighbour_weights(receivers: Array, givers: Array) -> sp.csr_matrix:
    """Return receivers by givers. Each row sums to 1, and the nearer neighbours count more."""
    graphs = []
    for rows in progress("Neighbours", blocks(len(receivers))):
        nearest = neighbours(receivers[rows], givers, NEIGHBOURS)
        squares = nearest.distances**2
        # The kernel's width follows the nearest giver, so a type with few known cells still wins where it lies.
        graphs.append(nearest.graph(np.exp(-2 * squares / (squares[:, :1] + 1e-3))))
    return sp.vstack(graphs, "csr") if graphs else sp.csr_matrix((0, len(givers)), dtype=np.float32)
