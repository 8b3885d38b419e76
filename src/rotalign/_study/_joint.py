"""One space for all cells of a mosaic: the loop once more, over every sample in each of its sets of modalities."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._evidence._verdict import UNMATCHED
from .._read._matrix import Matrix
from .._read.samples._by_sample import by_group, draw
from .._spaces._scaling import leading_components
from .._types import Array
from ._mosaic import Mosaic
from ._space import Space
from .correction._barycentre import Barycentre, Roles


class Joint(NamedTuple):
    """All cells of a study, by their numbers in the mosaic."""

    space: Space
    samples: pd.Categorical
    mass: Array
    #: For each sample, whether it holds only a part of the others' types.
    is_sorted: Array


def joint_space(mosaic: Mosaic, rng: np.random.Generator) -> Joint:
    """Remove what still sets apart the cells that were measured in different ways."""
    if len(mosaic.placed) == 1:
        assay = mosaic.placed[0].assay
        return Joint(assay.space, assay.samples, assay.space.mass(), assay.correction.roles.is_sorted)

    samples = _samples(mosaic)
    groups, roles = _groups(mosaic, samples)
    points = _with_own_axes(mosaic, rng)
    numbers = pd.RangeIndex(len(points))
    drawn = draw(
        Matrix(points, "", numbers, numbers[: points.shape[1]]), pd.Categorical(groups), int(rng.integers(2**31))
    )
    barycentre, _ = Barycentre.fit([points[drawn[own]] for own in by_group(groups[drawn])], roles, rng)
    for group, own in enumerate(by_group(groups)):
        points[own] = barycentre.place(group, points[own])

    is_sorted = np.bincount(samples.codes, ~roles.is_sorted[groups]) == 0
    space = Space(points, samples.codes, barycentre.prototypes)
    joined = np.zeros(len(points), np.float32)
    for placed in mosaic.placed:
        joined[placed.cells] = np.maximum(joined[placed.cells], placed.mass)
    return Joint(space, samples, np.minimum(space.mass(), joined), is_sorted)


def _samples(mosaic: Mosaic) -> pd.Categorical:
    """Return each cell's sample, as the first modality that has the cell names it."""
    names = np.empty(mosaic.size, object)
    for placed in reversed(mosaic.placed):
        names[placed.cells] = np.asarray(placed.assay.samples)
    return pd.Categorical(names)


def _groups(mosaic: Mosaic, samples: pd.Categorical) -> tuple[Array, Roles]:
    """Split the samples by the modalities that measured each cell. A group has the roles that any of those gave it."""
    has = np.zeros((mosaic.size, len(mosaic.placed)), bool)
    by_cell = np.zeros((2, mosaic.size), bool)
    for index, placed in enumerate(mosaic.placed):
        has[placed.cells, index] = True
        by_cell[:, placed.cells] |= np.array(placed.assay.correction.roles)[:, placed.assay.samples.codes]
    groups = (
        pd.DataFrame(has).assign(sample=samples.codes).groupby(["sample", *range(has.shape[1])]).ngroup().to_numpy()
    )
    return groups, Roles(*(np.bincount(groups, role) > 0 for role in by_cell))


def _with_own_axes(mosaic: Mosaic, rng: np.random.Generator) -> Array:
    """Let a type that the shared cells lack keep its modality's axes, as it has no place of its own in theirs."""
    columns = [mosaic.places()]
    for placed in mosaic.placed[1:]:
        own = np.zeros((mosaic.size, placed.assay.points.shape[1]), np.float32)
        own[placed.cells] = placed.assay.points * np.maximum(1 - placed.mass / UNMATCHED, 0)[:, None]
        columns.append(own)
    return leading_components(np.hstack(columns), max(own.assay.points.shape[1] for own in mosaic.placed), rng)
