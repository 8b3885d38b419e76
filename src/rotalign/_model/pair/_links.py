"""Linked features and shared spaces as priors, in time and memory linear in the number of links."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from scipy.stats import rankdata

from ..._utils._components import ROUGH, pca
from ..._utils._scaling import (
    dense,
    directions,
    unit_rows,
    varying_columns,
    z_scores,
)
from ..._utils._sketch import Sketch
from ..._utils._threads import in_threads
from ..._utils._types import Array, Operator, Side, Sides
from ...core._cost import Cost
from .._evidence import Fold, against_all_partners, hold_out, split
from ._levels import Levels, less_baseline, steadied
from ._population import FINEST, Population
from ._prior import Agreement, Estimate, Prior, as_directions

#: A cell's share in its smoothed values. The rest is its neighbourhood's, which fills in dropouts.
_CELL_SHARE = 0.3
#: More linked features than this are reduced to as many components.
_COMPONENTS = 50
#: One programme, such as the cell cycle with its two phases, takes up to this many directions.
_PROGRAMME_AXES = 2
#: Components of noise have up to about this multiple of the median component's variance.
_NOISE_EDGE = 4


def smoothing(population: Population) -> sp.csr_matrix:
    """Return cells by cells: the mix of each cell and its neighbourhood."""
    return _CELL_SHARE * sp.eye(len(population.weights)) + (1 - _CELL_SHARE) * population.neighbours


@dataclass(frozen=True)
class Smoothed:
    """One side's linked features, smoothed over neighbours and standardised, as `scores @ loadings.T`."""

    scores: Array
    loadings: Array
    #: Each feature's share of variance that smoothing and reduction took away.
    noise: Array

    @classmethod
    def of(cls, values: Operator, population: Population, noise: Array) -> Self:
        """Smooth cells by features, and reduce them. `noise` is variance that the rows don't show."""
        weights = population.weights
        standardised = z_scores(values, weights, noise)
        smoothed = aslinearoperator(smoothing(population)) @ standardised
        if values.shape[1] <= _COMPONENTS:
            loadings = np.eye(values.shape[1])
        else:
            loadings = pca(smoothed, _COMPONENTS, weights=weights, centre=False, iterations=ROUGH).axes
        noiseless = cls(smoothed @ loadings, loadings, np.zeros(len(loadings)))
        return replace(noiseless, noise=np.maximum(1 - noiseless.variances(weights), 1e-6))

    def variances(self, weights: Array) -> Array:
        """Return each smoothed feature's variance under some weights."""
        centred = self.scores - weights @ self.scores
        covariance = centred.T * weights @ centred
        return np.asarray(np.einsum("ij,ij->i", self.loadings @ covariance, self.loadings))

    def under(self, weights: Array) -> Self:
        """Centre and scale under other weights. Noise counts in the scale, so that noisy features fade."""
        deviations = np.sqrt(self.variances(weights) + self.noise)
        return replace(self, scores=self.scores - weights @ self.scores, loadings=self.loadings / deviations[:, None])

    def take(self, cells: int, features: Array) -> Self:
        """Keep the first cells and some of the features."""
        return type(self)(self.scores[:cells], self.loadings[features], self.noise[features])


@dataclass
class LinkPrior(Prior):
    """Rewards cells whose linked features agree."""

    features: Sides[Smoothed]
    #: Each link's weight. A negative one links opposites.
    weights: Array
    #: For each grouping, groups by links. Features that one side never shows count too: that is a level like any other.
    means: list[Sides[Array]]
    #: The level that each link has through its number of peaks alone. A long gene has many, in any cell.
    breadths: Array
    trust: float = 1.0
    kind: str = "links"
    shows_markers: bool = True

    def __post_init__(self) -> None:
        self.count = len(self.weights)

    @classmethod
    def of(
        cls,
        values: Sides[Operator],
        weights: Array,
        populations: Sides[Population],
        peaks: Array | None = None,
        noise: Sides[Array] | None = None,
    ) -> Self | None:
        """Take the links whose features vary on both sides, if there are any."""
        usable = np.flatnonzero(varying_columns(values.source) & varying_columns(values.target))
        if not len(usable):
            return None
        unseen = noise or Sides(*np.zeros((2, len(weights))))

        def summarised(side: Side) -> tuple[Smoothed, list[Array]]:
            smoothed = Smoothed.of(values[side][:, usable], populations[side], unseen[side][usable])
            return smoothed, [steadied(dense(groups.mean(values[side]))) for groups in groupings[side]]

        groupings = [side.groupings for side in populations]  # k-means has threads of its own
        (source, source_means), (target, target_means) = in_threads(summarised, list(Side))
        breadths = np.ones(len(weights)) if peaks is None else np.sqrt(peaks)
        means = list(map(Sides, (np.sign(weights) * rows for rows in source_means), target_means))
        return cls(Sides(source, target), weights[usable], means, breadths, shows_markers=peaks is None)

    def opposite(self) -> Self:
        """Return the same links with the other sign."""
        return replace(self, weights=-self.weights, means=[Sides(-source, target) for source, target in self.means])

    def mean_level_z(self) -> float:
        """Return by how many standard deviations the features that are high on one side are high on the other."""
        ranks = rankdata([side.mean(axis=0) for side in self.means[0]], axis=1)
        source, target = unit_rows(less_baseline(ranks, [rankdata(self.breadths)]))
        return float(source @ target * np.sqrt(len(source) - 1))

    def term(self, estimate: Estimate) -> Cost:
        """Weigh each link by its agreement under the last plan, so that wrong ones fade."""
        source, target = self._under(estimate.weights)
        weights = self.weights
        if estimate.plan is not None:
            cross = source.scores.T @ (estimate.plan @ target.scores)
            covariances = np.sign(weights) * np.einsum("ij,ij->i", source.loadings @ cross, target.loadings)
            weights = weights * (np.maximum(covariances, 0) ** 2 + 1e-12)
        between_scores = source.loadings.T * weights @ target.loadings
        return as_directions(Cost(source.scores @ between_scores, target.scores), estimate.weights)

    def folds(self, count: int, cells: int, rng: np.random.Generator) -> list[Fold[Prior]]:
        """Hold out whole links."""
        whole = self._take(cells, np.arange(self.count))
        return hold_out(self.count, count, rng, partial(self._take, cells), whole._agreement)

    def levels(
        self, populations: Sides[Population], part: Side, cuts: Sides[int] = FINEST, seen: Array | slice = slice(None)
    ) -> Levels:
        """Return the groups' means less their baseline, which is fitted on the links `seen`."""
        means = Sides(self.means[cuts.source][part], self.means[cuts.target][part.other])
        centre = populations[part.other].group_weights(cuts.target) @ means.target
        return Levels(*(less_baseline(side, [centre, self.breadths], seen) for side in means))

    def held_out_levels(
        self, populations: Sides[Population], part: Side, count: int, rng: np.random.Generator
    ) -> Iterator[Agreement]:
        """Hold out whole links."""
        weights = Sides(*(side.group_weights() for side in populations.seen_from(part)))
        for held_out in split(len(self.breadths), count, rng):
            yield level_agreement(self.levels(populations, part, seen=~held_out), held_out, weights)

    def _take(self, cells: int, links: Array) -> "LinkPrior":
        features = Sides(*(side.take(cells, links) for side in self.features))
        return LinkPrior(features, self.weights[links], self.means, self.breadths)

    def _under(self, weights: Sides[Array]) -> Sides[Smoothed]:
        return Sides(self.features.source.under(weights.source), self.features.target.under(weights.target))

    def _agreement(self, held_out: Array, estimate: Estimate) -> Agreement:
        """Set each held-out feature's covariance with its own partner against that with every link's partner."""
        assert estimate.plan is not None
        source, target = self._under(estimate.weights)
        cross = source.scores.T @ (estimate.plan @ target.scores)
        loadings = (np.sign(self.weights)[:, None] * source.loadings)[held_out]
        covariances, excess, variance = against_all_partners(loadings @ cross, target.loadings, held_out)
        spreads = np.sqrt(source.variances(estimate.weights.source) * target.variances(estimate.weights.target))
        correlations = np.clip(covariances / np.maximum(spreads[held_out], 1e-12), -1, 1)

        # The same test again, without the directions in which the held-out links agree best.
        left, sizes, right = np.linalg.svd(cross, full_matrices=False)
        partners = target.loadings[held_out] - target.loadings.mean(axis=0)
        contributions = sizes * np.einsum("ij,ij->j", loadings @ left, partners @ right.T)
        leading = np.argsort(-contributions)[:_PROGRAMME_AXES]
        further = cross - left[:, leading] * sizes[leading] @ right[leading]
        _, further_excess, further_variance = against_all_partners(loadings @ further, target.loadings, held_out)
        covariance = source.scores.T * estimate.weights.source @ source.scores
        share = _share_of_signal(covariance, left[:, leading])
        items = len(covariances)
        return Agreement(items, correlations.sum(), excess, variance, further_excess, further_variance, items * share)


@dataclass
class SharedPrior(Prior):
    """Rewards cells that lie in one direction of a shared space, seen from each side's centre."""

    #: All cells' coordinates, and the reference cells'.
    coordinates: Sides[Array]
    reference: Sides[Array]
    #: The same columns as links, which is how they are held out.
    columns: LinkPrior | None
    kind: str = "shared_rep"

    def __post_init__(self) -> None:
        self.count = self.columns.count if self.columns else 0

    def centres(self, estimate: Estimate) -> Sides[Array]:
        """Return both sides' centres under the estimate's weights."""
        return Sides(estimate.weights.source @ self.reference.source, estimate.weights.target @ self.reference.target)

    def term(self, estimate: Estimate) -> Cost:
        """Return the cosine between reference cells."""
        return Cost(*map(directions, self.reference, self.centres(estimate)))

    def for_all_cells(self, estimate: Estimate, sketches: Sides[Sketch]) -> Cost:  # noqa: ARG002
        """Return the cosine between all cells. Each has coordinates of its own, so none is interpolated."""
        return Cost(*map(directions, self.coordinates, self.centres(estimate)))

    def folds(self, count: int, cells: int, rng: np.random.Generator) -> list[Fold[Prior]]:
        """Hold out whole columns."""
        assert self.columns is not None
        return self.columns.folds(count, cells, rng)

    def levels(self, populations: Sides[Population], part: Side, cuts: Sides[int] = FINEST) -> Levels:
        """Return the groups' means. The space is one, so the whole's centre is the part's too."""
        centre = populations[part.other].weights @ self.reference[part.other]
        sides = zip(populations.seen_from(part), cuts, self.reference.seen_from(part), strict=True)
        return Levels(*(side.groupings[cut].mean(cells) - centre for side, cut, cells in sides))

    def held_out_levels(
        self, populations: Sides[Population], part: Side, count: int, rng: np.random.Generator
    ) -> Iterator[Agreement]:
        """Hold out whole columns."""
        levels = self.levels(populations, part)
        weights = Sides(*(side.group_weights() for side in populations.seen_from(part)))
        for held_out in split(levels.part.shape[1], count, rng):
            yield level_agreement(levels, held_out, weights)


def _share_of_signal(covariance: Array, axes: Array) -> float:
    """Return the share of the variance that lies along some axes, leaving out noise, of which peaks have much."""
    variances, directions = np.linalg.eigh(covariance)
    signal = np.maximum(variances - _NOISE_EDGE * np.median(variances), 0)
    return float(signal @ np.sum((directions.T @ axes) ** 2, axis=1) / (signal.sum() or 1))


def level_agreement(levels: Levels, held_out: Array, weights: Sides[Array]) -> Agreement:
    """Match on the other features, and judge by the held-out ones. `weights` has the part's first."""
    plan = Levels(levels.part[:, ~held_out], levels.whole[:, ~held_out]).plan(weights)
    roots = np.sqrt(weights.source)[:, None]
    seen = unit_rows((roots * levels.part).T)
    predicted = (roots * (plan @ levels.whole)).T[held_out]
    # A feature counts by the size predicted for it. Its own size is left out, or one abundant gene could pass the test.
    products, excess, variance = against_all_partners(predicted, seen, held_out)
    cosine = products.sum() / (np.linalg.norm(predicted, axis=1).sum() or 1)
    return Agreement(len(products), len(products) * cosine, excess, variance)
