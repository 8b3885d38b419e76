"""The verdict on a placement, and what else the user must hear about it."""

import logging
from typing import NamedTuple

import numpy as np

from .._align.knowledge._evidence import Evidence
from .._align.knowledge._verdict import DOUBTFUL, SUPPORTED, UNCHECKED, shown_z, word_for
from .._logging import log, warn
from .._sections._held_out import LEAST_SHARE, freer_mapping, z_score
from .._sections._layout import Layout
from .._sections._pose import Pose
from .._types import Sides

_FREER_MAPPINGS = {"rigid": ("affine", "smooth"), "affine": ("smooth",)}
_DEFORMATIONS = {"affine": "stretched, or its axes are in different units,", "smooth": "bent"}
_DOUBTFUL_ADVICE = (
    "Check that the sections come from the same tissue and that each spot has its own coordinates, "
    "and look at ra.pl.spatial."
)


class Judgement(NamedTuple):
    """A verdict, in the parts that are stored."""

    verdict: str
    reason: str
    advice: str
    evidence: list[Evidence]


def judge_placement(layout: Layout, pose: Pose, count: int, noun: str, rng: np.random.Generator) -> Judgement:
    """Test a pose on the `count` held-out features, which the user knows as `noun`."""
    probes = layout.hidden
    if probes is None:
        reason = f"There are too few {noun} to hold any out."
        untested = Evidence("genes", count, np.nan, np.nan)
        return Judgement(UNCHECKED, reason, "Look at the placement with ra.pl.spatial.", [untested])
    # The pose counts as found without the held-out features only if the trial found it too. Else both must pass.
    poses = [pose] if layout.trial is None else [pose, layout.trial]
    placements = [probes.flattened(option(probes.points.source)) for option in poses]
    correlation = min(probes.agreement(placed).correlation for placed in placements)
    evidence = Evidence("genes", count, correlation, min(z_score(probes, placed, rng) for placed in placements))
    subject = f"Held-out {noun} ({count:,})"
    figures = f"(r = {correlation:.2f}, z = {shown_z(evidence.z)})"
    advice = _DOUBTFUL_ADVICE
    if layout.extent_was_assumed:
        advice += ' If they overlap only in part, pass balance="auto".'
    if word_for(evidence) != SUPPORTED:
        reason = f"{subject} do not agree clearly better under this placement than under random ones {figures}."
        return Judgement(DOUBTFUL, reason, advice, [evidence])
    if correlation < LEAST_SHARE * probes.ceiling:
        reason = f"{subject} agree only a little {figures}: copies of one section would reach {probes.ceiling:.2f}."
        return Judgement(DOUBTFUL, reason, advice, [evidence])
    reason = f"{subject} agree under this placement, far better than under random ones {figures}."
    advice = "Another placement fits about as well, so look at ra.pl.spatial." if layout.ambiguous else ""
    return Judgement(SUPPORTED, reason, advice, [evidence])


def report_placement(layout: Layout, pose: Pose, mapping: str, places: Sides[str], rng: np.random.Generator) -> None:
    """Tell of a partial overlap that was found, of rival placements, and of a mapping that is too stiff."""
    if layout.covered:
        log(
            f"{places.source} and {places.target} overlap only in part: {layout.covered.source:.0%} of the first lies "
            f"on {layout.covered.target:.0%} of the second. They are aligned on the tissue that they share.",
            level=logging.WARNING,
        )
    if layout.ambiguous:
        log(
            f"{places.source} fits about as well elsewhere on {places.target}, "
            "perhaps mirrored. Check it with ra.pl.spatial.",
            level=logging.WARNING,
        )
    if layout.hidden is None or mapping not in _FREER_MAPPINGS:
        return
    freer = freer_mapping(layout.seen, layout.hidden, pose, layout.stretched, rng)
    if freer in _FREER_MAPPINGS[mapping]:
        warn(
            f'{places.source} is {_DEFORMATIONS[freer]} relative to {places.target}, which mapping="{mapping}" '
            f'can\'t follow. Pass mapping="{freer}".'
        )
