"""The measured features of a result's cells, each normalised to be read on its own, and paired by its links."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._model.pair._knowledge import Knowledge, Links, Pooling, Step, as_it_is
from .._model.pair._matching import Matching
from .._model.pair._rematch import Rematcher
from .._read._matrix import Matrix, row_sums, without_nan
from .._read._modality import Modality
from .._read._recipe import Recipe
from .._read.links._find import Features, has_peaks, link_sums
from .._results._pair import Pair
from .._results._reference import NOISE
from .._results._result import Part, Result
from .._utils._checks import counted
from .._utils._components import N_COMPS, leading_components
from .._utils._scaling import dense, entries, in_double, mean_squares
from .._utils._types import Array, Operator, Side, Sides

#: A spread under this share of a feature's mean is rounding in single precision.
_ROUNDING = 1e-6
#: So many cells tell whether counts have been normalised since the fit.
_CHECKED_CELLS = 200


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

    @classmethod
    def of(cls, matrix: Matrix, side: Modality, rows: Array) -> Self:
        """Find how to normalise features. An embedding stays as it is, and so do a reference's profiles."""
        if matrix.var is not None and NOISE not in matrix.var:
            return cls(matrix, Recipe.normalising(matrix, side.kind), rows, matrix.features)
        noise = None if matrix.var is None else matrix.var[NOISE].to_numpy()
        return cls(matrix, _as_they_are(matrix.features), rows, matrix.features, noise=noise)

    def summed(self, sums: sp.csr_matrix, names: pd.Index) -> Self:
        """Return weighted sums of the features. `sums` has a column for each."""
        return replace(self, features=names, sums=sums if self.sums is None else self.sums @ sums)

    def take(self, columns: Array | slice) -> Self:
        """Keep some features. Each cell is still normalised over all."""
        return self.summed(sp.eye(len(self.features), format="csr")[:, columns], self.features[columns])

    def among(self, cells: Array) -> Self:
        """Keep some cells, by their places."""
        return replace(self, rows=self.rows[cells])

    def loaded(self) -> Self:
        """Return it normalised and in memory, as sparse as it is stored, so that further uses read no other feature."""
        matrix = Matrix(self.values(), self.matrix.place, self.matrix.cells[self.rows], self.features)
        return type(self)(
            matrix, _as_they_are(self.features), np.arange(len(self.rows)), self.features, noise=self.feature_noise
        )

    @property
    def feature_noise(self) -> Array | None:
        """Where the rows are prototypes, each feature's variance among the cells of one."""
        return self.noise if self.noise is None or self.sums is None else self.sums.power(2).T @ self.noise

    def values(self) -> Operator:
        """Return cells by features, as sparse as they are stored."""
        return self.matrix.read(self.rows, self._step)

    def totals(self, weights: Operator) -> Array:
        """Return each feature's sum under each column of `weights`, which has a row for each cell."""
        return self._sum(lambda values, cells: dense(values.T @ weights[cells]))

    def deviations(self, weights: Array) -> Array:
        """Return each feature's standard deviation under weights that sum to 1. It is 0 for a constant."""

        def moments(block: Operator, cells: slice) -> Array:
            values = in_double(block)
            return np.stack([weights[cells] @ values, mean_squares(values, weights[cells])])

        means, squares = self._sum(moments)
        if (noise := self.feature_noise) is not None:
            squares += noise
        deviations = np.sqrt(np.maximum(squares - means**2, 0))
        return np.where(deviations > _ROUNDING * np.abs(means), deviations, 0)

    def detections(self) -> Array:
        """Return the number of cells in which each feature is not 0."""
        return self._sum(lambda values, _: row_sums((values != 0).T))

    def _sum(self, of_block: Callable[[Operator, slice], Array]) -> Array:
        step = self._step
        parts = self.matrix.scan(lambda block, cells: of_block(step(block), cells), self.rows)
        return np.asarray(sum(part.astype(np.float64) for part in parts))

    @property
    def _step(self) -> Callable[[Operator], Operator]:
        """Turns a block of the matrix into the features. Only the columns that they need are normalised."""
        recipe = self.recipe
        if self.sums is None:
            return partial(_normalised, recipe, None)
        columns = np.flatnonzero(self.sums.getnnz(axis=1))
        sums = self.sums[columns].astype(np.float32)
        return lambda block: _normalised(recipe, columns, block) @ sums


def _normalised(recipe: Recipe, columns: Array | None, block: Operator) -> Operator:
    """Normalise as a fit does, but keep an antibody that was not detected at 0, as Seurat's CLR does.

    The fit's log ratios put it at minus the cell's mean, so a weak antibody would mostly show the cell's depth.
    """
    if recipe.normalisation != "clr" or recipe.factors is None:
        return recipe.normalise(block, columns)
    counts = np.maximum(dense(block), 0) * recipe.factors
    mean_logs = np.log1p(counts).sum(axis=1, keepdims=True) / np.count_nonzero(recipe.factors)
    return np.log1p((counts if columns is None else counts[:, columns]) / np.exp(mean_logs))


def measure(result: Result, part: Part, matrix: Matrix | None = None) -> Measured:
    """Read a modality's values as the fit did, or another `matrix` of it, whose NaN then count as 0.

    A modality with no values gives the embedding that it was fitted on.
    """
    side = part.modality.with_layer(result.setting("layer", part.modality))
    may_have_gaps = matrix is not None or "batch_key" in result.params  # a batch may lack some features
    if matrix is None:
        obsm = result.fitted_on(part.modality)[0] if side.source is None else None
        matrix = side.matrix if obsm is None else Matrix.of(side.adata, side.place, obsm=obsm)
    recipe = result.normalising(part.modality)
    if recipe and "batch_key" not in result.params and _are_fitted_counts(matrix, recipe):
        return Measured(matrix, recipe, part.rows, matrix.features)
    if may_have_gaps and np.isnan(matrix.survey.keys).any():
        matrix = matrix.amended(without_nan)
    return Measured.of(matrix, side, part.rows)


def _are_fitted_counts(matrix: Matrix, recipe: Recipe) -> bool:
    """Say whether the fit's recipe still suits a matrix, which saves a pass over all cells."""
    if recipe.holds != "counts" or recipe.layer != matrix.layer or not np.array_equal(recipe.features, matrix.features):
        return False
    values = entries(matrix.amended(without_nan).sample(_CHECKED_CELLS))
    return bool((values == np.abs(np.rint(values))).all())


def measure_both(result: Result, parts: Sequence[Part]) -> Sides[Measured]:
    """Do so for a source and a target."""
    return Sides(*(measure(result, parts[side]) for side in Side))


def _as_they_are(features: pd.Index) -> Recipe:
    return Recipe(features.to_numpy(object))


def with_columns(result: Result, measured: Sides[Measured], links: pd.DataFrame) -> pd.DataFrame:
    """Add the links' `source_column` and `target_column`, and drop those whose features are gone."""
    for role, side in measured._asdict().items():
        links = links.merge(pd.DataFrame({role: side.features, f"{role}_column": np.arange(len(side.features))}))
    if links.empty:
        raise ValueError(
            f"None of the features that the result {result.key!r} linked is left in both modalities. "
            "Do this before removing or renaming features, or run ra.tl.rot_align again."
        )
    return links


def linked_features(
    result: Result, parts: Sequence[Part], measured: Sides[Measured], links: pd.DataFrame
) -> Sides[Measured]:
    """Return the links as matching features, with the peaks of a gene summed."""
    links = with_columns(result, measured, links)
    source, target = (Features(side.place, side.kind, side.var) for side, _, _ in parts)
    if has_peaks(source, target):
        return paired(links, measured, peaks=Side.SOURCE)
    return paired(links, measured, peaks=Side.TARGET if has_peaks(target, source) else None)


def paired(links: pd.DataFrame, measured: Sides[Measured], peaks: Side | None = None) -> Sides[Measured]:
    """Give both sides a feature for each link, or for each gene if one side has `peaks`, which are then summed.

    The peaks, or else the source, take the links' weights, and so their signs.
    """
    weighted = Side.SOURCE if peaks is None else peaks
    columns = Sides(*(links[f"{side.word}_column"].to_numpy() for side in Side))
    rows = np.arange(len(links)) if peaks is None else pd.factorize(columns[peaks.other])[0]
    firsts = np.unique(rows, return_index=True)[1]
    names = Sides(*(measured[side].features[columns[side][firsts]] for side in Side))

    sizes = np.bincount(rows)
    titles = names[weighted]
    if peaks is not None:
        titles = [f"{gene} ({counted(size, 'peak')})" for gene, size in zip(names[peaks.other], sizes, strict=True)]
    signed = map(_with_sign, titles, np.bincount(rows, links["weight"] < 0) / sizes)

    def summed(side: Side, weights: Array, used: Array, titles: Iterable[str]) -> Measured:
        shape = (len(measured[side].features), len(firsts))
        sums = sp.csr_matrix((weights, (columns[side][used], rows[used])), shape)
        return measured[side].summed(sums, pd.Index(list(titles)))

    with_weights = summed(weighted, links["weight"].to_numpy(), np.arange(len(links)), signed)
    plain = summed(weighted.other, np.ones(len(firsts)), firsts, names[weighted.other])
    return Sides(with_weights, plain).seen_from(weighted)


def _with_sign(name: str, negative_share: float) -> str:
    if negative_share == 1:
        return f"(−) {name}"
    return f"(±) {name}" if negative_share else name


@dataclass(frozen=True)
class UnseenLinks:
    """For each of the target's features, a plan that owes nothing to its links."""

    #: The fit's own plan, which serves the features that had none.
    fitted: Matching
    #: Groups of linked features, each with a plan that was made from the other links.
    refitted: list[tuple[pd.Index, Matching]]

    @classmethod
    def of(cls, result: Pair, measured: Sides[Measured], wanted: pd.Index | None = None) -> Self:
        """Match the cells again, for all of the target's features or the `wanted`. That is needless without links."""
        links = result.links
        fitted = result.smoothed_matching
        if links is None or result.aligns_sections:
            return cls(fitted, [])
        links = links[links["source"].isin(measured.source.features) & links["target"].isin(measured.target.features)]
        if links.empty:  # they have been removed since
            return cls(fitted, [])
        names, sums = link_sums(links, Sides(measured.source.features, measured.target.features))
        linked = Sides(*(measured[side].summed(sums[side], names) for side in Side))
        pooling = None
        if (noise := linked.target.feature_noise) is not None:
            pooling = Pooling(float(result.sizes_of(Side.TARGET).mean()), noise)
        knowledge = Knowledge(Links(Sides(*map(_Reader, linked)), np.ones(len(names)), pooling=pooling))

        features = measured.target.features
        rng = np.random.default_rng(0)
        spaces = result.learned_coordinates, result.per_cell(Side.TARGET, "embedding")
        components = Sides(*(leading_components(space, N_COMPS, rng) for space in spaces))
        rematcher = Rematcher.of(components, _matched_weights(result), knowledge, rng)
        plans = rematcher.without_links(sums.target, rng, None if wanted is None else features.isin(wanted))
        return cls(fitted, [(features[columns], plan) for columns, plan in plans])

    def plans_for(self, features: pd.Index) -> Iterator[tuple[Array, Matching]]:
        """Yield masks that cover some of the target's features, each with their plan."""
        is_left = np.ones(len(features), bool)
        for names, plan in self.refitted:
            is_served = features.isin(names) & is_left
            is_left &= ~is_served
            if is_served.any():
                yield is_served, plan
        if is_left.any():
            yield is_left, self.fitted


@dataclass(frozen=True)
class _Reader:
    """Reads the linked features of some cells."""

    linked: Measured

    def __call__(self, cells: Array, columns: Array | None = None, step: Step = as_it_is) -> Operator:
        some = self.linked.among(cells)
        return step((some if columns is None else some.take(columns)).values())


def _matched_weights(result: Pair) -> Sides[Array]:
    """Return weights under which both sides have the composition that the fit found."""
    matching = result.matching
    kept = np.ones(matching.coupling.shape[0]) if matching.source_mass is None else np.sqrt(matching.source_mass)
    sides = kept * matching.coupling.row_sums, matching.operator.T @ kept
    # Each cell needs a potential, and so some weight.
    return Sides(*(np.maximum(side / side.sum(), 1e-12) for side in sides))
