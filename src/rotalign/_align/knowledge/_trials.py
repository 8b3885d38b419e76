"""Whether the data bear knowledge out: fit without a part of it, and see if that part agrees with the fit."""

from collections.abc import Iterable

import numpy as np

from ..._evidence._verdict import FEWEST_ITEMS, MANY, Evidence
from ..._types import Side, Sides
from ._population import Population
from ._prior import Agreement, Prior
from ._proportions import estimate_proportions

#: Trial fits are this small, so that the test takes the same short time however large the data.
TRIAL_CELLS = 500
_TRIAL_ROUNDS = 3
#: With few items, each trial must see most of them. With many, fewer trials do.
_FOLDS_FOR_FEW = 6
_FOLDS_FOR_MANY = 3


def held_out_evidence(prior: Prior, trial: Sides[Population], seed: int) -> Evidence:
    """Test one kind of knowledge on its own. `trial` holds the first `TRIAL_CELLS` reference cells."""
    folds = prior.folds(fold_count(prior), TRIAL_CELLS, np.random.default_rng(seed))
    return summed(prior, (fold.judge(estimate_proportions([fold.seen], trial, rounds=_TRIAL_ROUNDS)) for fold in folds))


def level_evidence(prior: Prior, populations: Sides[Population], part: Side, seed: int) -> Evidence:
    """Test where one kind of knowledge places a side that is only a part of the other."""
    return summed(prior, prior.held_out_levels(populations, part, fold_count(prior), np.random.default_rng(seed)))


def fold_count(prior: Prior) -> int:
    """Return the number of parts that knowledge is held out in."""
    return _FOLDS_FOR_MANY if prior.count > MANY else _FOLDS_FOR_FEW


def summed(prior: Prior, outcomes: Iterable[Agreement]) -> Evidence:
    """Sum the folds' outcomes up."""
    untested = Evidence(prior.kind, prior.count, np.nan, np.nan)
    if prior.count < FEWEST_ITEMS:
        return untested
    total = Agreement(*np.sum(list(outcomes), axis=0).tolist())
    if not total.variance > 0:
        return untested
    return Evidence(
        prior.kind,
        prior.count,
        agreement=total.similarity / total.items,
        z=total.excess / total.variance**0.5,
        further_z=total.further_excess / (abs(total.further_variance) ** 0.5 or np.inf),
        leading_share=total.leading_share / total.items,
    )
