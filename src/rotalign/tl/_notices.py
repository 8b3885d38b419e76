"""What the user must hear about a fit: its verdict, what became of their knowledge, its convergence and rivals."""

import logging
import math

import numpy as np

from .._model._evidence import (
    DOUBTFUL,
    KINDS,
    SUPPORTED,
    UNMATCHED,
    Circumstances,
    Verdict,
    further_knowledge,
    shown_z,
    worded,
)
from .._model.pair._alignment import Alignment, Setup
from .._model.pair._geometry import Rivals
from .._model.pair._knowledge import Links
from .._model.pair._settings import Settings
from .._model.pair._weighing import Priors, judge, prefers_opposite
from .._results._write import Entries, with_links, with_verdict
from .._utils._caller import option, setting, shown_by
from .._utils._checks import counted
from .._utils._logging import alert, log, warn
from .._utils._types import Side
from ._job import Job

#: The options that can take the knowledge's weight away.
_WEIGHING_OPTIONS = ("prior_weight", "epsilon", "guide", "init", "candidate")
#: A close rival that would move this share of the cells is another alignment, which the user must hear of.
_MANY_CELLS = 0.1


def with_judgement(entries: Entries, alignment: Alignment, job: Job) -> Entries:
    """Log the verdict, and add it to the entries with the evidence and the links."""
    priors = alignment.setup.priors
    links = job.knowledge.links
    mass = alignment.mass.source
    fit = Circumstances(
        changed=[name for name in _WEIGHING_OPTIONS if not job.options.is_default(name)],
        prior_weight=job.settings.prior_weight,
        kinds=[evidence.kind for evidence in priors.evidence],
        matched=int((mass >= UNMATCHED).sum()),
        cells=len(mass),
        part=_sorted_side(alignment),
        links_are_listed=bool(links and links.listed),
        offered=_offered(links),
    )
    verdict = judge(priors, alignment.finished.matching.ratios, alignment.mass, links_are_listed=fit.links_are_listed)
    verdict = worded(verdict, fit)
    log_verdict(verdict)
    entries = with_verdict(entries, verdict, priors.evidence)
    if links is None or job.link_table is None:
        return entries
    table = job.link_table.table
    return with_links(entries, table.assign(weight=priors.sign * table["weight"]))


def _sorted_side(alignment: Alignment) -> Side | None:
    """Return the side that looks sorted. Another tissue also gathers on one type, but has no counterpart there."""
    composition = alignment.setup.composition
    if composition is None or composition.part is None:
        return None
    return composition.part if np.median(alignment.mass[composition.part]) >= UNMATCHED else None


def _offered(links: Links | None) -> list[str]:
    """Return the kinds of knowledge that could be added. A reference has no cells to pair or to label."""
    return ["links"] if links and links.pooling else list(KINDS)


def log_verdict(verdict: Verdict, job: str = "alignment") -> None:
    """Write the one line. Unless all is well, the user hears of it by default."""
    word, reason, advice, *_ = verdict
    if word == DOUBTFUL:
        log(f"Verdict: {word}. {reason}")
        warn(f"The {job} is doubtful. {reason} {advice}")
    else:
        log(f"Verdict: {word}. {reason} {advice}", level=logging.INFO if word == SUPPORTED else logging.WARNING)


def report(alignment: Alignment, settings: Settings, links: Links | None = None) -> None:
    """Say what the user must know about a fit, before anything is written."""
    _report_knowledge(alignment.setup, settings, links)
    solution = alignment.finished.solution
    if not solution.coupling.converged:
        warn(
            f"Sinkhorn did not converge: the plan's marginals are off by {solution.coupling.marginal_error:.2g}. "
            f"Raise {option('epsilon')} (now {settings.epsilon})."
        )
    elif not solution.converged:
        warn(
            f"Prox-ROT did not converge in {counted(settings.max_iter, 'step')}: "
            f"M still changed by {solution.change[-1]:.2g}. "
            f"Raise {option('max_iter')}, or {option('tol')} (now {settings.tol})."
        )
    elif not settings.structure.holds_for(solution.transform.reduced_matrix):
        warn(
            f"M missed the sparsity or rank asked for, as parts of it tie or vanish. Pass {option('strength')} instead."
        )
    if alignment.setup.rivals:
        kinds = [evidence.kind for evidence in alignment.setup.priors.evidence]
        _report_rivals(alignment.setup.rivals, further_knowledge(kinds, _offered(links)))


def _report_rivals(rivals: Rivals, remedy: str) -> None:
    moved = rivals.moves.source[:, rivals.close].mean(axis=0).max()
    if moved < _MANY_CELLS:
        return
    if rivals.compositions:
        other = 1 - rivals.chosen
        alert(
            "The data allow both a wide and a narrow composition: one side may be sorted or enriched for a few of the "
            f"other's types. The {rivals.compositions[rivals.chosen]} one was taken, and the {moved:.0%} of the cells "
            f"that the {rivals.compositions[other]} one would move get lower probabilities. If you know that one to be "
            f"right, pass {setting('candidate', other)}. "
            "If a sample was sorted, you can also keep only its types in the other."
        )
    else:
        alert(
            f"The data allow several alignments: a rival fits about as well and would move {moved:.0%} of the cells. "
            f"See {shown_by('ra.pl.candidates')}; to settle it, add {remedy}."
        )


def _report_knowledge(setup: Setup, settings: Settings, links: Links | None) -> None:
    """Say how the links were used, and whether the proportions were estimated."""
    if links and settings.prior_weight:
        _report_links(setup.priors, links)
    if count := setup.priors.contradicted_labels:
        alert(
            f"{counted(count, 'label')} in {option('label_key')} had no part in the fit, as the shared features "
            "contradict them. Equal labels must mean one type, as the numbers of separate clusterings don't."
        )
    if setup.composition:
        sources = " and ".join(f"the {KINDS[prior.kind].name}" for prior in setup.priors.used)
        log(f"Estimated the proportions of cell types from {sources}. Cells with no counterpart have a low `rot_mass`.")
    elif settings.balance == "auto" and setup.priors.tests:
        log("The knowledge is too little or too weak to estimate the proportions of cell types. They count as equal.")


def _report_links(priors: Priors, links: Links) -> None:
    evidence = next((found for found in priors.evidence if found.kind == "links"), None)
    if evidence is None:
        alert(
            "The linked features do not vary on both sides, so the links are not used. "
            f"Check {option('links')} and {option('layer')}."
        )
        return
    are_used = priors.in_use("links")
    if not are_used:
        outcome = "too few to test" if math.isnan(evidence.z) else f"z = {shown_z(evidence.z)} against mismatched ones"
        log(
            f"The data do not support the {counted(evidence.items, 'link')} ({outcome}), so they only break ties.",
            level=logging.WARNING if links.listed else logging.INFO,
        )
    if priors.sign < 0 or prefers_opposite(evidence):
        alert(_opposite_sign(links))
    elif links.sign_is_open and are_used:
        log("The links were tried with both signs, and the positive one was taken: linked features rise together.")


def _opposite_sign(links: Links) -> str:
    """Say what was done about links that agree better with the other sign."""
    if links.sign_is_open:
        return (
            "The linked features agree better as opposites, as methylation and expression do, so the negative sign "
            f"was taken. To set the sign yourself, pass the table of ra.pp.find_links as {option('links')}."
        )
    if links.listed:
        return (
            "Your links agree better with the opposite sign, but your sign was kept, so the alignment may be wrong. "
            f"If these features are opposites, reverse the sign of the weights in {option('links')}."
        )
    return (
        "The antibodies agree better with their genes as opposites, but the positive sign was kept, so the alignment "
        f"may be wrong. Check the values and ra.pp.find_links, or pass {setting('links', None)}."
    )
