"""Where one side lies within the other: all over it, on all but a few types, or on a single one.

This is the search for the composition. It runs on groups of cells, which is cheap enough to start from many places.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._utils._scaling import unit_rows
from ..._utils._types import Array, Side, Sides
from ...core._cost import Cost
from ._levels import Levels
from ._population import SEARCHED, Population
from ._prior import Prior

#: From this narrowness on, a side is said to look sorted or enriched.
NARROW = 0.5
#: A whole with fewer groups, as of under 150 cells, has none finer than its types. Any side seems a part of it.
_FEWEST_GROUPS = 10
#: Of two sides, the part is narrower and less clustered. This weighs the second sign.
_CLUSTERED_WEIGHT = 0.5
#: A target is seldom sorted, so it must lead by this much to pass for the part.
_TARGET_HANDICAP = 0.7
#: A cell is matched elsewhere if the profiles of its two matches have a lower cosine than this.
_SAME_PLACE = 0.5


@dataclass(frozen=True)
class Placement:
    """One side's cells, each as a mixture of the other's groups, by the levels that one kind of knowledge gives."""

    #: The side that may be only a part of the other.
    part: Side
    #: The part, and then the whole.
    populations: Sides[Population]
    levels: Levels
    #: The part's cells by the whole's groups. Rows sum to 1.
    shares: Array
    score: float

    @cached_property
    def narrowness(self) -> float:
        """How little of the whole the part covers: 0 for all of it, and near 1 for a single type."""
        part, whole = self.populations
        return float(self.levels.narrowness(part.given @ self.shares, whole.groups.weights))

    @property
    def is_narrow(self) -> bool:
        """Whether the part looks sorted or enriched."""
        return self.narrowness >= NARROW

    @property
    def enrichment(self) -> Array:
        """For each group of the whole, its share of the part over its share of the whole."""
        part, whole = self.populations
        return np.asarray(part.weights @ self.shares / whole.group_weights())

    @cached_property
    def term(self) -> Cost:
        """The cosine between the profile of a cell's matches and that of any cell's group in the whole."""
        left, lengths, _ = np.linalg.svd(unit_rows(self.levels.whole), full_matrices=False)
        by_group = Sides(self.shares, np.eye(len(left))[self.populations.target.groups.members])
        return Cost(*(unit_rows(shares @ left * lengths) for shares in by_group.seen_from(self.part)))

    def moves(self, other: "Placement") -> Sides[Array]:
        """Mark the reference cells that another placement of the same part matches differently."""
        other_term = replace(self, shares=other.shares).term
        part_moves = np.einsum("ij,ij->i", self.term[self.part], other_term[self.part]) < _SAME_PLACE
        either = self.shares + other.shares
        group_moves = part_moves @ either > either.sum(axis=0) / 2
        return Sides(part_moves, group_moves[self.populations.target.groups.members]).seen_from(self.part)


def place(prior: Prior, populations: Sides[Population]) -> list[Placement]:
    """Return the best placement and then its rival, the best on the other side of `NARROW`, as far as any exist."""

    def claim_to_be_the_part(placements: list[Placement]) -> float:
        # Beside a sorted sample, whose centre is no baseline, the whole one can seem narrow too.
        best = placements[0]
        clustered = np.log(best.populations.source.clustered_share)
        return float(best.narrowness - _CLUSTERED_WEIGHT * clustered - _TARGET_HANDICAP * (best.part is Side.TARGET))

    return max(filter(None, (_place(prior, populations, part) for part in Side)), key=claim_to_be_the_part, default=[])


def _place(prior: Prior, populations: Sides[Population], part: Side) -> list[Placement]:
    """Search on each grouping of the cells, and average the plans that score best on each."""
    oriented = populations.seen_from(part)
    if len(oriented.target.groups.weights) < _FEWEST_GROUPS or not prior.can_place(populations, part):
        return []
    levels = [prior.levels(populations, part, cuts) for cuts in SEARCHED]
    plans, scores, are_narrow = zip(*map(partial(_search, oriented), levels, SEARCHED), strict=True)
    tops = np.max(scores, axis=1)

    def best_of(allowed: Array) -> Placement:
        losses = np.where(allowed, tops[:, None] - scores, np.inf)  # groupings by starts
        usable = np.flatnonzero(allowed.any(axis=1))
        members = [oriented.source.groupings[cuts.source].members for cuts in SEARCHED]
        shares = np.mean([plans[n][losses[n].argmin()][members[n]] for n in usable], axis=0)
        return Placement(part, oriented, levels[0], shares, float(tops.mean() - losses[usable].min(axis=1).mean()))

    best = best_of(np.ones_like(are_narrow))
    unlike = np.not_equal(are_narrow, best.is_narrow)
    return [best, best_of(unlike)] if unlike.any() else [best]


def _search(oriented: Sides[Population], levels: Levels, cuts: Sides[int]) -> tuple[Array, Array, Array]:
    """Return each start's plan from one grouping of the part to the whole's finest, its score, and if it is narrow."""
    part, whole = oriented.source.groupings[cuts.source], oriented.target.groupings[cuts.target]
    plans, scores = levels.search(Sides(*map(Population.group_weights, oriented, cuts)))
    finest = oriented.target.groups
    overlaps = whole.mean(np.eye(len(finest.weights))[finest.members])
    return plans @ overlaps, scores, levels.narrowness(part.weights @ plans, whole.weights) >= NARROW
