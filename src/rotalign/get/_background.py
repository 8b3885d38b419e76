"""Whether a pair of features goes together more than source features of like abundance do with its target."""

import math

import numpy as np

from .._read.samples._by_sample import by_group
from .._spaces._scaling import unit_rows
from .._store._feature_map import ENTRIES_PER_BLOCK
from .._store._measured import Measured
from .._store._result import Result
from .._store._unseen_links import UnseenLinks
from .._threads import blocks
from .._types import Array, Side, Sides
from ._correlations import cell_weights, inverse

#: Source features are cut into classes of like abundance, of about this size.
_BACKGROUND = 400
#: Beyond its own background, a pair is set against that of so many target features.
_POOLED_TARGETS = 500
#: Cell types differ along fewer of the source's components than this.
_MOST_AXES = 50


def pvalues(result: Result, measured: Sides[Measured], pairs: Sides[Array], plans: UnseenLinks) -> Array:
    """Return two-sided p-values for some pairs of columns. A pair with a constant has 1."""
    sources, targets = _loadings(result, measured, plans)
    found = np.ones(len(pairs.source))
    if not targets.any():
        return found
    pooled = _evenly(targets[targets.any(axis=1)], _POOLED_TARGETS)
    classes = _by_abundance(measured.source, sources.any(axis=1))
    can_tell = (classes[pairs.source] >= 0) & targets.any(axis=1)[pairs.target]
    members = by_group(classes + 1)[1:]
    for number, own in enumerate(by_group(np.where(can_tell, classes[pairs.source] + 1, 0))[1:]):
        if len(own):
            places = np.searchsorted(members[number], pairs.source[own])
            found[own] = _against_class(sources[members[number]], places, targets[pairs.target[own]], pooled)
    return found


def _loadings(result: Result, measured: Sides[Measured], plans: UnseenLinks) -> Sides[Array]:
    """Return both sides' features by the source's components. The product of two rows is their statistic."""
    weights = cell_weights(result)
    components = result.learned_coordinates[:, :_MOST_AXES].astype(np.float64)
    roots = np.sqrt(weights)[:, None]
    axes, lengths, _ = np.linalg.svd((components - weights @ components) * roots, full_matrices=False)
    weighed = axes[:, lengths > 1e-5 * lengths[0]] * roots
    sources = measured.source.totals(weighed) * inverse(measured.source.deviations(weights))[:, None]

    targets = np.empty((len(measured.target.features), weighed.shape[1]))
    for columns, plan in plans.plans_for(measured.target.features):
        received = plan.operator.T @ (weighed / plan.coupling.row_sums[:, None])
        received -= received.mean(axis=0)  # rounding would let a feature's mean in
        targets[columns] = measured.target.take(columns).totals(received)
    cells = result.cells(Side.TARGET)
    varies = measured.target.deviations(cells / cells.sum()) > 0
    return Sides(sources, unit_rows(targets) * varies[:, None])


def _by_abundance(source: Measured, varies: Array) -> Array:
    """Return each feature's class, or -1 for a constant. It goes by the cells that show it, and then by its mean."""
    means = source.totals(np.ones((len(source.rows), 1)))[:, 0]
    order = np.lexsort((means, source.detections()))
    order = order[varies[order]]
    classes = np.full(len(varies), -1)
    classes[order] = np.arange(len(order)) * max(len(order) // _BACKGROUND, 1) // max(len(order), 1)
    return classes


def _against_class(background: Array, places: Array, targets: Array, pooled: Array) -> Array:
    """Test the features at some `places` of one class, each with its own one of the `targets`."""
    centred = background - background.mean(axis=0)

    def z_scores(directions: Array) -> Array:
        products = directions @ centred.T
        return np.asarray(np.abs(products) * inverse(products.std(axis=1))[:, None])

    # A few hundred features can't give a p-value small enough for thousands of tests. Those of other targets can.
    null = np.sort(z_scores(pooled), axis=None)
    found = np.empty(len(places))
    for run in blocks(len(places), ENTRIES_PER_BLOCK // len(background)):
        scores = z_scores(targets[run])
        own = scores[np.arange(len(scores)), places[run]]
        others_as_high = (scores >= own[:, None]).sum(axis=1) - 1
        pooled_as_high = len(null) - np.searchsorted(null, own)
        found[run] = np.maximum(others_as_high / max(len(background) - 1, 1), (pooled_as_high + 1) / (len(null) + 1))
    return found


def _evenly(rows: Array, count: int) -> Array:
    return rows[:: math.ceil(len(rows) / count)]
