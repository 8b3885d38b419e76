"""From what the user knows to priors, each tested and given the weight that it earns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ..._evidence._verdict import BORNE_OUT, Evidence
from ..._spaces._sketch import Sketch
from ..._types import Array, Side, Sides
from ...core._cost import Cost
from ._anchors import Anchors, LabelPrior, PairPrior
from ._knowledge import Knowledge
from ._links import LinkPrior, SharedPrior
from ._narrowing import Narrowing
from ._population import Population
from ._prior import Estimate, Prior
from ._trials import TRIAL_CELLS, held_out_evidence

#: A narrow composition that is the only sign of the knowledge's truth needs this z. It is a third and fourth try.
_ON_ITS_OWN = 3.5
#: Links that are not borne out get this weight, which only breaks ties between rival alignments.
_TIE_BREAK = 0.005
#: The opposite sign must beat the given one by this much in z. Wrong signs score above chance too.
_CLEARLY_BETTER = 1.0
#: From this z on, linked features' mean levels show that they rise together, as a gene does with itself.
_SAME_SIGN = 3.5


@dataclass
class Priors:
    """Each kind of knowledge that can be used, with the evidence for it."""

    priors: list[Prior] = field(default_factory=list)
    evidence: list[Evidence] = field(default_factory=list)
    #: Whether the links agree clearly better with the sign opposite to the one that they came with.
    opposite_is_better: bool = False
    #: The cells of the trial fits, and each kind's cost between them, by which the final fit is checked.
    trial_rows: Sides[Array] = Sides(np.empty(0, int), np.empty(0, int))  # noqa: RUF009
    trial_terms: dict[str, Cost] = field(default_factory=dict)
    #: The narrow compositions that the knowledge allows.
    narrowings: list[Narrowing] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        knowledge: Knowledge,
        sketches: Sides[Sketch],
        populations: Sides[Population],
        graphs: Callable[[], Sides[Array]],
        rng: np.random.Generator,
        *,
        may_narrow: bool,
    ) -> Self:
        """Build and test each prior. `graphs` gives the graph coordinates, which only pairs and labels need."""
        found = cls(trial_rows=Sides(*(sketch.rows[:TRIAL_CELLS] for sketch in sketches)))
        as_given = Estimate(Sides(populations.source.weights, populations.target.weights))
        trial = Sides(*map(_trial_population, populations))
        seed = int(rng.integers(2**31))
        for prior in _build(knowledge, sketches, populations, graphs, rng):
            evidence = held_out_evidence(prior, trial, seed)
            # Within one type even true knowledge has little to agree on, so any sign of its truth will do.
            is_true = evidence.z >= BORNE_OUT
            if isinstance(prior, LinkPrior):
                assert knowledge.links is not None
                level_z = prior.mean_level_z()
                if level_z < _SAME_SIGN:
                    prior, evidence = found._settle_sign(prior, evidence, trial, seed, knowledge.links.sign_is_open)
                is_true = level_z >= BORNE_OUT or evidence.z >= BORNE_OUT
            if may_narrow:
                found.narrowings += _narrowings(prior, populations, seed, is_true=is_true)
            found.priors.append(prior)
            found.evidence.append(evidence)
            if evidence.z >= BORNE_OUT:
                term = prior.term(as_given)
                found.trial_terms[prior.kind] = Cost(term.source[:TRIAL_CELLS], term.target[:TRIAL_CELLS])
        for index, prior in enumerate(found.priors):
            if isinstance(prior, LinkPrior) and not found.is_borne_out(prior.kind):
                found.priors[index] = replace(prior, trust=_TIE_BREAK)
        return found

    def _settle_sign(
        self, links: LinkPrior, evidence: Evidence, trial: Sides[Population], seed: int, is_open: bool
    ) -> tuple[LinkPrior, Evidence]:
        """Test the opposite sign too, and take it if it is clearly better and the sign is open."""
        opposite = held_out_evidence(links.opposite(), trial, seed)
        self.opposite_is_better = opposite.z >= max(BORNE_OUT, evidence.z + _CLEARLY_BETTER)
        if self.opposite_is_better and is_open:
            return links.opposite(), opposite._replace(opposite_z=evidence.z)
        return links, evidence._replace(opposite_z=opposite.z)

    def under(self, narrowing: Narrowing) -> Self:
        """Return the evidence for a narrow fit. Trial fits are wide, and can't speak for it."""
        evidence = []
        for row in self.evidence:
            own = narrowing.evidence if row.kind == narrowing.evidence.kind else row
            # One type, seen from its own centre, agrees about as well with either sign.
            is_opposite = row.opposite_z >= max(row.z, own.z) + _CLEARLY_BETTER
            evidence.append(own._replace(opposite_z=row.opposite_z if is_opposite else np.nan))
        return replace(self, evidence=evidence, trial_terms={})

    def is_borne_out(self, kind: str) -> bool:
        """Say whether a kind of knowledge passed its test, under either composition."""
        if any(narrowing.evidence.kind == kind for narrowing in self.narrowings):
            return True
        return any(row.kind == kind and row.z >= BORNE_OUT for row in self.evidence)

    @property
    def borne_out(self) -> list[Prior]:
        """The priors that passed the test, from which proportions can be estimated."""
        return [prior for prior in self.priors if self.is_borne_out(prior.kind)]

    @property
    def strong(self) -> list[Prior]:
        """Those of them that say something of every cell."""
        return [prior for prior in self.borne_out if isinstance(prior, LinkPrior | SharedPrior)]

    @property
    def are_strong(self) -> bool:
        """Whether there are any, so that geometry has nothing to add."""
        return bool(self.strong)


def _narrowings(prior: Prior, populations: Sides[Population], seed: int, *, is_true: bool) -> list[Narrowing]:
    """Try each side as a part of the other. Knowledge that `is_true` may narrow the source without passing again."""
    found = filter(None, (Narrowing.of(prior, populations, part, seed) for part in Side))
    least_z = BORNE_OUT if is_true else _ON_ITS_OWN
    return [one for one in found if one.evidence.z >= least_z or (is_true and one.part is Side.SOURCE)]


def _trial_population(whole: Population) -> Population:
    some = slice(TRIAL_CELLS)
    return Population.of(whole.components[some], whole.given[some], favour_rare=True, cells_per_row=whole.cells_per_row)


def _build(
    knowledge: Knowledge,
    sketches: Sides[Sketch],
    populations: Sides[Population],
    graphs: Callable[[], Sides[Array]],
    rng: np.random.Generator,
) -> list[Prior]:
    """Return a prior for each kind of knowledge that can be used."""
    rows = Sides(sketches.source.rows, sketches.target.rows)
    priors: list[Prior | None] = []
    if links := knowledge.links:
        priors.append(LinkPrior.of(links.read(rows), links.weights, populations, rng, links.peaks, links.noise))
    if pairs := knowledge.pairs:
        numbers = np.arange(len(pairs.source))
        priors.append(PairPrior(Sides(*map(Anchors.of, pairs, (numbers, numbers), sketches, graphs()))))
    if labels := knowledge.labels:
        known = [np.flatnonzero(side >= 0) for side in labels]
        classes = [side[side >= 0] for side in labels]
        priors.append(LabelPrior(Sides(*map(Anchors.of, known, classes, sketches, graphs()))))
    if shared := knowledge.shared:
        reference = shared.take(rows)
        columns = LinkPrior.of(reference, np.ones(reference.source.shape[1]), populations, rng)
        priors.append(SharedPrior(shared, reference, columns))
    return [prior for prior in priors if prior is not None]
