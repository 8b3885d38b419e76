"""Joining a modality through cells that were measured in another too, and testing that they were."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from .._evidence._folds import against_all_partners, split
from .._evidence._verdict import SUPPORTING, Evidence
from .._read.samples._by_sample import by_group
from .._spaces._scaling import unit_rows
from .._types import Array
from ._space import Space
from .correction._prototypes import TINY, plan_to

#: Fewer pairs can't teach a map between two spaces.
FEWEST_PAIRS = 20
#: More would not improve it.
_MOST_PAIRS = 20_000
#: The ridge, in cells. Each cell's predictors have a length of about 1.
_RIDGE = 1.0
#: Axes of which a smaller share is foretold are not stretched any further.
_LEAST_EXPLAINED = 1e-3
_FOLDS = 3
#: One sample's pairs are false if they agree less than this share as well as all do.
_FALSE_PAIRS = 0.25


class Bridge(NamedTuple):
    """Takes cells from one modality's own space to the shared one."""

    prototypes: Array
    slopes: Array
    intercept: Array

    @classmethod
    def fit(cls, prototypes: Array, points: Array, places: Array) -> "Bridge":
        """Fit it on cells whose places are known."""
        some = np.argsort(points[:, 0])[:: math.ceil(len(points) / _MOST_PAIRS)]
        known = _predictors(prototypes, points[some]).astype(np.float64)
        wanted = places[some].astype(np.float64)
        means = known.mean(axis=0), wanted.mean(axis=0)
        known -= means[0]
        wanted -= means[1]
        slopes = np.linalg.solve(known.T @ known + _RIDGE * np.eye(known.shape[1]), known.T @ wanted)
        slopes = slopes @ _restored_spread(known @ slopes, wanted)
        return cls(prototypes, slopes.astype(np.float32), (means[1] - means[0] @ slopes).astype(np.float32))

    def __call__(self, points: Array) -> Array:
        """Return the cells' places."""
        parts = np.array_split(points, len(points) // _MOST_PAIRS + 1)
        return unit_rows(
            np.concatenate([_predictors(self.prototypes, part) @ self.slopes for part in parts]) + self.intercept
        )


def _restored_spread(foretold: Array, wanted: Array) -> Array:
    """Return the map that gives predictions the covariance of what they foretell.

    A regression leaves its cells at the centres of the types, where they would be every other cell's neighbours.
    """
    total = wanted.T @ wanted + 1e-6 * len(wanted) * np.eye(wanted.shape[1])
    explained, axes = eigh(foretold.T @ foretold, total)
    return np.asarray(axes / np.sqrt(np.maximum(explained, _LEAST_EXPLAINED)) @ np.linalg.inv(axes))


def _predictors(prototypes: Array, points: Array) -> Array:
    """Add the plan, which lets each type have a map of its own."""
    return np.hstack([points, plan_to(prototypes, points)])


def tested_pairs(space: Space, cells: Array, places: Array, rng: np.random.Generator) -> tuple[Evidence, Array]:
    """Hold out a part of the `cells` in turn, and return the evidence and which of them are true pairs."""
    if len(cells) < FEWEST_PAIRS:
        return Evidence("pairs", len(cells), np.nan, np.nan), np.zeros(len(cells), bool)
    points = space.points[cells]
    foretold = np.empty_like(places)
    order = np.argsort(points[:, 0])
    for hidden in split(len(cells), _FOLDS, rng):
        seen, unseen = order[~hidden], order[hidden]
        foretold[unseen] = Bridge.fit(space.prototypes, points[seen], places[seen])(points[unseen])
    return compared_pairs(foretold, places, space.samples[cells])


def compared_pairs(foretold: Array, places: Array, samples: Array) -> tuple[Evidence, Array]:
    """Say whether cells of one name lie nearer each other than any two of their sample, and in which samples."""
    excess, variance, sizes = np.zeros((3, samples.max() + 1))
    for sample, own in enumerate(by_group(samples)):
        if len(own) > 1:
            _, excess[sample], variance[sample] = against_all_partners(foretold[own], places[own], own >= 0)
            sizes[sample] = len(own)
    agreement = excess.sum() / len(samples)
    z = excess.sum() / np.sqrt(variance.sum() + TINY)
    # Chance lifts a few pairs far more easily than many.
    is_true = (excess >= _FALSE_PAIRS * agreement * sizes) & (sizes > 0) & (z >= SUPPORTING)
    return Evidence("pairs", len(samples), float(agreement), float(z)), is_true[samples]
