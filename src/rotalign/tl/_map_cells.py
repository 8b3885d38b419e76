"""New cells through a stored fit."""

import math

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._align.solving._extension import columns_besides
from .._align.solving._joint import place_among
from .._align.solving._matching import Matching
from .._logging import warn
from .._read._encoder import represent_new
from .._read._recipe import Recipe
from .._spaces._nearest import nearest_rows
from .._spaces._scaling import dense
from .._spaces._sketch import REFERENCE_CELLS, view_of
from .._store._derived import write_mapped
from .._store._result import Result
from .._types import Array, Side

#: New cells fit nowhere if most lie further from the fitted ones than this share of those lie from each other.
_USUAL_DISTANCE = 0.85
#: A few cells may be odd by chance.
_FEWEST_TO_JUDGE = 20


def map_cells(
    mdata: MuData, adata: AnnData, *, modality: str | None = None, key: str = "rot", copy: bool = False
) -> AnnData | None:
    """Place new cells in the joint space, through the stored preprocessing, guide and entropic map, with no refit.

    Give the cells as the fitted ones were given: raw counts if those were, in the same layer. Features are matched
    by name. Missing ones are reported, and count as zero in counts and as their fitted mean otherwise; more than
    half missing is an error. If the fit used your own ``obsm`` entry or ``shared_rep``, the new cells need it
    too, in the same basis. That includes a corrected embedding, which the fit prefers by default: fit with
    ``use_rep="X_pca"`` to do without it. Loadings in ``varm`` that differ from the fit's get a warning.

    After a fit on counts, depth-scaled counts serve too, and logarithms are refused. After a fit on transformed values,
    raw counts, another centring, or a median size over 10% outside the fitted range get a warning; less goes unnoticed.
    So do new cells that lie far from all fitted ones. For tissue sections, use :func:`move_points`.

    This gives coordinates, and no verdict. To label a new sample, use :func:`make_reference` and :func:`annotate`.

    Parameters
    ----------
    mdata
        An aligned MuData.
    adata
        The new cells.
    modality
        The modality that they are measured in. By default, the source.
    key
        The result's key.
    copy
        Return a copy of ``adata`` instead of writing in place.

    Returns
    -------
    The copy, if ``copy``. It writes:

    ``adata.obsm["X_rot"]``
        The cells in the space of the target's ``X_rot``; NaN for cells with no counts.
    ``adata.obsm["X_rot_joint"]``
        Their places in the space of both sides, among the fitted cells that they resemble. A result of an older
        release has no such space.
    ``adata.obsm["X_rot_latent"]``
        Their shared embedding under a low-rank M.

    Examples
    --------
    >>> import numpy as np
    >>> from anndata import AnnData
    >>> import rotalign as ra
    >>> mdata = ra.datasets.simulate(200)
    >>> ra.tl.rot_align(mdata)
    >>> new = AnnData(mdata["source"].to_df()[:3])
    >>> ra.tl.map_cells(mdata, new)
    >>> np.allclose(new.obsm["X_rot"], mdata["source"].obsm["X_rot"][:3], atol=1e-3)
    True
    """
    if not isinstance(adata, AnnData):
        raise TypeError(f"Pass the new cells as an AnnData, not {type(adata).__name__}.")
    result = Result(mdata, key)
    side = result.side_of(modality, "modality")
    if result.aligns_sections:
        raise ValueError(f"The result {key!r} aligns sections. Move new spots with ra.tl.move_points.")
    if "batch_key" in result.params:
        warn(
            f"The result {key!r} corrected its own batches, but the new cells are mapped as they are. "
            "If they are a batch of their own, add them to the modality and fit again."
        )
    encoder = result.encoder(side)
    rows, values = encoder.represent(adata)
    if side is Side.TARGET:
        found = {"embedding": encoder.embedding(values)}
        new, fitted = found["embedding"], result.per_cell(side, "embedding")
        _warn_if_far(new, fitted, result)
    else:
        extension = result.extension
        _warn_if_far(view_of(values, encoder.scaling, extension.view), extension.reference, result)
        shared = None
        if extension.shared_centre is not None:
            shared = _shared_coordinates(adata, result, len(extension.shared_centre))[rows]
        terms = extension.terms(values, encoder.scaling, encoder.axes * np.sqrt(result.param("gain")), shared)
        factor = np.hstack(list(terms.values()))
        matching = Matching(result.matching.coupling.for_source(factor), result.matching.groups)
        found = {"embedding": matching.carry(result.per_cell(Side.TARGET, "embedding"))}
        comparable = columns_besides("offsets", terms)
        new, fitted = factor[:, comparable], result.per_cell(side, "factors")[:, comparable]
    if result.has_joint:
        found["joint"] = place_among(new, fitted, result.per_cell(side, "joint"))
    if result.optional(side, "latent") is not None:
        found["latent"] = encoder.latent(values)
    adata = write_mapped(adata, key, rows, found, copy=copy)
    return adata if copy else None


def _warn_if_far(new: Array, fitted: Array, result: Result) -> None:
    """Warn of cells that resemble none of the fitted ones, as they are then all given the least unlike one's place."""
    if len(new) < _FEWEST_TO_JUDGE:
        return
    new, fitted = (own[:: math.ceil(len(own) / REFERENCE_CELLS)].astype(np.float64) for own in (new, fitted))
    fitted = np.unique(fitted, axis=0)
    usual = np.quantile(nearest_rows(fitted, fitted, min(2, len(fitted)))[1][:, -1], _USUAL_DISTANCE)
    if (share := np.mean(nearest_rows(new, fitted)[1] > usual)) > 0.5:
        warn(
            f"{share:.0%} of the new cells lie far from all cells of the result {result.key!r}, so their places mean "
            "little. Check their features' names, their tissue and their batch. To label a new sample with a verdict, "
            "use ra.tl.make_reference and ra.tl.annotate."
        )


def _shared_coordinates(adata: AnnData, result: Result, width: int) -> Array:
    """Read the new cells' shared space, in the order of the source's columns where both have names."""
    key = result.param("shared_rep")
    source = result.sides.source.adata
    fitted = source.obsm.get(key)
    is_named = isinstance(fitted, pd.DataFrame) and fitted.shape[1] == width
    columns = fitted.columns.astype(str).to_numpy(object) if is_named else np.arange(width)
    return dense(represent_new(adata, Recipe(columns, obsm=key), source.var)[1])
