"""The report on an alignment, for a biologist who did not run it: the verdict first, the machinery last."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from .. import pl
from .._align.geometry._rivals import CLOSE, CLOSE_COMPOSITIONS
from .._caller import option
from .._evidence._verdict import SUPPORTING, shown_z
from .._evidence._wording import KINDS
from .._store._result import Result
from .._types import Side
from ._cell_types import composition, counterparts
from ._drawn import DrawnCells, Grouping
from ._features import feature_map
from ._page import banner, figure, note, page, panel, paragraph, row, section, settings, table, warning_notes


def page_on_cells(result: Result, warnings: Sequence[str] = ()) -> str:
    """Return the page."""
    cells = DrawnCells(result)
    sections = {
        "Cell types": partial(composition, cells),
        "Evidence": partial(_evidence, result),
        "Markers": partial(_markers, cells),
        "Joint space": partial(_joint_space, cells),
        "Groups with no counterpart": partial(counterparts, cells),
        "How the data were read": partial(_readings, result),
        "Rival alignments": partial(_rivals, cells),
        "The map M": partial(feature_map, result),
        "Convergence": partial(_convergence, result),
        "Settings": partial(settings, result.params),
    }
    verdict = result.verdict
    content = [banner(verdict.word, verdict.reason, verdict.advice) + warning_notes(warnings, [verdict.reason])]
    content += [section(name, build) for name, build in sections.items()]
    source, target = result.sides
    sizes = " and ".join(f"{result.cells(side).sum():,}" for side in Side)
    return page(f"{source.name} aligned to {target.name}", f"{sizes} cells. {cells.caveat}".strip(), content)


def _evidence(result: Result) -> str:
    if not result.is_tested:
        return ""
    evidence = result.evidence
    if evidence.empty:
        return paragraph("There is none: the fit had no links, pairs, labels or shared space to hold out.")
    shown = pd.DataFrame(
        {
            "knowledge": [KINDS[kind].name for kind in evidence["kind"]],
            "number": evidence["n"].map("{:,}".format),
            "agreement": evidence["agreement"].map("{:.2f}".format, na_action="ignore"),
            "z": evidence["z"].map(shown_z, na_action="ignore"),
            "verdict": evidence["verdict"],
        }
    )
    explanation = paragraph(
        "Part of what was known was hidden from a trial fit. Agreement is how well that fit bore the hidden part out, "
        "and z is how far this stands above mismatched knowledge, in standard deviations. "
        f"Support takes a z of {SUPPORTING:g} or more. It does not promise that every cell is matched rightly."
    )
    return explanation + table(shown.fillna("–"), tones=list(evidence["verdict"]))


def _markers(cells: DrawnCells) -> str:
    def draw(grouping: Grouping) -> str:
        drawn = pl.markers(cells.result.mdata, grouping.label, key=cells.result.key, return_fig=True)
        return figure(drawn, f"Linked features on each side, by {grouping.label}")

    explanation = paragraph(
        "Each side's features as they were measured, group by group. In a right alignment, a feature and its partner "
        "are high in the same groups. A given link must also agree in a match that was made without it."
    )
    return explanation + "".join(
        paragraph(grouping.origin) + panel(f"Markers by {grouping.label}", partial(draw, grouping))
        for grouping in cells.groupings
    )


def _joint_space(cells: DrawnCells) -> str:
    result = cells.result

    def draw(colour: str, caption: str) -> str:
        return figure(pl.embedding(result.mdata, colour, key=result.key, return_fig=True), caption)

    def draw_groups() -> str:
        return "".join(draw(grouping.colour, f"By {grouping.label}") for grouping in cells.groupings)

    panels = [draw("modality", "By modality"), panel("Joint space by group", draw_groups)]
    if result.leaves_cells_out:
        for side in result.sides:
            # A few large masses would wash out the low ones, which matter here.
            side.adata.obs["mass, up to 1"] = side.adata.obs[result.slots["mass"]].clip(upper=1)
        panels.append(draw("mass, up to 1", "Dark cells found little of a counterpart"))
    explanation = paragraph(
        "Both sides in one space, on its two leading principal components. The sides can mix under a wrong alignment "
        "too, so this picture is no evidence."
    )
    return explanation + row(panels)


def _readings(result: Result) -> str:
    lines = [f"Values of {result.sides[side].name}, the {side.word}: {text}" for side, text in result.readings.items()]
    if links := result.params.get("links_summary"):
        lines.append(f"Names: {links}")
    return "".join(map(paragraph, lines))


def _rivals(cells: DrawnCells) -> str:
    candidates = cells.whole.candidates
    if len(candidates) < 2:  # the first is the fit itself
        return ""
    shown = pd.DataFrame(
        {
            "candidate": candidates.index,
            "objective": candidates["objective"].map("{:.4g}".format),
            "gap": candidates["gap"].map("{:.1%}".format),
            "cells moved": candidates["moved"].map("{:.0%}".format),
        }
    )
    drawn = pl.candidates(cells.result.mdata, key=cells.result.key, return_fig=True)
    close = CLOSE
    if "composition" in candidates:
        shown["composition"] = candidates["composition"]
        close = CLOSE_COMPOSITIONS
    explanation = paragraph(
        f"A rival with a gap under {close:.0%} fits about as well as the best. Finish it with {option('candidate')}."
    )
    return explanation + table(shown) + figure(drawn, "The cells that each rival would move")


def _convergence(result: Result) -> str:
    state = paragraph("The fit converged.") if result.converged else note("The fit did not converge.")
    return state + figure(pl.convergence(result.mdata, key=result.key, return_fig=True), "The objective at each step")
