"""Joining a modality through linked features, by the fit that `rot_align` makes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._align._alignment import align
from .._align._settings import Settings
from .._align.knowledge._judge import judge
from .._align.knowledge._knowledge import Knowledge
from .._align.knowledge._linked_space import LinkedSpace
from .._caller import option, setting
from .._checks import UnknownNameError, check_weights
from .._evidence._verdict import Verdict
from .._read._knowledge import are_listed, choose_links, read_links
from .._read.links._annotation import Annotation
from .._read.links._find import LinkTable
from .._read.tables._grid import Table
from .._threads import serial_blas
from .._types import Array, Sides
from ._assay import Assay


class Matches(NamedTuple):
    """Where each cell's matches lie, how much of a counterpart it has, and whether to trust them."""

    places: Array
    mass: Array
    verdict: Verdict
    linked: LinkedSpace | None


@dataclass(frozen=True)
class Linking:
    """What the user said about links, and the settings of a pairwise fit."""

    links: Table | None
    genes: Annotation | None
    settings: Settings

    def table(self, source: Assay, targets: list[Assay]) -> tuple[Assay, LinkTable] | None:
        """Return the first of the `targets` that has links with the source, and those."""
        refusal = None
        for target in targets:
            sides = Sides(source.modality, target.modality)
            has_peaks = (sides.source.kind == "atac") != (sides.target.kind == "atac")
            layers = _layers(source, target)
            genes = self.genes if has_peaks else None
            try:
                found = choose_links(sides, layers, self.links, genes)
            except UnknownNameError as error:  # a table speaks of two modalities, and these may be others
                if not are_listed(self.links) or len(source.modality.mdata.mod) == 2:  # type: ignore[union-attr]
                    raise
                refusal = error
                found = choose_links(sides, layers, "auto", genes)
            if found and not found.table.empty:
                return target, found
        if refusal:
            raise refusal
        return None

    def matches(self, assays: Sides[Assay], table: LinkTable, places: Array, rng: np.random.Generator) -> Matches:
        """Align the source to the target's cells, which lie at `places`."""
        sides = Sides(*(assay.modality for assay in assays))
        rows = Sides(*(assay.rows for assay in assays))
        sources = Sides(*(assay.corrected_links for assay in assays))
        knowledge = Knowledge(read_links(table, sides, _layers(*assays), sources))
        weights = Sides(*(check_weights("weights", None, len(own)) for own in rows))
        with serial_blas:
            alignment = align(Sides(assays.source.points, places), weights, knowledge, self.settings, rng)
        mass = alignment.mass.source
        verdict = judge(alignment.setup.priors, alignment.finished.matching.ratios, mass, links_are_listed=table.listed)
        return Matches(alignment.embeddings.source, np.minimum(mass, 1), verdict, alignment.setup.linked)

    def advice(self, source: Assay) -> str:
        """Say what would join a modality."""
        if self.links is None:
            return f"pass {setting('links', 'auto')}"
        if source.modality.kind == "atac" and self.genes is None:
            return f"pass a gene annotation as {option('genes')}"
        return f"list the features that go together in {option('links')}"


def _layers(source: Assay, target: Assay) -> Sides[str | None]:
    return Sides(source.layer, target.layer)
