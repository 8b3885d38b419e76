"""Cells of many samples among shared prototypes, and how much of a counterpart each has."""

from dataclasses import dataclass

import numpy as np

from .._read.samples._by_sample import by_group
from .._threads import blocks
from .._types import Array
from .correction._prototypes import CELLS_PER_BLOCK, TINY, at_cells, plan_to

#: Cells have a whole counterpart where another sample is at least this share as rich in such cells as their own.
_PRESENT = 0.25
#: Sorting enriches a type far more than that.
_PRESENT_FOR_SORTED = 0.01
#: This many cells at a prototype may be doublets or noise.
_STRAYS = 0.5


@dataclass(frozen=True)
class Space:
    """Each cell's place, and the number of its sample."""

    points: Array
    samples: Array
    prototypes: Array
    is_sorted: Array

    def mass(self) -> Array:
        """Return how much of a counterpart each cell has in the other samples, from 0 to 1."""
        counts = self._counts(np.ones(len(self.points), bool))
        if len(counts) == 1:
            return np.ones(len(self.points), np.float32)
        shares = _sure_shares(counts)
        second, first = np.sort(shares, axis=0)[-2:]
        return self._compared(counts, np.where(shares == first, second, first))

    def mass_among(self, is_known: Array) -> Array:
        """Return how much of a counterpart each cell has among the marked ones, which have a whole one."""
        known = self._counts(is_known)
        # Among a few known cells, none at a prototype is no proof that the type is absent.
        offered = np.maximum(_sure_shares(known).max(axis=0), (known.sum(axis=0) + _STRAYS) / known.sum())
        return np.where(is_known, 1, self._compared(self._counts(~is_known), offered))

    def _counts(self, cells: Array) -> Array:
        """Return samples by prototypes."""
        counts = np.zeros((len(self.is_sorted), len(self.prototypes)))
        for sample, own in enumerate(by_group(self.samples)):
            rows = own[cells[own]]
            for part in blocks(len(rows), CELLS_PER_BLOCK):
                counts[sample] += plan_to(self.prototypes, self.points[rows[part]]).sum(axis=0)
        return counts

    def _compared(self, counts: Array, offered: Array) -> Array:
        """Set each sample's share of a prototype against the greatest that another offers."""
        shares = counts / (counts.sum(axis=1, keepdims=True) + TINY)
        asked = np.where(self.is_sorted, _PRESENT_FOR_SORTED, _PRESENT)[:, None] * shares
        by_prototype = np.minimum(offered / (asked + TINY), 1)
        mass = np.empty(len(self.points), np.float32)
        for sample, own in enumerate(by_group(self.samples)):
            if len(own):
                mass[own] = at_cells(by_prototype[sample], self.prototypes, self.points[own])
        return np.minimum(mass, 1)


def _sure_shares(counts: Array) -> Array:
    return np.asarray(np.maximum(counts - _STRAYS, 0) / (counts.sum(axis=1, keepdims=True) + TINY))
