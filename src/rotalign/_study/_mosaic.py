"""Joining corrected modalities one by one, starting from the richest."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._align.knowledge._linked_space import LinkedSpace
from .._checks import counted, preview
from .._evidence._verdict import SUPPORTED, Verdict
from .._logging import log, warn
from .._read._representation import SMALL_PANEL
from .._spaces._scaling import unit_rows
from .._types import Array, Sides
from ._assay import Assay
from ._links import Linking
from ._pairs import FEWEST_PAIRS, Bridge, compared_pairs, tested_pairs

#: What a later modality counts in a cell's place, beside the first. It has come through a map, with that map's errors.
_LATER_WEIGHT = 0.5


class UnjoinedError(ValueError):
    """Nothing joins a modality to the others."""


class Placed(NamedTuple):
    """A modality in the shared space. Arrays have a row for each of its cells."""

    assay: Assay
    #: Each one's number among the study's cells. A cell of two modalities has one number.
    cells: Array
    places: Array
    #: How much of a counterpart each has among the cells that joined the modality.
    mass: Array
    #: Whether another cell, in an earlier modality, has the same name.
    is_namesake: Array
    #: On how it was joined. The first modality has none.
    verdict: Verdict | None = None
    #: If links joined it: the name of the modality at their other end, and both among the linked features.
    linked: tuple[str, LinkedSpace] | None = None


@dataclass
class Mosaic:
    """The modalities that have been placed so far."""

    placed: list[Placed] = field(default_factory=list)

    @classmethod
    def of(cls, assays: list[Assay], linking: Linking, rng: np.random.Generator) -> "Mosaic":
        """Join by shared cells wherever that can be done, and else by links."""
        first, *waiting = sorted(assays, key=_richness, reverse=True)
        count = len(first.rows)
        mosaic = cls([Placed(first, np.arange(count), first.points, np.ones(count), np.zeros(count, bool))])
        while waiting:
            attempts = (join(assay) for join in mosaic._ways(linking, rng) for assay in waiting)
            joined = next(filter(None, attempts), None)
            if joined is None:
                raise mosaic._unjoined(waiting[0], linking)
            mosaic.placed.append(joined)
            waiting = [assay for assay in waiting if assay is not joined.assay]
        return mosaic

    @property
    def size(self) -> int:
        """The number of cells."""
        return int(max(own.cells.max() for own in self.placed)) + 1

    @property
    def has_links(self) -> bool:
        """Whether links joined any modality."""
        kinds = [own.verdict.evidence and own.verdict.evidence.kind for own in self.placed if own.verdict]
        return any(kind != "pairs" for kind in kinds)

    def places(self) -> Array:
        """Return each cell's weighted mean direction over its modalities."""
        sums = np.zeros((self.size, self.placed[0].places.shape[1]), np.float32)
        for own in self.placed:
            sums[own.cells] += own.places * (_LATER_WEIGHT if own.verdict else 1)
        return unit_rows(sums)

    def _ways(self, linking: Linking, rng: np.random.Generator) -> list[Callable[[Assay], Placed | None]]:
        return [lambda assay: self._by_pairs(assay, rng), lambda assay: self._by_links(assay, linking, rng)]

    def _by_pairs(self, assay: Assay, rng: np.random.Generator) -> Placed | None:
        cells = self._same_names(assay)
        named = np.flatnonzero(cells >= 0)
        places = self.places()
        evidence, is_true = tested_pairs(assay.space, named, places[cells[named]], rng)
        paired = named[is_true]
        if len(paired) < FEWEST_PAIRS:
            return None
        log(f"Joined {assay.modality.place} through {len(paired):,} cells that another modality measured too.")
        bridge = Bridge.fit(assay.space.prototypes, assay.points[paired], places[cells[paired]])
        mass = assay.space.mass_among(np.isin(np.arange(len(cells)), paired))
        verdict = Verdict(SUPPORTED, cause="passed", evidence=evidence)
        return self._numbered(assay, paired, bridge(assay.points), mass, verdict)

    def _by_links(self, assay: Assay, linking: Linking, rng: np.random.Generator) -> Placed | None:
        found = linking.table(assay, [own.assay for own in self.placed])
        if found is None:
            return None
        target, table = found
        log(f"Joining {assay.modality.place} to {target.modality.place} through linked features.")
        places = self.places()
        target_cells = next(own.cells for own in self.placed if own.assay is target)
        matches = linking.matches(Sides(assay, target), table, places[target_cells], rng)
        # A mean of matches is blurred. A map that is fitted to those keeps each cell's own variation.
        own_places = Bridge.fit(assay.space.prototypes, assay.points, matches.places)(assay.points)

        # Too few shared names to teach a map can still be tested against this one.
        cells = self._same_names(assay)
        paired = np.flatnonzero(cells >= 0)
        if len(paired):
            paired = paired[compared_pairs(own_places[paired], places[cells[paired]], assay.samples.codes[paired])[1]]
        placed = self._numbered(assay, paired, own_places, matches.mass, matches.verdict)
        return placed._replace(linked=matches.linked and (target.modality.name, matches.linked))

    def _same_names(self, assay: Assay) -> Array:
        """Return the number of the placed cell that has each cell's name, or -1."""
        names = _names(assay)
        cells = np.full(len(names), -1)
        for own in self.placed:
            rows = _names(own.assay).get_indexer(names)
            is_found = (rows >= 0) & ~own.is_namesake[rows]
            cells[is_found] = own.cells[rows[is_found]]
        return cells

    def _numbered(self, assay: Assay, paired: Array, places: Array, mass: Array, verdict: Verdict) -> Placed:
        """Give the `paired` cells their partners' numbers, and the rest new ones."""
        cells = self._same_names(assay)
        is_new = ~np.isin(np.arange(len(cells)), paired)
        is_namesake = is_new & (cells >= 0)
        if is_namesake.any():
            _warn_of_namesakes(assay, is_namesake)
        cells[is_new] = self.size + np.arange(is_new.sum())
        return Placed(assay, cells, places, mass, is_namesake, verdict)

    def _unjoined(self, assay: Assay, linking: Linking) -> ValueError:
        others = preview([own.assay.modality.name for own in self.placed])
        cause = "it shares no cell names"
        if shared := np.count_nonzero(self._same_names(assay) >= 0):
            flaw = "are too few" if shared < FEWEST_PAIRS else "do not behave as the same cells"
            cause = f"the {counted(shared, 'cell name')} that it shares {flaw}"
        return UnjoinedError(
            f"Nothing joins {assay.modality.place} to {others}: {cause}, and it has no linked features. "
            f"Give cells that were measured in both one name, {linking.advice(assay)}, or leave that modality out."
        )


def _richness(assay: Assay) -> tuple[bool, bool, int]:
    """RNA tells most types apart, and is what antibodies and peaks link to."""
    is_wide = len(assay.units.selected) > SMALL_PANEL and assay.modality.kind != "atac"
    return assay.modality.kind == "rna", is_wide, len(assay.rows)


def _names(assay: Assay) -> pd.Index:
    return assay.modality.adata.obs_names[assay.rows]


def _warn_of_namesakes(assay: Assay, is_namesake: Array) -> None:
    place = assay.modality.place
    warn(
        f"{place} shares the names of {counted(is_namesake.sum(), 'cell')} ({preview(_names(assay)[is_namesake], 3)}) "
        "with another modality, but nothing shows that they are the same cells: two runs can share barcodes by chance. "
        f"They are taken as different cells, and their own places are in {place}.obsm. "
        "Rename them, so that the MuData has a row for each."
    )
