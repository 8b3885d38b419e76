"""Making a reference's levels of labels agree, as types do with their lineages."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.preprocessing import normalize

from .._align.solving._matching import row_blocks
from .._read._columns import one_hot
from .._study.reference._reference import Reference
from .._types import Array


class Nesting(NamedTuple):
    """How one level's labels fall under those of a coarser one."""

    coarser: str
    #: Fine labels by coarse ones: the share of each one's cells. If the levels are nested, each row holds one 1.
    shares: sp.csr_matrix

    @classmethod
    def of(cls, level: str, reference: Reference) -> "Nesting | None":
        """Take the coarser level that this one foretells best, and of equals the finest."""
        table = reference.labels
        in_order = sorted(table, key=lambda name: len(table[name].cat.categories))
        own = one_hot(table[level].array, reference.sizes)
        coarser = reversed(in_order[: in_order.index(level)])
        choices = [cls(name, normalize((own.T @ one_hot(table[name].array)).tocsr(), "l1")) for name in coarser]
        return max(choices, key=lambda one: round(one.shares.max(axis=1).mean(), 6), default=None)

    def bring_in_line(self, fine: Array, coarse: Array, coarse_codes: Array) -> Array:
        """Rescale the `fine` probabilities in place to sum to the coarse ones, and return the likeliest that agree."""
        # A label that has no coarser one goes with any, and so does a cell.
        is_free = self.shares.getnnz(axis=1) == 0
        allowed = np.vstack([self.shares.T.toarray() > 0, np.ones(len(is_free), bool)]) | is_free
        codes = np.empty(len(fine), np.intp)
        for rows in row_blocks(fine):
            own = fine[rows].astype(np.float64) + 1e-30
            room = 1 - own[:, is_free].sum(axis=1, keepdims=True)
            ratios = room * coarse[rows] / np.maximum(own @ self.shares, 1e-300)
            own *= ratios @ self.shares.T + is_free
            choices = allowed[coarse_codes[rows]]
            codes[rows] = np.where(choices.any(axis=1), np.where(choices, own, -1).argmax(axis=1), -1)
            fine[rows] = np.minimum(own, 1)
        return codes
