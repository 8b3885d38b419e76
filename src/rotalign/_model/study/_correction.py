"""The correction of one modality: what shifts all of a sample's types is removed, and what only one needs stays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag, helmert

from ..._read._assay import FEWEST_CELLS
from ..._utils._logging import progress
from ..._utils._sampling import by_group
from ..._utils._scaling import squared_lengths, stack, unit_rows
from ..._utils._threads import in_threads
from ..._utils._types import Array, Operator
from .._evidence import FEWEST_ITEMS, against_all_partners, split
from ._axes import discriminant_axes
from ._maps import Sample, centred, components, filled_in, matched, measured_mean, standardised
from ._prototypes import TINY, Barycentre, Occupancy, prototype_means, step
from ._roles import ROUGH_CELLS, Roles, find_roles, on_their_types, pools_of

#: The first plan rests on the features that all samples have, unless they are fewer than this.
_FEWEST_COMMON = 10
#: It then rests on all, with the gaps filled in from ever more axes. Many at once would give each panel its own.
_RANKS = (2, 3, 4, 6, 8, 12)
#: A sample's batch effect is the squared shift that this share of its shared cells stay under.
_USUAL = 0.2
#: It is at least this share of the spread within prototypes, or any difference would stand out in a clean study.
_LEAST_EFFECT = 0.02
#: A squared shift of so many times that is taken for biology. Unlike assays reach 6, and patients' tumours 17 to 90.
_BIOLOGY = 8
#: Labels forbid a shift where they agree less than this share as well as in the rest of the sample.
_DISAGREES = 0.6
#: Between these values of `_beyond_chance`, a difference of conditions comes to be kept. Sham ones have 0.9 to 1.8.
_CHANCE = (1.8, 2.4)
#: The trial fits take about this many cells, but no fewer than so many of a sample.
_TRIAL_CELLS = 6000
_TRIAL_CELLS_OF_A_SAMPLE = 150


@dataclass(frozen=True)
class Correction:
    """All that was fitted to the samples of one modality."""

    #: The fitted cells under their last M, and their plans. A cell whose shift was taken for biology has little mass.
    samples: list[Sample]
    plans: list[Array]
    roles: Roles
    axes: Array
    barycentre: Barycentre
    #: Each sample's number in the barycentre, which small samples share.
    pools: Array
    #: The share that was kept of what sets the conditions apart in all types. It is 0 where chance explains that.
    kept: float

    @classmethod
    def fit(
        cls,
        samples: list[Sample],
        conditions: Array,
        rng: np.random.Generator,
        labels: list[sp.csr_matrix] | None = None,
        further_axes: Callable[[list[Sample], Array], Array] | None = None,
    ) -> Self:
        """Fit it on some cells of each sample, whose features are on one scale.

        `conditions` has a number for each sample, and `labels` its cells by classes. `further_axes` is given the
        samples under their M and the leading axes.
        """
        # 1. Let small samples share a correction, and tell whole samples from sorted ones.
        pools = pools_of(samples, conditions)
        members = by_group(pools)
        pooled = [_joined([samples[sample] for sample in group]) for group in members]
        conditions = conditions[[group[0] for group in members]]
        _, uncorrected = components(pooled, rng, _common(pooled), ROUGH_CELLS)
        roles = find_roles(pooled, uncorrected, _common(pooled), rng)

        # 2. Mix everything, and see which types had to move much further than the rest of their sample.
        first = first_plans(pooled, roles, rng)
        trusted = _batch_like(uncorrected, first.plans, conditions)
        if labels:
            trusted *= _same_labels([stack([labels[sample] for sample in group]) for group in members], first.plans)
        plans = [plan * (plan @ trust)[:, None] for plan, trust in zip(first.plans, trusted, strict=True)]

        # 3. Fit M to the other types, which allows for each sample's proportions, and the plan to that M.
        mapped, kept = _with_conditions(matched(pooled, plans, roles.is_movable, spreads=False), conditions)
        mapped = centred(mapped)
        if not all(sample.measured.all() for sample in pooled):
            mapped = filled_in(mapped, first.samples, first.axes)
        axes, scores = components(mapped, rng)
        samples = [
            replace(mapped[pool], values=sample.values, measured=sample.measured, moments=sample.moments)
            for sample, pool in zip(samples, pools, strict=True)
        ]

        # 4. Add axes for rare types and for known ones.
        if further_axes or labels:
            axes = np.hstack([axes, further_axes(samples, axes)]) if further_axes else axes
            axes = discriminant_axes(samples, labels, axes) if labels else axes
            scores = in_threads(lambda sample: sample.scores(axes), mapped)
        barycentre, plans = Barycentre.fit(scores, roles.is_movable, rng, conditions, plans)

        # Each pool's cells are those of its samples, one after the other.
        order = np.concatenate(members)
        pieces = np.split(np.concatenate(plans), np.cumsum([len(samples[sample]) for sample in order])[:-1])
        plans = [pieces[place] for place in np.argsort(order)]
        return cls(samples, plans, Roles(*(role[pools] for role in roles)), axes, barycentre, pools, kept)

    def placing(self) -> Callable[[int, Operator], Array]:
        """Return what takes any cells of a sample to the shared space. It holds no cells, so workers can be sent it."""
        projections = [sample.through(self.axes) for sample in self.samples]
        barycentre, pools = self.barycentre, self.pools
        return lambda sample, values: barycentre.place(pools[sample], projections[sample](values))


def _joined(samples: list[Sample]) -> Sample:
    if len(samples) == 1:
        return samples[0]
    measured = np.any([sample.measured for sample in samples], axis=0)
    values = stack([sample.values for sample in samples])
    return Sample.unchanged(values, measured, holds_peaks=samples[0].holds_peaks)


def _common(samples: list[Sample]) -> Array | None:
    """Mark the features that all samples have, unless they are too few to go by."""
    common = np.all([sample.measured for sample in samples], axis=0)
    return common if common.all() or common.sum() >= _FEWEST_COMMON else None


class _Mixed(NamedTuple):
    samples: list[Sample]
    axes: Array
    plans: list[Array]


def first_plans(samples: list[Sample], roles: Roles, rng: np.random.Generator) -> _Mixed:
    """Start from the M that makes whole samples alike, and find which cells go together."""
    common = _common(samples)
    samples = on_their_types(standardised(samples, roles.is_whole), roles, common, rng)
    if common is None:
        for rank in _RANKS:
            samples = filled_in(samples, samples, components(samples, rng, most=ROUGH_CELLS)[0][:, :rank])
    axes, scores = components(samples, rng, common, ROUGH_CELLS)
    return _Mixed(samples, axes, Barycentre.fit(scores, roles.is_movable, rng)[1])


def _batch_like(scores: list[Array], plans: list[Array], conditions: Array) -> Array:
    """Return samples by prototypes: 1 where the gap to the other samples is like the sample's other gaps, else 0.

    The gaps are squared distances between means of uncorrected `scores`, less their sampling noise.
    """
    occupancy = Occupancy.of(plans, conditions)
    cells, others = occupancy.observed, occupancy.others
    means = prototype_means(scores, plans)
    sums = cells[..., None] * means
    gaps = ((means - (occupancy.over_peers(sums) - sums) / (others[..., None] + TINY)) ** 2).sum(axis=2)
    squares = sum(squared_lengths(points) @ plan for points, plan in zip(scores, plans, strict=True))
    spreads = (squares - (sums * means).sum(axis=(0, 2))) / (cells.sum(axis=0) + TINY)
    noise = spreads * (1 / (cells + 0.5) + 1 / (others + 0.5))

    order = np.argsort(gaps, axis=1)
    is_under = np.take_along_axis(occupancy.shared, order, axis=1).cumsum(axis=1) < _USUAL
    usual = np.take_along_axis(np.sort(gaps, axis=1), is_under.argmin(axis=1)[:, None], axis=1)
    limit = _BIOLOGY * (usual + _LEAST_EFFECT * np.median(spreads)) + TINY
    # Where the others have no cells there is no gap to judge, and nothing to move to.
    return np.asarray(1 - step(np.maximum(gaps - noise, 0), limit, 4) * step(others, 1), np.float32)


def _same_labels(labels: list[sp.csr_matrix], plans: list[Array]) -> Array:
    """Return samples by prototypes: 0 where a sample's cells met cells of other classes, else 1."""
    counts = np.stack([np.transpose(known.T @ plan) for known, plan in zip(labels, plans, strict=True)])
    others = np.maximum(counts.sum(axis=0) - counts, 0)
    cosines = (counts * others).sum(axis=2) / (np.linalg.norm(counts, axis=2) * np.linalg.norm(others, axis=2) + TINY)
    can_tell = step(np.minimum(counts.sum(axis=2), others.sum(axis=2)), 2)
    # A sample that names its types in another way disagrees everywhere, which says nothing of any one place.
    usual = np.average(cosines, axis=1, weights=can_tell + TINY, keepdims=True)
    return np.asarray(1 - can_tell * step(_DISAGREES * usual, cosines + 0.01, 4), np.float32)


def _with_conditions(samples: list[Sample], conditions: Array) -> tuple[list[Sample], float]:
    """Give each condition its mean shift back, unless it is what its samples give by chance. Return that share too."""
    if not conditions.any():
        return samples, 0
    shifts = np.stack([sample.shifts for sample in samples])
    measured = np.stack([sample.measured for sample in samples])
    weights = np.array([sample.weight for sample in samples])
    effects = np.stack([measured_mean(shifts[rows], measured[rows], weights[rows]) for rows in by_group(conditions)])
    kept = float(np.interp(_beyond_chance(shifts[:, measured.all(axis=0)], conditions), _CHANCE, (0, 1)))
    pairs = zip(samples, effects[conditions], strict=True)
    return [sample.mapped(sample.gains, sample.shifts - kept * effect) for sample, effect in pairs], kept


def _beyond_chance(shifts: Array, conditions: Array) -> float:
    """Return √(mean t⁴ / 3) for the two most unlike conditions, from `shifts` (samples, features). Chance gives 1.

    A difference within one condition that recurs in another, such as a chemistry's or a donor's, is no chance. So each
    contrast within conditions counts by what the other contrasts leave of it. Fourth powers let a few features tell.
    """
    groups = by_group(conditions)
    within = block_diag(*(helmert(len(rows)) for rows in groups)) @ shifts[np.concatenate(groups)]
    if not 1 < len(within) < within.shape[1]:
        return np.inf
    inverse = np.linalg.pinv(within @ within.T, hermitian=True)
    left = inverse @ within / (np.diag(inverse)[:, None] + TINY)
    variances = np.mean(left**2, axis=0)
    variances = (variances + variances.mean()) / 2 + TINY  # a few contrasts say little of one feature
    squares = [
        (shifts[one].mean(axis=0) - shifts[other].mean(axis=0)) ** 2 / (1 / len(one) + 1 / len(other)) / variances
        for one, other in combinations(groups, 2)
    ]
    return float(np.sqrt(np.mean(np.square(squares), axis=1).max() / 3))


class Tests(NamedTuple):
    """A figure for each sample. They are NaN where there was too little to test."""

    features: Array
    #: The mean correlation, over the prototypes, of its held-out features with those of the other samples.
    agreement: Array
    #: By how many standard deviations they agree better than mismatched features.
    z: Array
    #: Its distance from the other samples, over the spread of the types that it shares with them.
    distance: Array


def held_out_tests(samples: list[Sample], is_whole: Array, rng: np.random.Generator) -> Tests:
    """Hold out each half of the features in turn."""
    width = len(samples[0].measured)
    cells = slice(max(_TRIAL_CELLS // len(samples), _TRIAL_CELLS_OF_A_SAMPLE))
    roles = Roles(is_whole, np.ones(len(samples), bool))
    sums = np.zeros((len(samples), 7))
    if len(samples) > 1 and width >= FEWEST_ITEMS:
        for hidden in progress("Testing samples", split(width, 2, rng)):
            plans = first_plans([sample.take(~hidden, cells) for sample in samples], roles, rng).plans
            sums += _compare([sample.take(hidden, cells) for sample in samples], plans, is_whole)
    features, products, sizes, excess, variance, offset, shared = sums.T
    can_tell = (features >= FEWEST_ITEMS) & (variance > 0) & (np.array(list(map(len, samples))) >= FEWEST_CELLS)
    figures = (products / (sizes + TINY), excess / np.sqrt(variance + TINY), np.sqrt(offset / np.maximum(shared, TINY)))
    return Tests(features.astype(int), *(np.where(can_tell, figure, np.nan) for figure in figures))


def _compare(hidden: list[Sample], plans: list[Array], is_whole: Array) -> Array:
    """Return samples by the sums that `held_out_tests` needs."""
    # This M takes nothing from a plan, so it can't make the held-out features agree.
    hidden = standardised(hidden, is_whole)
    occupancy = Occupancy.of(plans)
    measured = np.stack([sample.measured for sample in hidden])
    means = np.stack([sample.moments[0] for sample in hidden])
    totals = sum(sample.totals(plan) for sample, plan in zip(hidden, plans, strict=True))
    counts = measured.T @ occupancy.observed
    witnesses = measured.sum(axis=0) - 1

    sums = np.zeros((len(hidden), 7))
    for index, (sample, plan) in enumerate(zip(hidden, plans, strict=True)):
        usable = sample.measured & (witnesses > 0)
        if usable.sum() < 2:
            continue
        observed = occupancy.observed[index]
        of_sample = sample.totals(plan)
        roots = np.sqrt(observed / observed.sum())
        # Both are features by prototypes. Where the others have no cells, they predict nothing.
        seen = of_sample[usable] / (observed + TINY) * roots
        predicted = (totals - of_sample)[usable] / (counts[usable] - observed + 1) * roots
        products, excess, variance = against_all_partners(predicted, unit_rows(seen), np.ones(len(seen), bool))
        offset = means[index, usable] - (means.sum(axis=0) - means[index])[usable] / witnesses[usable]
        sizes = np.linalg.norm(predicted, axis=1).sum()
        sums[index] = len(seen), products.sum(), sizes, excess, variance, offset @ offset, np.sum(seen * predicted)
    return sums
