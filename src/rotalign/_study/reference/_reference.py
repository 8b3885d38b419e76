"""A reference: prototypes with their labels, places and profiles."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._align.knowledge._knowledge import LinkReader, Pooling, in_memory
from ..._checks import unknown
from ..._read._matrix import Matrix
from ..._read._modality import Kind
from ..._read._recipe import Recipe
from ..._types import Array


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

    def linked(self, _matrix: Matrix, sums: sp.csr_matrix) -> LinkReader:
        """Return the reader of some sums of the features. They are normalised already."""
        return in_memory(np.ascontiguousarray(self.means.astype(np.float32) @ sums.astype(np.float32)))


@dataclass(frozen=True)
class Reference:
    """Every table and array here has a row for each prototype, but for `recall`."""

    #: A column for each level of labels.
    labels: pd.DataFrame
    #: The number of cells in each.
    sizes: Array
    #: Their directions in the space that never moves, and their places on a UMAP.
    places: Array
    umap: Array | None
    #: The richest comes first.
    modalities: list[Profiles]
    #: A row for each level and label, on how well it can be told from the others.
    recall: pd.DataFrame

    def modality(self, name: str) -> Profiles:
        """Look one of its modalities up."""
        by_name = {own.name: own for own in self.modalities}
        if name not in by_name:
            raise unknown(name, "the modalities of the reference", by_name)
        return by_name[name]

    def pooling(self, profiles: Profiles, sums: sp.csr_matrix) -> Pooling:
        """Return what a fit must know of the prototypes, for some sums of a modality's features."""
        return Pooling(float(self.sizes.mean()), sums.power(2).T @ profiles.noise)
