"""Matching the cells again from a part of what is known, so that the result owes nothing to the rest."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from ..._utils._sampling import thin
from ..._utils._scaling import unit_rows, varying_columns
from ..._utils._types import Array, Side, Sides
from ...core._cost import Cost, join
from ...core._coupling import Coupling
from ...core._sinkhorn import solve
from .._evidence import split
from ._detail import informative
from ._knowledge import Knowledge, Links
from ._links import LinkPrior
from ._matching import Groups, Matching, choose_landmarks
from ._population import Population, whitening
from ._prior import Estimate, as_directions

#: M is learned again on so many cells a side, so that each time takes a fraction of a second.
_CELLS = 1500
_ROUNDS = 3
#: ε over the cost's spread. A true link then correlates about as it does after a whole fit that lacks it.
_EPSILON = 0.2
#: These plans are only averaged over, so their marginals need not be exact.
_TOLERANCE = 0.02
#: Each plan without some links still has five sixths of them.
_FOLDS = 6


class Seen(NamedTuple):
    """Masks of the knowledge that a plan may see."""

    #: The columns of links and of a shared space, by the argument that gave them.
    columns: dict[str, Array]
    #: Of the known pairs.
    pairs: Array | None = None
    #: Of each side's cells, whose labels it may see.
    labels: Sides[Array] | None = None


class _Columns(NamedTuple):
    """A prior, and the numbers of the columns that it uses among so many that were `given`."""

    prior: LinkPrior
    used: Array
    given: int

    @classmethod
    def of(cls, links: Links, rows: Sides[Array], populations: Sides[Population]) -> Self | None:
        """Keep the links that a fit of these cells would."""
        kept = informative(links.among(rows), Sides(*(side.components for side in populations)))
        values = kept.read(Sides(*(np.arange(len(side)) for side in rows)))
        numbers = np.arange(len(kept.weights)) if kept.origin is None else kept.origin
        used = numbers[varying_columns(values.source) & varying_columns(values.target)]
        prior = LinkPrior.of(values, kept.weights, populations, noise=kept.noise)
        return cls(prior, used, len(links.weights)) if prior else None

    def only(self, is_seen: Array | None) -> LinkPrior:
        """Take the weight from the other columns."""
        return self.prior if is_seen is None else replace(self.prior, weights=self.prior.weights * is_seen[self.used])


@dataclass(frozen=True)
class Rematcher:
    """Takes a few Prox-ROT steps from no start but the knowledge, under the proportions that a fit found."""

    #: All cells' whitened components, of unit length, and their weights.
    cells: Sides[Array]
    weights: Sides[Array]
    #: The sample of cells on which M is learned.
    rows: Sides[Array]
    knowledge: Knowledge
    #: For links and a shared space, the prior on the sample.
    columns: dict[str, _Columns]

    @classmethod
    def of(
        cls, components: Sides[Array], weights: Sides[Array], knowledge: Knowledge, rng: np.random.Generator
    ) -> Self:
        """Draw the sample, and read its linked features."""
        rows = Sides(*(np.sort(thin(len(side), _CELLS, rng=rng)) for side in weights))
        links, shared = knowledge.links, knowledge.shared
        cells_per_row = links.cells_per_row if links else Sides(1.0, 1.0)
        source, target = (
            Population.of(points, shares, favour_rare=False, cells_per_row=cells)
            for points, shares, cells in zip(components.take(rows), weights.take(rows), cells_per_row, strict=True)
        )
        columns = {}
        space = shared and Links.of(shared, np.ones(shared.source.shape[1]))
        for kind, linked in {"links": links, "shared_rep": space}.items():
            if linked and (found := _Columns.of(linked, rows, Sides(source, target))):
                columns[kind] = found
        cells = (unit_rows(whitening(*side)(side[0])) for side in zip(components, weights, strict=True))
        return cls(Sides(*cells), weights, rows, knowledge, columns)

    def halves(self, rng: np.random.Generator) -> list[Seen]:
        """Cut each kind of knowledge into two halves."""
        columns = {kind: split(found.given, 2, rng)[0] for kind, found in self.columns.items()}
        pairs = self.knowledge.pairs and split(len(self.knowledge.pairs.source), 2, rng)[0]
        labels = self.knowledge.labels and Sides(*(split(len(side), 2, rng)[0] for side in self.knowledge.labels))
        rest = Seen(
            {kind: ~mask for kind, mask in columns.items()},
            None if pairs is None else ~pairs,
            labels and Sides(~labels.source, ~labels.target),
        )
        return [Seen(columns, pairs, labels), rest]

    def plan(self, seen: Seen) -> Coupling:
        """Return the plan between the cells of the sample. What `seen` does not name is seen whole."""
        weights = Sides(*(side / side.sum() for side in self.weights.take(self.rows)))
        cells = self.cells.take(self.rows)
        priors = [found.only(seen.columns.get(kind)) for kind, found in self.columns.items()]
        known_cells = [_cost_of(moment, cells, weights) for moment in self._moments_of_known_cells(seen)]
        priors = [prior for prior in priors if prior.weights.any()]
        if not priors and not known_cells:
            return _independent(weights)
        plan = None
        for _ in range(_ROUNDS):
            terms = [prior.term(Estimate(weights, plan)) for prior in priors] + known_cells
            if plan is not None:
                terms.append(_cost_of(self._moment(plan), cells, weights))
            plan = _solved(join(*terms), weights)
        assert plan is not None
        return plan

    def without_links(
        self, linked: sp.csr_matrix, rng: np.random.Generator, is_wanted: Array | None = None
    ) -> Iterator[tuple[Array, Matching]]:
        """Yield groups of the target's features, each with a plan between all cells that saw none of their links.

        `linked` is features by the columns of the links. A feature with no link, or not wanted, is in no group.
        """
        features = np.flatnonzero(linked.getnnz(axis=1))
        _, groups = choose_landmarks(self.cells.target, self.weights.target, _CELLS, rng)
        # The features of one column, such as a gene's peaks, stay together, or each group would touch every column.
        columns = linked.indices[linked.indptr[features]]
        in_all = len(np.unique(columns))
        if is_wanted is not None:
            features, columns = features[is_wanted[features]], columns[is_wanted[features]]
        folds = math.ceil(_FOLDS * len(np.unique(columns)) / in_all)
        for hidden in split(linked.shape[1], max(folds, 1), rng):
            if len(group := features[hidden[columns]]):
                seen = Seen({"links": linked[group].getnnz(axis=0) == 0})
                yield group, self._for_all_cells(self.plan(seen), groups)

    def _for_all_cells(self, plan: Coupling, groups: Groups) -> Matching:
        """Take one more step, from all source cells to groups of the target's."""
        weights = Sides(self.weights.source, groups.weights)
        if not plan.cost.source.any():  # no link was left, so there is no M to carry over
            return Matching(_independent(weights), groups)
        source, target = _cost_of(self._moment(plan), self.cells, self.weights)
        cost = Cost(source, groups.mean(target))
        return Matching(_solved(cost, weights), groups)

    def _moment(self, plan: Coupling) -> Array:
        source, target = self.cells.take(self.rows)
        return np.asarray(source.T @ (plan @ target))

    def _moments_of_known_cells(self, seen: Seen) -> Iterator[Array]:
        """Yield Xᵀ P Y, for the plan P of the pairs and for that of the labels."""
        pairs, labels = self.knowledge.pairs, self.knowledge.labels
        if pairs:
            kept = slice(None) if seen.pairs is None else seen.pairs
            yield self.cells.source[pairs.source[kept]].T @ self.cells.target[pairs.target[kept]]
        if labels:
            count = max(labels.source.max(), labels.target.max()) + 1
            sums = []
            for side in Side:
                known = np.flatnonzero((labels[side] >= 0) & (seen.labels[side] if seen.labels else True))
                members = sp.eye(count, format="csr")[labels[side][known]]
                sums.append(members.T @ self.cells[side][known] / np.sqrt(members.getnnz(axis=0) + 1)[:, None])
            yield sums[0].T @ sums[1]


def _cost_of(moment: Array, cells: Sides[Array], weights: Sides[Array]) -> Cost:
    return as_directions(Cost(cells.source @ moment, cells.target), weights)


def _independent(weights: Sides[Array]) -> Coupling:
    return _solved(Cost(*(np.zeros((len(side), 1)) for side in weights)), weights)


def _solved(cost: Cost, weights: Sides[Array]) -> Coupling:
    return solve(cost, weights, _EPSILON * (cost.spread(weights) or 1), tol=_TOLERANCE, max_iter=50)
