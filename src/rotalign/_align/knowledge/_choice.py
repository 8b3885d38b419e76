"""The choice between the wide composition and its narrow rival."""

from dataclasses import dataclass

import numpy as np

from ..._spaces._sketch import Sketch
from ..._types import Array, Sides
from ..geometry._rivals import DISTINCT, Rivals
from ._anchors import LabelPrior
from ._counterparts import masses
from ._narrowing import Narrowing
from ._population import Population
from ._prior import Estimate
from ._proportions import Composition, composition_of
from ._weighing import Priors


@dataclass(frozen=True)
class TestedKnowledge:
    """The priors with their evidence, and the proportions that follow from those that hold."""

    priors: Priors
    estimate: Estimate
    #: The estimate carried over to all cells, under `balance="auto"`.
    composition: Composition | None = None
    #: The wide and the narrow composition, where the data allow both.
    rivals: Rivals | None = None


def choose_composition(
    priors: Priors,
    wide: Estimate,
    populations: Sides[Population],
    sketches: Sides[Sketch],
    given: Sides[Array],
    candidate: int,
) -> TestedKnowledge:
    """Take the better composition, or for `candidate=1` the other, and judge the cells' counterparts under it."""
    rivals, narrowing = _compare(priors.narrowings, wide, populations, chosen=int(candidate == 1))
    mass = masses(priors.strong or priors.borne_out, populations, wide, narrowing)
    estimate = wide
    part = None
    if narrowing:
        estimate = narrowing.estimate(priors.borne_out, populations)
        priors = priors.under(narrowing)
        part = narrowing.part
    composition = composition_of(estimate, mass, part, populations, sketches, given)
    for prior in priors.borne_out:
        if isinstance(prior, LabelPrior):
            composition = composition._replace(weights=prior.balanced(composition.weights))
    # A higher candidate can only mean an alignment of the search.
    return TestedKnowledge(priors, estimate, composition, rivals if candidate <= 1 else None)


def _compare(
    narrowings: list[Narrowing], wide: Estimate, populations: Sides[Population], chosen: int
) -> tuple[Rivals | None, Narrowing | None]:
    """Return the two rivals, if they differ on enough cells, and the narrow one if it is chosen."""
    if not narrowings:
        return None, None
    leads = [narrowing.lead_over(wide, populations) for narrowing in narrowings]
    best = narrowings[int(np.argmax(leads))]
    moves = best.moves(wide, populations)
    if moves[best.part] @ populations[best.part].given < DISTINCT:
        return None, None
    rivals = Rivals.of_compositions(max(leads), moves, chosen)
    return rivals, best if rivals.is_narrow else None
