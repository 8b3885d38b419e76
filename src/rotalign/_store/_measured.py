"""The measured features of a result's cells, each normalised to be read on its own, and paired by its links."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._read._matrix import Matrix, row_sums
from .._read._modality import Modality
from .._read._raw import matrix_holding
from .._read._recipe import Recipe
from .._read.links._features import Features, has_peaks
from .._read.samples._panels import without_nan
from .._spaces._scaling import dense, in_double, squared
from .._types import Array, Operator, Side, Sides
from ._reference import NOISE
from ._result import Result

#: A spread under this share of a feature's mean is rounding in single precision.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Measured:
    """One side's fitted cells by its features. They are read a block at a time, and sparse values stay sparse."""

    matrix: Matrix
    recipe: Recipe
    rows: Array
    features: pd.Index
    #: The matrix's columns by `features`, where these are not simply the same.
    sums: sp.csr_matrix | None = None
    #: Where the rows are prototypes, each column's variance among the cells of one.
    noise: Array | None = None

    def summed(self, sums: sp.csr_matrix, names: pd.Index) -> Self:
        """Return weighted sums of the features. `sums` has a column for each."""
        return replace(self, features=names, sums=sums if self.sums is None else self.sums @ sums)

    def take(self, columns: Array | slice) -> Self:
        """Keep some features. Each cell is still normalised over all."""
        return self.summed(sp.eye(len(self.features), format="csr")[:, columns], self.features[columns])

    def read(self) -> Array:
        """Return all values, dense. Take few features first."""
        return np.concatenate([dense(values) for _, values in self._blocks()], dtype=np.float64)

    def totals(self, weights: Operator) -> Array:
        """Return each feature's sum under each column of `weights`, which has a row for each cell."""
        totals = np.zeros((len(self.features), weights.shape[1]))
        for cells, values in self._blocks():
            totals += dense(values.T @ weights[cells])
        return totals

    def deviations(self, weights: Array) -> Array:
        """Return each feature's standard deviation under weights that sum to 1. It is 0 for a constant."""
        return self.totals_and_deviations(weights[:, None])[1]

    def totals_and_deviations(self, weights: Operator) -> tuple[Array, Array]:
        """Return `totals`, and in the same pass the deviations under the weights of all columns together."""
        shares = row_sums(weights) / weights.sum()
        totals = np.zeros((len(self.features), weights.shape[1]))
        squares = np.zeros(len(self.features))
        for cells, block in self._blocks():
            values = in_double(block)
            totals += dense(values.T @ weights[cells])
            squares += shares[cells] @ squared(values)
        means = totals.sum(axis=1) / weights.sum()
        if self.noise is not None:
            squares += self.noise if self.sums is None else self.sums.power(2).T @ self.noise
        deviations = np.sqrt(np.maximum(squares - means**2, 0))
        return totals, np.where(deviations > _ROUNDING * np.abs(means), deviations, 0)

    def detections(self) -> Array:
        """Return the number of cells in which each feature is not 0."""
        return np.asarray(sum(row_sums((values != 0).T) for _, values in self._blocks()))

    def _normalise(self, block: Operator) -> Operator:
        """Normalise as a fit does, but keep an antibody that was not detected at 0, as Seurat's CLR does.

        The fit's log ratios put it at minus the cell's mean, so a weak antibody would mostly show the cell's depth.
        """
        factors = self.recipe.factors
        if self.recipe.normalisation != "clr" or factors is None:
            return self.recipe.normalise(block)
        counts = np.maximum(dense(block), 0) * factors
        mean_logs = np.log1p(counts).sum(axis=1, keepdims=True) / np.count_nonzero(factors)
        return np.log1p(counts / np.exp(mean_logs))

    def _blocks(self) -> Iterator[tuple[slice, Operator]]:
        start = 0
        for block in self.matrix.blocks(self.rows):
            values = self._normalise(block)
            stop = start + values.shape[0]
            yield slice(start, stop), values if self.sums is None else values @ self.sums
            start = stop


def measure(result: Result, links: pd.DataFrame | None = None) -> Sides[Measured]:
    """Read the layer that the fit read, else `.X`. A modality with no `.X` gives what it was fitted on.

    With `links`, `.raw` is read where the fit read those from it.
    """
    layers = result.params.get("layer")
    measured = []
    for side, modality in zip(Side, result.sides, strict=True):
        if result.is_annotation and side is Side.TARGET:
            measured.append(_of_prototypes(modality, result.rows[side]))
            continue
        layer = (layers.get(modality.name) if isinstance(layers, Mapping) else layers) or None
        obsm = None
        if layer is None and modality.adata.X is None:
            fitted = result.recipe(side)
            obsm = fitted.obsm
            layer = fitted.layer
        if links is not None and obsm is None:
            matrix = matrix_holding(links[side.word], modality, layer)
        else:
            matrix = Matrix.of(modality.adata, modality.place, obsm=obsm, layer=layer)
        if "batch_key" in result.params:  # a batch may lack some features
            matrix = matrix.amended(without_nan)
        recipe = Recipe.normalising(matrix, modality.kind, layer) if obsm is None else Recipe.unchanged(matrix)
        measured.append(Measured(matrix, recipe, result.rows[side], matrix.features))
    return Sides(*measured)


def _of_prototypes(side: Modality, rows: Array) -> Measured:
    """Return a reference's profiles, which are normalised already."""
    matrix = Matrix.of(side.adata, side.place)
    as_they_are = Recipe(matrix.features.to_numpy(object))
    return Measured(matrix, as_they_are, rows, matrix.features, noise=side.adata.var[NOISE].to_numpy())


def linked_features(result: Result, measured: Sides[Measured], links: pd.DataFrame) -> Sides[Measured]:
    """Return the links as matching features, with the peaks of a gene summed."""
    for role, side in measured._asdict().items():
        links = links.merge(pd.DataFrame({role: side.features, f"{role}_column": np.arange(len(side.features))}))
    if links.empty:
        raise ValueError(
            f"None of the features that the result {result.key!r} linked is left in both modalities. "
            "Do this before removing or renaming features, or run ra.tl.rot_align again."
        )
    source, target = map(Features.of, result.sides)
    if has_peaks(source, target):
        return paired(links, measured, pd.factorize(links["target_column"])[0], weighted="source")
    if has_peaks(target, source):
        return paired(links, measured, pd.factorize(links["source_column"])[0], weighted="target")
    return paired(links, measured, np.arange(len(links)), weighted="source")


def paired(links: pd.DataFrame, measured: Sides[Measured], rows: Array, *, weighted: str) -> Sides[Measured]:
    """Give both sides a feature for each of the `rows`. One side takes the links' weights, and so their signs."""
    links = links.assign(row=rows, reversed=links["weight"] < 0)
    sides = []
    for role, side in measured._asdict().items():
        used = links if role == weighted else links.drop_duplicates("row").assign(weight=1.0, reversed=False)
        columns = used[f"{role}_column"]
        sums = sp.csr_matrix((used["weight"], (columns, used["row"])), (len(side.features), rows.max() + 1))
        by_row = used.assign(name=side.features[columns]).groupby("row")
        names = map(_row_name, by_row["name"].first(), by_row.size(), by_row["reversed"].sum())
        sides.append(side.summed(sums, pd.Index(list(names))))
    return Sides(*sides)


def _row_name(first: str, count: int, negative: int) -> str:
    name = first if count == 1 else f"{count:,} peaks"
    if negative == count:
        return f"(−) {name}"
    return f"(±) {name}" if negative else name
