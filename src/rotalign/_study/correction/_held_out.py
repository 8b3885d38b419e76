"""The test of each sample: place it by half of the features, and see whether the other half agree."""

from typing import NamedTuple

import numpy as np

from ..._evidence._folds import against_all_partners, split
from ..._evidence._verdict import FEWEST_ITEMS
from ..._logging import progress
from ..._spaces._scaling import unit_rows
from ..._types import Array
from ._correction import Correction
from ._maps import Sample, standardised
from ._prototypes import TINY, Occupancy

#: The trial fits take about this many cells, but no fewer than so many of a sample.
_TRIAL_CELLS = 6000
_TRIAL_CELLS_OF_A_SAMPLE = 150


class Tests(NamedTuple):
    """A figure for each sample. They are NaN where there was too little to test."""

    features: Array
    #: The mean correlation, over the prototypes, of its held-out features with those of the other samples.
    agreement: Array
    #: By how many standard deviations they agree better than mismatched features.
    z: Array
    #: Its distance from the other samples, over the spread of the types that it shares with them.
    distance: Array


def held_out_tests(samples: list[Sample], rng: np.random.Generator) -> Tests:
    """Hold out each half of the features in turn."""
    width = len(samples[0].measured)
    cells = slice(max(_TRIAL_CELLS // len(samples), _TRIAL_CELLS_OF_A_SAMPLE))
    sums = np.zeros((len(samples), 7))
    if len(samples) > 1 and width >= FEWEST_ITEMS:
        for hidden in progress("Testing samples", split(width, 2, rng)):
            trial = Correction.fit([sample.take(~hidden, cells) for sample in samples], rng)
            sums += _compare([sample.take(hidden, cells) for sample in samples], trial)
    features, own, sizes, excess, variance, offset, shared = sums.T
    can_tell = (features >= FEWEST_ITEMS) & (variance > 0)
    figures = (own / (sizes + TINY), excess / np.sqrt(variance + TINY), np.sqrt(offset / np.maximum(shared, TINY)))
    return Tests(features.astype(int), *(np.where(can_tell, figure, np.nan) for figure in figures))


def _compare(hidden: list[Sample], trial: Correction) -> Array:
    """Return samples by the sums that `held_out_tests` needs."""
    # This M takes nothing from a plan, so it can't make the held-out features agree.
    hidden = standardised(hidden, trial.roles.is_whole)
    occupancy = Occupancy.of(trial.plans)
    measured = np.stack([sample.measured for sample in hidden])
    means = np.stack([sample.moments[0] for sample in hidden])
    totals = sum(sample.totals(plan) for sample, plan in zip(hidden, trial.plans, strict=True))
    counts = measured.T @ occupancy.observed
    witnesses = measured.sum(axis=0) - 1

    sums = np.zeros((len(hidden), 7))
    for index, (sample, plan) in enumerate(zip(hidden, trial.plans, strict=True)):
        usable = sample.measured & (witnesses > 0)
        if usable.sum() < 2:
            continue
        observed = occupancy.observed[index]
        own = sample.totals(plan)
        roots = np.sqrt(observed / observed.sum())
        # Both are features by prototypes. Where the others have no cells, they foretell nothing.
        seen = own[usable] / (observed + TINY) * roots
        foretold = (totals - own)[usable] / (counts[usable] - observed + 1) * roots
        products, excess, variance = against_all_partners(foretold, unit_rows(seen), np.ones(len(seen), bool))
        offset = means[index, usable] - (means.sum(axis=0) - means[index])[usable] / witnesses[usable]
        sizes = np.linalg.norm(foretold, axis=1).sum()
        sums[index] = len(seen), products.sum(), sizes, excess, variance, offset @ offset, np.sum(seen * foretold)
    return sums
