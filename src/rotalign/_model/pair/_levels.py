"""Matching groups of cells by the levels of their features, which needs no centre on the side that is matched.

A sorted sample points every way from its own centre. From the centre of a whole sample, it points at its type.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr, softmax

from ..._utils._neighbours import BANDWIDTH
from ..._utils._scaling import squared_lengths, unit_rows
from ..._utils._types import Array, Sides

#: Beside the even composition, the search starts from so many places of the whole, each far from the others.
_STARTS = 16
#: The shares of the groups settle in a few steps.
_STEPS = 6
#: Added to each group's share, in the search and after it, so that a few cells can still be of another type.
OPEN_SHARE = 0.01
#: Only the features that vary most in the whole are matched. The others add noise.
_MOST_FEATURES = 600
#: Differences between groups count this many times as much as their mean, which the assay distorts more.
_DIFFERENCES_WEIGHT = 3
#: The share of a sum of squares that always counts as unexplained, so that its logarithm is finite.
_LEAST_MISFIT = 1e-3
#: A profile's markers are this many features, in which it lies furthest from the centre.
_MARKERS = 50


class Levels(NamedTuple):
    """Groups by features, for a side that may be only a part of the other. Both are seen from the whole's centre."""

    part: Array
    whole: Array

    def plan(self, weights: Sides[Array]) -> Array:
        """Return each of the part's groups as a mixture of the whole's, from the start that ends best."""
        plans, scores = self.search(weights)
        return np.asarray(plans[scores.argmax()])

    def search(self, weights: Sides[Array]) -> tuple[Array, Array]:
        """Fit `part[g] = offset + slope * whole[h(g)] + noise` by EM, from several compositions at once.

        `weights` are the part's, then the whole's. Returns plans (starts, part, whole) whose rows sum to 1, and their
        scores: the log-likelihood gained on the part's mean, plus `_DIFFERENCES_WEIGHT` times that on the differences
        from it. One slope serves both, so a plan that spreads one type over many predicts differences too large.
        As in any mixture, each group pays for how far it departs from the shares, or splitting noise would always gain.
        The last plan is that of the even composition after a single step, before it can move.
        """
        features = np.argsort(-weights.target @ self.whole**2, kind="stable")[:_MOST_FEATURES]
        part, whole = (np.asarray(side[:, features], np.float64) for side in self)
        mean = weights.source @ part
        products, gram, along_mean = (part - mean) @ whole.T, whole @ whole.T, whole @ mean
        squares = gram.diagonal()
        variance = weights.source @ squared_lengths(part - mean) + _LEAST_MISFIT * mean @ mean + 1e-30
        mean_square = mean @ mean + _LEAST_MISFIT * variance

        # From here on, the first axis runs over the starts.
        shares = _starts(whole, weights.target)
        slopes = np.sqrt(variance / (np.abs(shares @ squares - squared_lengths(shares @ whole)) + 1e-30))
        noise, offset_noise = np.full(len(shares), variance / 2), mean_square
        for step in range(_STEPS):
            # The offset is the assay's. So each group is assigned as if the part's mean lay at that of its matches.
            closeness = products + (slopes[:, None] * (shares @ gram - squares / 2))[:, None]
            likelihoods = (len(mean) * slopes / noise)[:, None, None] * closeness
            plans = softmax(likelihoods + np.log(shares + OPEN_SHARE)[:, None], axis=2)
            shares = weights.source @ plans

            # Least squares on the differences and on the mean, each weighed by its precision.
            centre_squares = (shares @ gram * shares).sum(axis=1)
            covariances = (plans * products).sum(axis=2) @ weights.source
            variances = np.maximum(shares @ squares - centre_squares, 0)
            precisions = _DIFFERENCES_WEIGHT / noise
            slopes = np.maximum(precisions * covariances + shares @ along_mean / offset_noise, 0)
            slopes /= precisions * variances + centre_squares / offset_noise + 1e-30
            residual = variance - 2 * slopes * covariances + slopes**2 * variances
            noise = np.maximum(residual, 0) + _LEAST_MISFIT * variance
            offset_noise = squared_lengths(mean - slopes[:, None] * shares @ whole) + _LEAST_MISFIT * mean_square
            departures = rel_entr(plans, shares[:, None] + 1e-30).sum(axis=2) @ weights.source
            gains = np.log(variance / noise) - 2 * departures / len(mean)
            scores = _DIFFERENCES_WEIGHT * gains + np.log(mean_square / offset_noise)
            if step == 0:
                even_plan, even_score = plans[:1], scores[:1]
        return np.concatenate([plans, even_plan]), np.concatenate([scores, even_score])

    def narrowness(self, shares: Array, weights: Array) -> Array:
        """Return how little of the whole, under its `weights`, some other shares of its groups cover.

        That is 1 − their variance / (the whole's variance + the squared distance between the two means).
        """
        places = self.whole - weights @ self.whole
        distances = np.sum((shares @ places) ** 2, axis=-1)
        variances = shares @ squared_lengths(places) - distances
        reach = weights @ squared_lengths(places) + distances
        return np.asarray(np.clip((reach - variances) / (reach + 1e-30), 0, 1))


def _starts(whole: Array, weights: Array) -> Array:
    """Return starts by groups: the even composition, and then some that are nearly all of one type."""
    cosines = unit_rows(whole) @ unit_rows(whole).T
    places = [int(np.argmax(cosines @ weights))]
    while len(places) < _STARTS:
        places.append(int(np.argmin(cosines[places].max(axis=0))))
    return np.vstack([weights, pooling(whole, weights)[places]])


def pooling(profiles: Array, shares: Array) -> Array:
    """Return groups by groups: for each, the average over those of about its type."""
    directions = unit_rows(profiles)
    closeness = np.exp((directions @ directions.T - 1) / BANDWIDTH) * shares
    return np.asarray(closeness / closeness.sum(axis=1, keepdims=True))


def marker_agreement(profiles: Array, models: Array) -> Array:
    """Return each profile's cosine with its model, in markers that the model alone picks."""
    markers = np.argsort(-np.abs(models), axis=1, kind="stable")[:, :_MARKERS]
    seen, expected = (unit_rows(np.take_along_axis(rows, markers, axis=1)) for rows in (profiles, models))
    return np.asarray((seen * expected).sum(axis=1))


def steadied(means: Array) -> Array:
    """Take the root of mean amounts, which evens out their noise. Centred values stay as they are."""
    return means if means.min() < 0 else np.sqrt(means)


def less_baseline(profiles: Array, baselines: list[Array], seen: Array | slice = slice(None)) -> Array:
    """Remove from each profile what any cell of the tissue would show, as far as the features `seen` tell it.

    That is a background, and a multiple of each of the `baselines`. All are fitted, as assays differ in them.
    """
    shapes = np.stack([np.ones(profiles.shape[1]), *baselines])
    amounts = np.linalg.lstsq(shapes[:, seen].T, profiles[:, seen].T, rcond=1e-6)[0]
    return np.asarray(profiles - amounts.T @ shapes)
