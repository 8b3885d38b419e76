"""Where new cells lie under a stored fit."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._model.pair._joint import columns_besides, place_among
from .._model.pair._matching import Matching
from .._read._encoder import Encoder, describe_lack, encode, read_new
from .._read._recipe import Recipe
from .._read._samples import padding_beside
from .._results._pair import Pair
from .._utils._checks import counted
from .._utils._components import N_COMPS, pca
from .._utils._logging import alert, warn
from .._utils._neighbours import neighbours
from .._utils._sampling import thin
from .._utils._scaling import dense
from .._utils._sketch import REFERENCE_CELLS, view_of
from .._utils._types import Array, Operator, Side

#: New cells fit nowhere if most lie further from the fitted ones than this share of those lie from each other.
_USUAL_DISTANCE = 0.85
#: A few cells may be odd by chance.
_FEWEST_TO_JUDGE = 20
#: Up to this share of the features may be missing and count as zero. With a fifth, 15% of the cells go astray.
_FEW_MISSING = 0.01


def places_of(adata: AnnData, result: Pair, side: Side) -> tuple[Array, dict[str, Array]]:
    """Return the rows of the cells that have counts, and their coordinates in each of the result's spaces."""
    result.check_one_space()
    encoder = result.encoder(side)
    recipe = encoder.recipe
    has_batches = result.has_batches(side)
    cells, found = read_new(adata, recipe, encoder.fitted, allow_gaps=has_batches)
    some = thin(len(result.rows[side]), REFERENCE_CELLS)
    fitted = encoder.fitted_cells(result.rows[side][some])
    if fitted and recipe.obsm is None:
        found &= ~padding_beside(cells.sample(), fitted.sample())
    rows, values = encode(cells, recipe, found)
    if len(rows) < adata.n_obs:
        warn(f"{cells.place} has {counted(adata.n_obs - len(rows), 'cell')} with no counts. Their results are NaN.")

    share_missing = 1 - found.sum() / recipe.measured.sum()
    if fitted and (has_batches or share_missing > _FEW_MISSING):
        if share_missing:
            alert(f"{describe_lack(cells, recipe, found)} Its cells are compared with the fitted ones in the rest.")
        kept, fitted_values = encode(fitted, recipe, found)
        places = _among_fitted(values, fitted_values, some[kept], result, side)
    else:
        if share_missing:
            stand_in = "zero" if recipe.means is None else "their fitted mean"
            warn(f"{describe_lack(cells, recipe, found)} They count as {stand_in}.")
        if has_batches:
            warn(
                f"The result {result.key!r} corrected batches, but the values of {result.sides[side].place} have "
                "changed since, so the new cells are mapped as they are. Restore the values, or fit again."
            )
        places = _through_the_fit(adata, rows, values, encoder, result, side)
    return rows, places


def _through_the_fit(
    adata: AnnData, rows: Array, values: Operator, encoder: Encoder, result: Pair, side: Side
) -> dict[str, Array]:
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
    return found


def _among_fitted(new: Operator, fitted: Operator, rows: Array, result: Pair, side: Side) -> dict[str, Array]:
    """Give new cells the places of the fitted `rows` that they resemble, where both are read in the same way.

    Unlike the fit's own map, that allows for features that they lack and for the batch that they belong to.
    """
    project = pca(fitted, N_COMPS)
    new, fitted = project(new), project(fitted)
    _warn_if_far(new, fitted, result)
    roles = [role for role in ("embedding", "joint", "latent") if result.optional(side, role) is not None]
    return {role: place_among(new, fitted, result.per_cell(side, role)[rows]) for role in roles}


def _warn_if_far(new: Array, fitted: Array, result: Pair) -> None:
    """Warn of cells that resemble none of the fitted ones, as they are then all given the least unlike one's place."""
    if len(new) < _FEWEST_TO_JUDGE:
        return
    new, fitted = (cells[thin(len(cells), REFERENCE_CELLS)].astype(np.float64) for cells in (new, fitted))
    fitted = np.unique(fitted, axis=0)
    usual = np.quantile(neighbours(fitted, fitted, 2).distances[:, -1], _USUAL_DISTANCE)
    if (share := np.mean(neighbours(new, fitted).distances > usual)) > 0.5:
        warn(
            f"{share:.0%} of the new cells lie far from all cells of the result {result.key!r}, so their places mean "
            "little. Check their features' names, their tissue and their batch. To label a new sample with a verdict, "
            "use ra.tl.make_reference and ra.tl.annotate."
        )


def _shared_coordinates(adata: AnnData, result: Pair, width: int) -> Array:
    """Read the new cells' shared space, in the order of the source's columns where both have names."""
    key = result.param("shared_rep")
    source = result.sides.source.adata
    fitted = source.obsm.get(key)
    is_named = isinstance(fitted, pd.DataFrame) and fitted.shape[1] == width
    columns = fitted.columns.astype(str).to_numpy(object) if is_named else np.arange(width)
    recipe = Recipe(columns, obsm=key)
    cells, found = read_new(adata, recipe, source)
    if not found.all():
        warn(f"{describe_lack(cells, recipe, found)} They count as zero.")
    return dense(cells.read())
