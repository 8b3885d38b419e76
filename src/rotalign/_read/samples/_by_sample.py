"""A modality's values, each sample normalised over what it measured."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from ..._spaces._scaling import FEWEST_FOR_UNIT_ROWS, dense
from ..._types import Array, Operator
from .._columns import one_hot
from .._matrix import Matrix, stack
from .._modality import Kind
from .._recipe import Recipe
from .._values import LINEAR, judge
from ._panels import measured_features, with_gaps_filled

#: Everything is fitted on about this many cells, in equal shares, but on no fewer than so many of a sample.
_FITTED_CELLS = 30_000
_FITTED_OF_A_SAMPLE = 300
#: This many cells tell whether a sample holds counts or logarithms.
_JUDGED_CELLS = 100


@dataclass(frozen=True)
class BySample:
    """Reads any cells of a matrix."""

    matrix: Matrix
    samples: pd.Categorical
    #: The rows that everything is fitted on, in an order that the order of rows has no part in.
    drawn: Array
    #: Samples by features.
    measured: Array
    #: Which samples hold counts or the like, while the others hold logarithms.
    is_linear: Array
    #: The recipe of most samples, and each one's own.
    recipe: Recipe
    recipes: list[Recipe]

    @classmethod
    def of_features(
        cls, matrix: Matrix, samples: pd.Categorical, kind: Kind | None, layer: str | None, drawn: Array | int
    ) -> Self:
        """Find out how to normalise each sample. `drawn` gives the rows to look at, or a seed to draw them."""
        members = one_hot(samples)
        matrix, has_no_gap = with_gaps_filled(matrix, members)
        drawn = draw(matrix, samples, drawn) if isinstance(drawn, int) else drawn
        seen = matrix.take(drawn)
        codes = samples.codes[drawn]
        measured = has_no_gap & measured_features(seen.data, members[drawn])
        is_linear = _holds_linear(seen, codes, measured, kind)
        means = dense(members[drawn].T @ seen.data).sum(axis=0) / np.maximum(np.bincount(codes) @ measured, 1)

        by_scale = {}
        for scale in np.unique(is_linear):
            alike = seen if len(set(is_linear)) == 1 else seen.take(np.flatnonzero(is_linear[codes] == scale))
            by_scale[scale] = Recipe.normalising(alike, kind, layer)
        recipes = [_over(by_scale[scale], own, means) for scale, own in zip(is_linear, measured, strict=True)]
        return cls(matrix, samples, drawn, measured, is_linear, by_scale[is_linear.mean() > 0.5], recipes)

    @classmethod
    def of_embedding(cls, matrix: Matrix, samples: pd.Categorical, obsm: str, seed: int) -> Self:
        """Take an entry of `obsm` as it is."""
        count = len(samples.categories)
        recipe = Recipe.unchanged(matrix, obsm=obsm)
        measured = np.ones((count, len(matrix.features)), bool)
        return cls(
            matrix, samples, draw(matrix, samples, seed), measured, np.zeros(count, bool), recipe, [recipe] * count
        )

    def read(self, rows: Array, step: Callable[[Recipe, Operator], Operator] = Recipe.normalise) -> Operator:
        """Return some cells in their given order, each block passed through `step` with its samples' recipe."""
        groups, _ = pd.factorize(np.array(list(map(id, self.recipes))))
        of_rows = groups[self.samples.codes[rows]]
        parts = []
        for group in np.unique(of_rows):
            recipe = self.recipes[int(np.argmax(groups == group))]
            parts.append(self.matrix.read(rows[of_rows == group], partial(step, recipe)))
        return parts[0] if len(parts) == 1 else stack(parts)[np.argsort(np.argsort(of_rows, kind="stable"))]


def draw(matrix: Matrix, samples: pd.Categorical, seed: int) -> Array:
    """Return some rows of each sample, one sample after the other."""
    rng = np.random.default_rng(seed)
    # Cells are put in an order that their values decide, so that the order of rows can't reach a result.
    probe = rng.random(len(matrix.features))
    keys = np.concatenate([block @ probe for block in matrix.blocks()])
    order = np.argsort(keys.astype(np.float32), kind="stable")[rng.permutation(len(keys))]
    most = max(_FITTED_CELLS // len(samples.categories), _FITTED_OF_A_SAMPLE)
    return np.concatenate([order[own[:most]] for own in by_group(samples.codes[order])])


def by_group(codes: Array) -> list[Array]:
    """Return the positions of each code, from 0 to the greatest."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def _holds_linear(seen: Matrix, codes: Array, measured: Array, kind: Kind | None) -> Array:
    """Mark the samples that hold counts, if others hold logarithms. Else the matrix is judged as a whole."""
    holds = []
    for rows, own in zip(by_group(codes), measured, strict=True):
        values = seen.data[rows[:_JUDGED_CELLS]][:, np.flatnonzero(own & ~seen.controls)]
        can_tell = values.shape[1] >= FEWEST_FOR_UNIT_ROWS and (values != 0).sum() > 0
        holds.append(judge(values, kind) if can_tell else "other")
    are_mixed = "counts" in holds and bool({"logs", "centred"} & set(holds))
    return np.isin(holds, LINEAR) & are_mixed


def _over(recipe: Recipe, measured: Array, means: Array) -> Recipe:
    """Return the recipe for a sample with only some features, which hold only their share of a cell's counts."""
    if measured.all() or recipe.factors is None:
        return recipe
    amounts = np.abs(means) * np.sign(recipe.factors)
    share = amounts[measured].sum() / (amounts.sum() or 1)
    return replace(recipe, factors=recipe.factors * measured, total=recipe.total * share)
