"""Whether a fit can be trusted, from the held-out tests of its knowledge."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._types import Array, Sides
from ...core._cost import Cost
from ._counterparts import UNMATCHED
from ._evidence import MANY, Evidence
from ._weighing import BORNE_OUT, Priors

SUPPORTED = "supported"
DOUBTFUL = "doubtful"
UNCHECKED = "unchecked"
#: A false all-clear costs more than a wrong estimate of proportions, so the verdict asks more than `BORNE_OUT`.
#: A shuffled dozen of links, some of which still fit by chance, can reach 2.5.
SUPPORTING = 3.5
#: A fit follows its knowledge if its matches agree on it at least this share as well as the best matches would.
_FOLLOWED = 0.3
#: Two or three cell types also differ in few directions, but those then hold more than this share of the variance.
_PROGRAMME_SHARE = 0.5


class Verdict(NamedTuple):
    """The outcome for a whole fit."""

    word: str
    #: Why: "passed", "failed", "weak", "opposite", "programme", "unmatched", "ignored", "too little" or "nothing".
    cause: str
    #: The test that decided it.
    evidence: Evidence | None = None


def shown_z(z: float) -> str:
    """Round down, so that a z which misses a bar never reads as that bar."""
    return f"{np.floor(10 * z) / 10:.1f}"


def word_for(evidence: Evidence) -> str:
    """Return the verdict on one kind of knowledge."""
    if math.isnan(evidence.z):
        return UNCHECKED
    is_flawed = evidence.opposite_z > evidence.z or _is_one_programme(evidence)
    return SUPPORTED if evidence.z >= SUPPORTING and not is_flawed else DOUBTFUL


def _is_one_programme(evidence: Evidence) -> bool:
    """Say whether many links agree only in a direction or two, which are not what most sets the cells apart."""
    return evidence.items > MANY and evidence.further_z < BORNE_OUT and evidence.leading_share < _PROGRAMME_SHARE


def judge(
    priors: Priors, ratios: Callable[[Array, Array], Array], source_mass: Array, *, links_are_listed: bool
) -> Verdict:
    """Sum the tests up. `ratios` gives a block of the final plan, over the same block of the independent one."""
    tested = [evidence for evidence in priors.evidence if word_for(evidence) != UNCHECKED]
    if not priors.evidence:
        return Verdict(UNCHECKED, "nothing")
    if not tested:
        return Verdict(UNCHECKED, "too little", priors.evidence[0])

    for evidence in tested:
        if evidence.opposite_z > max(evidence.z, BORNE_OUT):
            return Verdict(DOUBTFUL, "opposite", evidence)
        # Links that we found ourselves, and that fail, have no say in a fit on other knowledge.
        is_users = evidence.kind != "links" or links_are_listed
        if evidence.z < BORNE_OUT and is_users:
            return Verdict(DOUBTFUL, "failed", evidence)

    best = max(tested, key=lambda evidence: (word_for(evidence) == SUPPORTED, evidence.z))
    if best.z < BORNE_OUT:
        return Verdict(DOUBTFUL, "failed", best)
    if best.z >= SUPPORTING and _is_one_programme(best):
        return Verdict(DOUBTFUL, "programme", best)
    if np.median(source_mass) < UNMATCHED:
        return Verdict(DOUBTFUL, "unmatched", best)
    if word_for(best) != SUPPORTED:
        return Verdict(DOUBTFUL, "weak", best)
    # The trial fits lean on the knowledge alone. Under some settings the final one does not.
    term = priors.trial_terms.get(best.kind)
    if term and followed_share(term, priors.trial_rows, ratios) < _FOLLOWED:
        return Verdict(DOUBTFUL, "ignored", best)
    return Verdict(SUPPORTED, "passed", best)


def followed_share(term: Cost, rows: Sides[Array], ratios: Callable[[Array, Array], Array]) -> float:
    """Return how well some cells' matches agree on a term: 0 for random matches, and 1 for each cell's best."""
    similarities = term.source @ term.target.T
    plan = ratios(rows.source, rows.target)
    plan = plan / np.maximum(plan.sum(axis=1, keepdims=True), 1e-300)
    # Random matches are drawn from the same composition as the plan's.
    chance = similarities.mean(axis=0) @ plan.mean(axis=0)
    matched = (plan * similarities).sum(axis=1).mean()
    best = similarities.max(axis=1).mean()
    return float((matched - chance) / max(best - chance, 1e-12))
