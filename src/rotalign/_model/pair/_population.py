"""One side's reference cells, as the estimate of proportions sees them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from ..._utils._components import pca
from ..._utils._neighbours import NEIGHBOURS, density, neighbours
from ..._utils._sampling import prototypes
from ..._utils._scaling import Projection, squared_lengths, unit_rows
from ..._utils._types import Array, Sides
from ._matching import Groups

#: In a small sample, a neighbourhood holds at most this share of the cells.
_LARGEST_NEIGHBOURHOOD = 0.05
#: Components are divided by this power of their deviation. Small populations then count, and noise does not yet.
_WHITENING = 0.7
#: Cells are clustered into each of these numbers of groups, so that no result hangs on where one k-means cuts.
GROUP_COUNTS = (40, 28, 20, 14)
#: A grouping of one side, and one of the other. A side's place is sought among groups that are at least as fine, and
#: the searches are averaged: each may pick another of two close types by chance.
FINEST = Sides(0, 0)
SEARCHED = [Sides(part, whole) for part in range(len(GROUP_COUNTS)) for whole in range(part + 1)]
#: A small sample has fewer groups, each as large as a neighbourhood, but at least this many.
_FEWEST_GROUPS = 4


@dataclass(frozen=True)
class Population:
    """Cells in principal coordinates, with their neighbours and the weights that each plan starts from."""

    components: Array
    #: Cells by cells. Each row averages over a cell and its nearest neighbours.
    neighbours: sp.csr_matrix
    weights: Array
    #: The weights before rare cells were favoured.
    given: Array
    #: How many cells each row stands for.
    cells_per_row: float = 1.0

    @classmethod
    def of(cls, components: Array, weights: Array, *, favour_rare: bool, cells_per_row: float = 1.0) -> Self:
        """Find the neighbours. With `favour_rare`, dense regions count for less, which evens out the types."""
        given = weights / weights.sum()
        directions = unit_rows(whitening(components, given)(components))
        count = int(np.clip(_LARGEST_NEIGHBOURHOOD * len(weights), 1, rows_for(NEIGHBOURS, cells_per_row)))
        graph = neighbours(directions, directions, count).graph()
        weights = given
        if favour_rare:
            weights = given / np.sqrt(density(graph @ unit_rows(components), given))
        return cls(components, graph, weights / weights.sum(), given, cells_per_row)

    @cached_property
    def groupings(self) -> list[Groups]:
        """Several sets of clusters finer than cell types, whose means are all but free of dropouts."""
        directions = unit_rows(whitening(self.components, self.weights)(self.components))
        points = unit_rows(self.neighbours @ directions).astype(np.float32)
        most = max(len(points) // rows_for(NEIGHBOURS, self.cells_per_row), _FEWEST_GROUPS)
        return [Groups(prototypes(points, min(count, most), rng=count).members, self.given) for count in GROUP_COUNTS]

    @property
    def groups(self) -> Groups:
        """The finest of them."""
        return self.groupings[0]

    def group_weights(self, grouping: int = 0) -> Array:
        """Return the groups' weights, with rare cells favoured."""
        return np.bincount(self.groupings[grouping].members, self.weights)

    @property
    def clustered_share(self) -> float:
        """The share of the variance that lies between groups. It is low in a sample of one type."""
        means = self.groups.mean(self.components)
        centre = self.given @ self.components
        between = self.groups.weights @ squared_lengths(means - centre)
        # A prototype shows only a fraction of the noise of its cells.
        within = (self.given @ squared_lengths(self.components - centre) - between) * self.cells_per_row
        return float((between + 1e-30) / (between + within + 1e-30))

    def reweighed(self, marginal: Array) -> Array:
        """Weigh each cell by the mass that its neighbourhood got in a plan."""
        weights = self.weights * (self.neighbours @ (marginal / self.weights) + 1e-6)
        return np.asarray(weights / weights.sum())


def rows_for(cells: int, cells_per_row: float) -> int:
    """Return the number of rows that stand for so many cells."""
    return math.ceil(cells / cells_per_row)


def whitening(components: Array, weights: Array) -> Projection:
    """Return the map that centres and partly whitens components under some weights."""
    return pca(components, weights=weights).projection(_WHITENING)
