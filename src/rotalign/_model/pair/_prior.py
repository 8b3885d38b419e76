"""What every kind of knowledge offers: a term of the cost, and parts of itself to hold out."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from ..._utils._scaling import Projection, unit_rows
from ..._utils._sketch import Sketch
from ..._utils._types import Array, Side, Sides
from ...core._cost import Cost, join
from ...core._coupling import Coupling
from .._evidence import Fold
from ._levels import Levels
from ._population import FINEST, Population, whitening

#: A term keeps this many of its leading directions, as many as a side has components.
_RANK = 30


class LearnedMap(NamedTuple):
    """M between both sides' whitened components, as the two maps into the space that it gives them."""

    whitenings: Sides[Projection]
    axes: Sides[Array]
    #: The cells that it was learned on.
    components: Sides[Array]

    @classmethod
    def of(cls, plan: Coupling, components: Sides[Array], weights: Sides[Array]) -> Self:
        """Take M = Xᵀ P Y, the plan's cross-covariance."""
        whitenings = Sides(*map(whitening, components, weights))
        source, target = (unit_rows(whitenings[side](components[side])) for side in Side)
        u, singular_values, vt = np.linalg.svd(source.T @ (plan @ target), full_matrices=False)
        roots = np.sqrt(singular_values)
        return cls(whitenings, Sides(u * roots, vt.T * roots), components)

    def term(self, components: Sides[Array] | None = None) -> Cost:
        """Return the cost between those cells or others, with rows of unit length."""
        components = components or self.components
        source = unit_rows(self.whitenings.source(components.source))
        target = unit_rows(self.whitenings.target(components.target))
        return Cost(unit_rows(source @ self.axes.source), unit_rows(target @ self.axes.target))


class Estimate(NamedTuple):
    """How far the estimate of proportions has come, on the reference cells."""

    #: Weights under which both sides have one composition.
    weights: Sides[Array]
    #: The last plan, and the M that it gives. Before the first round there are none.
    plan: Coupling | None = None
    learned: LearnedMap | None = None
    #: The fixed term of the last round, at its share of the cost.
    fixed: Cost | None = None

    def plan_from(self, side: Side) -> Coupling:
        """Return the plan, with one side's cells as its rows."""
        assert self.plan is not None
        return self.plan if side is Side.SOURCE else self.plan.T


class Agreement(NamedTuple):
    """How held-out knowledge agrees with a fit, summed over its items, beside what mismatched items would give."""

    items: int
    #: The sum of correlations or cosines, for the user to read.
    similarity: float
    #: The statistic that is tested, less its mean under mismatching, and its variance under mismatching.
    excess: float
    variance: float
    #: The same two without the leading programmes, and the share of the source's variance in those, times `items`.
    further_excess: float = np.nan
    further_variance: float = np.nan
    leading_share: float = np.nan


class Prior(ABC):
    """One kind of knowledge, on the reference cells."""

    #: The argument of `rot_align` that gives it.
    kind: str
    #: The number of links, columns, pairs or labelled cells.
    count: int
    #: The spread of its term, which is 1 for full trust.
    trust: float = 1.0
    #: Whether it says something of every cell, as links and a shared space do.
    is_strong: bool = True
    #: Whether a true match clearly shows its markers. Peaks show those of genes only faintly.
    shows_markers: bool = True

    @abstractmethod
    def term(self, estimate: Estimate) -> Cost:
        """Return the cost that it sets between the reference cells, centred under the estimate's weights.

        Rows have unit length, which makes the cost a squared distance: a cell can then be far from all others.
        """

    @abstractmethod
    def folds(self, count: int, cells: int, rng: np.random.Generator) -> Iterable[Fold["Prior"]]:
        """Hold out each of `count` parts in turn, for trial fits on the first few reference cells."""

    @abstractmethod
    def levels(self, populations: Sides[Population], part: Side, cuts: Sides[int] = FINEST) -> Levels:
        """Return the profiles of both sides' groups, with no centring on the side `part`."""

    @abstractmethod
    def held_out_levels(
        self, populations: Sides[Population], part: Side, count: int, rng: np.random.Generator
    ) -> Iterator[Agreement]:
        """Hold out each of `count` parts in turn, and judge by it where the rest places the side `part`."""

    def can_place(self, populations: Sides[Population], part: Side) -> bool:  # noqa: ARG002
        """Say whether its levels can show where the side `part` lies within the other."""
        return True

    def likeness(self, weights: Sides[Array]) -> Cost:
        """Return the term by which counterparts are judged. It depends on no plan."""
        return self.term(Estimate(weights))

    def for_all_cells(self, estimate: Estimate, sketches: Sides[Sketch]) -> Cost:
        """Return the term between all cells."""
        return extended(self.term(estimate), sketches)


def mean_term(priors: Sequence[Prior], terms: Iterable[Cost]) -> Cost:
    """Return the mean of the priors' terms, each weighed by its trust."""
    trust = sum(prior.trust for prior in priors)
    mean = join(*(term.scaled(prior.trust / trust) for prior, term in zip(priors, terms, strict=True)))
    # Cells that labels leave free would else have only a part of the links' term.
    return Cost(*map(unit_rows, mean)) if any(prior.is_strong for prior in priors) else mean


def extended(term: Cost, sketches: Sides[Sketch]) -> Cost:
    """Interpolate a term from the reference cells to all cells."""
    return Cost(sketches.source.extend(term.source), sketches.target.extend(term.target))


def as_directions(term: Cost, weights: Sides[Array]) -> Cost:
    """Centre a term, keep its leading directions with the weaker ones raised, and give its rows unit length."""
    source, target = term.centred(weights).equalised(weights, most=_RANK)
    variances = weights.source @ source**2
    evened = variances**-0.25
    return Cost(unit_rows(source * evened), unit_rows(target * evened))
