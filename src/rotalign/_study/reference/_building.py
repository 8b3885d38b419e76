"""From the cells of an atlas to its reference."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._logging import progress
from ..._read._columns import one_hot
from ..._read._recipe import Recipe
from ..._read.samples._by_sample import by_group
from ..._spaces._nearest import nearest_rows
from ..._spaces._scaling import Projection, dense, in_double, squared, squared_lengths, unit_rows
from ..._threads import blocks
from ..._types import Array
from .._assay import Assay
from .._neighbours import neighbour_weights
from ._pooling import pool
from ._recall import cross_validated
from ._reference import Profiles, Reference

#: More cells of one prototype would hardly move its means.
_MOST_CELLS = 100
_CELLS_PER_BLOCK = 5000


class Atlas(NamedTuple):
    """Cells in one space. A cell that several modalities measured is one cell."""

    assays: list[Assay]
    #: For each assay, the number of each of its cells, or -1.
    cells: list[Array]
    places: Array


class _Pools(NamedTuple):
    """Groups of like cells of one class."""

    #: The pool of each cell, or -1.
    members: Array
    #: Each pool's direction in the atlas's space, and its class.
    places: Array
    classes: Array

    @classmethod
    def of(cls, members: Array, places: Array, classes: Array) -> Self:
        """Sum up the cells' places and classes."""
        pools = by_group(members + 1)[1:]
        centres = np.stack([places[cells].mean(axis=0, dtype=np.float64) for cells in pools])
        return cls(members, unit_rows(centres), classes[[cells[0] for cells in pools]])


def with_rare_labels_filled(labels: pd.DataFrame, places: Array, min_cells: int) -> pd.DataFrame:
    """Bring a rare label up to `min_cells` with unlabelled cells that lie nearer to its cells than to any other's."""
    classes = _classes(labels)
    known, unknown = np.flatnonzero(classes >= 0), np.flatnonzero(classes < 0)
    lacking = min_cells - np.bincount(classes + 1)[classes + 1]
    rare = known[lacking[known] > 0]
    if not len(rare) or not len(unknown):
        return labels
    near = unknown[np.unique(nearest_rows(places[rare], places[unknown], min(4 * min_cells, len(unknown)))[0])]
    nearest, distances = map(np.ravel, nearest_rows(places[near], places[known]))
    models = known[nearest]
    is_taken = pd.Series(distances).groupby(classes[models]).rank(method="first").to_numpy() <= lacking[models]
    rows = np.arange(len(labels))
    rows[near[is_taken]] = models[is_taken]
    return labels.iloc[rows].reset_index(drop=True)


def without_rare_labels(labels: pd.DataFrame, min_cells: int) -> pd.DataFrame:
    """Blank the labels that under `min_cells` cells share, the finest level first, so that a coarser one may stay."""
    labels = labels.copy()
    for name in labels.nunique().sort_values(ascending=False, kind="stable").index:
        classes = _classes(labels) + 1
        labels[name] = labels[name].mask(np.bincount(classes)[classes] < min_cells).cat.remove_unused_categories()
    return labels


def _classes(labels: pd.DataFrame) -> Array:
    """Return a number for each cell's combination of labels, or -1 if it has none."""
    codes = labels.apply(lambda level: level.cat.codes)
    return np.where((codes >= 0).any(axis=1), codes.groupby(list(codes)).ngroup(), -1)


def build(atlas: Atlas, labels: pd.DataFrame, umap: Array | None, min_cells: int) -> Reference:
    """Pool the cells that have any label, so that nothing stored is a mean of under `min_cells` of them.

    `labels` and `umap` have a row for each cell. A modality with too few cells of every label is left out.
    """
    classes = _classes(labels)
    prototypes = _Pools.of(pool(atlas.places, classes, min_cells), atlas.places, classes)
    pools = by_group(prototypes.members + 1)[1:]

    modalities = []
    for assay, cells in zip(atlas.assays, atlas.cells, strict=True):
        if found := _measured_pools(prototypes, cells, atlas.places, min_cells):
            measured, kept = found
            modalities.append(_profiles(assay, measured.members, _mixtures(prototypes, measured, kept), min_cells))
    recall = {name: cross_validated(atlas.places, level.array) for name, level in labels.items()}
    return Reference(
        labels=labels.iloc[[cells[0] for cells in pools]].reset_index(drop=True),
        sizes=np.array(list(map(len, pools))),
        places=prototypes.places,
        umap=None if umap is None else _places_on(umap, pools, min_cells),
        modalities=modalities,
        recall=pd.concat(recall, names=["level"]).reset_index("level").reset_index(drop=True),
    )


def _places_on(umap: Array, pools: list[Array], min_cells: int) -> Array:
    """Return the mean of the few cells around each pool's middle. That of a whole pool could lie between islands."""
    middles = np.stack([_middle(umap[cells]) for cells in pools])
    is_drawn = np.isfinite(middles).all(axis=1)
    drawn = umap[np.isfinite(umap).all(axis=1)]
    if len(drawn) < min_cells or not is_drawn.any():
        return np.full_like(middles, np.nan)
    middles[is_drawn] = drawn[nearest_rows(middles[is_drawn], drawn, min_cells)[0]].mean(axis=1)
    return middles


def _middle(points: Array) -> Array:
    """Return the point nearest the median."""
    known = points[np.isfinite(points).all(axis=1)]
    return np.asarray(known[squared_lengths(known - np.median(known, axis=0)).argmin()] if len(known) else points[0])


def _measured_pools(prototypes: _Pools, cells: Array, places: Array, min_cells: int) -> tuple[_Pools, Array] | None:
    """Pool the `cells` of one modality: by prototype where that has enough of them, and the rest anew.

    No cell is in two pools, or the difference between their means could give it away.
    Returns the pools, and the prototypes that the first of them belong to.
    """
    members = np.where(cells >= 0, prototypes.members[cells], -1)
    classes = np.where(members >= 0, prototypes.classes[members], -1)
    kept = np.flatnonzero(np.bincount(members + 1)[1:] >= min_cells)
    members = pd.Index(kept).get_indexer(members)
    anew = pool(places[cells], np.where(members < 0, classes, -1), min_cells)
    members[anew >= 0] = len(kept) + anew[anew >= 0]
    return (_Pools.of(members, places[cells], classes), kept) if (members >= 0).any() else None


def _mixtures(prototypes: _Pools, pools: _Pools, kept: Array) -> sp.csr_matrix:
    """Return prototypes by pools. One without a pool mixes the nearest of its class, or failing those of any."""
    mixtures = sp.lil_matrix((len(prototypes.places), len(pools.places)))
    mixtures[kept, np.arange(len(kept))] = 1
    lacking = np.setdiff1d(np.arange(len(prototypes.places)), kept)
    for number in np.unique(prototypes.classes[lacking]):
        receivers = lacking[prototypes.classes[lacking] == number]
        is_alike = pools.classes == number
        givers = np.flatnonzero(is_alike | ~is_alike.any())
        mixtures[np.ix_(receivers, givers)] = neighbour_weights(prototypes.places[receivers], pools.places[givers])
    return mixtures.tocsr()


def _profiles(assay: Assay, members: Array, mixtures: sp.csr_matrix, min_cells: int) -> Profiles:
    """Average one modality. `members` gives the pool of each of its cells, or -1."""
    cells = _some_of_each(members, assay.points, max(_MOST_CELLS, 2 * min_cells))
    belongs = one_hot(pd.Categorical.from_codes(members[cells], range(mixtures.shape[1])))
    sizes = belongs.getnnz(axis=0)
    matrix = assay.reader.matrix
    has_batches = len(assay.samples.categories) > 1
    read = assay.corrected(assay.reader) if has_batches else lambda own: assay.reader.read(assay.rows[own])

    sums = np.zeros((len(sizes), len(matrix.features)))
    squares = np.zeros(len(matrix.features))
    for block in progress("Profiles", blocks(len(cells), _CELLS_PER_BLOCK)):
        values = in_double(read(cells[block]))
        sums += dense(belongs[block].T @ values)
        squares += np.ones(values.shape[0]) @ squared(values)
    means = sums / sizes[:, None]
    noise = np.maximum(squares - sizes @ means**2, 0) / max(len(cells) - len(means), 1)
    components = belongs.T @ assay.points[cells] / sizes[:, None]

    var = pd.DataFrame(index=matrix.features) if matrix.var is None else matrix.var
    side = assay.modality
    encoder = _encoder(assay, np.average(means, axis=0, weights=np.bincount(members + 1)[1:]))
    means, components = ((mixtures @ values).astype(np.float32) for values in (means, components))
    return Profiles(side.name, side.kind, var, means, noise, encoder, components)


def _encoder(assay: Assay, centre: Array) -> Recipe:
    """Centre it on the pooled cells. The mean of all cells, less that, would give away those that were left out."""
    recipe = assay.components()
    assert recipe.projection is not None
    axes = recipe.projection.axes
    return replace(recipe, layer=None, means=None, projection=Projection(axes, centre[recipe.selected] @ axes))


def _some_of_each(members: Array, points: Array, most: int) -> Array:
    """Return an even sample of each pool's cells, in rising order: all, or between half of `most` and `most`."""
    in_order = (cells[np.argsort(points[cells, 0], kind="stable")] for cells in by_group(members + 1)[1:])
    return np.sort(np.concatenate([cells[:: math.ceil(len(cells) / most)] for cells in in_order]))
