"""From the cells of an atlas to its reference."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._logging import progress
from ..._read._columns import one_hot
from ..._read.samples._by_sample import by_group
from ..._spaces._scaling import dense, in_double, squared, squared_lengths, unit_rows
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


def build(atlas: Atlas, labels: pd.DataFrame, umap: Array | None) -> Reference:
    """Pool the cells that have any label. `labels` and `umap` have a row for each cell."""
    codes = labels.apply(lambda level: level.cat.codes)
    labelled = np.flatnonzero((codes >= 0).any(axis=1))
    classes = codes.iloc[labelled].groupby(list(codes)).ngroup().to_numpy()
    members = np.full(len(labels), -1)
    members[labelled] = pool(atlas.places[labelled], classes)
    pools = [labelled[own] for own in by_group(members[labelled])]
    places = unit_rows(np.stack([atlas.places[own].mean(axis=0, dtype=np.float64) for own in pools]))

    prototypes_of = [np.where(cells >= 0, members[cells], -1) for cells in atlas.cells]
    measured = zip(atlas.assays, prototypes_of, strict=True)
    recall = {name: cross_validated(atlas.places, level.array) for name, level in labels.items()}
    return Reference(
        labels=labels.iloc[[own[0] for own in pools]].reset_index(drop=True),
        sizes=np.array(list(map(len, pools))),
        places=places,
        umap=None if umap is None else np.stack([_middle(umap[own]) for own in pools]),
        modalities=[_profiles(assay, own, places) for assay, own in measured if (own >= 0).any()],
        recall=pd.concat(recall, names=["level"]).reset_index("level").reset_index(drop=True),
    )


def _middle(points: Array) -> Array:
    """Return the point nearest the median. A mean could lie in the gap between two islands of a UMAP."""
    known = points[np.isfinite(points).all(axis=1)]
    return np.asarray(known[squared_lengths(known - np.median(known, axis=0)).argmin()] if len(known) else points[0])


def _profiles(assay: Assay, members: Array, places: Array) -> Profiles:
    """Average one modality. `members` gives the prototype of each of its cells, or -1."""
    cells = _some_of_each(members, assay.points)
    belongs = one_hot(pd.Categorical.from_codes(members[cells], range(len(places))))
    sizes = belongs.getnnz(axis=0)
    matrix = assay.reader.matrix
    has_batches = len(assay.samples.categories) > 1
    read = assay.corrected(assay.reader) if has_batches else lambda own: assay.reader.read(assay.rows[own])

    sums = np.zeros((len(places), len(matrix.features)))
    squares = np.zeros(len(matrix.features))
    for block in progress("Profiles", blocks(len(cells), _CELLS_PER_BLOCK)):
        values = in_double(read(cells[block]))
        sums += dense(belongs[block].T @ values)
        squares += np.ones(values.shape[0]) @ squared(values)
    is_measured = sizes > 0
    means = sums[is_measured] / sizes[is_measured, None]
    noise = np.maximum(squares - sizes[is_measured] @ means**2, 0) / max(len(cells) - len(means), 1)
    components = (belongs.T @ assay.points[cells])[is_measured] / sizes[is_measured, None]

    def for_all(known: Array) -> Array:
        # A prototype with no cell of this modality takes the values of its neighbours.
        whole = np.empty((len(places), known.shape[1]), np.float32)
        whole[is_measured] = known
        whole[~is_measured] = neighbour_weights(places[~is_measured], places[is_measured]) @ known
        return whole

    var = pd.DataFrame(index=matrix.features) if matrix.var is None else matrix.var
    side = assay.modality
    encoder = replace(assay.components(), layer=None)
    return Profiles(side.name, side.kind, var, for_all(means), noise, encoder, for_all(components))


def _some_of_each(members: Array, points: Array) -> Array:
    """Return an even sample of each prototype's cells, in rising order."""
    pools = [own for own in by_group(members + 1)[1:] if len(own)]
    in_order = (own[np.argsort(points[own, 0], kind="stable")] for own in pools)
    return np.sort(np.concatenate([own[:: math.ceil(len(own) / _MOST_CELLS)] for own in in_order]))
