"""A side of mean profiles, one for each type.

Such rows say nothing of how common a type is, and have no neighbours and no centre that the cells share.
So the cells are matched by the levels of their features, and each profile weighs what it receives.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ..._utils._scaling import dense, unit_rows
from ..._utils._sketch import Sketch
from ..._utils._types import Array, Operator, Side, Sides
from ...core._cost import Cost
from .._evidence import Evidence, split
from ._counterparts import marker_limit
from ._knowledge import Links
from ._levels import Levels, less_baseline, steadied
from ._links import LinkPrior, level_agreement, smoothing
from ._population import Population
from ._prior import Estimate
from ._proportions import Composition, estimate_proportions
from ._weighing import Priors, Tested, TestedKnowledge, fold_count, summed

#: The links that differ most between the profiles. The others add noise, and time.
_MOST_LINKS = 2000
#: The profiles are raised to the one of these that suits the cells, as means are taken on many scales.
_POWERS = np.geomspace(0.2, 2.5, 12)
#: A profile that no cell takes keeps this share of its weight: it still needs a potential.
_LEAST_SHARE = 1e-3
#: A plan onto one profile alone has no covariance, so the others get more than a rough solve would round away.
_LARGEST_SHARE = 0.98
#: The matches outweigh M, which has only one row of each type to learn from.
_TRUST = 4.0
#: The weight of plain likeness. It sets the cells of a pure sample apart, or M would have nothing to learn from.
_TIE_BREAK = 0.1


@dataclass
class ProfilePrior(LinkPrior):
    """Links to mean profiles. It rewards each cell's match by levels, whatever the plan."""

    matches: Cost = field(kw_only=True)

    def term(self, estimate: Estimate) -> Cost:  # noqa: ARG002
        """Return how well each reference cell suits each profile."""
        return self.matches


@dataclass(frozen=True)
class _Compared:
    """The reference cells and the profiles by links, on one scale."""

    population: Population
    #: Smoothed over neighbours, which fills in dropouts.
    cells: Array
    profiles: Array

    @classmethod
    def of(cls, cells: Operator, profiles: Array, population: Population) -> Self:
        """Keep the telling links, and bring the profiles to the cells' scale."""
        profiles = profiles - np.minimum(profiles.min(axis=1, keepdims=True), 0)
        links = np.sort(np.argsort(-unit_rows(profiles).var(axis=0), kind="stable")[:_MOST_LINKS])
        smoothed = dense(smoothing(population) @ cells[:, links]).astype(np.float32)
        scales = (cls(population, smoothed, unit_rows(profiles[:, links] ** power)) for power in _POWERS)
        return max(scales, key=cls._fit)

    def plan(self) -> Array:
        """Return each cell as a mixture of the profiles."""
        # Roots let many faint markers speak, and the values themselves a few abundant ones, such as hormones.
        views = [_levels(self.cells, self.profiles), _levels(steadied(self.cells), steadied(self.profiles))]
        both = (np.hstack([rows / (np.linalg.norm(rows) or 1) for rows in side]) for side in zip(*views, strict=True))
        return Levels(*both).plan(Sides(self.population.weights, self._equal_shares))

    def cosines(self) -> Array:
        """Return how alike each cell and each profile are."""
        cells, profiles = map(unit_rows, _levels(self.cells, self.profiles))
        return np.asarray(cells @ profiles.T)

    def evidence(self, prior: LinkPrior, rng: np.random.Generator) -> Evidence:
        """Match the groups of cells without some links, and judge by those."""
        weights = Sides(self.population.group_weights(), self._equal_shares)
        folds = split(self.profiles.shape[1], fold_count(prior), rng)
        return summed(prior, (level_agreement(self._by_group(~hidden), hidden, weights) for hidden in folds))

    def mass(self, plan: Array) -> Array:
        """Return how far each cell's group shows the markers of its matches."""
        groups = self.population.groups
        by_group = marker_limit(self._by_group(), groups.mean(plan), np.eye(len(groups.weights)))
        return np.asarray(self.population.neighbours @ by_group[groups.members])

    def _fit(self) -> float:
        """Return the mean cosine of each group of cells with its nearest profile."""
        groups, profiles = map(unit_rows, self._by_group())
        return float(self.population.group_weights() @ (groups @ profiles.T).max(axis=1))

    def _by_group(self, seen: Array | slice = slice(None)) -> Levels:
        return _levels(steadied(self.population.groups.mean(self.cells)), steadied(self.profiles), seen)

    @property
    def _equal_shares(self) -> Array:
        return np.full(len(self.profiles), 1 / len(self.profiles))


def match_profiles(
    links: Links,
    others: Priors,
    populations: Sides[Population],
    sketches: Sides[Sketch],
    given: Sides[Array],
    rng: np.random.Generator,
) -> TestedKnowledge | None:
    """Match the cells to the profiles, unless no link varies. `others` holds the rest of the knowledge."""
    assert links.profiles is not None
    side = links.profiles.other
    values = links.read(Sides(sketches.source.rows, sketches.target.rows))
    plain = LinkPrior.of(values, links.weights, populations, links.peaks)
    if plain is None:
        return None
    compared = _Compared.of(values[side], dense(values[side.other]), populations[side])
    plan = compared.plan().astype(np.float32)
    scores = plan + _TIE_BREAK * compared.cosines()
    scores -= scores.mean(axis=0)  # how common a type is goes into its weight
    factors: Sides[Array] = Sides(scores, np.eye(plan.shape[1], dtype=np.float32))
    matches = Cost(*factors.seen_from(side))
    prior = ProfilePrior(plain.features, plain.weights, plain.means, plain.breadths, _TRUST, matches=matches)
    tested = Tested(prior, compared.evidence(prior, rng), is_validated=True, is_used=True)
    priors = replace(others, tests=[tested, *others.tests])

    mass = compared.mass(plan) if plain.shows_markers else np.ones(len(plan))
    composition = _composition(plan, mass, side, sketches, given)
    weights = composition.weights.take(Sides(sketches.source.rows, sketches.target.rows))
    weighed = Sides(*(replace(populations[one], weights=weights[one] / weights[one].sum()) for one in Side))
    estimate = estimate_proportions([prior], weighed, matches, shares=[0.5], balance=1)
    estimate = estimate._replace(weights=Sides(weighed.source.weights, weighed.target.weights))
    return TestedKnowledge(priors, None, estimate, composition)


def _composition(plan: Array, mass: Array, side: Side, sketches: Sides[Sketch], given: Sides[Array]) -> Composition:
    """Give each profile the weight of its cells, which are on `side`, and the mass of the best of them."""
    cells, profiles = sketches.seen_from(side)
    order = np.argsort(profiles.rows)
    received = (cells.nearest.T @ given[side] @ plan)[order]
    shares = received / received.sum()
    shares += max(shares.max() - _LARGEST_SHARE, _LEAST_SHARE) / len(shares)
    masses = (cells.nearest @ mass, (mass[:, None] * plan).max(axis=0)[order])
    floored = Sides(*(np.clip(found, _LEAST_SHARE, 1) for found in masses))
    return Composition(Sides(given[side], shares / shares.sum()).seen_from(side), floored.seen_from(side), None)


def _levels(cells: Array, profiles: Array, seen: Array | slice = slice(None)) -> Levels:
    """See both from the mean profile."""
    centre = profiles.mean(axis=0)
    return Levels(less_baseline(cells, [centre], seen), less_baseline(profiles, [centre], seen))
