"""Principal components: the one routine for arrays, sparse matrices and operators."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu
from scipy.sparse.linalg import aslinearoperator, svds

from ._sampling import thin
from ._scaling import Projection, dense
from ._types import Array, Operator

#: The number of principal components that is usual for single cells.
N_COMPS = 30
#: Power iterations that set the directions of cell types apart from the noise, and the spare axes that speed them up.
ROUGH = 3
SPARE_AXES = 10
#: The axes of rare types are sought among so many cells, those that the leading axes explain least.
ODD_CELLS = 500
#: ARPACK squares it, so the axes are as exact as single precision can hold them.
_ARPACK_TOLERANCE = 1e-4
#: `leading_components` fits its axes on this many cells, so that their cost does not grow with the data.
_FITTED_CELLS = 5000


@dataclass(frozen=True)
class Components:
    """Orthonormal `axes` (features, k), the falling `variances` (k,) along them, and the `mean` (features,)."""

    axes: Array
    variances: Array
    mean: Array

    def projection(self, whitening: float = 0) -> Projection:
        """Return the map x ↦ (x − mean) V / σ^whitening, where V are the axes and σ their deviations.

        No σ counts as under a hundredth of the largest, so that whitening does not blow up rounding errors.
        """
        variances = np.maximum(self.variances, 1e-4 * self.variances[0] + 1e-30)
        axes = self.axes * variances ** (-whitening / 2)
        return Projection(axes, self.mean @ axes)

    def __call__(self, values: Operator, whitening: float = 0) -> Array:
        """Return the scores (cells, k) of `values` (cells, features)."""
        return self.projection(whitening)(values)


def pca(
    values: Operator,
    count: int | None = None,
    *,
    weights: Array | None = None,
    centre: bool = True,
    iterations: int | None = None,
) -> Components:
    """Return the leading eigenvectors of Σᵢ wᵢ (xᵢ − μ)(xᵢ − μ)ᵀ, where μ = Σᵢ wᵢ xᵢ.

    Axes with no variance are left out. Each axis has its largest entry positive, so the order of rows can't flip it.

    Parameters
    ----------
    values
        (cells, features). A large sparse matrix or operator is never made dense.
    count
        The most axes to find. `None` finds all.
    weights
        (cells,), summing to 1. `None` is uniform.
    centre
        If false, μ = 0, as in LSI or for values that are centred already.
    iterations
        With a number, such as `ROUGH`, so many power iterations approximate the axes in the precision of `values`
        (Halko et al. 2011). With `None` they are exact, in double precision.
    """
    cells, features = values.shape
    count = min(count or features, cells, features)
    dtype = np.float32 if iterations and values.dtype == np.float32 else np.float64
    weights = np.full(cells, 1 / cells, dtype) if weights is None else weights.astype(dtype)
    if isinstance(values, np.ndarray) or sp.issparse(values):
        values = values.astype(dtype, copy=False)
    mean = np.ravel(values.T @ weights) if centre else np.zeros(features, dtype)

    is_small = min(cells, features) <= 10 * count
    if is_small and not iterations:
        deviations, axes = _all_axes(_weighted(dense(values), mean, weights))
    elif iterations:
        deviations, axes = _rough_axes(_weighted(values, mean, weights), count, iterations)
    else:
        start = np.random.default_rng(0).uniform(-1, 1, min(cells, features))
        _, deviations, rows = svds(_weighted(values, mean, weights), count, tol=_ARPACK_TOLERANCE, v0=start)
        axes = rows.T

    kept = np.argsort(-deviations, kind="stable")[:count]
    kept = kept[deviations[kept] >= 1e-6 * deviations.max()]
    axes = axes[:, kept]
    largest = axes[np.abs(axes).argmax(axis=0), np.arange(len(kept))]
    return Components(axes * np.sign(largest), deviations[kept] ** 2, mean)


def _weighted(values: Operator, mean: Array, weights: Array) -> Operator:
    """Return the rows √wᵢ (xᵢ − μ), as an operator unless `values` is an array."""
    roots = np.sqrt(weights)
    if isinstance(values, np.ndarray):
        centred = values - mean
        centred *= roots[:, None]
        return centred
    means = aslinearoperator(roots[:, None]) @ aslinearoperator(mean[None])
    return aslinearoperator(sp.diags(roots)) @ aslinearoperator(values) - means


def _all_axes(rows: Array) -> tuple[Array, Array]:
    """Return the singular values and the right singular vectors, as columns."""
    if len(rows) < rows.shape[1]:
        _, deviations, axes = np.linalg.svd(rows, full_matrices=False)
        return deviations, axes.T
    variances, axes = np.linalg.eigh(rows.T @ rows)
    return np.sqrt(np.maximum(variances, 0)), axes


def _rough_axes(rows: Operator, count: int, iterations: int) -> tuple[Array, Array]:
    """Approximate the leading singular values and right singular vectors, by subspace iteration."""
    width = min(count + SPARE_AXES, *rows.shape)
    basis = np.random.default_rng(0).standard_normal((rows.shape[1], width)).astype(rows.dtype)
    for _ in range(iterations):
        # LU keeps the columns apart several times sooner than QR would.
        basis = lu(rows.T @ (rows @ basis), permute_l=True, check_finite=False)[0]
    basis = np.linalg.qr(basis).Q
    deviations, turn = _all_axes(np.asarray(rows @ basis, np.float64))
    return deviations.astype(basis.dtype), basis @ turn.astype(basis.dtype)


def leading_components(values: Array, count: int, rng: np.random.Generator) -> Array:
    """Return the scores (cells, ≤ count) of all cells, on axes from a subsample. Narrow values stay as they are."""
    if values.shape[1] <= count:
        return values
    projection = pca(values[thin(len(values), _FITTED_CELLS, rng=rng)], count).projection()
    return np.asarray(values @ projection.axes.astype(values.dtype) - projection.offset.astype(values.dtype))
