"""A panel, with how well it does on other cells, how firm each choice is, and what could replace it."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .._logging import progress
from .._types import Array
from ..core._regression import Moments, forward_selection
from ._blocks import BLOCKS, Blocks, correlations

_FOLDS = 5
_RESAMPLES = 20


class Panel(NamedTuple):
    """Each entry has a value for each feature, in the order of choice."""

    features: Array
    #: The share of the outputs' variance that it adds, and the share that so many explain in held-out cells.
    gains: Array
    scores: Array
    #: The share of the resamples that choose it too.
    frequencies: Array
    #: The most correlated feature outside the panel, or -1, and that correlation.
    substitutes: Array
    likenesses: Array


def choose_panel(blocks: Blocks, count: int, first: list[int], rng: np.random.Generator) -> Panel:
    """Choose on all cells. The folds and the resamples each choose afresh."""
    moments, total = blocks.moments(np.ones(BLOCKS))
    selection = forward_selection(moments, count, first)
    folds = [np.arange(BLOCKS) % _FOLDS == fold for fold in range(_FOLDS)]
    explained, held_out = zip(*(_held_out(blocks, hidden, count, first) for hidden in folds), strict=True)

    times_chosen = np.zeros(len(moments.squares))
    for counts in progress("Resampling", rng.multinomial(BLOCKS, np.full(BLOCKS, 1 / BLOCKS), _RESAMPLES)):
        times_chosen[forward_selection(blocks.moments(counts)[0], count, first).features] += 1
    return Panel(
        selection.features,
        selection.gains / total,
        np.sum(explained, axis=0) / sum(held_out),
        times_chosen[selection.features] / _RESAMPLES,
        *_substitutes(moments, selection.features),
    )


def _held_out(blocks: Blocks, hidden: Array, count: int, first: list[int]) -> tuple[Array, float]:
    """Return the mean square that each size of panel explains in the hidden cells, and all that there is."""
    seen = 1.0 * ~hidden
    features, factor, slopes = forward_selection(blocks.moments(seen)[0], count, first)
    moments, total = blocks.moments(1.0 * hidden, centred_on=seen)
    # A larger panel only adds parts to a smaller one's prediction, so all sizes are partial sums.
    products = np.stack([moments.column(feature)[features] for feature in features])
    products = solve_triangular(factor, solve_triangular(factor, products, lower=True).T, lower=True)
    cross = solve_triangular(factor, moments.cross[features], lower=True)
    squares = (products * (slopes @ slopes.T)).cumsum(axis=0).cumsum(axis=1).diagonal()
    return 2 * np.cumsum((slopes * cross).sum(axis=1)) - squares, total


def _substitutes(moments: Moments, features: Array) -> tuple[Array, Array]:
    table = np.stack(list(map(correlations(moments), features)))
    table[:, features] = 0
    nearest = np.abs(table).argmax(axis=1)
    likenesses = table[np.arange(len(table)), nearest]
    return np.where(likenesses != 0, nearest, -1), np.where(likenesses != 0, likenesses, np.nan)
