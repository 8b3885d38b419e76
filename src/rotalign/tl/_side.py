"""One side of a pairwise fit: read, and corrected if it has batches."""

from functools import partial

import numpy as np
import pandas as pd

from .._logging import log
from .._read._knowledge import LinkSource, normalised_links
from .._read._modality import Modality
from .._read._representation import SMALL_PANEL, Representation, represent
from .._read.samples._suspicion import warn_of_batches
from .._store._derived import read_prepared
from .._study._assay import Assay


def read_side(
    side: Modality,
    samples: pd.Categorical,
    use_rep: str | None,
    layer: str | None,
    rng: np.random.Generator,
    *,
    knows_batches: bool,
) -> tuple[Representation, LinkSource]:
    """Return a side's representation, and what reads its linked features."""
    if len(samples.categories) > 1:
        return _corrected_side(side, samples, use_rep, layer, rng)
    found = represent(side, use_rep, layer, read_prepared(side.adata))
    if not knows_batches:
        warn_of_batches(found)
    # Under "X", logarithms stay as they are, but those of links are still amended.
    return found, partial(normalised_links, side, layer, found.rows, None if use_rep == "X" else found.recipe)


def _corrected_side(
    side: Modality, samples: pd.Categorical, use_rep: str | None, layer: str | None, rng: np.random.Generator
) -> tuple[Representation, LinkSource]:
    """Correct a side as `integrate` would, and return it with what corrects its linked features."""
    assay = Assay.of(side, samples, use_rep, layer, rng=rng)
    recipe = assay.reader.recipe
    if use_rep is None and recipe.obsm is None and len(assay.units.selected) > SMALL_PANEL:
        recipe = assay.components()
        values = assay.points
    else:
        # M is to name these columns, so they are corrected in their own units.
        values = assay.corrected(assay.reader)(np.arange(len(assay.rows)))
    log(f"{side.name}: Corrected {len(samples.categories):,} batches.")
    return Representation(side, recipe, assay.rows, values, batches=len(samples.categories)), assay.corrected_links
