"""Telling the user what became of their knowledge."""

import logging
import math

from .._align._settings import Settings
from .._align._setup import Setup
from .._align.knowledge._knowledge import Links
from .._align.knowledge._verdict import shown_z
from .._align.knowledge._weighing import Priors
from .._checks import counted
from .._logging import log

_NAMES = {"links": "the links", "shared_rep": "the shared space", "pairs": "the pairs", "label_key": "the labels"}


def report_knowledge(setup: Setup, settings: Settings, links: Links | None) -> None:
    """Say how the links were used, and whether the proportions were estimated."""
    if links and settings.prior_weight:
        _report_links(setup.priors, links)
    if setup.composition:
        sources = " and ".join(_NAMES[prior.kind] for prior in setup.priors.borne_out)
        log(f"Estimated the proportions of cell types from {sources}. Cells with no counterpart have a low `rot_mass`.")
    elif settings.balance == "auto" and setup.priors.priors:
        log("The knowledge is too little or too weak to estimate the proportions of cell types. They count as equal.")


def _report_links(priors: Priors, links: Links) -> None:
    evidence = next((found for found in priors.evidence if found.kind == "links"), None)
    if evidence is None:
        log(
            "The linked features do not vary on both sides, so the links are not used. Check `links` and `layer`.",
            level=logging.WARNING,
        )
        return
    is_borne_out = any(prior.kind == "links" for prior in priors.borne_out)
    if not is_borne_out:
        outcome = "too few to test" if math.isnan(evidence.z) else f"z = {shown_z(evidence.z)} against mismatched ones"
        log(
            f"The data do not bear out the {counted(evidence.items, 'link')} ({outcome}), so they only break ties.",
            level=logging.WARNING if links.listed else logging.INFO,
        )
    # A sorted sample, seen from its own centre, often agrees better with the wrong sign.
    if priors.opposite_is_better and (links.sign_is_open or evidence.opposite_z > evidence.z):
        log(_opposite_sign(links), level=logging.WARNING)
    elif links.sign_is_open and is_borne_out:
        log("The links were tried with both signs, and the positive one was taken: linked features rise together.")


def _opposite_sign(links: Links) -> str:
    """Say what was done about links that agree better with the other sign."""
    if links.sign_is_open:
        return (
            "The linked features agree better as opposites, as methylation and expression do, so the negative sign "
            "was taken. To set the sign yourself, pass the table of ra.pp.find_links as `links`."
        )
    if links.listed:
        return (
            "Your links agree better with the opposite sign, but your sign was kept, so the alignment may be wrong. "
            "If these features are opposites, reverse the sign of the weights in `links`."
        )
    return (
        "The antibodies agree better with their genes as opposites, but the positive sign was kept, so the alignment "
        "may be wrong. Check the values and ra.pp.find_links, or pass links=None."
    )
