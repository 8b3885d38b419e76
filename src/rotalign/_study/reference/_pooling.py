"""Pooling the cells of each label into prototypes."""

import numpy as np

from ..._read.samples._by_sample import by_group
from ..._types import Array

#: About this many prototypes keep a whole transcriptome to a few tens of megabytes.
_PROTOTYPES = 750
#: A prototype has at least this many cells, unless its label has fewer.
_FEWEST_CELLS = 4
#: However many labels there are, each keeps up to this many prototypes, which show how its cells vary.
_OF_ANY_LABEL = 3


def pool(points: Array, classes: Array) -> Array:
    """Return the number of each cell's prototype. A prototype's cells are of one class, and lie near each other."""
    sizes = np.bincount(classes)
    # By the root of its size, a class of a thousandth of the cells gets a thirtieth of a large one's prototypes.
    shares = np.sqrt(sizes) / np.sqrt(sizes).sum()
    wanted = np.maximum(np.round(_PROTOTYPES * shares), _OF_ANY_LABEL)
    counts = np.minimum(wanted, np.maximum(sizes // _FEWEST_CELLS, 1)).astype(int)
    pools = [own for cells, count in zip(by_group(classes), counts, strict=True) for own in _cut(points, cells, count)]
    members = np.empty(len(points), np.intp)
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
