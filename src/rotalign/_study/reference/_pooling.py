"""Pooling the cells of each label into prototypes."""

import numpy as np

from ..._read.samples._by_sample import by_group
from ..._types import Array

#: About this many prototypes keep a whole transcriptome to a few tens of megabytes.
_PROTOTYPES = 750
#: A label is cut into prototypes of at least this many cells, whose noise then partly cancels.
_FEWEST_CELLS = 4
#: However many labels there are, each keeps up to this many prototypes, which show how its cells vary.
_OF_ANY_LABEL = 3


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
    centred = points[cells] - points[cells].mean(axis=0, dtype=np.float64)
    axis = np.linalg.eigh(centred.T @ centred).eigenvectors[:, -1]
    axis *= np.sign(axis[np.abs(axis).argmax()])  # LAPACK's own sign could depend on the order of rows
    in_order = cells[np.argsort(centred @ axis, kind="stable")]
    half = count // 2
    first, second = np.split(in_order, [len(cells) * half // count])
    return _cut(points, first, half) + _cut(points, second, count - half)
