"""Normalisation and reduction, fitted once and then applied to any cells."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import scipy.sparse as sp

from .._utils._components import pca
from .._utils._sampling import thin
from .._utils._scaling import (
    FEWEST_FOR_UNIT_ROWS,
    Projection,
    canonical,
    dense,
    dispersion_scores,
    entries,
    in_double,
    varying_columns,
)
from .._utils._types import Array, Operator
from ._features import Kind
from ._matrix import Matrix
from ._values import (
    LINEAR,
    MOST_PROFILES,
    Holds,
    amounts_of,
    binarised,
    counted_depth,
    have_unlike_units,
    intensity_unit,
    is_mostly_zero,
    judge,
    logarithm_base,
    overscaled_base,
    size_range,
)

#: The number of variable genes that is usual for single cells.
VARIABLE_GENES = 2000
#: Components are fitted on this many cells, so that their cost does not grow with the data.
_SAMPLE = 10_000
#: Only peaks are both this many and all 0 or 1.
_FEWEST_BINARY_PEAKS = 5000
#: The scale before the logarithm, as in Signac and muon.
_TFIDF_TOTAL = 1e4
_NORMALISATIONS = {"rna": "log", "atac": "tfidf", "protein": "clr", None: "log"}
_DESCRIPTIONS = {
    "none": "values",
    "log": "log-normalised counts",
    "tfidf": "TF-IDF",
    "clr": "centred log ratios",
    "centre": "values less each cell's mean",
    "standard": "z-scores, as the features have unlike units",
}


@dataclass(frozen=True)
class Recipe:
    """How a representation is made from a matrix. It holds only what can be saved."""

    #: The matrix's columns.
    features: Array
    obsm: str | None = None
    #: The layer that was read, which may be ".raw". With none it was `.X`.
    layer: str | None = None
    normalisation: str = "none"
    #: What normalisation multiplies each feature by: 0 if it is constant or a control, else 1, the inverse
    #: of the intensities' unit, its inverse frequency, or its inverse deviation.
    factors: Array | None = None
    #: The sum that each cell is scaled to.
    total: float = 1.0
    #: The means of values that are not counts, which stand in for features that new cells lack.
    means: Array | None = None
    #: The features that go into `projection`.
    selected: Array | None = None
    projection: Projection | None = None
    # Older results lack all of the following.
    #: What the matrix was judged to hold.
    holds: Holds | None = None
    #: Which features are controls, if any are. They count as zero.
    controls: Array | None = None
    #: The base of a logarithm that is undone before normalising.
    log_base: float | None = None
    #: The range of the cells' sizes, where new cells must be on the same scale.
    sizes: Array | None = None
    #: The loadings that came with an `obsm` entry, and the features that they belong to.
    loadings: Array | None = None
    loaded_features: Array | None = None

    @classmethod
    def unchanged(cls, matrix: Matrix, *, obsm: str | None = None) -> Self:
        """Take a matrix as it is."""
        means = _column_sums(matrix) / len(matrix.cells)
        sizes = size_range(matrix.sample())
        return cls(matrix.features.to_numpy(object), obsm, matrix.layer, means=means, sizes=sizes)

    @classmethod
    def normalising(
        cls,
        matrix: Matrix,
        kind: Kind | None,
        *,
        rows: Array | None = None,
        keep_logs: bool = False,
    ) -> Self:
        """Judge what a matrix holds, and fit what brings it to the form that normalised counts have.

        Controls take no part, and only the `rows` set the depth. With `keep_logs`, transformed values stay as they are.
        """
        used = varying_features(matrix) & ~matrix.controls
        whole_sample = matrix.sample()
        sample = whole_sample[:, np.flatnonzero(used)]
        has_few_rows = len(matrix.cells) <= MOST_PROFILES
        holds = judge(sample, kind, has_few_rows=has_few_rows) if used.sum() >= FEWEST_FOR_UNIT_ROWS else "other"
        if keep_logs and holds == "tfidf":
            holds = "logs"
        may_amend = holds in ("logs", "centred") and not keep_logs
        find_base = logarithm_base if kind == "atac" else overscaled_base
        features = matrix.features.to_numpy(object)
        recipe = cls(features, None, matrix.layer, _normalisation(sample, holds, kind), used * 1.0, holds=holds)

        if kind is None and not keep_logs and have_unlike_units(sample, holds):
            holds = "other"
            deviations = dense(whole_sample).std(axis=0)
            factors = used / np.where(deviations > 0, deviations, 1)
            recipe = replace(cls.unchanged(matrix), normalisation="standard", factors=factors)
        elif holds in (*LINEAR, "tfidf"):
            recipe = recipe._fitted(matrix, sample, rows)
        elif may_amend and kind == "protein":
            recipe = replace(cls.unchanged(matrix), normalisation="centre", factors=recipe.factors)
        elif may_amend and holds == "logs" and (base := find_base(sample)):
            recipe = replace(recipe, log_base=base)._fitted(matrix, sample, rows)
        else:
            recipe = cls.unchanged(matrix)
        recipe = replace(recipe, holds=holds, controls=matrix.controls if matrix.controls.any() else None)
        if holds in (*LINEAR, "tfidf") and recipe.normalisation != "clr":  # scaling by depth undoes any other scale
            return recipe
        return replace(recipe, sizes=size_range(recipe.comparable(whole_sample)))

    def _fitted(self, matrix: Matrix, sample: Operator, rows: Array | None) -> Self:
        """Find the normalisation's constants. Values that are not counts are brought to the scale of counts."""
        assert self.factors is not None
        are_counts = self.holds in ("counts", "tfidf")
        if self.normalisation == "clr":
            return self if are_counts else replace(self, factors=self.factors / intensity_unit(sample))
        if self.normalisation == "log" and not are_counts:
            return replace(self, total=counted_depth(self._amounts(sample)))

        amounts = matrix if self.holds != "tfidf" and self.log_base is None else matrix.amended(self._amounts)
        survey = amounts.checked_survey()
        totals = survey.totals - survey.first @ ((self.factors == 0) & ~matrix.controls)  # constants take no part
        totals = totals if rows is None else totals[rows]
        depth = float(np.median(totals[totals > 0]))
        if self.normalisation == "log":
            return replace(self, total=depth)
        counts = _column_sums(amounts, rows)
        if not are_counts:
            counts = counts * counted_depth(self._amounts(sample)) / depth
        factors = self.factors * np.count_nonzero(totals) / np.maximum(counts, 1)
        return replace(self, factors=factors, total=_TFIDF_TOTAL)

    def _amounts(self, block: Operator) -> Operator:
        """Return cells on the scale of counts."""
        return binarised(block) if self.holds == "tfidf" else amounts_of(block, self.log_base)

    def reducing(self, matrix: Matrix, n_comps: int, rows: Array | None = None) -> Self:
        """Add LSI after TF-IDF, and PCA after anything else, fitted on a sample of the `rows` that have counts."""
        if rows is None:
            rows = np.flatnonzero(self.has_counts(matrix))
        values = matrix.read(np.sort(thin(rows, _SAMPLE, rng=0)), self.normalise)
        selected = np.flatnonzero(varying_columns(values))
        if min(len(selected), values.shape[0]) < 3:
            return self
        if self.holds_genes(values) and len(selected) > VARIABLE_GENES:
            selected = selected[variable_genes(values, VARIABLE_GENES, selected)]
        values = in_double(values[:, selected])
        count = min(n_comps, min(values.shape) - 2)
        projection = _lsi(values, count) if self.normalisation == "tfidf" else pca(values, count).projection()
        return replace(self, selected=selected, projection=projection)

    def holds_genes(self, values: Operator) -> bool:
        """Say whether normalised values are logarithms of counts, which can be ranked by their dispersion."""
        return self.normalisation == "log" or (self.holds == "logs" and is_mostly_zero(values))

    @property
    def method(self) -> str:
        """The reduction's short name, as in `X_pca`."""
        return "lsi" if self.normalisation == "tfidf" else "pca"

    @property
    def slot(self) -> str:
        """The `obsm` key under which `pp.prepare` stores the representation."""
        return "X_clr" if self.normalisation == "clr" and self.projection is None else f"X_{self.method}"

    @property
    def takes_logarithm(self) -> bool:
        """Whether the matrix was on a linear scale."""
        return self.normalisation in _NORMALISATIONS.values() and self.log_base is None

    @property
    def measured(self) -> Array:
        """Which features are not controls."""
        return np.ones(len(self.features), bool) if self.controls is None else ~self.controls

    @property
    def columns(self) -> Array:
        """The names of the representation's columns."""
        if self.projection is None:
            return self.features
        return np.array([f"{self.method}_{index + 1}" for index in range(len(self.projection.offset))], object)

    def describe(self) -> str:
        """Say in words what the representation is."""
        reduced = f"{len(self.columns)} {self.method.upper()} components of " if self.projection else ""
        is_redone = self.log_base is not None and self.normalisation == "log"
        redone = f" behind them, at their own depth of {self.total:,.0f}" if is_redone else ""
        return f"{reduced}the {_DESCRIPTIONS[self.normalisation]}{redone}"

    def has_counts(self, matrix: Matrix) -> Array:
        """Say which cells have any counts in the features that are used."""
        if self.obsm or depths(matrix) is None:
            return np.ones(len(matrix.cells), bool)
        used = self.measured if self.factors is None else self.factors > 0
        return np.asarray(matrix.read(step=partial(_totals, used=used)) > 0)

    def comparable(self, block: Operator) -> Operator:
        """Return cells in the form in which their `sizes` are taken: on a log scale, and without controls."""
        return self.normalise(block) if self.takes_logarithm else self._without_controls(block)

    def _without_controls(self, block: Operator) -> Operator:
        return block if self.controls is None else block @ sp.diags(self.measured.astype(block.dtype), format="csr")

    def normalise(self, block: Operator, columns: Array | None = None) -> Operator:
        """Normalise a block of cells, and keep some columns. Only centred values, which have no zeros, are dense.

        With f the `factors`, a cell x becomes log(1 + f x `total` / Σx) under "log" and "tfidf", log(1 + f x) less
        its mean under "clr", x less its mean under "centre", and f (x − `means`) under "standard".
        """
        if self.factors is None or self.normalisation in ("clr", "centre", "standard"):
            values = self._without_controls(block) if self.factors is None else self._centred(block, self.factors)
            return values if columns is None else values[:, columns]
        block = canonical(self._amounts(block))
        if block.data.min(initial=0) < 0:  # the sample may have missed a stray negative value
            block = block.maximum(0)
        totals = _totals(block, np.sign(self.factors))
        # Most columns are dropped, so they go before the costly steps.
        kept = block if columns is None else block[:, columns]
        scaled = np.repeat((self.total / np.where(totals > 0, totals, 1)).astype(np.float32), np.diff(kept.indptr))
        scaled *= kept.data.astype(np.float32, copy=False)
        factors = self.factors if columns is None else self.factors[columns]
        if (factors != 1).any():  # chosen genes need none, and the look-up is a third of the work
            scaled *= factors.astype(np.float32).take(kept.indices)
        # NumPy vectorises `log` and not `log1p`. They differ by at most 1e-7.
        scaled += 1
        indices = kept.indices.copy() if kept is block else kept.indices  # those of the block may be the user's
        return sp.csr_matrix((np.log(scaled, out=scaled), indices, kept.indptr.copy()), kept.shape)

    def _centred(self, block: Operator, factors: Array) -> Array:
        if self.normalisation == "standard":
            return np.asarray((dense(block) - self.means) * factors, np.float32)
        used = np.sign(factors)
        logs = dense(block)
        if self.normalisation == "clr":
            logs = np.log1p(np.maximum(logs, 0) * factors)
        return np.asarray((logs - (logs @ used / used.sum())[:, None]) * used, np.float32)

    def __call__(self, block: Operator) -> Operator:
        """Make the representation of a block of cells."""
        if self.projection is None:
            return self.normalise(block)
        return self.projection(self.normalise(block, self.selected)).astype(np.float32)


def summing(sums: sp.csr_matrix) -> Callable[[Callable[[Array], Operator]], Operator]:
    """Return what multiplies values by `sums`. It is given a function that reads some features, and asks for few."""
    by_sum = sp.csc_matrix(sums, dtype=np.float32)
    if (np.diff(by_sum.indptr) == 1).all() and (by_sum.data == 1).all():  # one feature each, so nothing to add up
        return lambda read: read(by_sum.indices)
    used = np.unique(by_sum.indices)
    of_used = by_sum.tocsr()[used]
    return lambda read: read(used) @ of_used


def normalised_sums(sums: sp.csr_matrix, columns: Array | None) -> Callable[[Recipe, Operator], Operator]:
    """Return what normalises a block by a recipe, and multiplies it by some `columns` of the `sums`, or by all."""
    summed = summing(sums if columns is None else sums[:, columns])
    return lambda recipe, block: summed(partial(recipe.normalise, block))


def depths(matrix: Matrix) -> Array | None:
    """Return each cell's sum without the controls, unless zeros may be measurements: in signed or few features."""
    if len(matrix.features) < FEWEST_FOR_UNIT_ROWS or matrix.checked_survey().is_signed:
        return None
    return matrix.survey.totals


def _totals(block: Operator, used: Array) -> Array:
    """Return each cell's sum over the features marked by 1, without a copy of the block in double precision."""
    return np.asarray(block @ used.astype(np.result_type(block.dtype, np.float32)), np.float64)


def _column_sums(matrix: Matrix, rows: Array | None = None) -> Array:
    return np.asarray(sum(matrix.scan(lambda block, _: np.ones(block.shape[0]) @ block, rows)))


def _normalisation(sample: Operator, holds: Holds, kind: Kind | None) -> str:
    if holds == "intensities":
        return "clr"
    is_binary = holds == "counts" and entries(sample).max(initial=0) == 1
    if kind is None and is_binary and sample.shape[1] >= _FEWEST_BINARY_PEAKS:
        return "tfidf"
    return _NORMALISATIONS[kind]


def varying_features(matrix: Matrix) -> Array:
    """Say which features are not constant."""
    return matrix.checked_survey().varying


def variable_genes(logs: Operator, count: int, columns: Array | slice = slice(None)) -> Array:
    """Mark those of some `columns` that are most dispersed for their mean."""
    return np.asarray(dispersion_scores(logs, columns).rank(ascending=False, method="min") <= count)


def _lsi(values: Operator, n_comps: int) -> Projection:
    # The first component follows sequencing depth, so it is dropped.
    axes = pca(values, n_comps + 1, centre=False).axes[:, 1:]
    return Projection(axes, np.zeros(axes.shape[1]))
