"""Matching groups of cells by the levels of their features, which needs no centre on the side that is matched.

A sorted sample points every way from its own centre. From the centre of a whole sample, it points at its type.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..._spaces._scaling import unit_rows
from ..._types import Array, Sides

#: The shares of the groups settle in a few steps.
_STEPS = 6
#: Features rise and fall together, so no number of them counts as more than this many independent ones.
_MOST_FEATURES = 500
#: The share of the mean misfit that is put down to the assay. The rest keeps a wrong first match from locking in.
_ASSAY_SHARE = 0.9
#: Added to each group's share, so that a few cells can still be of a type that the others are not.
_LEAST_SHARE = 0.01
#: Differences between groups count this many times as much as their mean, which the assay distorts more.
_DIFFERENCES_WEIGHT = 3
#: The sizes tried for the part's profiles over the whole's, beside the ratio of their lengths.
_SLOPES = np.geomspace(0.01, 3, 100)
#: A profile's markers are this many features, in which it lies furthest from the centre.
_MARKERS = 50
#: Keeps logarithms finite where profiles agree exactly.
_NEARLY_ONE = 0.998


class Levels(NamedTuple):
    """Groups by features, for a side that may be only a part of the other. Both are seen from the whole's centre."""

    part: Array
    whole: Array

    def plan(self, weights: Sides[Array]) -> Array:
        """Return each of the part's groups as a mixture of the whole's. `weights` are the part's, then the whole's."""
        part_weights, shares = weights
        features = min(self.part.shape[1], _MOST_FEATURES)
        directions = unit_rows(self.whole)
        offset = np.zeros(self.part.shape[1])
        for _ in range(_STEPS):
            cosines = (unit_rows(self.part - offset) @ directions.T).astype(np.float64)
            # The likelihood of a regression on one profile, with the share of its group as the prior.
            fit = -features / 2 * np.sign(cosines) * np.log1p(-_NEARLY_ONE * np.minimum(cosines**2, 1))
            plan = softmax(fit + np.log(shares + _LEAST_SHARE), axis=1)
            shares = part_weights @ plan
            matches = plan @ self.whole
            slope = _mean_product(self.part - offset, matches, part_weights) / (
                _mean_product(matches, matches, part_weights) or 1
            )
            offset = _ASSAY_SHARE * part_weights @ (self.part - slope * matches)
        return np.asarray(plan)

    def off_centre(self, plan: Array, shares: Array) -> float:
        """Return how far a plan's matches point one way: 0 if they surround the whole's centre, and 1 for one type."""
        mean_direction = shares @ plan @ unit_rows(self.whole)
        return float(mean_direction @ mean_direction)

    def explained(self, plan: Array, shares: Array) -> float:
        """Return the log-likelihood that a plan gains on the part's mean profile and on the differences from it.

        One slope serves both. So a plan that spreads one type over many is caught: it foretells differences far
        larger than those that the part has.
        """
        matches = plan @ self.whole
        ratio = _mean_product(self.part, self.part, shares) / (_mean_product(matches, matches, shares) or 1)
        slopes = np.sqrt(ratio) * _SLOPES
        mean = shares @ self.part
        matched_mean = shares @ matches
        on_mean = _gain(mean[None], matched_mean[None], np.ones(1), slopes)
        on_differences = _gain(self.part - mean, matches - matched_mean, shares, slopes)
        return float((on_mean + _DIFFERENCES_WEIGHT * on_differences).max())


def _gain(seen: Array, foretold: Array, shares: Array, slopes: Array) -> Array:
    """Return, for each slope, by what logarithm the prediction reduces the sum of squares."""
    total = _mean_product(seen, seen, shares) + 1e-30
    removed = 2 * slopes * _mean_product(seen, foretold, shares) - slopes**2 * _mean_product(foretold, foretold, shares)
    return np.asarray(-np.log1p(-np.minimum(removed / total, _NEARLY_ONE)))


def _mean_product(first: Array, second: Array, shares: Array) -> float:
    return float(shares @ np.einsum("ij,ij->i", first, second))


def marker_agreement(profiles: Array, models: Array) -> Array:
    """Return each profile's cosine with its model, in markers that the model alone picks."""
    markers = np.argsort(-np.abs(models), axis=1, kind="stable")[:, :_MARKERS]
    own, other = (unit_rows(np.take_along_axis(rows, markers, axis=1)) for rows in (profiles, models))
    return np.asarray((own * other).sum(axis=1))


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
