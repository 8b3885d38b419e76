"""What a panel has to foretell of each cell, and what each cell counts for."""

import math
from typing import NamedTuple

import numpy as np

from .._spaces._scaling import unit_rows
from .._threads import blocks
from .._types import Array

#: Cells count as near while their cosine is within about this of 1.
_BANDWIDTH = 0.2
#: A common type spreads wider than that, so its density understates it. This power makes up for it.
_FAVOUR = 1.3
#: The density is measured against so many cells.
_DENSITY_SAMPLE = 1000
_CELLS_PER_BLOCK = 2000
#: A panel is chosen on about this many cells, among which the rare ones are favoured.
_MOST_CELLS = 10_000


class Outputs(NamedTuple):
    """Some cells, in an order that the order of rows has no part in."""

    cells: Array
    values: Array
    weights: Array


def of_alignment(matched: Array, order: Array) -> Outputs:
    """Foretell where each cell's matches lie. Rare types get more weight. `order` holds all cells."""
    cells, weights = _drawn(order, _rarity(matched[order]) ** _FAVOUR)
    centred = matched[cells] - weights @ matched[cells]
    variances, axes = np.linalg.eigh(centred.T * weights @ centred)
    # Weak axes are raised halfway, as the differences between like types lie along them.
    scales = np.maximum(variances, 1e-3 * variances.max() + 1e-30) ** -0.25
    return Outputs(cells, unit_rows(centred @ axes * scales).astype(np.float64), weights)


def of_labels(codes: Array, order: Array) -> Outputs:
    """Foretell the labels, which all count alike. `order` holds all cells, and `codes` is -1 for no label."""
    order = order[codes[order] >= 0]
    order = order[np.argsort(codes[order], kind="stable")]
    cells, weights = _drawn(order, 1 / np.bincount(codes[order])[codes[order]])
    _, classes = np.unique(codes[cells], return_inverse=True)
    return Outputs(cells, 1.0 * (classes[:, None] == np.arange(classes.max() + 1)), weights)


def _drawn(order: Array, weights: Array) -> tuple[Array, Array]:
    """Thin the cells out, the more the less they count, and return them with weights that make up for it."""
    weights = weights / weights.sum()
    chances = np.minimum(_MOST_CELLS * weights, 1) if len(order) > _MOST_CELLS else np.ones(len(order))
    is_drawn = np.diff(np.floor(np.cumsum(np.r_[0.5, chances]))) > 0
    kept = (weights / chances)[is_drawn]
    return order[is_drawn], kept / kept.sum()


def _rarity(points: Array) -> Array:
    """Return the inverse of the share of the cells that lie in about each cell's direction."""
    directions = unit_rows(points - points.mean(axis=0))
    sample = directions[:: math.ceil(len(points) / _DENSITY_SAMPLE)]
    pieces = blocks(len(points), _CELLS_PER_BLOCK)
    density = np.concatenate([np.exp((directions[rows] @ sample.T - 1) / _BANDWIDTH).mean(axis=1) for rows in pieces])
    return np.asarray(1 / (density.astype(np.float64) + (len(sample) < len(points)) / len(points)))
