"""A plan between all cells, whether or not it passes through landmarks."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from ..._spaces._scaling import dense
from ..._types import Array, Operator, Side, Sides
from ...core import Coupling
from ...core._cost import Cost
from ._landmarks import Groups

#: The weight left to a cell that is to have no say: its logarithm must stay finite.
_NO_SAY = 1e-300


@dataclass(frozen=True)
class Matching:
    """A coupling to groups of target cells, each of which shares its mass out by weight."""

    coupling: Coupling
    groups: Groups
    #: Each source cell's say in what is carried to the target, where rows were given back their full weight.
    source_mass: Array | None = None

    def with_full_rows(self, weights: Sides[Array], source_mass: Array) -> "Matching":
        """Restate a plan between estimated proportions on the given weights, with each row summing to its own."""
        groups = Groups(self.groups.members, weights.target)
        potential = self.coupling.g + self.coupling.epsilon * np.log(self.groups.weights / groups.weights)
        coupling = replace(self.coupling, weights=Sides(weights.source, groups.weights), g=potential)
        coupling.row_sums = self.coupling.row_sums * weights.source / self.coupling.weights.source
        return Matching(coupling, groups, source_mass)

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
        if among is not None and among.all():
            among = None
        if to == Side.SOURCE:
            return self._carry_to_source(values, among)
        return self._carry_to_target(values, among)

    def _carry_to_source(self, values: Operator, among: Array | None) -> Array:
        coupling = self.coupling
        groups = self.groups
        if among is not None:
            groups = Groups(groups.members, np.where(among, groups.cell_weights, _NO_SAY))
            coupling = replace(coupling, weights=Sides(coupling.weights.source, groups.weights))
        return coupling.average(dense(groups.mean(values)))

    def _carry_to_target(self, values: Operator, among: Array | None) -> Array:
        source_weights = self.coupling.weights.source
        if self.source_mass is not None:
            source_weights = source_weights * self.source_mass
        if among is not None:
            source_weights = np.where(among, source_weights, _NO_SAY)
        coupling = self.coupling
        if source_weights is not coupling.weights.source:  # an unchanged plan keeps the back end that it has built
            coupling = replace(coupling, weights=Sides(source_weights, self.groups.weights))
        by_group: Array = coupling.T.average(dense(values))
        return np.asarray(by_group[self.groups.members])
