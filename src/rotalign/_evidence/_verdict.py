"""The outcome of a held-out test, and the verdict on a fit or on a section."""

import math
from typing import NamedTuple

import numpy as np

SUPPORTED = "supported"
DOUBTFUL = "doubtful"
UNCHECKED = "unchecked"
WORST_FIRST = (DOUBTFUL, UNCHECKED, SUPPORTED)
#: From this z on, knowledge is borne out: chance gets there about once in forty tries.
BORNE_OUT = 2.0
#: A false all-clear costs more than a wrong estimate of proportions, so the verdict asks more than `BORNE_OUT`.
#: A shuffled dozen of links, some of which still fit by chance, can reach 2.5.
SUPPORTING = 3.5
#: Fewer items than this can't be told from chance, and more than `MANY` can show more than one programme.
FEWEST_ITEMS = 5
MANY = 30
#: Two or three cell types also differ in few directions, but those then hold more than this share of the variance.
_PROGRAMME_SHARE = 0.6
#: Under this `rot_mass`, a cell counts as unmatched.
UNMATCHED = 0.5


class Evidence(NamedTuple):
    """The outcome of the test for one kind of knowledge. Both figures are NaN if there was too little to test."""

    kind: str
    items: int
    #: The mean correlation of held-out features, or the mean cosine of held-out cells.
    agreement: float
    #: By how many standard deviations the held-out items agree better than mismatched ones.
    z: float
    #: For links, the z that they reach with the opposite sign.
    opposite_z: float = np.nan
    #: For many links, the z without the programmes that agree best, and those programmes' share of the variance.
    further_z: float = np.nan
    leading_share: float = np.nan


class Verdict(NamedTuple):
    """Whether a fit can be trusted."""

    word: str
    #: Sentences on why, and on what to do about it.
    reason: str = ""
    advice: str = ""
    #: For cells, why in a word, such as "passed" or "weak".
    cause: str = ""
    #: The test that decided it.
    evidence: Evidence | None = None

    @property
    def z(self) -> float:
        """The z of that test, or NaN."""
        return self.evidence.z if self.evidence else np.nan


def shown_z(z: float) -> str:
    """Round down, so that a z which misses a bar never reads as that bar."""
    return f"{np.floor(10 * z) / 10:.1f}"


def word_for(evidence: Evidence) -> str:
    """Return the verdict on one kind of knowledge."""
    if math.isnan(evidence.z):
        return UNCHECKED
    is_flawed = evidence.opposite_z > evidence.z or is_one_programme(evidence)
    return SUPPORTED if evidence.z >= SUPPORTING and not is_flawed else DOUBTFUL


def is_one_programme(evidence: Evidence) -> bool:
    """Say whether many links agree only in a direction or two, which are not what most sets the cells apart."""
    return evidence.items > MANY and evidence.further_z < BORNE_OUT and evidence.leading_share < _PROGRAMME_SHARE
