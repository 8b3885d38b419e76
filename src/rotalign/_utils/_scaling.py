"""Scaling and moments of arrays, sparse matrices and operators, without making them dense."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ._threads import in_threads, row_blocks
from ._types import Array, Operator

#: With fewer columns, a row's length is too much of what it says.
FEWEST_FOR_UNIT_ROWS = 4
#: Values are cut off this many deviations from the mean, so that a gene seen in a few cells makes no axis.
CLIP = 10
#: Within this many rows, nearly every column that the first row holds has shown a second value.
_FIRST_ROWS = 16
#: Genes are compared within this many bins of their mean, as in scanpy.
_MEAN_BINS = 20


def entries(values: Operator) -> Array:
    """Return the stored entries of a sparse or dense matrix."""
    return np.asarray(values.data if sp.issparse(values) else values)


def dense(values: Operator) -> Array:
    """Return a matrix or an operator as an array."""
    if isinstance(values, LinearOperator):
        rows, columns = values.shape
        return np.asarray(values @ np.eye(columns) if columns <= rows else (values.T @ np.eye(rows)).T)
    return np.asarray(values.toarray() if sp.issparse(values) else values)


def stack(parts: list[Operator]) -> Operator:
    """Join blocks of rows, which stay sparse if all are. A single block is not copied."""
    if len(parts) == 1:
        return parts[0]
    return sp.vstack(parts, format="csr") if all(map(sp.issparse, parts)) else np.concatenate(list(map(dense, parts)))


def canonical(values: Operator) -> sp.csr_matrix:
    """Return a CSR matrix that stores each entry once. It may share the arrays of `values`."""
    stored = values if isinstance(values, sp.csr_matrix) else sp.csr_matrix(values)
    if not stored.has_canonical_format:
        stored = stored.copy()
        stored.sum_duplicates()
    return stored


def varying_columns(values: Operator) -> Array:
    """Say which columns are not constant."""
    if not sp.issparse(values):
        return _has_range(values)
    stored = values.tocsr()
    if stored.data.min(initial=0) < 0:
        return _has_range(canonical(stored))
    # SciPy's extremes of columns transpose the matrix. But a column with a sum can be constant only if it is
    # constant and not zero in the first rows, which few are.
    varying = np.asarray(stored.T @ np.ones(stored.shape[0], np.result_type(stored.dtype, np.float32)) > 0)
    head = stored[:_FIRST_ROWS]
    unsure = np.unique(head.indices[: head.indptr[1]])
    unsure = unsure[~_has_range(dense(head[:, unsure]))]
    if len(unsure):
        varying[unsure] = _has_range(canonical(stored[:, unsure]))
    return varying


def _has_range(values: Operator) -> Array:
    return np.asarray(dense(values.max(axis=0)).ravel() > dense(values.min(axis=0)).ravel())


def in_double(values: Operator) -> Operator:
    """Return an array or a CSR matrix as float64, without the sorting that SciPy's `astype` does."""
    if sp.issparse(values):
        return sp.csr_matrix((values.data.astype(np.float64), values.indices, values.indptr), values.shape)
    return values.astype(np.float64)


def squared(values: Operator) -> Operator:
    """Square each entry of an array, or of a CSR matrix that stores each once."""
    if sp.issparse(values):  # its own `power` would sort the entries first
        return sp.csr_matrix((values.data**2, values.indices, values.indptr), values.shape)
    return values**2


def mean_squares(values: Operator, weights: Array) -> Array:
    """Return Σᵢ wᵢ xᵢⱼ² for each column j, without a copy of a dense matrix."""
    if sp.issparse(values):
        return np.asarray(weights @ squared(values))
    return np.asarray(np.einsum("i,ij,ij->j", weights, values, values))


def squared_lengths(values: Operator) -> Array:
    """Return each row's squared length."""
    if sp.issparse(values):
        return np.asarray(values.astype(np.float64).power(2).sum(axis=1)).ravel()
    return np.asarray(np.einsum("ij,ij->i", values, values, dtype=np.float64))


def standardised(values: Array) -> Array:
    """Centre points and scale them to a mean squared length of 1."""
    centred = values - values.mean(axis=0, dtype=np.float64).astype(values.dtype)
    return np.asarray(centred / float(np.sqrt(squared_lengths(centred).mean()) or 1))


def clipped(values: Operator, factors: Array, limits: Array) -> Operator:
    """Return `values * factors` in single precision, within each column's `limits` (2, columns). Sparse zeros stay."""
    factors, (lowest, highest) = factors.astype(np.float32), limits.astype(np.float32)
    if not sp.issparse(values):
        return np.clip(values * factors, lowest, highest, dtype=np.float32)
    values = values.tocsr()
    columns = values.indices.astype(np.intp)  # or each look-up would convert them again
    scaled = np.clip(values.data * factors[columns], lowest[columns], highest[columns], dtype=np.float32)
    return sp.csr_matrix((scaled, values.indices, values.indptr), values.shape)


def z_scores(values: Operator, weights: Array, noise: Array) -> Operator:
    """Return (values − mean) / √(variance + noise) as an operator, so that centring does not fill a sparse matrix."""
    if not sp.issparse(values):
        centred = dense(values) - weights @ values
        return _in_single_precision(centred / np.sqrt(mean_squares(centred, weights) + noise))
    values = in_double(values.tocsr())
    means = weights @ values
    deviations = np.sqrt(np.maximum(mean_squares(values, weights) - means**2, 1e-12 * means**2) + noise)
    offsets = aslinearoperator(np.ones((len(weights), 1))) @ aslinearoperator((means / deviations)[None])
    values.data /= deviations[values.indices]
    return _in_single_precision(values) - offsets


def _in_single_precision(values: Operator) -> Operator:
    """Return an operator whose products are twice as quick."""
    single = sp.csr_matrix(values, dtype=np.float32) if sp.issparse(values) else values.astype(np.float32)

    def times(columns: Array) -> Array:
        return np.asarray(single @ columns.astype(np.float32), np.float64)

    def transposed_times(columns: Array) -> Array:
        return np.asarray(single.T @ columns.astype(np.float32), np.float64)

    return LinearOperator(single.shape, times, transposed_times, times, np.float64, transposed_times)


def unit_rows(values: Array) -> Array:
    """Give each row a length of 1, in single precision. A row of zeros stays so."""
    lengths = np.sqrt(squared_lengths(values))
    return (values / np.where(lengths > 0, lengths, 1)[:, None]).astype(np.float32)


def directions(shared: Array, centre: Array) -> Array:
    """Return the columns of a shared space, whose product is the cosine about each side's centre."""
    return unit_rows(shared - centre)


@dataclass(frozen=True)
class Scaling:
    """Unit rows over the columns that vary, then centring, then one scale factor."""

    varying: Array
    unit_rows: bool
    mean: Array
    scale: float

    @classmethod
    def fit(cls, values: Operator, weights: Array, *, unit_rows: bool = True) -> Self:
        """Find the scaling that gives `values` a mean of 0 and a mean squared length of 1."""
        varying = varying_columns(values)
        unit_rows = unit_rows and bool(varying.sum() >= FEWEST_FOR_UNIT_ROWS)
        raw = cls(varying, unit_rows, mean=np.zeros(len(varying)), scale=1.0)
        pieces = row_blocks(*values.shape)
        mean = sum(in_threads(lambda rows: raw._rows(values[rows]).T @ weights[rows], pieces))
        centred = replace(raw, mean=np.asarray(mean))
        variance = sum(in_threads(lambda rows: centred.squared_lengths(values[rows]) @ weights[rows], pieces))
        if raw.unit_rows and variance < 1e-12:  # the rows differ in nothing but length
            return cls.fit(values, weights, unit_rows=False)
        return replace(centred, scale=float(np.sqrt(variance)) or 1.0)

    def __call__(self, values: Operator) -> Operator:
        """Scale rows. Sparse ones stay sparse, behind an operator that centres them."""
        if sp.issparse(values):
            means = aslinearoperator(np.ones((values.shape[0], 1))) @ aslinearoperator(self.mean[None])
            return (aslinearoperator(self._rows(values)) - means) / self.scale
        scaled = np.empty(values.shape, np.float32)

        def fill(rows: slice) -> None:
            scaled[rows] = (self._rows(values[rows]) - self.mean) / self.scale

        in_threads(fill, row_blocks(*values.shape))
        return scaled

    def uncentred(self, values: Operator) -> Operator:
        """Scale rows but leave the mean in, for tools that centre sparse matrices themselves."""
        return self._rows(values) / self.scale

    def squared_lengths(self, values: Operator) -> Array:
        """Return the squared length of each scaled row."""
        rows = self._rows(values)
        if sp.issparse(rows):
            return np.asarray(squared_lengths(rows) - 2 * rows @ self.mean + self.mean @ self.mean) / self.scale**2
        return squared_lengths(rows - self.mean) / self.scale**2

    def _rows(self, values: Operator) -> Operator:
        rows = values @ sp.diags(self.varying * 1.0) if sp.issparse(values) else values * (self.varying * 1.0)
        if not self.unit_rows:
            return rows
        lengths = np.sqrt(squared_lengths(rows))
        return sp.diags(1 / np.where(lengths > 0, lengths, 1)) @ rows


@dataclass(frozen=True)
class Projection:
    """The affine map `values @ axes - offset`."""

    axes: Array
    offset: Array

    def __call__(self, values: Operator) -> Array:
        """Project rows."""
        return np.asarray(values @ self.axes - self.offset)


def noise_edge(variance: float, shape: tuple[int, ...]) -> float:
    """Return the most variance that noise alone gives an axis of so many cells by features (Marchenko and Pastur)."""
    cells, features = shape
    return float(variance * (1 + np.sqrt(features / cells)) ** 2)


def dispersion_scores(logs: Operator, columns: Array | slice = slice(None)) -> pd.Series:
    """Return each gene's dispersion as a z-score among genes of like mean, by scanpy's "seurat" flavour.

    Only the `columns` are scored, which spares a copy of them.
    scanpy's own function compiles for longer than a whole small fit takes, in every new process.
    """
    cells = logs.shape[0]
    pieces = row_blocks(cells, logs.size // cells)
    sums, squares = np.sum(in_threads(lambda rows: _moments(logs[rows]), pieces), axis=0)[:, columns]
    means = sums / cells
    variances = (squares - cells * means**2) / (cells - 1)
    dispersions = pd.Series(np.log(np.maximum(variances, 1e-300) / means))
    bins = dispersions.groupby(pd.cut(np.log1p(means), _MEAN_BINS), observed=True)
    # A gene that is alone in its bin has nothing to be compared with, and counts as one deviation above.
    return ((dispersions - bins.transform("mean")) / bins.transform("std")).fillna(1)


def _moments(logs: Operator) -> Array:
    """Return each gene's sum and sum of squares, with the logarithm undone."""
    stored = sp.csr_matrix(logs)
    amounts = np.expm1(stored.data).astype(np.float64)
    by_gene = sp.csc_matrix((amounts, stored.indices, stored.indptr), stored.shape[::-1])
    sums = by_gene @ np.ones(stored.shape[0])
    by_gene.data **= 2
    return np.array([sums, by_gene @ np.ones(stored.shape[0])])


def inverse(deviations: Array) -> Array:
    """Return the factors that give unit variance, and 0 for a constant."""
    return np.asarray(np.divide(1, deviations, out=np.zeros(len(deviations)), where=deviations > 0))
