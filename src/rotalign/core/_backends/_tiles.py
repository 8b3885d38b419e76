"""Reductions over a block of rows in NumPy, a few rows at a time."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..._threads import blocks
from ..._types import Array

#: A floor under exponents. Denormal numbers slow arithmetic many times over.
FLOOR = -42.0
_PAIRS_PER_TILE = 200_000


def _logits(source: Array, target: Array, epsilon: float, offsets: Array) -> Iterator[tuple[slice, Array]]:
    right = np.vstack([target.T, offsets], dtype=source.dtype)
    for rows in blocks(len(source), max(16, _PAIRS_PER_TILE // len(target))):
        yield rows, np.c_[source[rows] / epsilon, np.ones_like(source, shape=rows.stop - rows.start)] @ right


def _exponentiate(tile: Array, out: Array) -> Array:
    """Exponentiate each row from its maximum, and return the maxima."""
    tops: Array = tile.max(axis=1)
    tile -= tops[:, None]
    np.exp(np.maximum(tile, FLOOR, out=tile), out=out)
    return tops


def _summed(tile: Array) -> tuple[Array, Array]:
    """Exponentiate in place. Returns the rows' sums and log-sum-exps."""
    tops = _exponentiate(tile, tile)
    sums = tile.sum(axis=1).astype(np.float64)
    return sums, tops + np.log(sums)


def exponentials(source: Array, target: Array, epsilon: float, offsets: Array, *, out: Array) -> Array:
    """Write the kernel to `out`, each row divided by its largest entry, and return those entries' logarithms."""
    return np.concatenate([_exponentiate(tile, out[rows]) for rows, tile in _logits(source, target, epsilon, offsets)])


def margins(
    source: Array, target: Array, log_weights: Array, epsilon: float, offsets: Array, slack: float
) -> tuple[Array, Array, float]:
    """Return the rows' log-sum-exps, and the column sums in units of `exp(level)`, and that level."""
    log_sums, columns, level = np.empty(len(source)), np.zeros(len(target)), -np.inf
    for rows, tile in _logits(source, target, epsilon, offsets):
        sums, log_sums[rows] = _summed(tile)
        log_masses = log_weights[rows] + slack * log_sums[rows]
        previous, level = level, max(level, log_masses.max())
        columns *= np.exp(previous - level)
        columns += (np.exp(np.maximum(log_masses - level, FLOOR)) / sums).astype(tile.dtype) @ tile
    return log_sums, columns, level


def average(source: Array, target: Array, epsilon: float, offsets: Array, values: Array) -> tuple[Array, Array]:
    """Return the rows' log-sum-exps and their softmax averages of `values`."""
    log_sums, averages = np.empty(len(source)), np.empty((len(source), values.shape[1]), values.dtype)
    for rows, tile in _logits(source, target, epsilon, offsets):
        sums, log_sums[rows] = _summed(tile)
        averages[rows] = tile @ values / sums[:, None]
    return log_sums, averages


def largest_entries(
    source: Array,
    target: Array,
    row_offsets: Array,
    log_masses: Array,
    epsilon: float,
    offsets: Array,
    share: float,
    per_row: int,
) -> sp.csr_matrix:
    """Return each row's largest entries of the plan, until they hold `share` of its mass or number `per_row`."""
    if per_row == 0:
        return sp.csr_matrix((len(source), len(target)), dtype=np.float32)
    per_row, parts = min(per_row, len(target)), []
    for rows, tile in _logits(source, target, epsilon, offsets):
        columns = np.argpartition(tile, -per_row, axis=1)[:, -per_row:]
        logs = np.take_along_axis(tile, columns, axis=1)
        order = np.argsort(-logs, axis=1)
        columns = np.take_along_axis(columns, order, axis=1)
        shares = np.exp(np.take_along_axis(logs, order, axis=1) + (row_offsets[rows] - log_masses[rows])[:, None])
        kept = np.cumsum(shares, axis=1) - shares < share
        masses = (shares * np.exp(log_masses[rows, None]))[kept].astype(np.float32)
        parts.append((masses, columns[kept].astype(np.int32), kept.sum(axis=1)))
    masses, columns, counts = map(np.concatenate, zip(*parts, strict=True))
    return sp.csr_matrix((masses, columns, np.r_[0, np.cumsum(counts)]), (len(source), len(target))).sorted_indices()
