"""The report on a stack of sections: each one's verdict, and then the tissue before and after."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import pl
from .._align.knowledge._verdict import shown_z
from .._checks import preview
from .._read._coordinates import coordinate_matrix, tissue_rows
from .._read._matrix import Matrix
from .._read._modality import Modality
from .._read._recipe import N_COMPS, Recipe
from .._spaces._scaling import Projection, dense
from .._store._slots import Slots
from .._types import Array
from ..pl._canvas import short, title
from ._page import banner, figure, note, page, paragraph, section, table

_ADVICE = {
    "supported": "Look at the sections below: the same colours should lie in the same places.",
    "doubtful": "Look at those sections below. Check that they are of this tissue and in the right order. "
    "Leave out a damaged one, or choose another --reference.",
    "unchecked": "Judge those sections by eye, below: the same colours should lie in the same places.",
}
#: More spots than this would blot a small panel.
_MOST_SPOTS = 4000
_SECTIONS_IN_A_ROW = 5
_PANEL_INCHES = 2.4
#: The area in square points that a section's spots fill together.
_INK = 9000
#: Colours span the spots between these quantiles, so that a few outliers don't wash out the rest.
_COLOUR_RANGE = (0.02, 0.98)


def render(adata: AnnData, summary: dict[str, Any], options: Mapping[str, Any]) -> str:
    """Return the page. `options` are the flags of the fit."""
    params = summary["params"]
    tissue = adata[tissue_rows(Modality("adata", adata))]
    sections = {
        "All sections together": partial(_overlay, tissue, summary["key"]),
        "Section by section": partial(_each_section, tissue, summary, options),
        "Settings": partial(_settings, {**options, **params}),
    }
    content = [_verdicts(summary), *(section(name, build) for name, build in sections.items())]
    off_tissue = adata.n_obs - tissue.n_obs
    hidden = f", of which {off_tissue:,} lie off the tissue and are not drawn" if off_tissue else ""
    subtitle = f"{adata.n_obs:,} spots{hidden}. rotalign {summary['version']}."
    return page(f"{len(summary['sections'])} sections aligned to {params['reference']}", subtitle, content)


def _verdicts(summary: dict[str, Any]) -> str:
    """Return the stack's verdict, each section's, and the warnings that these don't give already."""
    sections = pd.DataFrame(summary["sections"])
    verdict = summary["verdict"]
    named = list(sections["name"][sections["verdict"] == verdict])
    reason = f"The fit is {verdict} for {len(named)} of {len(sections)} sections: {preview(named)}."
    if verdict == "supported":
        reason = "Genes that were hidden from the fit bear out the place of every section."
    shown = pd.DataFrame(
        {
            "section": sections["name"],
            "spots": sections["spots"].map("{:,}".format),
            "verdict": sections["verdict"],
            "z": sections["z"].map(shown_z, na_action="ignore").fillna("–"),
            "why": sections["reason"],
        }
    )
    tones = [None if own == "supported" else own for own in sections["verdict"]]
    caption = "z is how far the hidden genes' agreement stands above chance, in standard deviations."
    others = [text for text in summary["warnings"] if not any(own and own in text for own in sections["reason"])]
    notes = "".join(note(f"Warning: {text}") for text in others)
    return banner(verdict, reason, _ADVICE[verdict]) + table(shown, caption, tones) + notes


def _overlay(adata: AnnData, key: str) -> str:
    return figure(pl.spatial(adata, key=key, return_fig=True), "On top of each other, with a colour for each section")


def _each_section(adata: AnnData, summary: dict[str, Any], options: Mapping[str, Any]) -> str:
    import matplotlib.pyplot as plt

    params = summary["params"]
    labels = adata.obs[params["batch_key"]].astype(str).to_numpy()
    rng = np.random.default_rng(0)
    samples = [rng.permutation(np.flatnonzero(labels == own["name"]))[:_MOST_SPOTS] for own in summary["sections"]]
    rows = np.sort(np.concatenate(samples))
    labels = labels[rows]
    colours = _expression_colours(adata[rows], labels, options)
    after = np.asarray(adata.obsm[Slots(summary["key"])["spatial"]], float)[rows, :2]

    figures = []
    for start in range(0, len(samples), _SECTIONS_IN_A_ROW):
        group = summary["sections"][start : start + _SECTIONS_IN_A_ROW]
        size = (_PANEL_INCHES * len(group), _PANEL_INCHES * 2.2)
        drawn, panels = plt.subplots(2, len(group), figsize=size, layout="constrained", squeeze=False)
        for own, upper, lower in zip(group, *panels, strict=True):
            spots = labels == own["name"]
            own_spots = Modality(own["name"], adata[rows[spots]])
            before = dense(coordinate_matrix(own_spots, params["spatial_key"]).read())[:, :2]
            _draw(upper, before, colours[spots], frame=before)
            _draw(lower, after[spots], colours[spots], frame=after)
            title(upper, short(own["name"]), "before")
            title(lower, "after" if own["verdict"] == "supported" else f"after: {own['verdict']}")
        figures.append(figure(drawn, f"Sections {start + 1} to {start + len(group)}"))
    explanation = paragraph(
        "Spots of like expression have like colours. The panels after alignment all show the same frame, so a region "
        "should lie in the same place in each. The fit saw these genes, so disagreement says more than agreement does."
    )
    return explanation + "".join(figures)


def _draw(panel: Any, points: Array, colours: Array, frame: Array) -> None:
    """Draw spots in a square that holds all points of `frame`."""
    centre = (frame.min(axis=0) + frame.max(axis=0)) / 2
    reach = 0.54 * np.ptp(frame, axis=0).max()  # half the side, and a margin
    panel.scatter(*points.T, c=colours, s=min(_INK / len(points), 40), linewidths=0)
    panel.set(xlim=(centre[0] - reach, centre[0] + reach), ylim=(centre[1] - reach, centre[1] + reach))
    panel.set(aspect="equal", xticks=[], yticks=[])


def _expression_colours(adata: AnnData, labels: Array, options: Mapping[str, Any]) -> Array:
    """Return the three leading components of expression as red, green and blue."""
    if "shared_rep" in options:
        values = dense(Matrix.of(adata, "adata", obsm=options["shared_rep"]).read())
    else:
        matrix = Matrix.of(adata, "adata", layer=options.get("layer"))
        values = dense(matrix.read(step=Recipe.normalising(matrix, "rna", None).reducing(matrix, N_COMPS)))
    # Else the colours would show how sections differ, and not how regions do.
    centred = values - pd.DataFrame(values).groupby(labels).transform("mean").to_numpy()
    leading = Projection.principal(centred, 3)(centred)
    low, high = np.quantile(leading, _COLOUR_RANGE, axis=0)
    channels = np.clip((leading - low) / np.where(high > low, high - low, 1), 0, 1)
    return np.pad(0.9 * channels, ((0, 0), (0, 3 - channels.shape[1])))  # short of white, which would not show


def _settings(settings: Mapping[str, Any]) -> str:
    return table(pd.DataFrame({"setting": list(settings), "value": [str(value) for value in settings.values()]}))
