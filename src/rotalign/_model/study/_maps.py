"""Each sample's M: a gain and a shift for every feature. Sparse values stay sparse under it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.linalg import qr

from ..._utils._components import SPARE_AXES
from ..._utils._scaling import Projection, dense, mean_squares, squared, unit_rows
from ..._utils._threads import in_threads
from ..._utils._types import Array, Operator
from ._prototypes import TINY, Occupancy

COMPONENTS = 35
#: Rough axes take half as many.
_POWER_ITERATIONS = 6
#: In peaks, the axes of cell types stand only a little above the noise.
_POWER_ITERATIONS_FOR_PEAKS = 12
#: Added to variances, as a share of the study's, so that a feature which a sample barely shows is not blown up.
#: The first M has to bring unlike assays near each other. A later one must not erase what the plan has kept apart.
_FIRST_DAMPING = 0.05
_DAMPING = 0.25
#: A sample of fewer cells says less about the study, in proportion.
ENOUGH_CELLS = 200


@dataclass(frozen=True)
class Sample:
    """Some cells of one sample, and the map `values * gains + shifts` of its features."""

    values: Operator
    #: Which features it has. The others are 0 in `values`.
    measured: Array
    #: Each feature's mean and mean square, before M.
    moments: Array
    gains: Array
    shifts: Array
    #: What stands in for the features that it lacks: a cell's components, and their slopes on each feature.
    stand_in: tuple[Projection, Array] | None = None
    holds_peaks: bool = False

    @classmethod
    def unchanged(cls, values: Operator, measured: Array, *, holds_peaks: bool = False) -> Self:
        """Start from the identity."""
        moments = _moments(values.astype(np.float64), np.full(values.shape[0], 1 / values.shape[0]))
        gains, shifts = measured.astype(np.float32), np.zeros(len(measured), np.float32)
        return cls(values, measured, moments, gains, shifts, holds_peaks=holds_peaks)

    def __len__(self) -> int:
        return int(self.values.shape[0])

    def mapped(self, gains: Array | float, shifts: Array) -> Self:
        """Return it under another M."""
        gains, shifts = (np.asarray(part * self.measured, np.float32) for part in (gains, shifts))
        return replace(self, gains=gains, shifts=shifts)

    def take(self, features: Array, cells: slice = slice(None)) -> Self:
        """Return some features and cells, with no M."""
        return self.unchanged(self.values[cells][:, features], self.measured[features], holds_peaks=self.holds_peaks)

    @property
    def weight(self) -> float:
        """How much it counts where samples count alike: less, if it is small."""
        return min(len(self) / ENOUGH_CELLS, 1)

    def through(self, axes: Array) -> Projection:
        """Return the projection that applies M, and then some axes."""
        slopes = self.gains[:, None] * axes
        offset = -self.shifts @ axes
        if self.stand_in:
            components, loadings = self.stand_in
            slopes = slopes + components.axes @ (loadings @ axes)
            offset = offset + components.offset @ (loadings @ axes)
        return Projection(slopes, offset)

    def scores(self, axes: Array) -> Array:
        """Return the cells along some axes, after M."""
        return self.through(axes)(self.values)

    def totals(self, weights: Operator) -> Array:
        """Return each feature's sum after M, under each column of `weights`."""
        totals = self.gains[:, None] * dense(self.values.T @ weights) + np.outer(self.shifts, weights.sum(axis=0))
        if self.stand_in:
            components, loadings = self.stand_in
            totals += loadings.T @ (components(self.values).T @ weights)
        return np.asarray(totals)


def _moments(values: Operator, weights: Array) -> Array:
    """Return each feature's weighted sum and sum of squares."""
    return np.stack([weights @ values, mean_squares(values, weights)])


def measured_mean(rows: Array, measured: Array, weights: Array) -> Array:
    """Average samples by features over the samples that measured each feature."""
    return np.asarray(weights @ (rows * measured) / (weights @ measured + TINY))


def study_mean(samples: list[Sample], counted: Array | bool = True) -> Array:
    """Return each feature's mean over the `counted` samples. The others tell the features that those lack."""
    means = np.stack([sample.moments[0] for sample in samples])
    weights = counted * np.array([sample.weight for sample in samples]) + TINY**0.5
    return measured_mean(means, np.stack([sample.measured for sample in samples]), weights)


def variance_within(samples: list[Sample]) -> Array:
    """Return each feature's variance within samples."""
    variances = np.stack([_variance(sample.moments) for sample in samples])
    sizes = np.array(list(map(len, samples)))
    return measured_mean(variances, np.stack([sample.measured for sample in samples]), sizes)


def standardised(samples: list[Sample], is_whole: Array) -> list[Sample]:
    """Give whole samples one mean and spread. A sorted one keeps its own, as they are what shows its type."""
    centre = study_mean(samples, is_whole)
    usual = variance_within(samples)
    mapped = []
    for sample, whole in zip(samples, is_whole, strict=True):
        gains = _gains(usual, _variance(sample.moments), _FIRST_DAMPING * usual) if whole else 1.0
        mapped.append(sample.mapped(gains, -gains * (sample.moments[0] if whole else centre)))
    return mapped


def matched(samples: list[Sample], plans: list[Array], is_movable: Array, *, spreads: bool) -> list[Sample]:
    """Give each sample's features the study's means, and `spreads`, over the prototypes that it shares with others."""
    occupancy = Occupancy.of(plans).among(is_movable)
    profiles = prototype_profiles(samples, plans, is_movable)
    if spreads:
        squares = prototype_profiles([replace(one, values=squared(one.values)) for one in samples], plans, is_movable)
    damping = _DAMPING * variance_within(samples)
    mapped = []
    for sample, plan, shared in zip(samples, plans, occupancy.shared, strict=True):
        if shared.sum() < 0.5:  # it shares nothing
            mapped.append(sample)
            continue
        weights = plan @ (shared / (plan.sum(axis=0) + TINY))
        moments = _moments(sample.values, weights / weights.sum())
        gains: Array | float = 1.0
        if spreads:
            gains = _gains(_variance(np.stack([shared @ profiles, shared @ squares])), _variance(moments), damping)
        mapped.append(sample.mapped(gains, shared @ profiles - gains * moments[0]))
    return mapped


def prototype_profiles(samples: list[Sample], plans: list[Array], counted: Array) -> Array:
    """Return prototypes by features: the means of the `counted` samples that measured each."""
    # The others still tell the features that no counted sample has.
    weights = np.where(counted, 1, TINY**0.5)
    sums = in_threads(lambda one: samples[one].values.T @ plans[one] * weights[one], range(len(samples)))
    sizes = np.stack([sample.measured for sample in samples]).T @ (Occupancy.of(plans).observed * weights[:, None])
    return np.asarray(sum(sums) / (sizes + TINY)).T


def centred(samples: list[Sample]) -> list[Sample]:
    """Shift all samples alike, so that the study's mean after M is 0."""
    means = np.stack([sample.gains * sample.moments[0] + sample.shifts for sample in samples])
    centre = measured_mean(means, np.stack([sample.measured for sample in samples]), np.array(list(map(len, samples))))
    return [sample.mapped(sample.gains, sample.shifts - centre) for sample in samples]


def filled_in(samples: list[Sample], earlier: list[Sample], axes: Array) -> list[Sample]:
    """Predict the features that a sample lacks, by how they follow an `earlier` fit's axes in those that have them."""
    samples = centred(samples)
    projections = [sample.through(axes) for sample in centred(earlier)]
    scores = [project(sample.values) for sample, project in zip(samples, projections, strict=True)]
    products = sum(
        sample.totals(points) * sample.measured[:, None] for sample, points in zip(samples, scores, strict=True)
    )
    scatters = np.stack([points.T @ points for points in scores])
    measured = np.stack([sample.measured for sample in samples])
    patterns, pattern_of = np.unique(measured, axis=1, return_inverse=True)
    loadings = np.zeros((axes.shape[1], len(axes)), np.float32)
    for index, has_them in enumerate(patterns.T):
        features = np.ravel(pattern_of) == index
        inverse = np.linalg.pinv(scatters[has_them].sum(axis=0), 1e-4, hermitian=True)
        loadings[:, features] = inverse @ np.asarray(products)[features].T
    return [
        sample if mask.all() else replace(sample, stand_in=(project, loadings * ~mask))
        for sample, mask, project in zip(samples, measured, projections, strict=True)
    ]


def components(
    samples: list[Sample], rng: np.random.Generator, among: Array | None = None, most: int | None = None
) -> tuple[Array, list[Array]]:
    """Return the leading axes after M, and each sample's cells along them, by subspace iteration.

    `among` marks the features to use. With `most`, the axes are rough, and fitted on about so many cells.
    """
    samples = centred(samples)
    width, cells = len(samples[0].measured), sum(map(len, samples))
    among = np.ones(width, bool) if among is None else among
    count = min(COMPONENTS, int(among.sum()), cells - 1)
    axes = rng.standard_normal((width, min(count + SPARE_AXES, int(among.sum()))), np.float32) * among[:, None]
    holds_peaks = samples[0].holds_peaks
    some = samples
    if most and cells > most and not holds_peaks:
        some = [replace(one, values=one.values[: len(one) * most // cells + 1]) for one in samples]
    # Deeper cells have more of every peak, so the mean profile is an axis that tells only depth. LSI drops it too.
    depth = unit_rows(study_mean(samples)[None] * among * holds_peaks)
    iterations = _POWER_ITERATIONS // 2 if most else _POWER_ITERATIONS
    for _ in range(_POWER_ITERATIONS_FOR_PEAKS if holds_peaks else iterations):
        products = sum(in_threads(partial(_scattered, axes), some)) * among[:, None]
        axes = qr(products - depth.T @ (depth @ products), mode="economic", check_finite=False)[0]
    scores = in_threads(lambda sample: sample.scores(axes), samples)
    turn = np.linalg.eigh(sum(points.T @ points for points in scores)).eigenvectors[:, ::-1][:, :count]
    return np.asarray(axes @ turn, np.float32), [points @ turn for points in scores]


def _scattered(axes: Array, sample: Sample) -> Array:
    return sample.totals(sample.scores(axes))


def _variance(moments: Array) -> Array:
    return np.asarray(np.maximum(moments[1] - moments[0] ** 2, 0))


def _gains(wanted: Array, found: Array, damping: Array) -> Array:
    return np.asarray(np.sqrt((wanted + damping + TINY) / (found + damping + TINY)))
