"""A reference: an atlas's cells pooled into prototypes, with their labels, places and profiles."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._read._features import Kind
from ..._read._modality import label_sizes, one_hot
from ..._read._recipe import Recipe, summing
from ..._utils._checks import unknown
from ..._utils._components import pca
from ..._utils._logging import progress
from ..._utils._neighbours import MOST_SEARCHED, NEIGHBOURS, neighbours
from ..._utils._sampling import by_group, thin
from ..._utils._scaling import Projection, dense, in_double, mean_squares, squared_lengths, unit_rows
from ..._utils._threads import blocks, in_threads, row_blocks
from ..._utils._types import Array, Operator
from ..pair._knowledge import LinkReader, Links, Pooling, Step, as_it_is
from ._assay import Assay
from ._prototypes import joined_later
from ._space import neighbour_weights

#: More cells of one prototype would hardly move its means.
_MOST_CELLS = 100
_CELLS_PER_BLOCK = 5000
#: About this many prototypes keep a whole transcriptome to a few tens of megabytes.
_PROTOTYPES = 750
#: A label is cut into prototypes of at least this many cells, whose noise then partly cancels.
_FEWEST_CELLS = 4
#: However many labels there are, each keeps up to this many prototypes, which show how its cells vary.
_OF_ANY_LABEL = 3
_FOLDS = 5
_NO_RECALL = pd.DataFrame({"level": [""], "label": "", "cells": 0, "recall": 0.0, "taken_for": ""})[:0]
#: A later sample is read along the study's axes if its links cover this share of their features.
_COVERED = 0.5
#: Prototypes are on one island of the map while they lie within about this share of its radius.
_ISLAND = 0.15
#: A map is checked on so many cells and their neighbours there.
_CHECKED_CELLS = 1500
_NEIGHBOURS = 30
#: On one map, a cell's neighbours are at least this share as like it as those of its own sample are.
_AS_ALIKE = 0.93
#: Neighbours at random explain less than this share of the cells' variance.
_TELLS_NOTHING = 0.05


@dataclass(frozen=True)
class Profiles:
    """What one modality measured in the prototypes."""

    name: str
    kind: Kind | None
    var: pd.DataFrame
    #: Prototypes by features: the means of their cells' normalised values, with the batches corrected.
    means: Array
    #: Each feature's variance among the cells of one prototype, and so how far a true match lies from it.
    noise: Array
    #: What takes raw values to components, and the prototypes' own.
    encoder: Recipe
    components: Array

    def linked(self, sums: sp.csr_matrix) -> LinkReader:
        """Return the reader of some sums of the features. They are normalised already."""

        def read(cells: Array, columns: Array | None = None, step: Step = as_it_is) -> Operator:
            summed = summing(sums if columns is None else sums[:, columns])
            return step(np.ascontiguousarray(summed(partial(self._in_single_precision, cells))))

        return read

    def _in_single_precision(self, prototypes: Array, features: Array) -> Array:
        """Return some means. They may be in half precision, which is slow to convert, so threads share that out."""
        means = np.empty((len(prototypes), len(features)), np.float32)

        def fill(rows: slice) -> None:
            means[rows] = self.means[prototypes[rows]].take(features, axis=1)

        in_threads(fill, row_blocks(len(prototypes), self.means.shape[1]))
        return means


@dataclass(frozen=True)
class Reference:
    """Every table and array here has a row for each prototype, but for `recall`."""

    #: A column for each level of labels.
    labels: pd.DataFrame
    #: The number of cells in each.
    sizes: Array
    #: Their directions in the space that never moves (with no labels, their mean places), and their places on a UMAP.
    places: Array
    umap: Array | None
    #: The richest comes first.
    modalities: list[Profiles]
    #: A row for each level and label, on how well it can be told from the others.
    recall: pd.DataFrame

    def modality(self, name: str) -> Profiles:
        """Look one of its modalities up."""
        by_name = {profiles.name: profiles for profiles in self.modalities}
        if name not in by_name:
            raise unknown(name, "the modalities of the reference", by_name)
        return by_name[name]

    def pooling(self, profiles: Profiles, sums: sp.csr_matrix) -> Pooling:
        """Return what a fit must know of the prototypes, for some sums of a modality's features."""
        return Pooling(float(self.sizes.mean()), sums.power(2).T @ profiles.noise)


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
    near = unknown[np.unique(neighbours(places[rare], places[unknown], 4 * min_cells).rows)]
    found = neighbours(places[near], places[known])
    nearest, distances = found.rows[:, 0], found.distances[:, 0]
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
    if labels.columns.empty:
        return np.zeros(len(labels), int)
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
        places=prototypes.places if recall else np.stack([atlas.places[cells].mean(axis=0) for cells in pools]),
        umap=None if umap is None else _places_on(umap, pools, min_cells),
        modalities=modalities,
        recall=pd.concat(recall, names=["level"]).reset_index("level").reset_index(drop=True) if recall else _NO_RECALL,
    )


def _places_on(umap: Array, pools: list[Array], min_cells: int) -> Array:
    """Return the mean of the few cells around each pool's middle. That of a whole pool could lie between islands."""
    middles = np.stack([_middle(umap[cells]) for cells in pools])
    is_drawn = np.isfinite(middles).all(axis=1)
    drawn = umap[np.isfinite(umap).all(axis=1)]
    if len(drawn) < min_cells or not is_drawn.any():
        return np.full_like(middles, np.nan)
    middles[is_drawn] = drawn[neighbours(middles[is_drawn], drawn, min_cells).rows].mean(axis=1)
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
    read = assay.corrected(assay.reader) if has_batches else lambda cells: assay.reader.read(assay.rows[cells])

    sums = sp.csr_matrix((len(sizes), len(matrix.features)))
    squares = np.zeros(len(matrix.features))
    for block in progress("Profiles", blocks(len(cells), _CELLS_PER_BLOCK)):
        values = in_double(read(cells[block]))
        sums += sp.csr_matrix(belongs[block].T.tocsr() @ values)
        squares += mean_squares(values, np.ones(values.shape[0]))
    means = sp.diags(1 / sizes) @ sums
    noise = np.maximum(squares - mean_squares(means, sizes), 0) / max(len(cells) - len(sizes), 1)
    components = belongs.T @ assay.scores[cells] / sizes[:, None]

    var = pd.DataFrame(index=matrix.features) if matrix.var is None else matrix.var
    side = assay.modality
    pooled = np.bincount(members + 1)[1:]
    encoder = _encoder(assay, pooled / pooled.sum() @ means)
    means, components = (dense((mixtures @ values).astype(np.float32)) for values in (means, components))
    return Profiles(side.name, side.kind, var, means, noise, encoder, components)


def _encoder(assay: Assay, centre: Array) -> Recipe:
    """Centre it on the pooled cells. The mean of all cells, less that, would give away those that were left out."""
    recipe = assay.components()
    assert recipe.projection is not None
    axes = recipe.projection.axes
    return replace(recipe, layer=None, means=None, projection=Projection(axes, centre[recipe.selected] @ axes))


def _some_of_each(members: Array, points: Array, most: int) -> Array:
    """Return an even sample of each pool's cells, in rising order: `most` of each, or all."""
    return np.sort(thin(np.flatnonzero(members >= 0), 0, by=points[:, 0], groups=members, each=most))


def pool(points: Array, classes: Array, min_cells: int) -> Array:
    """Return the number of each cell's prototype, or -1 if its class is -1 or has under `min_cells` cells.

    A prototype has at least `min_cells` cells, which are of one class and lie near each other.
    """
    groups = [cells for cells in by_group(classes + 1)[1:] if len(cells) >= min_cells]
    sizes = np.array(list(map(len, groups)))
    # By the root of its size, a class of a thousandth of the cells gets a thirtieth of a large one's prototypes.
    shares = np.sqrt(sizes) / np.sqrt(sizes).sum()
    wanted = np.maximum(np.round(_PROTOTYPES * shares), _OF_ANY_LABEL)
    counts = np.minimum(wanted, np.maximum(sizes // max(min_cells, _FEWEST_CELLS), 1)).astype(int)
    pools = [part for cells, count in zip(groups, counts, strict=True) for part in _cut(points, cells, count)]
    members = np.full(len(points), -1)
    for number, cells in enumerate(pools):
        members[cells] = number
    return members


def _cut(points: Array, cells: Array, count: int) -> list[Array]:
    """Halve some cells along their longest axis, again and again. Unlike k-means, that leaves no cell alone."""
    if count == 1:
        return [cells]
    axis = pca(points[cells]).axes[:, 0]
    in_order = cells[np.argsort(points[cells] @ axis, kind="stable")]
    half = count // 2
    first, second = np.split(in_order, [len(cells) * half // count])
    return _cut(points, first, half) + _cut(points, second, count - half)


def cross_validated(points: Array, labels: pd.Categorical, most: int = MOST_SEARCHED) -> pd.DataFrame:
    """Hide a fifth of the labels in turn, and name those cells after their neighbours. Returns a row for each label."""
    # The labels come one after the other, so each is dealt out evenly.
    cells = thin(np.flatnonzero(labels.codes >= 0), most, by=points[:, 0], groups=labels.codes, each=NEIGHBOURS)
    folds = np.arange(len(cells)) % _FOLDS
    named = labels.codes[cells].astype(np.intp)
    for fold in np.unique(folds) if len(cells) > 1 else ():
        seen = cells[folds != fold]
        votes = neighbour_weights(points[cells[folds == fold]], points[seen]) @ one_hot(labels[seen])
        named[folds == fold] = np.ravel(votes.argmax(axis=1))

    true = labels.codes[cells]
    names = np.array(list(map(str, labels.categories)), object)
    mistakes = pd.Series(names[named])[named != true]
    commonest = mistakes.groupby(true[named != true]).agg(lambda others: others.mode().iloc[0])
    table = {
        "label": names,
        "cells": label_sizes(labels),
        "recall": pd.Series(named == true).groupby(true).mean().reindex(range(len(names))).to_numpy(),
        "taken_for": commonest.reindex(range(len(names)), fill_value="").to_numpy(object),
    }
    return pd.DataFrame(table)


def later_places(
    profiles: Profiles,
    places: Array,
    links: Links,
    sums: sp.csr_matrix,
    matches: Array,
    mass: Array,
    rng: np.random.Generator,
) -> Array:
    """Place a later sample's cells among a study's, whose prototypes lie at `places`.

    `sums` takes the features of the `profiles` to the `links`, and `matches` has the direction of each cell's matches.
    Another assay has no other place than theirs.
    """
    carry = neighbour_weights(matches, unit_rows(places))
    matches = carry @ places
    encoder = profiles.encoder
    assert encoder.projection is not None
    sums = sums[encoder.selected]
    if links.peaks is not None or np.mean(sums.getnnz(axis=1) > 0) < _COVERED:
        return np.asarray(matches, np.float32)
    axes = (sums.T @ encoder.projection.axes).astype(np.float32)
    used = np.flatnonzero(axes.any(axis=1))
    axes = axes[used]
    scores, expected = (
        read(np.arange(count), used, lambda values: values @ axes)
        for read, count in zip(links.readers, (len(mass), len(places)), strict=True)
    )
    # The study's centre is where the prototypes' places are 0, and the sample's shift is its gap to its matches.
    centre = np.linalg.lstsq(np.c_[profiles.components, np.ones(len(places))], expected)[0][-1]
    scores = scores - centre - mass @ (scores - carry @ expected) / (mass.sum() + 1e-9)
    slopes = np.linalg.lstsq(profiles.components, places, rcond=1e-3)[0]
    return joined_later(scores, slopes, matches, mass, rng)


def is_one_map(umap: Array, places: Array, samples: Array) -> bool:
    """Tell a map of all cells from the maps of several samples laid over each other, by the cells' `places`.

    Samples that lie apart on one map pass, as they have few neighbours in each other.
    """
    drawn = np.flatnonzero(np.isfinite(umap).all(axis=1))
    cells = thin(drawn, _CHECKED_CELLS)
    if len(cells) < 5 * _NEIGHBOURS:
        return True
    nearest = cells[neighbours(umap[cells], umap[cells], _NEIGHBOURS + 1).rows[:, 1:]]
    centre = places[cells].mean(axis=0)
    likeness = np.einsum("id,ikd->ik", places[cells] - centre, places[nearest] - centre)
    is_same = samples[nearest] == samples[cells, None]
    has_same = is_same.any(axis=1)
    if not has_same.any():
        return True
    within = np.average(likeness[has_same], axis=1, weights=is_same[has_same]).mean()
    # A map that tells nothing of the cells shows no sign either way.
    return bool(
        likeness[has_same].mean() >= _AS_ALIKE * within or within < _TELLS_NOTHING * places[cells].var(axis=0).sum()
    )


def on_umap(points: Array, places: Array, umap: Array) -> Array:
    """Put each cell among its nearest prototypes, but for those on other islands, or it would fall in between."""
    is_drawn = np.isfinite(umap).all(axis=1)
    umap = umap[is_drawn]
    found = neighbour_weights(points, places[is_drawn])
    weights = found.data.reshape(len(points), -1)
    spots = umap[found.indices.reshape(weights.shape)]
    nearest = spots[np.arange(len(points)), weights.argmax(axis=1)]
    reach = _ISLAND**2 * squared_lengths(umap - umap.mean(axis=0)).mean() or 1
    weights = weights * np.exp(-((spots - nearest[:, None]) ** 2).sum(axis=2) / reach)
    return np.asarray(np.einsum("ij,ijk->ik", weights / weights.sum(axis=1, keepdims=True), spots), np.float32)
