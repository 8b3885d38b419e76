"""How much of a counterpart each cell has: one formula for two sides of a fit, for samples, and for labelled cells."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import expit

from ..._utils._scaling import unit_rows
from ..._utils._threads import in_threads, tiles
from ..._utils._types import Array, Side, Sides
from ._levels import Levels, marker_agreement, pooling
from ._links import LinkPrior
from ._matching import Groups
from ._placement import Placement
from ._population import Population, rows_for
from ._prior import Estimate, Prior

#: A cell is compared with this many of its nearest cells on either side, and with three times as many of its own.
MATCHES = 15
#: The ε of the plan that shows how much room the other side has for a cell, in cosines.
_EPSILON = 0.15
#: The log-odds of having a counterpart, and what each of `signs_of` adds. `benchmarks/calibration.py` fits them.
#: Presence and peaks count more than it finds, or a pure new type would pass for matched, and wrong types in ATAC too.
_MASS_WEIGHTS = (5.5, -10.0, -3.4, 2.3, 7.0, -2.0)
#: No assay makes a side this much nearer to itself. Between these cosines, a type ceases to be present.
_FOREIGN = (0.35, 0.6)
#: A type is fully present in a sorted side from this multiple of its share of the whole.
_PRESENT = 0.3
#: Markers that agree by this cosine are those of one type, as far as two assays can show it.
_CLEAR_MARKERS = 0.6


def masses(
    priors: Sequence[Prior], populations: Sides[Population], estimate: Estimate, narrow: Placement | None
) -> Sides[Array]:
    """Judge both sides' reference cells, from 0 to 1. `narrow` is the placement of a side that is only a part."""
    by_peaks = not all(prior.shows_markers for prior in priors)

    def judge(side: Side) -> Array:
        # Counterparts are judged by the knowledge alone. M, and links weighed by the plan, have learned to make
        # any match look good, even that of a type which the other side lacks.
        spaces = [_seen_from(side, prior, estimate.weights) for prior in priors]
        points = Sides(*(np.hstack(list(map(unit_rows, parts))) for parts in zip(*spaces, strict=True)))
        groups = populations[side].groups
        types = Types.by_levels(groups, narrow, side, by_peaks=by_peaks) if narrow else Types.of(groups, points.source)
        signs = signs_of(points, populations.seen_from(side), types, "narrow" if narrow else "whole", by_peaks=by_peaks)
        return counterpart_mass(signs)

    return Sides(*map(judge, Side))


class Types(NamedTuple):
    """It is a type that has a counterpart or none, and its cells differ by noise. So signs are averaged over types."""

    groups: Groups
    #: Groups by groups: the average over those of about one type.
    pooled: Array
    #: How far a narrow fit finds each group on the other side, from 0 to 1.
    presence: Array

    @classmethod
    def of(cls, groups: Groups, points: Array) -> "Types":
        """Pool the groups that lie in about one direction."""
        return cls(groups, pooling(groups.mean(points), groups.weights), np.ones(len(groups.weights)))

    @classmethod
    def by_levels(cls, groups: Groups, narrow: Placement, side: Side, *, by_peaks: bool) -> "Types":
        """Pool the groups of a narrow fit. Seen from its own centre, a sorted side's noise points at every type."""
        if side is not narrow.part:
            pooled = pooling(narrow.levels.whole, groups.weights)
            return cls(groups, pooled, np.minimum(pooled @ narrow.enrichment / _PRESENT, 1))
        pooled = pooling(narrow.levels.part, groups.weights)
        presence = (
            np.ones(len(pooled)) if by_peaks else marker_limit(narrow.levels, groups.mean(narrow.shares), pooled) ** 0.5
        )
        return cls(groups, pooled, presence)


def counterpart_mass(signs: Array, weights: Sequence[float] = _MASS_WEIGHTS) -> Array:
    """Return the chance that the other side holds each cell's type."""
    return np.asarray(expit(weights[0] + signs @ weights[1:]))


def signs_of(
    points: Sides[Array],
    populations: Sides[Population],
    types: Types,
    samples: Literal["whole", "narrow", "corrected"],
    *,
    by_peaks: bool = False,
) -> Array:
    """Return the first side's cells by five signs of whether the second holds their type. Both lie in one space.

    All are taken on the means of neighbourhoods, since among noisy single cells any cell finds a few that look like it.
    With c the mean cosine with the nearest of the other side, and s₁₅ and s₄₅ that with the 15th and 45th of its own:

    1. s₁₅ − c: how much nearer its own side is, less what the assays explain of that in whole `samples`;
    2. log((1 − c) / (1 − s₄₅)): the same in units of its type's spread, less its 40th percentile, as an assay sets
       all cells apart alike. Corrected `samples` have no such excuse;
    3. the logarithm of its share in an unbalanced plan, which is low where other cells take up its matches;
    4. the logarithm of its type's presence;
    5. whether the links are peaks, which show genes too faintly to rule out a relative.
    """
    population, other = populations
    cells, others = (
        unit_rows(side.neighbours @ unit_rows(rows)) for side, rows in zip(populations, points, strict=True)
    )
    near = max(min(rows_for(MATCHES, population.cells_per_row), len(cells) // 4), 1)
    matches = max(min(rows_for(MATCHES, other.cells_per_row), near, len(others) // 20), 1)
    nearness = _largest_cosines(cells, others, matches).mean(axis=1)
    within = np.sort(_largest_cosines(cells, cells, min(3 * near, len(cells))), axis=1)
    lead = within[:, -near] - nearness
    if samples == "whole" and by_peaks:
        # Near neighbourhoods share about half of their cells, so their cosine shows only half of a side's noise.
        within_other = _largest_cosines(others[::10], others, min(near, len(others))).min(axis=1)
        lead -= 2 * max(np.median(within[:, -near]) - np.median(within_other), 0)
    elif samples == "whole":
        # What even the best-matched tenth shows is in part the assays' doing, unless it is as much as another tissue's.
        least = np.quantile(lead, 0.1)
        lead -= max(min(least, _FOREIGN[0] - least), 0) / 2
    # Even two neighbourhoods of one type miss a cosine of 1 by about the 0.04 that is added.
    ratio = np.log((1.04 - nearness) / (1.04 - within[:, 0]))
    shares = population.neighbours @ _unbalanced_shares(cells, others, Sides(population.given, other.given))

    by_group = types.pooled @ types.groups.mean(np.c_[lead, ratio, np.log(shares)])
    presence = types.presence * np.interp(by_group[:, 0], _FOREIGN, (1, 0))
    by_group = np.c_[by_group, np.log(np.maximum(presence, 0.05)), np.full(len(presence), by_peaks)]
    signs = population.neighbours @ by_group[types.groups.members]
    signs[:, 1] -= min(np.quantile(signs[:, 1], 0.4), 0 if samples == "corrected" else np.inf)
    return np.asarray(signs)


def marker_limit(levels: Levels, plan: Array, pooled: Array) -> Array:
    """Return the most mass that its markers allow each group of the part."""
    # Another tissue is narrow too: it gathers on the type that it is least unlike, without having its markers.
    agreement = marker_agreement(pooled @ levels.part, pooled @ plan @ levels.whole)
    return np.asarray(np.clip(agreement / _CLEAR_MARKERS, 0, 1) ** 2)


def _seen_from(side: Side, prior: Prior, weights: Sides[Array]) -> Sides[Array]:
    """Return one side's cells and then the other's. Links go on the first's axes, as only those show a new type."""
    if not isinstance(prior, LinkPrior):
        return Sides(*prior.likeness(weights)).seen_from(side)
    receiving, other = (prior.features[one].under(weights[one]) for one in (side, side.other))
    axes, lengths = np.linalg.qr(receiving.loadings)
    return Sides(receiving.scores @ lengths.T, other.scores @ (other.loadings.T * np.sign(prior.weights) @ axes))


def _largest_cosines(cells: Array, others: Array, count: int) -> Array:
    def of_tile(rows: slice) -> Array:
        return np.partition(cells[rows] @ others.T, -count, axis=1)[:, -count:].copy()

    return np.concatenate(in_threads(of_tile, tiles(len(cells), len(others))))


def _unbalanced_shares(cells: Array, others: Array, weights: Sides[Array]) -> Array:
    """Return each cell's mass over the mean one, after a few Sinkhorn steps that go halfway to the marginals."""
    kernel: Array = cells @ (others.T / np.float32(_EPSILON))
    np.exp(kernel, out=kernel)
    rows, columns = (side.astype(np.float32) for side in weights)
    scaling = np.ones_like(columns)
    for _ in range(4):
        scaling = (rows / np.sqrt(kernel @ (columns * scaling)) @ kernel) ** -0.5
    mass = np.sqrt(kernel @ (columns * scaling))
    return np.asarray(mass / (rows @ mass))
