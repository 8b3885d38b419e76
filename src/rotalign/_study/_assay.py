"""One modality of a study, read and corrected."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._align.knowledge._knowledge import LinkReader
from .._logging import log, progress
from .._read._matrix import Matrix, stack
from .._read._modality import Modality
from .._read._recipe import Recipe
from .._read._representation import SMALL_PANEL, describe_reading
from .._read.samples._by_sample import BySample, by_group
from .._spaces._scaling import Projection, dense
from .._threads import blocks
from .._types import Array, Operator
from ._reading import read_modality
from ._space import Space
from ._units import Units
from .correction._correction import Correction
from .correction._features import FeatureCorrection
from .correction._held_out import Tests, held_out_tests
from .correction._maps import Sample, measured_mean, study_mean
from .correction._rare import further_axes

#: Cells are placed in blocks, so that no step copies a whole large sample.
_CELLS_PER_BLOCK = 20_000
#: In a smaller study, a type that is too rare to shape the leading axes has too few cells to be told from noise.
_HAS_RARE_TYPES = 10_000


@dataclass(frozen=True)
class Assay:
    """The cells of one modality, in a space in which its samples mix."""

    modality: Modality
    layer: str | None
    reader: BySample
    #: The rows of the modality that have counts. All per-cell arrays here are for these.
    rows: Array
    units: Units
    correction: Correction
    points: Array

    @classmethod
    def of(
        cls,
        side: Modality,
        samples: pd.Categorical,
        use_rep: str | None,
        layer: str | None,
        *,
        rng: np.random.Generator,
    ) -> Self:
        """Read a modality, fit the correction on some cells of each sample, and place all of them."""
        reader, rows = read_modality(side, samples, use_rep, layer, seed=int(rng.integers(2**31)))
        drawn = _by_sample(reader, reader.read(reader.drawn))
        units = Units.fit(drawn, reader.measured, reader.recipe)
        holds_peaks = reader.recipe.normalisation == "tfidf"
        scaled = [
            Sample.unchanged(
                units(sample, values[:, units.selected]),
                reader.measured[sample, units.selected],
                holds_peaks=holds_peaks,
            )
            for sample, values in enumerate(drawn)
        ]
        del drawn
        correction = Correction.fit(scaled, rng)

        values = reader.read(rows, lambda recipe, block: recipe.normalise(block, units.selected))
        parts = [
            (sample, own[block])
            for sample, own in enumerate(by_group(reader.samples.codes[rows]))
            for block in blocks(len(own), _CELLS_PER_BLOCK)
        ]
        if len(rows) > _HAS_RARE_TYPES:
            cells = (replace(correction.samples[sample], values=units(sample, values[own])) for sample, own in parts)
            correction = correction.widened(further_axes(progress("Rare types", cells), correction.axes), rng)
        points = np.empty((len(rows), correction.axes.shape[1]), np.float32)
        for sample, own in progress("Placing cells", parts):
            points[own] = correction.place(sample, units(sample, values[own]))
        assay = cls(side, layer, reader, rows, units, correction, points)
        log(f"{side.name}: {assay.reading}")
        return assay

    @property
    def samples(self) -> pd.Categorical:
        """Each cell's sample."""
        return self.reader.samples[self.rows]

    @property
    def reading(self) -> str:
        """A sentence on how the values were read."""
        recipe = self.reader.recipe
        if recipe.obsm is not None:
            return f"Used obsm[{recipe.obsm!r}] as it is."
        return describe_reading(self.components())

    @property
    def drawn(self) -> Array:
        """The cells that the correction was fitted on."""
        return np.searchsorted(self.rows, self.reader.drawn)

    @property
    def space(self) -> Space:
        """The cells among their prototypes."""
        return Space(self.points, self.samples.codes, self.correction.barycentre.prototypes)

    def tests(self, rng: np.random.Generator) -> Tests:
        """Test each sample on held-out features. Those that were left apart would only blur the others' tests."""
        is_tested = self.correction.roles.is_movable
        samples = list(compress(self.correction.samples, is_tested))
        if self.reader.recipe.obsm is not None:
            # One component says nothing of another, but mixtures of them do.
            turn = np.linalg.qr(rng.standard_normal((len(self.units.selected),) * 2, np.float32)).Q
            samples = [Sample.unchanged(sample.values @ turn, sample.measured) for sample in samples]
        found = held_out_tests(samples, rng)
        figures = np.full((len(found), len(is_tested)), np.nan)
        figures[:, is_tested] = found
        return Tests(np.nan_to_num(figures[0]).astype(int), *figures[1:])

    def changes(self) -> tuple[Array, Array]:
        """Return samples by features: what M multiplies the normalised values by, and what it adds to their mean."""
        samples = self.correction.samples
        sizes = self.units.sizes[:, None]
        measured = self.reader.measured[:, self.units.selected]
        gains = np.stack([sample.gains for sample in samples])
        before = np.stack([sample.moments[0] for sample in samples])
        shifts = np.stack([sample.shifts for sample in samples]) + gains * before - before * sizes
        # M also centres the study, which is no change to any one sample.
        shifts -= measured_mean(shifts, measured, np.array(list(map(len, samples))))
        return np.where(measured, gains / sizes, np.nan), np.where(measured, shifts * self.units.spreads, np.nan)

    def components(self) -> Recipe:
        """Return the recipe that takes cells along the axes of the shared space, with no correction."""
        axes = self.correction.axes
        centre = study_mean(self.correction.samples, np.ones(len(self.correction.samples)))
        projection = Projection(axes / self.units.spreads[:, None], centre @ axes)
        return replace(self.reader.recipe, selected=self.units.selected, projection=projection)

    def corrected(self, reader: BySample, sums: sp.csr_matrix | None = None) -> LinkReader:
        """Return what reads any cells' features, or sums of them, in their own units and corrected."""

        def read(cells: Array) -> Operator:
            if sums is None:
                values = reader.read(self.rows[cells])
                return dense(values) if values.shape[1] <= SMALL_PANEL else values
            return reader.read(self.rows[cells], lambda recipe, block: recipe.normalise(block) @ sums)

        measured = reader.measured if sums is None else reader.measured @ abs(sums) > 0
        samples = list(map(Sample.unchanged, _by_sample(self.reader, read(self.drawn)), measured))
        correct = FeatureCorrection.fit(samples, self.correction)
        if sums is not None:
            correct = correct.for_links()

        def read_corrected(cells: Array, columns: Array | None = None) -> Operator:
            values = read(cells)
            groups = [(sample, own) for sample, own in enumerate(by_group(self.samples.codes[cells])) if len(own)]
            parts = [correct(sample, values[own], self.points[cells[own]]) for sample, own in groups]
            parts = parts if columns is None else [part[:, columns] for part in parts]
            return stack(parts)[np.argsort(np.concatenate([own for _, own in groups]))]

        return read_corrected

    def corrected_links(self, matrix: Matrix, sums: sp.csr_matrix) -> LinkReader:
        """Return the reader of the linked features, which may lie in another matrix than the one corrected."""
        own = self.reader
        return self.corrected(BySample.of_features(matrix, own.samples, self.modality.kind, None, own.drawn), sums)


def _by_sample(reader: BySample, drawn: Operator) -> list[Operator]:
    return [drawn[own] for own in by_group(reader.samples.codes[reader.drawn])]
