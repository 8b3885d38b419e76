"""Held-out tests: their folds, their outcome, and the verdict that follows."""

import math
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from .._utils._caller import option, way
from .._utils._types import Array, Side

SUPPORTED = "supported"
DOUBTFUL = "doubtful"
UNCHECKED = "unchecked"
WORST_FIRST = (DOUBTFUL, UNCHECKED, SUPPORTED)
#: From this z on, knowledge is validated: chance gets there about once in forty tries.
VALIDATED = 2.0
#: A false all-clear costs more than a wrong estimate of proportions, so the verdict asks more than `VALIDATED`.
#: A shuffled dozen of links, some of which still fit by chance, can reach 2.5.
SUPPORTING = 3.5
#: Fewer items than this can't be told from chance, and more than `MANY` can show more than one programme.
FEWEST_ITEMS = 5
MANY = 30
#: Two or three cell types also differ in few directions, but those then hold more than this share of the variance.
_PROGRAMME_SHARE = 0.6
#: Under this `rot_mass`, a cell counts as unmatched.
UNMATCHED = 0.5
Seen = TypeVar("Seen")
_NOT_YET = "Don't rely on this alignment yet. "
_OTHER_TARGET = "Check that both samples come from the same tissue, or use a target that holds the source's cell types."
#: For each cause, the reason and the advice.
_SENTENCES = {
    "passed": (
        "{Name} that were held out of trial fits agree far better than mismatched ones ({z}).",
        "Similar cell types can still be confused, so look at each type's evidence ({composition}).",
    ),
    "failed": (
        "{Name} that were held out of trial fits agree no better than mismatched ones ({z}).",
        _NOT_YET + "Check that {check}, and that the samples have cell types in common, or add {more}.",
    ),
    "weak": (
        "{Name} that were held out of trial fits agree only a little better than mismatched ones "
        "({z}, where {bar:g} is needed).",
        _NOT_YET + "Check that {check}, and add {more}.",
    ),
    "opposite": (
        "The links agree better with the opposite sign (z = {opposite}) than with the one used ({z}).",
        _NOT_YET + "Check the values, and whether either sample was sorted, which can look the same. {reverse}",
    ),
    "programme": (
        "The {name} agree ({z}), but only in one programme, such as the cell cycle or stress, and not in what sets "
        "the cell types apart. So the fit can vouch for the type of none of the {cells:,} source cells.",
        _NOT_YET + _OTHER_TARGET,
    ),
    "unmatched": (
        "Most of the source has no counterpart in the target. The {name} agree ({z}) through the few cells that do, "
        "so the fit can vouch for at most {matched:,} of the {cells:,} source cells.",
        "Trust only the cells with a `rot_mass` of {unmatched:g} or more ({composition}). "
        "For the rest, use a target that holds their cell types.",
    ),
    "unrelated": (
        "The {name} agree beyond chance ({z}) but only faintly, and cells of both sides lack counterparts, as "
        "between two tissues. So the fit can vouch for the type of none of the {cells:,} source cells.",
        _NOT_YET + _OTHER_TARGET,
    ),
    "ignored": ("The data support the {name} ({z}), but this fit hardly follows them.", "{refit}"),
    "too little": (
        "Nothing checked this alignment, as the {name} ({items:,}) are too few or too alike to hold any out.",
        "To have it checked, add {more}. A test takes at least five of one kind.",
    ),
    "nothing": (
        "Nothing checked this alignment: it rests on geometry alone, and may be wrong however well it looks.",
        "To have it checked, {enable}.",
    ),
}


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
    return evidence.items > MANY and evidence.further_z < VALIDATED and evidence.leading_share < _PROGRAMME_SHARE


class Fold(NamedTuple, Generic[Seen]):
    """What a fit may see, and the judge of that fit by the rest."""

    seen: Seen
    judge: Callable[[Any], Any]


def hold_out(
    size: int, count: int, rng: np.random.Generator, keep: Callable[[Array], Seen], judge: Callable[[Array, Any], Any]
) -> list[Fold[Seen]]:
    """Hold out each of `count` parts of `size` items. `keep` and `judge` each take a mask of their items."""
    return [Fold(keep(~hidden), partial(judge, hidden)) for hidden in split(size, count, rng)]


def split(size: int, count: int, rng: np.random.Generator) -> list[Array]:
    """Return masks that cut `size` items at random into `count` parts."""
    parts = rng.permutation(size) % count
    return [parts == part for part in range(min(count, size))]


def against_all_partners(carried: Array, partners: Array, held_out: Array) -> tuple[Array, float, float]:
    """Return each held-out feature's product with its own partner, and their sum's excess and variance by chance."""
    products = (carried * partners[held_out]).sum(axis=1)
    # The mean and variance over all partners come from their moments, with no table of links by links.
    mean = carried @ partners.mean(axis=0)
    scatter = np.atleast_2d(np.cov(partners.T, bias=True))
    return products, float((products - mean).sum()), float(((carried @ scatter) * carried).sum())


class Wording(NamedTuple):
    """How messages speak of one kind of knowledge."""

    name: str
    #: What to check if it fails its test. `{option}` stands for its argument.
    check: str
    #: What it is, if most users could supply it.
    offer: str = ""


#: By the argument of `rot_align` that gives it.
KINDS = {
    "links": Wording("links", "the links name the right features ({markers})", "linked features"),
    "shared_rep": Wording("shared columns", "{option} was computed on both sides together"),
    "pairs": Wording("pairs", "each row of {option} names one cell", "cells measured on both sides"),
    "label_key": Wording("labels", "equal labels mean the same type on both sides", "labels"),
}


class Circumstances(NamedTuple):
    """What the words must allow for, so that they advise nothing that the user has done already."""

    #: The options that can take the knowledge's weight away, and that the user has changed.
    changed: list[str]
    prior_weight: float
    #: The kinds of knowledge that it was given.
    kinds: list[str]
    #: The source cells that have a counterpart, and all of them.
    matched: int
    cells: int
    #: The side that looks sorted: it lies on a part of the other, and has its counterparts there.
    part: Side | None
    #: Whether the user listed the links, and so can change their sign.
    links_are_listed: bool
    #: The kinds of knowledge that the tool takes.
    offered: Collection[str] = tuple(KINDS)


def worded(verdict: Verdict, fit: Circumstances) -> Verdict:
    """Add the reason for a verdict, and what to do about it."""
    changed = [option(name) for name in fit.changed]
    reverse = f"If these features are opposites, reverse the sign of the weights in {option('links')}."
    anything = further_knowledge([], fit.offered)
    facts: dict[str, Any] = {
        "bar": SUPPORTING,
        "unmatched": UNMATCHED,
        "matched": fit.matched,
        "cells": fit.cells,
        "composition": way(python="ra.get.composition", command="Cell types, in the report"),
        "more": further_knowledge(fit.kinds, fit.offered),
        "enable": f"give {anything}" if fit.prior_weight else f"leave {option('prior_weight')} above 0",
        "reverse": reverse if fit.links_are_listed else "",
        "refit": f"Fit again without {_either(changed)}." if changed else _NOT_YET + _OTHER_TARGET,
    }
    if evidence := verdict.evidence:
        name, check, _ = KINDS[evidence.kind]
        markers = way(python="ra.pl.markers", command="Markers, in the report")
        facts |= {
            "name": name,
            "Name": name.capitalize(),
            "items": evidence.items,
            "z": f"z = {shown_z(evidence.z)}",
            "opposite": shown_z(evidence.opposite_z),
            "check": check.format(option=option(evidence.kind), markers=markers),
        }
    reason, advice = (text.format(**facts).strip() for text in _SENTENCES[verdict.cause])
    if fit.part is not None:
        part = fit.part.word
        whole = fit.part.other.word
        reason += f" The {part} looks sorted or enriched, and was matched to a part of the {whole}."
        if verdict.cause in ("failed", "weak"):
            advice += f" If you know the types that it was sorted for, keep only those in the {whole}."
    return verdict._replace(reason=reason, advice=advice)


def further_knowledge(given: list[str], offered: Collection[str] = tuple(KINDS)) -> str:
    """List what else a user could tell the fit."""
    offers = {kind: f"{KINDS[kind].offer} ({option(kind)})" for kind in offered if KINDS[kind].offer}
    return _either([f"more {offer}" if kind in given else offer for kind, offer in offers.items()])


def _either(names: list[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} or {last}" if others else last
