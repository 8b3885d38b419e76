"""From what the user knows to priors: each is tested, and used unless it is refuted or better knowledge denies it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Self

import numpy as np

from ..._utils._sketch import Sketch
from ..._utils._types import Array, Side, Sides
from ...core._cost import Cost
from .._evidence import (
    DOUBTFUL,
    FEWEST_ITEMS,
    MANY,
    SUPPORTED,
    SUPPORTING,
    UNCHECKED,
    UNMATCHED,
    VALIDATED,
    Evidence,
    Verdict,
    is_one_programme,
    word_for,
)
from ._anchors import AnchorPrior, Anchors, LabelPrior, PairPrior
from ._knowledge import Knowledge, Links
from ._links import LinkPrior, SharedPrior
from ._placement import Placement, place
from ._population import Population
from ._prior import Agreement, Estimate, Prior
from ._proportions import Composition, estimate_proportions

#: Tests of a few links have little power, and without true links a fit is at chance. So listed links are refuted only
#: under this z of all tests together, which about one in ten sets of random links reaches.
_PLAUSIBLE = 1.35
#: Fewer links can't place a cell, whether they are true or not.
_FEWEST_LINKS = 3
#: Knowledge that is passed over gets this weight, which only breaks ties between rival alignments.
_TIE_BREAK = 0.005
#: The opposite sign must beat the given one by this much in z. Wrong signs score above chance too.
_CLEARLY_BETTER = 1.0
#: Trial fits are this small, so that the test takes the same short time however large the data.
TRIAL_CELLS = 500
#: With few items, each trial must see most of them. With many, fewer trials do.
_FOLDS_FOR_FEW = 6
_FOLDS_FOR_MANY = 3
#: A fit follows its knowledge if its matches agree on it at least this share as well as the best matches would.
_FOLLOWED = 0.3
#: Two tissues share programmes, which many links show far beyond chance. But they agree faintly, and both sides lack
#: counterparts. So the mass that they lack, as a geometric mean, may be this many times the held-out correlation.
#: Between tissues it is 2.9 or more. Within one it is up to 2.1, unless the cells have only a few dozen counts.
_EXCUSED = 2.5


@dataclass
class Tested:
    """One kind of knowledge, with its tests and what follows from them."""

    prior: Prior
    evidence: Evidence
    is_validated: bool
    is_used: bool
    #: The best placement and its rival, as far as there are any, and the held-out test of their levels.
    placements: Sequence[Placement] = ()
    level_evidence: Evidence | None = None

    @classmethod
    def of(
        cls, prior: Prior, evidence: Evidence, populations: Sides[Population], seed: int, *, may_narrow: bool
    ) -> Self:
        """Place the cells by it. Trial fits are wide, so a narrow placement gets a test of its own."""
        placements = place(prior, populations) if may_narrow else []
        is_validated = evidence.z >= VALIDATED
        by_levels = None
        if placements and (not is_validated or any(placement.is_narrow for placement in placements)):
            by_levels = level_evidence(prior, populations, placements[0].part, seed)
            is_validated |= by_levels.z >= SUPPORTING  # a second try must clear a higher bar
        return cls(prior, evidence, is_validated, is_validated, placements, by_levels)

    def give_benefit_of_doubt(self, links: Links, populations: Sides[Population]) -> None:
        """Use links that missed their test, as they are still the best that is known, unless they are refuted."""
        assert isinstance(self.prior, LinkPrior)
        level_z = self.level_evidence.z if self.level_evidence else 0.0
        pooled_z = (2 * self.evidence.z + level_z + self.prior.mean_level_z()) / np.sqrt(6)
        # Geometry alone, which would take over, fails the more surely the more unlike the sides' clusters are.
        # Against a reference's prototypes, which don't have the cells' proportions, it always does.
        unlikeness = 2 * abs(np.log(populations.source.clustered_share / populations.target.clustered_share))
        bar = 2 * _PLAUSIBLE if self.prior.count > MANY else _PLAUSIBLE  # tests of many links have the power
        is_refuted = links.listed and not links.pooling and pooled_z + unlikeness < bar
        self.is_used |= not is_refuted and self.prior.count >= _FEWEST_LINKS

    def overrules(self, earlier: "Tested") -> bool:
        """Say whether it puts a sorted side elsewhere than earlier knowledge does, as known cells may beside links."""
        new, old = self.placements[0], earlier.placements[0]
        if not (new.is_narrow and old.is_narrow):
            return False
        return new.part is not old.part or bool(new.moves(old)[new.part].mean() > 0.5)

    @property
    def is_strong(self) -> bool:
        """Whether it is used, and says something of every cell."""
        return self.is_used and self.prior.is_strong


@dataclass
class Priors:
    """Each kind of knowledge that was given, with the evidence for it."""

    tests: list[Tested] = field(default_factory=list)
    #: What the links' weights are multiplied by: −1 if their sign was open, and the opposite one is clearly better.
    sign: int = 1
    #: How many labels were left out, as links or a shared space contradict them.
    contradicted_labels: int = 0
    #: The cells of the trial fits, and each kind's cost between them, by which the final fit is checked.
    trial_rows: Sides[Array] = Sides(np.empty(0, int), np.empty(0, int))  # noqa: RUF009
    trial_terms: dict[str, Cost] = field(default_factory=dict)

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
        trial = Sides(*map(_trial_population, populations))
        seed = int(rng.integers(2**31))
        for built in _build(knowledge, sketches, populations, graphs):
            prior = found._reconciled(built, populations) if isinstance(built, LabelPrior) else built
            if prior is None:
                continue
            evidence = held_out_evidence(prior, trial, seed)
            links = knowledge.links if isinstance(prior, LinkPrior) else None
            # Linked features whose mean levels agree rise together, as a gene does with itself.
            if links and isinstance(prior, LinkPrior) and prior.mean_level_z() < SUPPORTING:
                prior, evidence = found._settle_sign(prior, evidence, trial, seed, links.sign_is_open)
            tested = Tested.of(prior, evidence, populations, seed, may_narrow=may_narrow)
            if links:
                tested.give_benefit_of_doubt(links, populations)
            elif tested.is_validated and not isinstance(prior, LabelPrior):
                # Labels pass their test whenever they follow each side's clusters, so that vouches for nothing.
                found._withdraw_benefit_of_doubt()
            found.tests.append(tested)
        found._weigh(populations)
        return found

    def _reconciled(self, labels: LabelPrior, populations: Sides[Population]) -> LabelPrior | None:
        """Settle a conflict between labels and links: the links win if they passed their test, and else the labels."""
        strong = next((tested for tested in self.tests if tested.is_strong), None)
        if strong is None:
            return labels
        likeness = strong.prior.likeness(Sides(*(side.weights for side in populations)))
        contradicted = labels.contradicted_by(likeness)
        if len(contradicted) and not strong.is_validated:
            self._withdraw_benefit_of_doubt()
            return labels
        self.contradicted_labels = len(contradicted)
        return labels.without(contradicted)

    def _withdraw_benefit_of_doubt(self) -> None:
        for tested in self.tests:
            tested.is_used = tested.is_validated

    def _weigh(self, populations: Sides[Population]) -> None:
        """Take the weight from knowledge that was passed over, and keep the terms of that which passed its test."""
        as_given = Estimate(Sides(populations.source.weights, populations.target.weights))
        for tested in self.tests:
            prior = tested.prior
            if not tested.is_used and (self.strong or isinstance(prior, LinkPrior)):
                prior.trust = _TIE_BREAK
            if tested.evidence.z >= VALIDATED:
                term = prior.term(as_given)
                self.trial_terms[prior.kind] = Cost(term.source[:TRIAL_CELLS], term.target[:TRIAL_CELLS])

    def _settle_sign(
        self, links: LinkPrior, evidence: Evidence, trial: Sides[Population], seed: int, is_open: bool
    ) -> tuple[LinkPrior, Evidence]:
        """Test the opposite sign too, and take it if it is clearly better and the sign is open."""
        opposite = held_out_evidence(links.opposite(), trial, seed)
        evidence = evidence._replace(opposite_z=opposite.z)
        if not (is_open and prefers_opposite(evidence)):
            return links, evidence
        self.sign = -1
        return links.opposite(), opposite._replace(opposite_z=evidence.z)

    def for_narrow_fit(self) -> Self:
        """Return the evidence for a narrow fit. Trial fits are wide, and can't speak for it."""
        tests = []
        for tested in self.tests:
            by_trials = tested.evidence
            evidence = (tested is self.placing and tested.level_evidence) or by_trials
            # One type, seen from its own centre, agrees about as well with either sign.
            is_opposite = by_trials.opposite_z >= max(by_trials.z, evidence.z) + _CLEARLY_BETTER
            opposite_z = by_trials.opposite_z if is_opposite else np.nan
            tests.append(replace(tested, evidence=evidence._replace(opposite_z=opposite_z)))
        return replace(self, tests=tests, trial_terms={})

    @property
    def placing(self) -> Tested | None:
        """The knowledge that places a side: the first in use, unless known cells overrule it."""
        able = [tested for tested in self.tests if tested.is_used and tested.placements]
        return reduce(lambda first, later: later if later.overrules(first) else first, able) if able else None

    @property
    def evidence(self) -> list[Evidence]:
        """A row for each kind."""
        return [tested.evidence for tested in self.tests]

    @property
    def used(self) -> list[Prior]:
        """The priors from which the proportions are estimated."""
        return [tested.prior for tested in self.tests if tested.is_used]

    @property
    def strong(self) -> list[Prior]:
        """Those of them that say something of every cell, so that geometry has nothing to add."""
        return [tested.prior for tested in self.tests if tested.is_strong]

    def anchored(self, side: Side, cells: int) -> Array:
        """Mark the cells of one side whose pair or label is in use, and has counterparts."""
        marks = np.zeros(cells, bool)
        for prior in self.used:
            if isinstance(prior, AnchorPrior):
                known, others = prior.anchors.seen_from(side)
                marks[known.rows[np.isin(known.classes, others.classes)]] = True
        return marks

    def in_use(self, kind: str) -> Prior | None:
        """Return the prior of one kind, if it is used."""
        return next((prior for prior in self.used if prior.kind == kind), None)


@dataclass(frozen=True)
class TestedKnowledge:
    """The priors with their evidence, and the proportions that follow from those that are used."""

    priors: Priors
    populations: Sides[Population] | None
    estimate: Estimate
    #: The estimate carried over to all cells, under `balance="auto"`.
    composition: Composition | None = None


def prefers_opposite(evidence: Evidence) -> bool:
    """Say whether links agree clearly better with the other sign."""
    return evidence.opposite_z >= max(VALIDATED, evidence.z + _CLEARLY_BETTER)


def _trial_population(whole: Population) -> Population:
    some = slice(TRIAL_CELLS)
    return Population.of(whole.components[some], whole.given[some], favour_rare=True, cells_per_row=whole.cells_per_row)


def _build(
    knowledge: Knowledge,
    sketches: Sides[Sketch],
    populations: Sides[Population],
    graphs: Callable[[], Sides[Array]],
) -> list[Prior]:
    """Return a prior for each kind of knowledge that can be used, those on every cell first."""
    rows = Sides(sketches.source.rows, sketches.target.rows)
    priors: list[Prior | None] = []
    if links := knowledge.links:
        priors.append(LinkPrior.of(links.read(rows), links.weights, populations, links.peaks, links.noise))
    if shared := knowledge.shared:
        reference = shared.take(rows)
        columns = LinkPrior.of(reference, np.ones(reference.source.shape[1]), populations)
        priors.append(SharedPrior(shared, reference, columns))
    if pairs := knowledge.pairs:
        numbers = np.arange(len(pairs.source))
        priors.append(PairPrior(Sides(*map(Anchors.of, pairs, (numbers, numbers), sketches, graphs(), populations))))
    if labels := knowledge.labels:
        known = [np.flatnonzero(side >= 0) for side in labels]
        classes = [side[side >= 0] for side in labels]
        priors.append(LabelPrior(Sides(*map(Anchors.of, known, classes, sketches, graphs(), populations))))
    return [prior for prior in priors if prior is not None]


def held_out_evidence(prior: Prior, trial: Sides[Population], seed: int) -> Evidence:
    """Test one kind of knowledge on its own. `trial` holds the first `TRIAL_CELLS` reference cells."""
    folds = prior.folds(fold_count(prior), TRIAL_CELLS, np.random.default_rng(seed))
    evidence = summed(prior, (fold.judge(estimate_proportions([fold.seen], trial)) for fold in folds))
    # A handful of cells can't show more than one programme, even if they have more.
    return evidence if len(trial.source.weights) > MANY else evidence._replace(further_z=np.nan)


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


def judge(
    priors: Priors, ratios: Callable[[Array, Array], Array], mass: Sides[Array], *, links_are_listed: bool
) -> Verdict:
    """Sum the tests up. `ratios` gives a block of the final plan, over the same block of the independent one."""
    tested = [evidence for evidence in priors.evidence if word_for(evidence) != UNCHECKED]
    if not priors.tests:
        return Verdict(UNCHECKED, cause="nothing")
    if not tested:
        return Verdict(UNCHECKED, cause="too little", evidence=priors.evidence[0])

    is_unmatched = np.median(mass.source) < UNMATCHED
    # A sample that is mostly a new type fails the test of a narrow fit, through no fault of knowledge that passed.
    excused = [test.prior.kind for test in priors.tests if test.is_validated and is_unmatched]

    def failure(evidence: Evidence) -> Verdict:
        return Verdict(DOUBTFUL, cause="unmatched" if evidence.kind in excused else "failed", evidence=evidence)

    for evidence in tested:
        if evidence.opposite_z > max(evidence.z, VALIDATED):
            return Verdict(DOUBTFUL, cause="opposite", evidence=evidence)
        # Links that we found ourselves, and that fail, have no part in a fit on other knowledge.
        is_users = evidence.kind != "links" or links_are_listed
        if evidence.z < VALIDATED and is_users:
            return failure(evidence)

    best = max(tested, key=lambda evidence: (word_for(evidence) == SUPPORTED, evidence.z))
    if best.z < VALIDATED:
        return failure(best)
    if best.z >= SUPPORTING and is_one_programme(best):
        return Verdict(DOUBTFUL, cause="programme", evidence=best)
    if is_unmatched:
        return Verdict(DOUBTFUL, cause="unmatched", evidence=best)
    if word_for(best) != SUPPORTED:
        return Verdict(DOUBTFUL, cause="weak", evidence=best)
    # The trial fits lean on the knowledge alone. Under some settings the final one does not.
    term = priors.trial_terms.get(best.kind)
    if term and followed_share(term, priors.trial_rows, ratios) < _FOLLOWED:
        return Verdict(DOUBTFUL, cause="ignored", evidence=best)
    # Only a wide fit has such a term. A narrow one leaves most of one side unmatched, and peaks always agree faintly.
    lacking = np.sqrt(np.prod([1 - np.minimum(side, 1).mean() for side in mass]))
    if term and all(prior.shows_markers for prior in priors.used) and lacking > _EXCUSED * best.agreement:
        return Verdict(DOUBTFUL, cause="unrelated", evidence=best)
    return Verdict(SUPPORTED, cause="passed", evidence=best)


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
