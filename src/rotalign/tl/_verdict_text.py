"""The verdict in plain words."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from .._align.knowledge._verdict import SUPPORTING, Verdict, shown_z
from .._types import Side

KNOWLEDGE_NAMES = {"links": "links", "shared_rep": "shared columns", "pairs": "pairs", "label_key": "labels"}

_WAYS_TO_KNOW = {
    "links": "linked features (`links`)",
    "pairs": "cells measured on both sides (`pairs`)",
    "label_key": "labels (`label_key`)",
}
_CHECKS = {
    "links": "Check that the links name the right features (ra.pl.markers)",
    "shared_rep": "Check that `shared_rep` was computed on both sides together",
    "pairs": "Check that each row of `pairs` names one cell",
    "label_key": "Check that equal labels mean the same type on both sides",
}
#: The options that can take the knowledge's say away, with their defaults.
_SAY_OF_KNOWLEDGE = {"prior_weight": 1, "epsilon": 0.05, "guide": 0.5, "init": "search", "candidate": 0}
_NOT_YET = "Don't rely on this alignment yet. "
_OTHER_TARGET = "Check that both samples come from the same tissue, or use a target that holds the source's cell types."
#: For each cause, the reason and the advice.
_SENTENCES = {
    "passed": (
        "{Name} that were held out of trial fits agree far better than mismatched ones ({z}).",
        "Similar cell types can still be confused, so look at each type's evidence (ra.get.composition).",
    ),
    "failed": (
        "{Name} that were held out of trial fits agree no better than mismatched ones ({z}).",
        _NOT_YET + "{check}, and that the samples have cell types in common, or add {more}.",
    ),
    "weak": (
        "{Name} that were held out of trial fits agree only a little better than mismatched ones "
        "({z}, where {bar:g} is needed).",
        _NOT_YET + "{check}, and add {more}.",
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
        "Trust only the cells with a `rot_mass` of 0.5 or more (ra.get.composition). "
        "For the rest, use a target that holds their cell types.",
    ),
    "ignored": ("The data bear out the {name} ({z}), but this fit hardly follows them.", "{refit}"),
    "too little": (
        "Nothing checked this alignment, as the {name} ({items:,}) are too few or too alike to hold any out.",
        "To have it checked, add {more}. A test takes at least five of one kind.",
    ),
    "nothing": (
        "Nothing checked this alignment: it rests on geometry alone, and may be wrong however well it looks.",
        "To have it checked, {enable}.",
    ),
}


class Circumstances(NamedTuple):
    """What the words must allow for, so that they advise nothing that the user has done already."""

    #: The arguments of the fit.
    params: Mapping[str, Any]
    #: The kinds of knowledge that it was given.
    kinds: list[str]
    #: The source cells that have a counterpart, and all of them.
    matched: int
    cells: int
    #: The side that the fit took for a part of the other.
    part: Side | None
    #: Whether the user listed the links, and so can change their sign.
    links_are_listed: bool


def sentences(verdict: Verdict, fit: Circumstances) -> tuple[str, str]:
    """Return the reason for a verdict, and what to do about it."""
    changed = [f"`{name}`" for name, default in _SAY_OF_KNOWLEDGE.items() if fit.params[name] != default]
    facts: dict[str, Any] = {
        "bar": SUPPORTING,
        "matched": fit.matched,
        "cells": fit.cells,
        "more": further_knowledge(fit.kinds),
        "enable": f"give {further_knowledge([])}" if fit.params["prior_weight"] else "leave `prior_weight` above 0",
        "reverse": "If these features are opposites, reverse the sign of the weights in `links`."
        * fit.links_are_listed,
        "refit": f"Fit again without {_either(changed)}." if changed else _NOT_YET + _OTHER_TARGET,
    }
    if evidence := verdict.evidence:
        name = KNOWLEDGE_NAMES[evidence.kind]
        facts |= {
            "name": name,
            "Name": name.capitalize(),
            "items": evidence.items,
            "z": f"z = {shown_z(evidence.z)}",
            "opposite": shown_z(evidence.opposite_z),
            "check": _CHECKS[evidence.kind],
        }
    reason, advice = (text.format(**facts).strip() for text in _SENTENCES[verdict.cause])
    if fit.part is not None:
        part = fit.part.word
        whole = fit.part.other.word
        reason += f" The {part} looks sorted or enriched, and was matched to a part of the {whole}."
        if verdict.cause in ("failed", "weak"):
            advice += f" If you know the types that it was sorted for, keep only those in the {whole}."
    return reason, advice


def further_knowledge(given: list[str]) -> str:
    """List what else a user could tell the fit."""
    return _either([f"more {way}" if kind in given else way for kind, way in _WAYS_TO_KNOW.items()])


def _either(names: list[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} or {last}" if others else last
