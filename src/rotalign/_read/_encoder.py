"""All that was fitted to one modality, and new cells read through it: features matched by name, and scale checked."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .._caller import setting
from .._checks import counted, preview
from .._logging import log, warn
from .._spaces._scaling import FEWEST_FOR_UNIT_ROWS, Projection, Scaling, dense
from .._types import Array, Operator
from ._embeddings import find_loadings, is_corrected, loadings_key
from ._matrix import Matrix, entries
from ._recipe import Recipe
from ._values import DESCRIPTIONS, LINEAR, Holds, are_whole, is_within, judge, logarithm_base, undo_logarithm
from .links._names import match_features
from .samples._panels import peak_regions, without_nan

#: With under this share of the fitted features, the cells are likely of another modality.
_FEWEST_FEATURES = 0.5
#: With fewer of the fitted features than this, the cells' sizes no longer compare.
_NEARLY_ALL = 0.9
#: Loadings have unit length, so this allows for single precision and no more.
_LOADINGS_TOLERANCE = 1e-4
#: Centred values with no negative one among this many are not centred.
_ENOUGH_VALUES = 1000
_ALIKE = "Normalise the new cells alike, or fit from raw counts."


@dataclass(frozen=True)
class Encoder:
    """Takes any cells of one modality where the fitted ones went."""

    fitted: AnnData
    recipe: Recipe
    #: The units in which M acts, and M's axes on this side.
    scaling: Scaling
    axes: Array
    #: Narrows a wide representation down to the embedding that is stored.
    projection: Projection | None = None

    def represent(self, adata: AnnData) -> tuple[Array, Operator]:
        """Return the rows of the cells with counts, and their representation."""
        return represent_new(adata, self.recipe, self.fitted)

    def embedding(self, values: Operator) -> Array:
        """Return represented cells in this side's own embedding."""
        return dense(values) if self.projection is None else self.projection(values)

    def latent(self, values: Operator) -> Array:
        """Return represented cells in the space that M gives both sides."""
        return np.asarray(self.scaling(values) @ self.axes)


def represent_new(adata: AnnData, recipe: Recipe, fitted: AnnData) -> tuple[Array, Operator]:
    """Read cells by the recipe of the `fitted` ones, which show how features are named and values were normalised."""
    if recipe.obsm is not None:
        _check_embedding(adata, recipe)
    given = Matrix.of(adata, "adata", obsm=recipe.obsm, layer=recipe.layer)
    picker = _picker(given, recipe, fitted.var)
    missing = (picker.getnnz(axis=0) == 0) & recipe.measured
    share_found = 1 - missing.sum() / recipe.measured.sum()
    if missing.any():
        report = (
            f"{given.place} lacks {missing.sum():,} of the {recipe.measured.sum():,} fitted features "
            f"({preview(list(recipe.features[missing]))})."
        )
        if share_found < _FEWEST_FEATURES:
            raise ValueError(f"{report} Check `modality` and the features' names.")
        warn(f"{report} They count as {'zero' if recipe.means is None else 'their fitted mean'}.")

    picked = Matrix(given.read(step=lambda block: block @ picker), given.place, given.cells, pd.Index(recipe.features))
    matrix = _in_fitted_form(picked, recipe, recipe.measured & ~missing, fitted)
    is_redone = matrix is not picked
    if missing.any() and (means := recipe.means) is not None:
        matrix = matrix.amended(lambda block: dense(block) + missing * means)
    if not is_redone and share_found >= _NEARLY_ALL and not _has_fitted_sizes(matrix.sample(), recipe):
        warn(f"{matrix.place} is on another scale: its typical cell is outside the range of the fitted ones. {_ALIKE}")

    rows = np.flatnonzero(recipe.has_counts(matrix))
    if len(rows) < adata.n_obs:
        if not len(rows):
            raise ValueError(f"No cell of {matrix.place} has counts in the fitted features. Check `modality`.")
        warn(f"{matrix.place} has {counted(adata.n_obs - len(rows), 'cell')} with no counts. Their results are NaN.")
    return rows, matrix.read(rows, recipe)


def has_other_loadings(adata: AnnData, recipe: Recipe) -> bool:
    """Say whether `adata` holds loadings for the fitted embedding that are not the fitted ones."""
    if recipe.loadings is None or loadings_key(adata, recipe.obsm) is None:
        return False
    found = find_loadings(adata, recipe.obsm, len(recipe.features))
    if found is None:
        return True
    features, loadings = found
    rows = _same_names(pd.Index(recipe.loaded_features), features)
    is_named_alike = (rows >= 0) & ~pd.Index(recipe.loaded_features).isin(features[features.duplicated()])
    return not np.allclose(loadings[rows[is_named_alike]], recipe.loadings[is_named_alike], atol=_LOADINGS_TOLERANCE)


def _check_embedding(adata: AnnData, recipe: Recipe) -> None:
    if recipe.obsm not in adata.obsm:
        way_out = "fit from counts, so that the preprocessing is stored"
        if is_corrected(str(recipe.obsm)):
            way_out = f"fit with {setting('use_rep', 'X_pca')} in place of the corrected embedding; or {way_out}"
        raise ValueError(
            f"The fit used obsm[{recipe.obsm!r}], which adata lacks. "
            f"Project the new cells into that same basis; or {way_out}."
        )
    if has_other_loadings(adata, recipe):
        message = (
            f"adata.varm[{loadings_key(adata, recipe.obsm)!r}] is not what the fit had, so adata.obsm[{recipe.obsm!r}] "
            "seems to be in a basis of its own. Project the new cells onto the fitted loadings."
        )
        points = np.asarray(adata.obsm[recipe.obsm], np.float64)
        # Their own PCA centres the cells, which a projection does not.
        if np.abs(points.mean(axis=0)).max() < _LOADINGS_TOLERANCE * points.std():
            raise ValueError(message)
        warn(message)


def _picker(given: Matrix, recipe: Recipe, fitted_var: pd.DataFrame) -> sp.csr_matrix:
    """Return given features by fitted ones. Overlapping peaks are summed where the fit summed them."""
    wanted = pd.Index(recipe.features)
    regions = None if recipe.obsm or wanted.equals(fitted_var.index) else peak_regions(fitted_var)
    sums = regions[0] if regions and regions[1].equals(wanted) else None
    columns = _find_columns(given, wanted if sums is None else fitted_var.index, fitted_var)
    present = np.flatnonzero(columns >= 0)
    picker = sp.csr_matrix((np.ones(len(present)), (columns[present], present)), (len(given.features), len(columns)))
    return picker if sums is None else picker @ sums


def _find_columns(given: Matrix, wanted: pd.Index, fitted_var: pd.DataFrame) -> Array:
    """Return where each wanted feature is among the given ones, or -1."""
    if given.var is None:
        if isinstance(given.data, pd.DataFrame) and given.features.isin(wanted).any():
            return _same_names(wanted, given.features)
        if len(given.features) != len(wanted):
            raise ValueError(f"{given.place} has {len(given.features)} columns, but {len(wanted)} were fitted.")
        return np.arange(len(wanted))
    columns = _same_names(wanted, given.features)
    lacking = np.flatnonzero(columns < 0)
    spare = np.setdiff1d(np.arange(len(given.features)), columns)
    if len(lacking) and len(spare):
        described = fitted_var[~fitted_var.index.duplicated()].reindex(wanted[lacking])
        found = match_features(described, given.var.iloc[spare])
        columns[lacking] = np.where(found >= 0, spare[found], -1)
    return columns


def _same_names(wanted: pd.Index, names: pd.Index) -> Array:
    """Return where each wanted name is, or -1. Duplicate names go by their order."""

    def occurrences(index: pd.Index) -> pd.MultiIndex:
        series = pd.Series(index, dtype=object)
        return pd.MultiIndex.from_arrays([series, series.groupby(series).cumcount()])

    return np.array(occurrences(names).get_indexer(occurrences(wanted)))


def _in_fitted_form(matrix: Matrix, recipe: Recipe, found: Array, fitted: AnnData) -> Matrix:
    """Redo the depth and the logarithm of values that were processed otherwise than the fitted ones, or refuse them.

    `found` marks the features that the new cells have.
    """
    sample = matrix.sample()
    columns = np.flatnonzero(found if recipe.factors is None else found & (recipe.factors > 0))
    values = sample[:, columns]
    holds = judge(values, "protein" if recipe.takes_logarithm else None)
    if recipe.takes_logarithm:
        return matrix if holds in LINEAR else _without_logarithm(matrix, recipe, values, holds)
    if recipe.obsm is not None or recipe.holds == "other":
        return matrix

    are_counts = holds == "counts" and len(columns) >= FEWEST_FOR_UNIT_ROWS and entries(values).any()
    can_compare = recipe.sizes is not None and found.sum() >= _NEARLY_ALL * recipe.measured.sum()
    is_off = not _has_fitted_sizes(sample, recipe) if can_compare else holds in LINEAR
    if (are_counts or is_off) and holds != "centred" and (model := _fitted_logarithms(fitted, recipe)):
        base = logarithm_base(values) if holds == "logs" else None
        if base or holds in LINEAR:
            log(f"Normalised {matrix.place} as the fitted cells were.")
            return matrix.amended(model.imitation(base, found))
    if are_counts:
        raise ValueError(f"{matrix.place} holds raw counts, but the fit started from other values. {_ALIKE}")
    if _differs_in_sign(values, recipe):
        raise ValueError(f"Only one of {matrix.place} and the fitted values is centred, as by sc.pp.scale. {_ALIKE}")
    return matrix


def _without_logarithm(matrix: Matrix, recipe: Recipe, values: Operator, holds: Holds) -> Matrix:
    """Return cells that look transformed on a linear scale, for a recipe that takes the logarithm itself."""
    is_by_depth = recipe.normalisation != "clr"
    base = logarithm_base(values) if holds == "logs" else None
    if base and (is_by_depth or are_whole(undo_logarithm(values, base))):
        log(f"Undid the logarithm of {matrix.place}, to normalise it as the fitted cells were.")
        return matrix.amended(partial(undo_logarithm, base=base))
    # A few dim cells can look like logarithms, so their sizes decide where those are known.
    if recipe.holds in ("counts", None) or recipe.sizes is None:
        raise ValueError(
            f"{matrix.place} holds {DESCRIPTIONS[holds]}, but the fit took the logarithm itself. Pass raw counts."
        )
    return matrix


class _Logarithms(NamedTuple):
    """Some fitted cells' values x, of which the fit saw log(1 + x) to this `base`."""

    amounts: sp.csr_matrix
    base: float

    def imitation(self, given_base: float | None, found: Array) -> Callable[[Operator], Operator]:
        """Return what gives new cells the same depth, in the features `found`, and the same logarithm."""
        depth = np.median(self.amounts @ (found * 1.0))
        were_scaled = not are_whole(self.amounts)

        def imitate(block: Operator) -> Operator:
            amounts = sp.csr_matrix(block) if given_base is None else undo_logarithm(block, given_base)
            if were_scaled or not are_whole(amounts):
                totals = amounts @ (found * 1.0)
                amounts = sp.diags(depth / np.where(totals > 0, totals, 1), format="csr") @ amounts
            return amounts.log1p() / np.log(self.base)

        return imitate


def _fitted_logarithms(fitted: AnnData, recipe: Recipe) -> _Logarithms | None:
    """Find out how the fitted cells were normalised, if they are logarithms of counts and still as they were."""
    is_there = fitted.X is not None if recipe.layer is None else recipe.layer in fitted.layers
    if recipe.holds != "logs" or not is_there:
        return None
    columns = _same_names(pd.Index(recipe.features), fitted.var_names)
    if (columns < 0).any():
        return None
    sample = Matrix.of(fitted, "", layer=recipe.layer).amended(without_nan).sample()[:, columns]
    base = logarithm_base(sample[:, np.flatnonzero(recipe.measured)]) if _has_fitted_sizes(sample, recipe) else None
    return None if base is None else _Logarithms(undo_logarithm(sample, base), base)


def _has_fitted_sizes(sample: Operator, recipe: Recipe) -> bool:
    return recipe.sizes is None or is_within(recipe.comparable(sample), recipe.sizes)


def _differs_in_sign(values: Operator, recipe: Recipe) -> bool:
    has_negatives = bool(entries(values).min(initial=0) < 0)
    if recipe.holds == "centred":
        return not has_negatives and values.shape[0] * values.shape[1] >= _ENOUGH_VALUES
    return has_negatives and recipe.holds == "logs"
