"""The fine differences between cells, read from the linked features of all of them.

The fit learns from a few thousand cells and their leading components, which is enough to find each cell's kind.
Rare and fine types differ along further axes, which only many links can show.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.stats import zscore
from sklearn.utils.extmath import randomized_svd

from ..._spaces._dispersion import dispersion_scores
from ..._spaces._scaling import Projection, dense, noise_edge, squared, squared_lengths, unit_rows, varying_columns
from ..._threads import blocks
from ..._types import Array, Operator, Side, Sides
from ...core._cost import Cost
from ._knowledge import Links, in_memory

#: Of more links, this many are kept: those that vary most in a fifth of the cells, within these limits.
_MOST_LINKS = 2000
_CELLS_FOR_LINKS = (3000, 20_000)
#: Added to each variance, as a share of the mean one, and the most deviations that a value counts for.
_VARIANCE_FLOOR = 0.1
_CLIP = 10
#: The axes are fitted on so many cells from all over a side, and on so many that their leading axes explain least.
_TYPICAL_CELLS = 3000
_ODD_CELLS = 500
#: The fewest and the most axes. Between them, all that stand above the noise are kept.
_AXES = (20, 60)
#: Axes are divided by this power of their deviation, so that the weaker ones count.
_WHITENING = 0.5
_CELLS_PER_BLOCK = 20_000
#: A larger side is read again for each use, as its linked features would outweigh all other arrays of a fit.
_MOST_CELLS_HELD = 60_000
#: Over `epsilon`, what the cosine of the linked features adds to the plan's logarithm: at most 15 by default.
_WEIGHT = 0.75
#: A sharper plan averages over fewer cells. So the weight grows with the target's, as a logarithm, between these.
_CELLS_FOR_WEIGHT = (200, 10_000)


def detail_weight(target_cells: float) -> float:
    """Return what the cosine counts for."""
    return float(np.interp(np.log(target_cells), np.log(_CELLS_FOR_WEIGHT), (0, _WEIGHT)))


def detail_of(links: Links, views: Sides[Array], weights: Sides[Array]) -> Cost:
    """Return the cosine between any two cells. Both sides are standardised under `weights`, their one composition."""
    # Cells are put in an order that their values decide, so that the order of rows can't reach a result.
    orders = Sides(*(np.argsort(view[:, 0], kind="stable") for view in views))
    columns = _most_variable(links, orders)
    signs = Sides(np.sign(links.weights[columns]), np.ones(len(columns)))
    sides = []
    for side in Side:
        read = partial(links.readers[side], columns=columns)
        sides.append(_Standardised.of(read, orders[side], weights[side], signs[side], links.noise[side][columns]))

    rows = [_evenly(order, _TYPICAL_CELLS) for order in orders]
    axes = _axes(sides, rows)
    if any(len(order) > _TYPICAL_CELLS for order in orders):
        common = np.linalg.qr(axes[:, : _AXES[0]]).Q
        rows = [np.r_[own, side.least_explained(common, own)] for side, own in zip(sides, rows, strict=True)]
        axes = _axes(sides, rows)
    return Cost(*(unit_rows(side.scores(axes)) for side in sides))


def _evenly(order: Array, count: int) -> Array:
    return order[:: math.ceil(len(order) / count)]


def _most_variable(links: Links, orders: Sides[Array]) -> Array:
    if len(links.weights) <= _MOST_LINKS:
        return np.arange(len(links.weights))
    merit = np.zeros(len(links.weights))
    is_usable = np.ones(len(merit), bool)
    rows = (np.sort(_evenly(order, np.clip(len(order) // 5, *_CELLS_FOR_LINKS))) for order in orders)
    for values in links.read(Sides(*rows)):
        varying = varying_columns(values)
        is_usable &= varying
        if sp.issparse(values) and values.data.min(initial=0) >= 0:
            merit[varying] += np.maximum(dispersion_scores(values[:, varying]), 0)
        else:  # centred values have no dispersion
            merit += np.maximum(zscore(dense(values).var(axis=0)), 0)
    return np.sort(np.argsort(np.where(is_usable, -merit, np.inf), kind="stable")[:_MOST_LINKS])


@dataclass(frozen=True)
class _Standardised:
    """One side's linked features as clipped z-scores, less `centre`. They stay sparse."""

    #: Gives some cells' values as they were measured.
    read: Callable[[Array], Operator]
    cells: int
    factors: Array
    centre: Array

    @classmethod
    def of(cls, read: Callable[[Array], Operator], order: Array, weights: Array, signs: Array, noise: Array) -> Self:
        """Find the scale on an even sample of the cells. A side that is all in that sample is kept in memory."""
        rows = np.sort(_evenly(order, _MOST_CELLS_HELD))
        values = read(rows)
        values = (values.tocsr() if sp.issparse(values) else values).astype(np.float32, copy=False)
        shares = (weights[rows] / weights[rows].sum()).astype(np.float32)
        means = shares @ values
        variances = np.maximum(shares @ squared(values) - means**2, 0) + noise
        factors = (signs / np.sqrt(variances + _VARIANCE_FLOOR * variances.mean() + 1e-30)).astype(np.float32)
        return cls(in_memory(values) if len(rows) == len(order) else read, len(order), factors, means * factors)

    def take(self, rows: Array) -> Array:
        """Return some cells."""
        return np.asarray(dense(self._uncentred(rows)) - self.centre)

    def scores(self, axes: Array) -> Array:
        """Return all cells along some axes."""
        return self._by_block(Projection(axes, self.centre @ axes))

    def least_explained(self, axes: Array, taken: Array) -> Array:
        """Return the cells, besides those `taken`, that lie furthest off some orthonormal axes."""
        project = Projection(axes, self.centre @ axes)

        def explained(values: Operator) -> Array:
            lengths = squared(values) @ np.ones_like(self.centre) - 2 * (values @ self.centre)
            return np.asarray(squared_lengths(project(values)) - lengths)

        order = np.argsort(self._by_block(explained), kind="stable")
        return np.asarray(order[~np.isin(order, taken)][:_ODD_CELLS])

    def _by_block(self, step: Callable[[Operator], Array]) -> Array:
        # One block at a time: a file can't be read from several threads, and a matrix in memory brings its own.
        pieces = (np.arange(rows.start, rows.stop) for rows in blocks(self.cells, _CELLS_PER_BLOCK))
        return np.concatenate([step(self._uncentred(rows)) for rows in pieces])

    def _uncentred(self, rows: Array) -> Operator:
        values = self.read(rows)
        lowest, highest = self.centre - _CLIP, self.centre + _CLIP
        if not sp.issparse(values):
            return np.clip(values * self.factors, lowest, highest, dtype=np.float32)
        own = values.indices
        entries = np.clip(values.data * self.factors[own], lowest[own], highest[own], dtype=np.float32)
        return sp.csr_matrix((entries, own, values.indptr), values.shape)


def _axes(sides: list[_Standardised], rows: list[Array]) -> Array:
    """Return the principal axes of some cells of both sides, as many as stand above the noise."""
    cells = np.concatenate([side.take(own) for side, own in zip(sides, rows, strict=True)])
    fewest, most = _AXES
    _, lengths, axes = randomized_svd(cells, min(most, *cells.shape), n_iter=2, random_state=0)
    variances = lengths**2 / len(cells)
    noise = (squared_lengths(cells).mean() - variances[:fewest].sum()) / max(cells.shape[1] - fewest, 1)
    count = max(np.count_nonzero(variances > noise_edge(noise, cells.shape)), fewest)
    deviations = np.sqrt(np.maximum(variances, 1e-4 * variances[0] + 1e-30))
    return np.asarray((axes.T / deviations**_WHITENING)[:, :count], np.float32)
