"""The moments of cells in blocks, from which those of any fold or resample follow with no further pass."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .._spaces._scaling import dense, squared, squared_lengths
from .._types import Array, Operator
from ..core._regression import Moments

BLOCKS = 10
#: Added to each feature's variance, as a share of it, so that no panel rests on the difference of two near copies.
_RIDGE = 0.05


class Blocks:
    """Weighted sums over each block of cells. Sparse values stay sparse."""

    def __init__(self, values: Operator, outputs: Array, weights: Array, blocks: Array) -> None:
        self._values = values
        self._by_feature = values.tocsc() if sp.issparse(values) else values
        self._members = sp.csr_matrix((weights, (blocks, np.arange(len(blocks)))), (BLOCKS, len(blocks)))
        self._weights = np.bincount(blocks, weights, BLOCKS)
        self._sums = dense(self._members @ values)
        self._squares = dense(self._members @ squared(values))
        self._output_sums = self._members @ outputs
        self._output_squares = self._members @ squared_lengths(outputs)
        weighed = outputs * weights[:, None]
        self._cross = np.stack([values[blocks == own].T @ weighed[blocks == own] for own in range(BLOCKS)])
        self._columns: dict[int, Array] = {}

    def _products(self, feature: int) -> Array:
        """Return blocks by features: the sums of their products with one feature."""
        if feature not in self._columns:
            own = sp.csr_matrix(self._members.multiply(dense(self._by_feature[:, [feature]]).T))
            own.eliminate_zeros()  # so only the cells that show the feature are visited
            self._columns[feature] = dense(own @ self._values)
        return self._columns[feature]

    def moments(self, counts: Array, centred_on: Array | None = None) -> tuple[Moments, float]:
        """Return the moments and the outputs' mean square, with each block counted so many times.

        They are taken about the mean of those cells, or about that under the counts `centred_on`.
        """
        shares = counts / (counts @ self._weights)
        fitted = shares if centred_on is None else centred_on / (centred_on @ self._weights)
        means, output_means = shares @ self._sums, shares @ self._output_sums
        offsets, output_offsets = means - fitted @ self._sums, output_means - fitted @ self._output_sums

        def column(feature: int) -> Array:
            return np.asarray(shares @ self._products(feature) - means * means[feature] + offsets * offsets[feature])

        cross = np.tensordot(shares, self._cross, 1) - np.outer(means, output_means) + np.outer(offsets, output_offsets)
        variances = np.maximum(shares @ self._squares - means**2, 0)
        # What rounding leaves of a constant's variance must not count as one.
        variances[variances < 1e-10 * means**2] = 0
        total = shares @ self._output_squares - output_means @ output_means + output_offsets @ output_offsets
        return Moments((1 + _RIDGE) * variances, cross, column), float(total)


def correlations(moments: Moments) -> Callable[[int], Array]:
    """Return what gives one feature's correlation with all. That with a constant is 0."""
    deviations = np.sqrt(np.where(moments.squares > 0, moments.squares / (1 + _RIDGE), np.inf))
    return lambda feature: np.clip(moments.column(feature) / (deviations * deviations[feature]), -1, 1)
