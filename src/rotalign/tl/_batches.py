"""The batches within one side of a pairwise fit: corrected before it."""

import numpy as np
import pandas as pd

from .._logging import log
from .._read._knowledge import LinkCorrector
from .._read._modality import Modality
from .._read._representation import SMALL_PANEL, Representation
from .._study._assay import Assay


def corrected_side(
    side: Modality, samples: pd.Categorical, use_rep: str | None, layer: str | None, rng: np.random.Generator
) -> tuple[Representation, LinkCorrector]:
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
