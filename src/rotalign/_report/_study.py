"""The report on a study: each sample's verdict, the cells before and after, and what was changed."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from natsort import natsorted

from .._model._evidence import SUPPORTED, UNMATCHED, WORST_FIRST, shown_z
from .._model._labels import FEWEST_CELLS
from .._read._embeddings import plain_embeddings
from .._read._matrix import Matrix
from .._read._modality import Modality, label_sizes
from .._read._recipe import Recipe, varying_features
from .._results._study import Study
from .._utils._checks import counted
from .._utils._sampling import by_group
from .._utils._scaling import dense, entries
from .._utils._types import Array, Operator
from ..pl._canvas import GREY, Canvas, label_colours, legend, name_axis, plane, plot, scatter, short, title
from ._page import figure, folded, panel, paragraph, table
from ._shared import HELD_OUT, MOST_CELLS, Content, cell_types, chosen_labels, clusters_of, readings

#: The stored advice on a supported study points to this page, or to Python.
_ADVICE = "What shifts all of a sample's types alike is removed, unless it is a named condition: see below."
#: Cells are drawn in equal shares, and never fewer than this, so that a small sample shows too.
_FEWEST_OF_A_SAMPLE = 50
_PANELS_IN_A_ROW = 3
_PANEL_INCHES = 3.3
#: A legend takes this width for each column of twenty names, and has three columns at the most.
_LEGEND_INCHES = 1.6
#: A table with more rows is folded away.
_MOST_ROWS = 30
#: So many features are named in each direction.
_NAMED_FEATURES = 3
#: A smaller shift would read as zero.
_LEAST_SHIFT = 0.005
#: More could not be told apart by colour, so the rarest are shown as one.
_MOST_GROUPS = 20
#: A wider table is folded away.
_MOST_COLUMNS = 12
_SAMPLES_IN_A_FIGURE = 50
_BAR_INCHES = 0.2
_NO_LABEL = "(no label)"
#: The two that are drawn are the leading ones of these.
_COMPONENTS = 5


class _View(NamedTuple):
    """Some of the study's cells in a plane."""

    title: str
    cells: Array
    points: Array


def content_of_study(study: Study) -> Content:
    """Lay the page out."""
    samples = _by_sample(study)
    types = cache(partial(_by_type, study))
    sections: dict[str, Callable[[], str]] = {
        "Samples": partial(_verdicts, study),
        "Before and after": lambda: _before_and_after(study, [samples, *_by_condition(study), *types()]),
        "Composition": lambda: "".join(_composition(samples, groups) for groups in types()),
        "What was changed": lambda: (
            _changes(study) + "".join(_changes_by_type(study, groups) for groups in types()[:1])
        ),
        "Cell types": partial(cell_types, study, study.transferred),
        "How the data were read": partial(readings, study),
    }
    names = [side.name for side in study.modalities]
    measured = f", measured in {', '.join(names)}" if len(names) > 1 else ""
    heading = f"{counted(len(samples.values.categories), 'sample')} in one space"
    advice = _ADVICE if study.verdict.word == SUPPORTED else ""
    return Content(heading, f"{counted(study.n_cells, 'cell')}{measured}.", sections, advice)


class Groups(NamedTuple):
    """A group for each cell of a study, with names as text."""

    name: str
    values: pd.Categorical
    colours: dict[str, str]
    #: A sentence on where they come from.
    origin: str = ""


def _before_and_after(study: Study, colourings: list[Groups]) -> str:
    cells = _drawn_cells(study.samples.codes)
    views: list[_View] = []
    notes = []
    for part in study.parts:
        drawn = part.where(np.random.default_rng(0).permutation(np.flatnonzero(np.isin(part.cells, cells))))
        if len(drawn.rows) >= FEWEST_CELLS:
            notes.append(panel(f"{part.modality.name} before", partial(_add_before, views, study, *drawn)))
    views.append(_View("after", cells, plane(study.space.points[cells])))
    some = f" {len(cells):,} random cells are drawn, from all samples alike." if len(cells) < study.n_cells else ""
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
    if len(order) <= MOST_CELLS:
        return order
    members = [rows for rows in by_group(samples[order]) if len(rows)]
    most = max(MOST_CELLS // len(members), _FEWEST_OF_A_SAMPLE)
    return np.random.default_rng(0).permutation(order[np.concatenate([rows[:most] for rows in members])])


def _add_before(views: list[_View], study: Study, side: Modality, rows: Array, cells: Array) -> str:
    """Add the view of some rows of a modality, or return why there is none."""
    values = _uncorrected(side, rows, study.params)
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


def _verdicts(study: Study) -> str:
    """Return each sample's size, verdict and evidence, the worst first."""
    found = study.sample_table.sort_values("verdict", key=lambda words: words.map(WORST_FIRST.index), kind="stable")
    tests = {
        name: _tests(rows, with_modality=len(study.uns["order"]) > 1) for name, rows in study.evidence.groupby("sample")
    }
    shown = pd.DataFrame(
        {
            "sample": found.index,
            "cells": found["cells"].map("{:,}".format),
            "verdict": found["verdict"],
            "unmatched": found["unmatched"].map("{:.0%}".format, na_action="ignore"),
            "agreement": found.index.map(tests),
        }
    )
    if "condition" in found:
        shown.insert(1, "condition", found["condition"])
    is_supported = found["verdict"] == SUPPORTED
    if not is_supported.all():
        shown["why"] = found["reason"].mask(is_supported, "")
    shown = shown.astype(object).where(shown.notna(), "–")
    tones = [None if word == SUPPORTED else word for word in found["verdict"]]
    explanation = paragraph(
        f"{HELD_OUT} A cell is unmatched if its mass is under {UNMATCHED}: the other samples may lack its type."
    )
    if len(shown) <= _MOST_ROWS:
        return explanation + table(shown, tones=tones)
    # A sample in doubt is never folded away.
    count = max(int((~is_supported).sum()), _MOST_ROWS // 3)
    rest = table(shown[count:].drop(columns="why", errors="ignore"))
    others = folded(f"The other {len(shown) - count:,}, all supported", rest) if count < len(shown) else ""
    return explanation + table(shown[:count], tones=tones[:count]) + others


def _tests(evidence: pd.DataFrame, *, with_modality: bool) -> str:
    texts = []
    for test in evidence.itertuples():
        outcome = "not tested" if np.isnan(test.z) else f"{test.agreement:.2f} (z\N{NO-BREAK SPACE}{shown_z(test.z)})"
        texts.append(f"{test.modality} {test.kind}: {outcome}" if with_modality else outcome)
    return "; ".join(texts)


def _changes(study: Study) -> str:
    """Return the features that were moved most in each sample, for each modality."""
    found = study.transform()
    found = found[found["sample"].isin(study.sample_table.index)]
    groups = found.groupby("modality", sort=False) if "modality" in found else [("", found)]
    explanation = paragraph(
        "A feature that was lowered had been higher in this sample than in like cells of the others; the number is the "
        "shift, in normalised units. What runs through a whole sample is removed unless it was named as a condition, "
        "so look here for the genes that you came to find. Test differential expression on the measured counts."
    )
    return explanation + "".join(_changes_in(name, rows) for name, rows in groups)


def _changes_in(modality: str, found: pd.DataFrame) -> str:
    rows = [
        {"sample": name, **_most_moved(part), "not measured": f"{part['shift'].isna().sum():,} of {len(part):,}"}
        for name, part in natsorted(found.groupby("sample"), key=lambda group: group[0])
    ]
    shown = pd.DataFrame(rows).drop(columns=[] if found["shift"].hasnans else ["not measured"])
    if len(shown) > _MOST_ROWS:
        return folded(f"{len(shown):,} samples{modality and f' of {modality}'}", table(shown))
    return table(shown, modality)


def _changes_by_type(study: Study, groups: Groups) -> str:
    """Return the samples and types whose features were moved furthest."""
    if not study.has_local_shifts:
        return ""
    found = study.transform(pd.Series(groups.values, name="type"))
    types = list(found[found["cells"] >= _FEWEST_OF_A_SAMPLE].groupby(["sample", "type"], observed=True))
    furthest = sorted(types, key=lambda group: -group[1]["shift"].abs().max())[: _MOST_ROWS // 3]
    rows = [{"type": name, "in": sample, **_most_moved(shifts)} for (sample, name), shifts in furthest]
    return table(pd.DataFrame(rows), f"The types that were moved furthest, by {groups.name}") if rows else ""


def _most_moved(found: pd.DataFrame) -> dict[str, str]:
    return {
        "lowered most": _listed(found[found["shift"] < -_LEAST_SHIFT].nsmallest(_NAMED_FEATURES, "shift")),
        "raised most": _listed(found[found["shift"] > _LEAST_SHIFT].nlargest(_NAMED_FEATURES, "shift")),
    }


def _listed(features: pd.DataFrame) -> str:
    pairs = zip(features["feature"], features["shift"], strict=True)
    return ", ".join(f"{name}\N{NO-BREAK SPACE}({shift:+.2f})" for name, shift in pairs) or "–"


def _by_sample(study: Study) -> Groups:
    """Return the samples."""
    samples = study.samples.remove_unused_categories()
    samples = samples.reorder_categories(natsorted(samples.categories))
    return Groups("sample", samples, label_colours(study.modalities, pd.Series(samples)))


def _by_condition(study: Study) -> list[Groups]:
    if study.conditions is None:
        return []
    return [_groups(study, "condition", pd.Categorical(study.conditions.to_numpy()[study.samples.codes]), "")]


def _by_type(study: Study) -> list[Groups]:
    """By the transferred labels; else by a column of cell types; else by clusters of the joint space."""
    label_keys, origin = chosen_labels(study)
    found = []
    for label in label_keys:
        is_transferred = label in study.transferred
        values = study.labels(study.slots.transferred(label)[0] if is_transferred else label, study.parts)
        how = ", as given or else as transferred." if is_transferred else f". {origin}"
        found.append(_groups(study, label, values, f"Groups are {label!r}{how}"))
    return found or [_groups(study, "cluster", clusters_of(study.joint), origin)]


def _groups(study: Study, name: str, values: pd.Categorical, origin: str) -> Groups:
    """Name all cells, those of the rarest groups and those of none too."""
    names = np.array([*map(str, values.categories), _NO_LABEL], object)
    is_lumped = np.zeros(len(names), bool)
    if len(values.categories) > _MOST_GROUPS:
        is_lumped[np.argsort(-label_sizes(values), kind="stable")[_MOST_GROUPS - 1 :]] = True
        names[is_lumped] = f"({is_lumped.sum():,} rarer groups)"
    order = pd.Index([*names[:-1][~is_lumped[:-1]], *names[is_lumped], _NO_LABEL]).unique()
    named = pd.Categorical.from_codes(order.get_indexer(names)[values.codes], order).remove_unused_categories()
    return Groups(name, named, label_colours(study.modalities, pd.Series(named)) | {_NO_LABEL: GREY}, origin)


def _composition(samples: Groups, groups: Groups) -> str:
    """Return each sample's shares, as bars and as a table."""
    shape = len(samples.values.categories), len(groups.values.categories)
    cells = np.ravel_multi_index((samples.values.codes, groups.values.codes), shape)
    counts = np.bincount(cells, minlength=np.prod(shape)).reshape(shape)
    shares = pd.DataFrame(counts / counts.sum(axis=1)[:, None], samples.values.categories, groups.values.categories)
    figures = []
    for start in range(0, len(shares), _SAMPLES_IN_A_FIGURE):
        bars = _bars(shares[start : start + _SAMPLES_IN_A_FIGURE], groups.colours)
        figures.append(figure(bars, f"Each sample's cells, by {groups.name}"))
    shown = shares.map("{:.1%}".format)
    shown.insert(0, "sample", shares.index, allow_duplicates=True)
    is_large = shape[0] > _MOST_ROWS or shape[1] > _MOST_COLUMNS
    numbers = folded("The same as a table", table(shown)) if is_large else table(shown)
    return paragraph(groups.origin) + "".join(figures) + numbers


@plot
def _bars(shares: pd.DataFrame, colours: dict[str, str]) -> Any:
    from matplotlib.ticker import PercentFormatter

    canvas = Canvas(None, size=(9, 0.9 + _BAR_INCHES * max(shares.shape)))
    (panel,) = canvas.panels
    places = np.arange(len(shares))
    starts = shares.cumsum(axis=1) - shares
    bars = [panel.barh(places, shares[name], left=starts[name], color=colours[name]) for name in shares]
    name_axis(panel.yaxis, "", places, shares.index, "small")
    panel.set(xlim=(0, 1), ylim=(len(shares) - 0.5, -0.5))
    panel.xaxis.set_major_formatter(PercentFormatter(1))
    legend(panel, bars, list(shares), outside=True)
    return canvas.finish(show=False, return_fig=True)


def _uncorrected(side: Modality, rows: Array, params: Mapping[str, Any]) -> Array | None:
    """Return some cells' leading components, with all samples taken as one, or `None` if the values are gone."""
    use_rep, layer = (_own(side, params.get(name)) for name in ("use_rep", "layer"))
    adata = side.adata
    if layer not in (None, "X", "raw", *adata.layers) or (layer == "raw" and adata.raw is None):
        return None
    side = side.with_layer(layer or ("X" if use_rep == "X" and adata.X is not None else None))
    if use_rep is None and side.source is None:
        use_rep = next(iter(plain_embeddings(side)), None)
    if use_rep not in (None, "X"):
        return dense(_finite(Matrix.of(adata, side.place, obsm=use_rep)).read(rows)) if use_rep in adata.obsm else None
    if side.source is None:
        return None
    matrix = _finite(side.matrix).take(rows)
    if not (varying_features(matrix) & ~matrix.controls).any():
        return None
    recipe = Recipe.normalising(matrix, side.kind).reducing(matrix, _COMPONENTS)
    return dense(matrix.read(step=recipe))


def _own(side: Modality, value: Any) -> str | None:
    return (value.get(side.name) if isinstance(value, Mapping) else value) or None


def _finite(matrix: Matrix) -> Matrix:
    """Read what a sample did not measure as zero, as a plain join of the samples would."""

    def filled(block: Operator) -> Operator:
        if np.isfinite(entries(block)).all():
            return block
        block = block.copy()  # it may share the user's arrays
        np.nan_to_num(entries(block), copy=False, posinf=0, neginf=0)
        return block

    return matrix.amended(filled)
