"""What each sample is taken for: whole, sorted or foreign, and large enough to stand alone or not."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._utils import _sampling
from ..._utils._scaling import squared_lengths, unit_rows
from ..._utils._types import Array
from ..pair._levels import marker_agreement
from ._maps import Sample, components, standardised, variance_within
from ._prototypes import TINY, Barycentre, Occupancy

#: Axes that only serve to tell the main types apart are fitted on about this many cells.
ROUGH_CELLS = 4000
#: A sample is narrow if, along the axes that set the others' types apart, its squared distance from their centre
#: is this many times its own variance. Most whole samples have under 1, and sorted ones 2 to 17.
_NARROW = 1.25
#: A smaller sample shares its correction with like ones.
_FEWEST_ALONE = 100
#: The whole samples' cells are summed up in this many groups, of which the small ones are too noisy to match.
_GROUPS = 20
_FEWEST_CELLS = 10
#: Sorted samples agree with their own type's markers by 0.7 or more, and with the nearest other type's by less.
_SAME_TYPE = 0.65
#: A sample of a very unlike assay looks narrow too. But the markers of its groups agree with the others' this well,
#: and its leading axes hold at least this share of the variance that theirs do.
_SAME_TYPES = 0.55
_LEADING_AXES = 3
_AS_VARIED = 0.4


class Roles(NamedTuple):
    """What each sample is taken for."""

    #: Whether it spans the study's types, unlike a sorted sample.
    is_whole: Array
    #: Whether its types are in other samples. If not, its difference from them may be biology, and stays.
    is_movable: Array

    @property
    def is_sorted(self) -> Array:
        """Whether it holds a few of the others' types."""
        return np.asarray(self.is_movable & ~self.is_whole)


def pools_of(samples: list[Sample], conditions: Array) -> Array:
    """Return a number for each sample. A small one shares it with the likest ones of its condition.

    Two samples are alike while the squared distance of their means is under three times its sampling noise.
    """
    pools = np.arange(len(samples))
    sizes = np.array(list(map(len, samples)), float)
    means = np.stack([sample.moments[0] for sample in samples])
    variance = variance_within(samples).sum() + TINY
    is_small = sizes < _FEWEST_ALONE
    is_waiting = is_small.copy()
    while is_waiting.any():
        small = np.flatnonzero(is_waiting)[sizes[is_waiting].argmin()]
        others = np.setdiff1d(pools[conditions == conditions[small]], [small])
        ratios = squared_lengths(means[others] - means[small]) / (variance / sizes[others] + variance / sizes[small])
        is_waiting[small] = False
        if (ratios < 3).any():
            partner = others[ratios.argmin()]
            means[partner] = np.average(means[[small, partner]], axis=0, weights=sizes[[small, partner]])
            sizes[partner] += sizes[small]
            pools[pools == small] = partner
            is_waiting[partner] = is_small[partner]  # a pool of small samples grows while it finds like ones
    return np.asarray(np.unique(pools, return_inverse=True)[1])


def find_roles(samples: list[Sample], scores: list[Array], common: Array | None, rng: np.random.Generator) -> Roles:
    """Say what each sample is, by its uncorrected `scores` and the `common` features. At least one is whole."""
    if len(samples) == 1:
        return Roles(np.ones(1, bool), np.ones(1, bool))
    weights = np.array([sample.weight for sample in samples])
    scatters = np.stack([_scatter(points) for points in scores])
    is_whole = _spans_the_others(np.stack([points.mean(axis=0) for points in scores]), scatters, weights)
    is_sorted = _shows_one_type(samples, is_whole, common, rng)
    may_be_whole = ~is_whole & ~is_sorted & _is_as_varied(scatters, weights)
    if may_be_whole.any():
        is_whole |= may_be_whole & _shows_the_same_types(samples, common, rng)
        is_sorted = _shows_one_type(samples, is_whole, common, rng)
    return Roles(is_whole, is_whole | is_sorted)


def _spans_the_others(means: Array, scatters: Array, weights: Array) -> Array:
    is_whole = np.ones(len(means), bool)
    while is_whole.sum() > 1:
        narrowness = _narrowness(means[is_whole], scatters[is_whole], weights[is_whole])
        # A sorted sample shifts the centre that the others are judged from, so the plainest cases go first.
        is_narrow = narrowness > max(_NARROW, np.quantile(narrowness, 0.9, method="lower"))
        if not is_narrow.any():
            break
        is_whole[np.flatnonzero(is_whole)[is_narrow]] = False
    if is_whole.sum() == 1 and weights[is_whole] < 1:  # along a small sample's noise, any other seems narrow
        return np.asarray(np.arange(len(means)) == np.argmax(weights * _variety(scatters)))
    return is_whole


def _scatter(points: Array) -> Array:
    centred = points - points.mean(axis=0)
    return np.asarray(centred.T @ centred / len(points))


def _narrowness(means: Array, scatters: Array, weights: Array) -> Array:
    offsets = means - _mean_of_others(means, weights)
    variances, axes = np.linalg.eigh(_mean_of_others(scatters, weights))
    signal = _above_noise(variances)
    distances = np.einsum("sd,sda->sa", offsets, axes) ** 2
    spreads = (scatters @ axes * axes).sum(axis=1)
    return np.asarray((signal * distances).sum(axis=1) / ((signal * spreads).sum(axis=1) + TINY))


def _mean_of_others(table: Array, weights: Array) -> Array:
    weighted = table.T * weights
    return np.asarray((weighted.sum(axis=-1, keepdims=True) - weighted) / (weights.sum() - weights)).T


def _above_noise(variances: Array) -> Array:
    """Most axes hold only noise, so the median variance is that of noise."""
    return np.asarray(np.maximum(variances - np.median(variances, axis=1, keepdims=True), 0))


def _variety(scatters: Array) -> Array:
    """Return the variance that each sample has beyond noise, along its leading axes."""
    return np.asarray(_above_noise(np.linalg.eigvalsh(scatters))[:, -_LEADING_AXES:].sum(axis=1))


def _is_as_varied(scatters: Array, weights: Array) -> Array:
    variety = _variety(scatters)
    return np.asarray(variety >= _AS_VARIED * _mean_of_others(variety, weights))


def _shows_the_same_types(samples: list[Sample], common: Array | None, rng: np.random.Generator) -> Array:
    """Fit all samples as whole ones, and mark those whose groups then have the others' markers."""
    everyone = np.ones(len(samples), bool)
    samples = standardised(samples, everyone)
    _, plans = Barycentre.fit(components(samples, rng, common, ROUGH_CELLS)[1], everyone, rng)
    totals = sum(sample.totals(plan) for sample, plan in zip(samples, plans, strict=True))
    agreement = []
    for sample, plan, others in zip(samples, plans, Occupancy.of(plans).others, strict=True):
        of_sample = sample.totals(plan).T
        by_prototype = marker_agreement(of_sample, (np.transpose(totals) - of_sample) * sample.measured)
        agreement.append(np.average(by_prototype, weights=others))
    return np.greater(agreement, _SAME_TYPES)


def _shows_one_type(samples: list[Sample], is_whole: Array, common: Array | None, rng: np.random.Generator) -> Array:
    """Mark the narrow samples that have the markers of some group in the whole ones."""
    is_sorted = np.zeros(len(samples), bool)
    for narrow, mean, profile in _likest_groups(standardised(samples, is_whole), is_whole, common, rng):
        is_sorted[narrow] = marker_agreement(mean[None], profile[None])[0] > _SAME_TYPE
    return is_sorted


def on_their_types(samples: list[Sample], roles: Roles, common: Array | None, rng: np.random.Generator) -> list[Sample]:
    """Shift each sorted sample's mean onto the line of its type. One of an unlike assay would else meet no other."""
    samples = list(samples)
    for narrow, mean, profile in _likest_groups(samples, roles.is_whole, common, rng):
        if roles.is_movable[narrow]:
            sample = samples[narrow]
            length = np.clip(mean @ profile / (profile @ profile + TINY), 0, 1)
            samples[narrow] = sample.mapped(sample.gains, sample.shifts - mean + length * profile)
    return samples


def _likest_groups(
    samples: list[Sample], is_whole: Array, common: Array | None, rng: np.random.Generator
) -> Iterator[tuple[int, Array, Array]]:
    """Yield each narrow sample's number, its mean after M, and that of the whole ones' group which is likest."""
    if is_whole.all():
        return
    whole = [samples[number] for number in np.flatnonzero(is_whole)]
    profiles = _group_profiles(whole, components(whole, rng, common, ROUGH_CELLS)[1], rng)
    for narrow in np.flatnonzero(~is_whole).tolist():
        sample = samples[narrow]
        mean = sample.gains * sample.moments[0] + sample.shifts
        measured = profiles * sample.measured
        yield narrow, mean, measured[(unit_rows(measured) @ mean).argmax()]


def _group_profiles(samples: list[Sample], scores: list[Array], rng: np.random.Generator) -> Array:
    """Return groups by features."""
    points = np.concatenate(scores)
    groups = _sampling.prototypes(unit_rows(points), _GROUPS, rng)
    members = np.eye(len(groups.centres), dtype=np.float32)[groups.members]
    by_sample = np.split(members, np.cumsum(list(map(len, samples)))[:-1])
    totals = sum(sample.totals(part) for sample, part in zip(samples, by_sample, strict=True))
    sizes = members.sum(axis=0)
    is_large = sizes >= np.minimum(_FEWEST_CELLS, sizes.max())
    return np.asarray(np.transpose(totals)[is_large] / sizes[is_large, None])
