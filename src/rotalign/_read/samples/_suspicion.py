"""Signs that one side of a pairwise fit is several batches, though the user named none."""

import numpy as np
import pandas as pd
from sklearn.neighbors import NearestNeighbors

from ..._caller import setting
from ..._checks import counted, preview
from ..._logging import warn
from ..._spaces._scaling import Projection, dense
from ..._types import Array, Operator
from .._columns import batch_like_columns, one_hot
from .._matrix import Matrix
from .._representation import Representation
from ._panels import measured_features, peak_regions

#: Batches are sought in this many cells and components, among this many neighbours.
_CELLS = 1500
_COMPONENTS = 30
_NEIGHBOURS = 15
#: Batches split the cells if neighbours are of one batch this much of the way from chance to always.
_SPLIT = 0.6
#: From this share of the features on, padding spoils a fit.
_MANY_UNMEASURED = 0.05


def warn_of_batches(side: Representation) -> None:
    """Warn of peaks that were called sample by sample, and of the first column of batches that sets cells apart."""
    modality = side.modality
    uses_features = side.recipe.obsm is None
    columns = batch_like_columns(modality)
    if uses_features and modality.kind == "atac" and peak_regions(modality.adata.var):
        name = next(iter(columns), "sample")
        warn(
            f"The peaks of {modality.place} overlap each other, as if they were called separately for each sample, "
            f"so each is zero in the other samples. Name the column of samples, as in {setting('batch_key', name)}."
        )
        return
    if not columns:
        return

    cells = np.unique(np.linspace(0, len(side.rows) - 1, _CELLS).astype(int))
    neighbours = _neighbours(side.values[cells])
    for name, batches in columns.items():
        own = batches[side.rows[cells]]
        way_out = f"Pass {setting('batch_key', name)} to correct the batches first."
        if uses_features and len(lacking := _unmeasured(side, cells, own)):
            warn(
                f"In {modality.place}, {counted(len(lacking), 'feature')} ({preview(lacking, 3)}) are zero throughout "
                f"a batch of obs[{name!r}], as if they were not measured there. {way_out}"
            )
            return
        if _split(own.codes, neighbours) > _SPLIT:
            warn(
                f"The cells of {modality.place} fall apart by obs[{name!r}], which looks like batches. "
                f"Those may pass for cell types. {way_out}"
            )
            return


def _neighbours(values: Operator) -> Array:
    if values.shape[1] > _COMPONENTS:
        values = Projection.principal(values, _COMPONENTS)(values)
    points = dense(values)
    search = NearestNeighbors(n_neighbors=min(_NEIGHBOURS, len(points) - 1), algorithm="brute").fit(points)
    return np.asarray(search.kneighbors(return_distance=False))


def _split(codes: Array, neighbours: Array) -> float:
    chance = np.sum((np.unique(codes, return_counts=True)[1] / len(codes)) ** 2)
    return float((np.mean(codes[neighbours] == codes[:, None]) - chance) / max(1 - chance, 1e-9))


def _unmeasured(side: Representation, cells: Array, batches: pd.Categorical) -> pd.Index:
    """Return the features that pad a batch. A few, such as those of the Y chromosome, do no harm."""
    matrix = Matrix.of(side.modality.adata, side.modality.place, layer=side.recipe.layer)
    is_partial = ~measured_features(matrix.read(side.rows[cells]), one_hot(batches.remove_unused_categories())).all(
        axis=0
    )
    return matrix.features[is_partial & (is_partial.mean() > _MANY_UNMEASURED)]
