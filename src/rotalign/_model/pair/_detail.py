"""The links that are worth reading, and the term by which they tell rare and fine types apart.

The fit learns from a few thousand cells and their leading components, which is enough to find each cell's kind.
Rare and fine types differ along further axes, which only many links can show.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from scipy.stats import zscore

from ..._utils._components import ODD_CELLS, ROUGH, pca
from ..._utils._sampling import thin
from ..._utils._scaling import (
    CLIP,
    clipped,
    dispersion_scores,
    mean_squares,
    noise_edge,
    squared,
    squared_lengths,
    unit_rows,
    varying_columns,
)
from ..._utils._sketch import REFERENCE_CELLS
from ..._utils._threads import CELLS_PER_BLOCK, in_threads
from ..._utils._types import Array, Operator, Side, Sides
from ...core._cost import Cost
from ._knowledge import LinkReader, Links, in_memory

#: Takes further source cells to their factor of the term, given the reader of all their links.
DetailFactor: TypeAlias = Callable[[LinkReader, Array], Array]

#: Of more links, a fit keeps this many of the most variable, and as many again that follow the cells' components.
MOST_LINKS = 2000
#: But all are kept, unless those would hold this share of what the components explain.
_LEAST_KEPT = 0.6
#: The kept links are read once and held, if all links have at most this many entries on a side.
_MOST_ENTRIES_HELD = 100_000_000
#: The term is learned from this many cells a side.
_MOST_CELLS = 60_000
#: Added to each variance, as a share of the mean one, so that a gene seen in a few cells makes no axis.
_VARIANCE_FLOOR = 0.1
#: The fewest and the most axes. Between them, all that stand above the noise are kept.
_AXES = (20, 60)
#: Axes are divided by this power of their deviation, so that the weaker ones count.
_WHITENING = 0.5
#: Over `epsilon`, what the cosine of the linked features adds to the plan's logarithm: at most 15 by default.
_WEIGHT = 0.75
#: A sharper plan averages over fewer cells. So the weight grows with the target's, as a logarithm, between these.
_CELLS_FOR_WEIGHT = (200, 10_000)


def informative(links: Links, views: Sides[Array]) -> Links:
    """Cut many links down, with the most variable first. `views` are all cells' principal coordinates."""
    if len(links.weights) <= MOST_LINKS:
        return links

    def scored(side: Side) -> tuple[Array, bool]:
        view = views[side]
        # The markers of a rare type show only in a large sample.
        rows = _sample(view, np.clip(len(view) // 5, REFERENCE_CELLS, CELLS_PER_BLOCK))
        sample = links.readers[side](rows)
        can_be_held = sample.size / len(rows) * len(view) <= _MOST_ENTRIES_HELD  # a sparse size has no zeros
        return _scores(sample, view[rows], links.noise[side]), can_be_held

    scores, can_be_held = zip(*in_threads(scored, list(Side)), strict=True)
    dispersions, explained = np.sum(scores, axis=0)
    by_dispersion, by_explained = np.argsort([-dispersions, -explained], axis=1, kind="stable")
    variable = by_dispersion[:MOST_LINKS]
    further = by_explained[~np.isin(by_explained, variable)]
    usable = np.nan_to_num(explained[by_explained], neginf=0)
    # In very shallow data each link shows a trace of the types, and a choice among them would only pick out noise.
    if usable[: 2 * MOST_LINKS].sum() > _LEAST_KEPT * usable.sum():
        further = further[:MOST_LINKS]
    columns = np.r_[np.sort(variable), np.sort(further)]
    links = links.take(columns)
    readers = list(links.readers)
    for side in Side:
        if can_be_held[side]:
            readers[side] = in_memory(readers[side](np.arange(len(views[side]))))
    return links._replace(readers=Sides(*readers))


def _scores(values: Operator, components: Array, noise: Array) -> Array:
    """Return (2, links): each link's dispersion, and the share of its variance that the `components` explain."""
    varying = varying_columns(values)
    even = np.full(len(components), 1 / len(components), np.float32)
    variances = np.maximum(mean_squares(values, even) - (even @ values) ** 2, 0) + noise
    if sp.issparse(values) and values.data.min(initial=0) >= 0:
        dispersions = dispersion_scores(values, varying)
    else:  # centred values have no dispersion
        dispersions = np.nan_to_num(zscore(variances[varying]))
    basis = np.linalg.qr(components - components.mean(axis=0)).Q.astype(np.float32)
    explained = (squared_lengths(values.T @ basis) - basis.shape[1] * variances) / len(basis)  # beyond chance
    scores = np.full((2, len(varying)), -np.inf)
    scores[0, varying] = np.maximum(dispersions, 0)
    scores[1, varying] = explained[varying] / (variances[varying] + _VARIANCE_FLOOR * variances.mean())
    return scores


def _sample(view: Array, count: int) -> Array:
    """Return some rows in rising order. Their values choose them, so that the order of rows can't reach a result."""
    return np.sort(thin(len(view), count, by=view[:, 0]))


def detail_weight(target_cells: float) -> float:
    """Return what the cosine counts for."""
    return float(np.interp(np.log(target_cells), np.log(_CELLS_FOR_WEIGHT), (0, _WEIGHT)))


def detail_of(links: Links, views: Sides[Array], weights: Sides[Array]) -> tuple[Cost, DetailFactor]:
    """Return the cosine between any two cells, and what extends it to further source cells.

    Both sides are standardised under `weights`, their one composition.
    """
    links = links.take(np.arange(min(len(links.weights), MOST_LINKS)))
    rows = Sides(*(_sample(view, _MOST_CELLS) for view in views))
    signs = Sides(np.sign(links.weights), np.ones(len(links.weights)))
    scaled = list(links.read(rows))
    scalers = Sides(*map(_Scaler.fit, scaled, weights.take(rows), signs, links.noise))
    scaled = in_threads(lambda side: scalers[side](scaled[side]), list(Side))

    taught = [_sample(view, REFERENCE_CELLS) for view in views.take(rows)]
    if max(map(len, rows)) > REFERENCE_CELLS:
        leading = pca(_centred(scaled, taught, scalers), _AXES[0], centre=False, iterations=1).axes

        def with_odd(side: Side) -> Array:
            order = np.argsort(-_residuals(scaled[side], scalers[side].centre, leading), kind="stable")
            return np.append(taught[side], order[~np.isin(order, taught[side])][:ODD_CELLS])

        taught = in_threads(with_odd, list(Side))
    none = np.zeros((len(links.weights), 0), np.float32)
    squares = np.concatenate([_residuals(scaled[side][taught[side]], scalers[side].centre, none) for side in Side])
    axes = _axes(_centred(scaled, taught, scalers), squares.mean())

    def scores(side: Side) -> Array:
        if len(rows[side]) == len(views[side]):
            return unit_rows(scaled[side] @ axes - scalers[side].centre @ axes)
        return np.asarray(links.readers[side](np.arange(len(views[side])), step=partial(_along, axes, scalers[side])))

    columns, step = links.origin, partial(_along, axes, scalers.source)
    return Cost(*map(scores, Side)), lambda read, cells: np.asarray(read(cells, columns, step))


def _along(axes: Array, scaler: "_Scaler", block: Operator) -> Array:
    """Return cells' directions along some axes."""
    return unit_rows(scaler(block) @ axes - scaler.centre @ axes)


class _Scaler(NamedTuple):
    """Turns linked features into clipped z-scores plus `centre`, so that they stay sparse."""

    factors: Array
    centre: Array

    @classmethod
    def fit(cls, values: Operator, weights: Array, signs: Array, noise: Array) -> Self:
        shares = (weights / weights.sum()).astype(np.float32)
        means = shares @ values
        variances = np.maximum(mean_squares(values, shares) - means**2, 0) + noise
        factors = signs / np.sqrt(variances + _VARIANCE_FLOOR * variances.mean() + 1e-30)
        return cls(factors.astype(np.float32), (means * factors).astype(np.float32))

    def __call__(self, values: Operator) -> Operator:
        return clipped(values, self.factors, np.stack([self.centre - CLIP, self.centre + CLIP]))


def _centred(scaled: list[Operator], rows: list[Array], scalers: Sides[_Scaler]) -> Operator:
    """Return some cells of both sides, each less its side's centre, as an operator that keeps sparse values sparse."""
    sides = np.repeat(list(Side), list(map(len, rows)))
    places = sp.eye(len(sides), dtype=np.float32, format="csc")
    source, target = (
        aslinearoperator(places[:, sides == side]) @ aslinearoperator(scaled[side][rows[side]]) for side in Side
    )
    centres = aslinearoperator(np.eye(2, dtype=np.float32)[sides]) @ aslinearoperator(
        np.stack([side.centre for side in scalers])
    )
    return source + target - centres


def _residuals(values: Operator, centre: Array, axes: Array) -> Array:
    """Return each cell's squared distance from some orthonormal axes through `centre`."""
    lengths = squared(values) @ np.ones_like(centre) - 2 * (values @ centre) + centre @ centre
    return np.asarray(lengths - squared_lengths(values @ axes - centre @ axes))


def _axes(cells: Operator, total_variance: float) -> Array:
    """Return the principal axes of centred cells, as many as stand above the noise."""
    fewest, most = _AXES
    found = pca(cells, most, centre=False, iterations=ROUGH)
    noise = (total_variance - found.variances[:fewest].sum()) / max(cells.shape[1] - fewest, 1)
    count = max(np.count_nonzero(found.variances > noise_edge(noise, cells.shape)), fewest)
    return np.asarray(found.projection(_WHITENING).axes[:, :count], np.float32)
