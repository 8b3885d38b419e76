"""One side of a pairwise fit: read, and corrected if it has batches."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from .._logging import log
from .._read._embeddings import corrected_embeddings, default_embedding
from .._read._knowledge import LinkSource, link_sums, normalised_links
from .._read._modality import Modality
from .._read._representation import SMALL_PANEL, Representation, represent
from .._read.links._find import LinkTable
from .._read.samples._names import found_samples
from .._read.samples._panels import peak_regions
from .._read.samples._suspicion import TypeCheck, check_by_links, find_batches
from .._store._derived import read_prepared
from .._study._assay import Assay
from .._types import Side, Sides

#: Without links, samples pass for batches up to this distance, in spreads of the cell types that they share.
_FURTHEST_BATCH = 2


def type_checks(sides: Sides[Modality], layers: Sides[str | None], links: LinkTable | None) -> Sides[TypeCheck | None]:
    """Return for each side what tells its batches from the other side's cell types."""
    if links is None or links.table.empty:
        return Sides(None, None)
    _, sums = link_sums(links.table, Sides(*(side.adata.var_names for side in sides)))
    return Sides(
        *(check_by_links(sides[side.other], layers[side.other], sums[side], sums[side.other]) for side in Side)
    )


def read_side(
    side: Modality,
    samples: pd.Categorical | None,
    use_rep: str | None,
    layer: str | None,
    check: TypeCheck | None,
    rng: np.random.Generator,
) -> tuple[Representation, LinkSource]:
    """Return a side's representation, and what reads its linked features. Without `samples`, batches are sought."""
    uncorrected = cache(partial(represent, side, use_rep, layer, read_prepared(side.adata)))
    if samples is not None and len(samples.categories) > 1:
        return _corrected_side(Assay.of(side, samples, use_rep, layer, rng=rng), use_rep)
    if samples is None:
        suspects = find_batches(side, layer, check, uncorrected)
        if suspects.columns or _has_peaks_called_apart(side, use_rep):
            embedding = use_rep or (None if layer else _corrected_embedding(side))
            assay = Assay.of(side, found_samples(side, suspects.columns, layer), embedding, layer, rng=rng)
            if not suspects.columns:
                return _corrected_side(assay, embedding)
            if suspects.is_checked or pd.Series(assay.tests(rng).distance).median() < _FURTHEST_BATCH:
                suspects.announce(side)
                found, links = _corrected_side(assay, embedding)
                return replace(found, found_batches=suspects.columns), links
            suspects.acquit(side)
    found = uncorrected()
    # Under "X", logarithms stay as they are, but those of links are still amended.
    return found, partial(normalised_links, side, layer, found.rows, None if use_rep == "X" else found.recipe)


def _has_peaks_called_apart(side: Modality, use_rep: str | None) -> bool:
    reads_peaks = side.kind == "atac" and use_rep in (None, "X") and side.adata.X is not None
    return reads_peaks and not corrected_embeddings(side.adata) and peak_regions(side.adata.var) is not None


def _corrected_embedding(side: Modality) -> str | None:
    """Return the corrected embedding that the side would be read by. It is a better start than the features."""
    corrected = corrected_embeddings(side.adata)
    return key if corrected and (key := default_embedding(side, None)) in corrected else None


def _corrected_side(assay: Assay, use_rep: str | None) -> tuple[Representation, LinkSource]:
    """Return a side that is corrected as by `integrate`, with what corrects its linked features."""
    recipe = assay.reader.recipe
    if use_rep is None and recipe.obsm is None and len(assay.units.selected) > SMALL_PANEL:
        recipe = assay.components()
        values = assay.points
    else:
        # M is to name these columns, so they are corrected in their own units.
        values = assay.corrected(assay.reader)(np.arange(len(assay.rows)))
    count = len(assay.samples.categories)
    found = Representation(assay.modality, recipe, assay.rows, values, batches=count if count > 1 else 0)
    log(f"{assay.modality.name}: {found.reading}")
    return found, assay.corrected_links
