"""The features that a study is aligned on, in units of their spread within samples."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from .._read._matrix import entries
from .._read._recipe import VARIABLE_GENES, Recipe
from .._spaces._dispersion import dispersion_scores
from .._spaces._scaling import dense, varying_columns
from .._types import Array, Operator
from .correction._maps import Sample, study_mean, variance_within

#: Values are cut off this many deviations from the mean, so that a gene seen in a few cells makes no axis.
_CLIP = 10
#: Added to each variance, as a share of the mean one, for the same reason.
_VARIANCE_FLOOR = 0.15
#: From this share of entries that are not 0, dense products are quicker than sparse ones.
_DENSE_FROM = 0.15


@dataclass(frozen=True)
class Units:
    """Takes a sample's normalised values of the `selected` features to the scale that all samples share."""

    selected: Array
    #: Each sample's overall size. Experiments scale their values differently before they take logarithms.
    sizes: Array
    spreads: Array
    #: The least and the greatest value of each feature, in the new units.
    limits: Array

    @classmethod
    def fit(cls, values: list[Operator], measured: Array, recipe: Recipe) -> Self:
        """Fit them on each sample's normalised values of all features."""
        selected = _select(values, measured, recipe)
        samples = [
            Sample.unchanged(own[:, selected], mask[selected]) for own, mask in zip(values, measured, strict=True)
        ]
        has_molecules = recipe.holds_genes(values[0]) or recipe.normalisation in ("clr", "centre")
        sizes = _sizes(samples) if has_molecules else np.ones(len(samples))
        samples = [Sample.unchanged(own.values / size, own.measured) for own, size in zip(samples, sizes, strict=True)]

        variances = variance_within(samples)
        if recipe.obsm is not None:
            # Components have their proper weights already.
            spreads = np.full(len(selected), np.sqrt(variances.mean()) or 1)
            return cls(selected, sizes, spreads, np.outer([-1, 1], np.full(len(selected), np.inf)))
        spreads = np.sqrt(variances + has_molecules * _VARIANCE_FLOOR * variances.mean())
        spreads[spreads == 0] = 1
        means = study_mean(samples, np.ones(len(samples))) / spreads
        return cls(selected, sizes, spreads, np.stack([means - _CLIP, means + _CLIP]))

    def __call__(self, sample: int, values: Operator) -> Operator:
        """Scale a sample's values of the selected features."""
        factors = (1 / (self.spreads * self.sizes[sample])).astype(np.float32)
        lowest, highest = self.limits.astype(np.float32)
        if not sp.issparse(values) or len(entries(values)) > _DENSE_FROM * np.prod(values.shape):
            return np.clip(dense(values) * factors, lowest, highest, dtype=np.float32)
        columns = values.indices
        data = np.clip(values.data * factors[columns], lowest[columns], highest[columns], dtype=np.float32)
        return sp.csr_matrix((data, columns, values.indptr), values.shape)


def _select(values: list[Operator], measured: Array, recipe: Recipe) -> Array:
    """Return the features that vary within samples: of many genes, those that vary most."""
    varying = np.stack([varying_columns(own) for own in values])
    selected = np.flatnonzero(varying.any(axis=0))
    if len(selected) <= VARIABLE_GENES or not recipe.holds_genes(values[0]):
        return selected
    scores = np.zeros(varying.shape)
    for sample, own in enumerate(values):
        if varying[sample].any():
            scores[sample, varying[sample]] = dispersion_scores(own[:, varying[sample]])
    # Squares, so that the markers of a type which one sample alone has are still among the first.
    merit = (np.maximum(scores, 0) ** 2).sum(axis=0) / np.maximum(measured.sum(axis=0), 1)
    # A small panel must keep enough of its own features.
    is_kept = (varying & measured)[measured.sum(axis=1) < VARIABLE_GENES / 2].any(axis=0)
    is_kept[selected[np.argsort(-merit[selected], kind="stable")[:VARIABLE_GENES]]] = True
    return np.flatnonzero(is_kept)


def _sizes(samples: list[Sample]) -> Array:
    """Return each sample's root mean square, over that of the study in the same features."""
    squares = np.stack([sample.moments[1] for sample in samples])
    measured = np.stack([sample.measured for sample in samples])
    usual = squares.sum(axis=0) / np.maximum(measured.sum(axis=0), 1)
    sizes = np.sqrt(squares.sum(axis=1) / np.maximum(measured @ usual, 1e-30))
    return np.where(sizes > 0, sizes, 1)
