"""The report on a study: each sample's verdict, the cells before and after, and what was changed."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import counted
from .._evidence._verdict import SUPPORTED
from .._read._modality import Modality
from .._read.samples._by_sample import by_group
from .._store._study import Study
from .._types import Array
from ..pl._canvas import Canvas, plane, plot, scatter, short, title
from ._page import banner, figure, page, panel, paragraph, section, settings, warning_notes
from ._samples import changes, verdicts
from ._study_groups import Groups, by_sample, by_type, composition
from ._uncorrected import uncorrected

#: The stored advice on a supported study points to this page, or to Python.
_ADVICE = "A difference between whole samples is removed, be it batch or biology: see what was changed, below."
#: About so many cells are drawn, in equal shares, so that a small sample shows too.
_MOST_CELLS = 10_000
_FEWEST_OF_A_SAMPLE = 50
#: Components need a few cells.
_FEWEST_CELLS = 5
_PANELS_IN_A_ROW = 3
_PANEL_INCHES = 3.3
#: A legend takes this width for each column of twenty names, and has three columns at the most.
_LEGEND_INCHES = 1.6


class _View(NamedTuple):
    """Some of the study's cells in a plane."""

    title: str
    cells: Array
    points: Array


def page_on_study(study: Study, warnings: Sequence[str] = ()) -> str:
    """Return the page."""
    samples = by_sample(study)
    types = cache(partial(by_type, study))
    sections: dict[str, Callable[[], str]] = {
        "Samples": partial(verdicts, study),
        "Before and after": lambda: _before_and_after(study, [samples, *types()]),
        "Composition": lambda: "".join(composition(samples, groups) for groups in types()),
        "What was changed": partial(changes, study),
        "How the data were read": partial(_readings, study),
        "Settings": partial(_settings, study),
    }
    verdict = study.verdict
    advice = _ADVICE if verdict.word == SUPPORTED else verdict.advice
    content = [banner(verdict.word, verdict.reason, advice) + warning_notes(warnings, [verdict.reason])]
    content += [section(name, build) for name, build in sections.items()]
    names = [side.name for side in study.modalities]
    measured = f", measured in {', '.join(names)}" if len(names) > 1 else ""
    heading = f"{counted(len(samples.values.categories), 'sample')} in one space"
    return page(heading, f"{counted(len(study.names), 'cell')}{measured}.", content)


def _before_and_after(study: Study, colourings: list[Groups]) -> str:
    cells = _drawn_cells(study.samples.codes)
    views: list[_View] = []
    notes = []
    for side, own in zip(study.modalities, study.cells, strict=True):
        rows = np.random.default_rng(0).permutation(np.flatnonzero(np.isin(own, cells)))
        if len(rows) >= _FEWEST_CELLS:
            notes.append(panel(f"{side.name} before", partial(_add_before, views, study, side, rows, own[rows])))
    views.append(_View("after", cells, plane(study.space.points[cells])))
    some = f" {len(cells):,} random cells are drawn, from all samples alike." if len(cells) < len(study.names) else ""
    explanation = paragraph(
        "Each panel shows two leading components: before, of the values with no correction, and after, of the joint "
        "space. Afterwards samples should mix, and cell types stay apart. Samples can mix under a wrong integration "
        f"too, so this picture is no evidence.{some}"
    )
    figures = [figure(_draw(views, groups), f"By {groups.name}") for groups in colourings]
    return explanation + "".join(notes + figures)


def _drawn_cells(samples: Array) -> Array:
    """Return cells in a random drawing order, so that no sample hides another."""
    order = np.random.default_rng(0).permutation(len(samples))
    if len(order) <= _MOST_CELLS:
        return order
    members = [own for own in by_group(samples[order]) if len(own)]
    most = max(_MOST_CELLS // len(members), _FEWEST_OF_A_SAMPLE)
    return np.random.default_rng(0).permutation(order[np.concatenate([own[:most] for own in members])])


def _add_before(views: list[_View], study: Study, side: Modality, rows: Array, cells: Array) -> str:
    """Add the view of some rows of a modality, or return why there is none."""
    values = uncorrected(side, rows, study.params)
    if values is None:
        return paragraph(f"The values that {side.place} was integrated from are gone, so it is not drawn before.")
    heading = f"{short(side.name)} before" if len(study.modalities) > 1 else "before"
    views.append(_View(heading, cells, plane(values)))
    return ""


@plot
def _draw(views: list[_View], groups: Groups) -> Any:
    columns = 2 if len(views) == _PANELS_IN_A_ROW + 1 else min(len(views), _PANELS_IN_A_ROW)
    count = len(groups.values.categories)
    width = _PANEL_INCHES + _LEGEND_INCHES * min(-(-count // 20), 3) / columns
    height = max(_PANEL_INCHES, 0.21 * min(count, 20))
    canvas = Canvas(None, len(views), size=(width, height), columns=columns)
    for axes, view in zip(canvas.panels, views, strict=True):
        # The last view has all the cells, so its legend serves the others.
        scatter(axes, view.points, pd.Series(groups.values[view.cells]), groups.colours, key=view is views[-1])
        axes.set(xticks=[], yticks=[])
        title(axes, view.title)
    return canvas.finish(show=False, return_fig=True)


def _readings(study: Study) -> str:
    return "".join(
        paragraph(f"Values of {side.name}: {study.of_modality(side, 'reading')}") for side in study.modalities
    )


def _settings(study: Study) -> str:
    params = study.params
    if "batch_key" in params:
        params["batch_key"] = ", ".join(params["batch_key"])
    return settings(params)
