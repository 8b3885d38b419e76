"""One modality of a study: the features that it is aligned on, and their corrected values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._read._assay import Reader, by_sample, describe_reading, read_assay
from ..._read._features import SMALL_PANEL
from ..._read._modality import Modality, one_hot
from ..._read._recipe import VARIABLE_GENES, Recipe, normalised_sums
from ..._utils._logging import log
from ..._utils._sampling import by_group
from ..._utils._scaling import CLIP, Projection, clipped, dense, dispersion_scores, entries, varying_columns
from ..._utils._types import Array, Operator
from ..pair._knowledge import LinkReader, Step, as_it_is
from ._axes import rare_axes, residuals
from ._correction import Correction, Tests, held_out_tests
from ._maps import ENOUGH_CELLS, Sample, matched, measured_mean, prototype_profiles, study_mean, variance_within
from ._prototypes import TINY, Occupancy, at_cells, prototype_means
from ._space import Space

#: In a smaller study, a type that is too rare to shape the leading axes has too few cells to be told from noise.
_HAS_RARE_TYPES = 10_000
#: Added to each variance, as a share of the mean one, so that a gene seen in a few cells makes no axis.
_VARIANCE_FLOOR = 0.15
#: From this share of entries that are not 0, dense products are quicker than sparse ones.
_DENSE_FROM = 0.15
#: Added to mean amounts, as a share of the mean one, so that a gene seen in a few cells keeps its gain near 1.
_DAMPING = 0.05
#: Anything from 0.3 to 0.5 labels a padded panel about 1% better than 1 does.
_STAND_IN_WEIGHT = 0.4


@dataclass(frozen=True)
class Units:
    """Takes a sample's normalised values of the `selected` features to the scale that all samples share."""

    selected: Array
    #: Each sample's overall size. Experiments scale their values differently before they take logarithms.
    sizes: Array
    spreads: Array
    #: The least and the greatest value of each feature, in the new units.
    limits: Array

    @classmethod
    def fit(cls, values: list[Operator], measured: Array, recipe: Recipe) -> Self:
        """Fit them on each sample's normalised values of all features."""
        selected = _select(values, measured, recipe)
        samples = [
            Sample.unchanged(cells[:, selected], mask[selected]) for cells, mask in zip(values, measured, strict=True)
        ]
        has_genes, has_antibodies = recipe.holds_genes(values[0]), recipe.normalisation in ("clr", "centre")
        sizes = _sizes(samples) if has_genes or has_antibodies else np.ones(len(samples))
        samples = [Sample.unchanged(one.values / size, one.measured) for one, size in zip(samples, sizes, strict=True)]

        variances = variance_within(samples)
        if recipe.obsm is not None or has_antibodies:
            # Components have their proper weights already. So have log ratios, in which background varies least.
            spreads = np.full(len(selected), np.sqrt(variances.mean()) or 1)
            return cls(selected, sizes, spreads, np.outer([-1, 1], np.full(len(selected), np.inf)))
        spreads = np.sqrt(variances + has_genes * _VARIANCE_FLOOR * variances.mean())
        spreads[spreads == 0] = 1
        means = study_mean(samples) / spreads
        return cls(selected, sizes, spreads, np.stack([means - CLIP, means + CLIP]))

    def __call__(self, sample: int, values: Operator) -> Operator:
        """Scale a sample's values of the selected features."""
        is_full = len(entries(values)) > _DENSE_FROM * np.prod(values.shape)
        return clipped(dense(values) if is_full else values, 1 / (self.spreads * self.sizes[sample]), self.limits)


@dataclass(frozen=True)
class Assay:
    """The cells of one modality, in a space in which its samples mix."""

    modality: Modality
    reader: Reader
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
        *,
        rng: np.random.Generator,
        conditions: pd.Series | None = None,
        labels: pd.Categorical | None = None,
    ) -> Self:
        """Read a modality, fit the correction on some cells of each sample, and place all of them.

        `conditions` has each sample's by its name, and `labels` each cell's.
        """
        reader = read_assay(side, samples, use_rep, seed=int(rng.integers(2**31)))
        rows = reader.rows
        drawn = reader.read_drawn()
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
        known = None if labels is None else _by_sample(reader, one_hot(labels[reader.drawn]))
        further = partial(_rare_axes, reader, units) if len(rows) > _HAS_RARE_TYPES else None
        correction = Correction.fit(scaled, condition_codes(conditions, samples.categories), rng, known, further)

        place = correction.placing()
        points = reader.place(lambda sample, values: place(sample, units(sample, values)), rows, units.selected)
        assay = cls(side, reader, rows, units, correction, points)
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
    def scores(self) -> Array:
        """The cells along the axes of `components`. The shared space has one more, for their lengths."""
        return self.points[:, :-1]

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
        found = held_out_tests(samples, self.correction.roles.is_whole[is_tested], rng)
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

    def local_changes(self, groups: Array, count: int) -> tuple[Array, Array]:
        """Return what was added beyond M to each sample's cells in each of `count` groups, as two factors.

        They are samples by groups by axes, and axes by features. `groups` has a number for each cell.
        """
        correction = self.correction
        sums = np.zeros((len(correction.samples), count, correction.axes.shape[1]))
        sizes = np.zeros((*sums.shape[:2], 1))
        for sample, cells in enumerate(_by_sample(self.reader, self.drawn)):
            scores = correction.samples[sample].scores(correction.axes)
            members = one_hot(pd.Categorical.from_codes(groups[cells], range(count)))
            sums[sample] = members.T @ correction.barycentre.displacement(scores, self.points[cells])
            sizes[sample, :, 0] = members.getnnz(axis=0)
        # What moved all samples alike changed none of them.
        means = (sums - sizes * sums.sum(axis=0) / np.maximum(sizes.sum(axis=0), 1)) / np.maximum(sizes, 1)
        return means, np.linalg.pinv(correction.axes) * self.units.spreads

    def components(self) -> Recipe:
        """Return the recipe that takes cells along the axes of the shared space, with no correction."""
        axes = self.correction.axes
        centre = study_mean(self.correction.samples)
        projection = Projection(axes / self.units.spreads[:, None], centre @ axes)
        return replace(self.reader.recipe, selected=self.units.selected, projection=projection)

    def corrected(self, reader: Reader, sums: sp.csr_matrix | None = None) -> LinkReader:
        """Return what reads any cells' features, or sums of them, in their own units and corrected."""
        measured = reader.measured if sums is None else reader.measured @ abs(sums) > 0
        samples = list(map(Sample.unchanged, reader.read_drawn(_normalising(sums, None)), measured))
        correction = FeatureCorrection.fit(samples, self.correction)
        if sums is not None:
            correction = correction.for_links()
        # What is returned outlives the fit, so it must not hold on to the drawn cells.
        return partial(_read_corrected, replace(reader, seen=None), sums, correction, self.points)

    def corrected_links(self, sums: sp.csr_matrix) -> LinkReader:
        """Return the reader of the linked features, which may lie in another matrix than the one corrected."""
        return self.corrected(self.reader.of_features(self.modality), sums)


def condition_codes(conditions: pd.Series | None, samples: pd.Index | pd.Categorical) -> Array:
    """Return a number from 0 for the condition of each sample."""
    return np.zeros(len(samples), int) if conditions is None else conditions[list(samples)].factorize()[0]


def _by_sample(reader: Reader, drawn: Operator) -> list[Operator]:
    return [drawn[rows] for rows in by_group(reader.samples.codes[reader.drawn])]


def _select(values: list[Operator], measured: Array, recipe: Recipe) -> Array:
    """Return the features that vary within samples: of many genes, those that vary most."""
    varying = np.stack([varying_columns(cells) for cells in values])
    selected = np.flatnonzero(varying.any(axis=0))
    if len(selected) <= VARIABLE_GENES or not recipe.holds_genes(values[0]):
        return selected
    scores = np.zeros(varying.shape)
    for sample, cells in enumerate(values):
        if varying[sample].any():
            scores[sample, varying[sample]] = dispersion_scores(cells, varying[sample])
    # Squares, so that the markers of a type which one sample alone has are still among the first.
    weights = np.minimum([part.shape[0] / ENOUGH_CELLS for part in values], 1)
    merit = measured_mean(np.maximum(scores, 0) ** 2, measured, weights)
    # A small panel must keep enough of its own features.
    is_kept = (varying & measured)[measured.sum(axis=1) < VARIABLE_GENES / 2].any(axis=0)
    is_kept[selected[np.argsort(-merit[selected], kind="stable")[:VARIABLE_GENES]]] = True
    return np.flatnonzero(is_kept)


def _sizes(samples: list[Sample]) -> Array:
    """Return each sample's root mean square, over that of the study in the same features."""
    squares = np.stack([sample.moments[1] for sample in samples])
    measured = np.stack([sample.measured for sample in samples])
    usual = measured_mean(squares, measured, np.array([sample.weight for sample in samples]))
    sizes = np.sqrt(squares.sum(axis=1) / np.maximum(measured @ usual, 1e-30))
    return np.where(sizes > 0, sizes, 1)


def _rare_axes(reader: Reader, units: Units, samples: list[Sample], axes: Array) -> Array:
    """Look for rare types in all cells. The `samples` are the drawn ones, under their M."""
    cells = len(reader.rows)
    # Workers are sent M alone, and no cells.
    maps = [replace(sample, values=None, stand_in=None) for sample in samples]

    def odd(sample: int, scaled: Operator) -> Array:
        return residuals(replace(maps[sample], values=scaled), axes, scaled.shape[0] / cells)

    if len(reader.drawn) == cells:
        return rare_axes((odd(number, sample.values) for number, sample in enumerate(samples)), axes)
    parts = reader.scan(lambda sample, values: odd(sample, units(sample, values)), reader.rows, units.selected)
    return rare_axes((part for _, part in parts), axes)


@dataclass(frozen=True)
class FeatureCorrection:
    """Each sample's M on some features, and what stands in for those that it lacks."""

    #: Samples by features.
    measured: Array
    gains: Array
    shifts: Array
    prototypes: Array
    #: Prototypes by features.
    profiles: Array
    #: Samples by prototypes by features, for dense values alone.
    local_shifts: Array | None

    @classmethod
    def fit(cls, samples: list[Sample], correction: Correction) -> Self:
        """Fit it on the cells that `correction` was fitted on."""
        plans = correction.plans
        is_movable = correction.roles.is_movable
        profiles = prototype_profiles(samples, plans, is_movable)
        occupancy = Occupancy.of(plans)
        if sp.issparse(samples[0].values):
            shared = occupancy.among(is_movable).shared
            mapped = [_scaled(*parts, profiles) for parts in zip(samples, plans, shared, strict=True)]
            local_shifts = None
        else:
            mapped = matched(samples, plans, is_movable, spreads=True)
            values = [
                np.where(sample.measured, sample.values * sample.gains + sample.shifts, plan @ profiles)
                for sample, plan in zip(mapped, plans, strict=True)
            ]
            local_shifts = occupancy.local_shifts(prototype_means(values, plans))
        return cls(
            measured=np.stack([sample.measured for sample in mapped]),
            gains=np.stack([sample.gains for sample in mapped]),
            shifts=np.stack([sample.shifts for sample in mapped]),
            prototypes=correction.barycentre.prototypes,
            profiles=profiles,
            local_shifts=local_shifts,
        )

    def for_links(self) -> Self:
        """Shrink the stand-ins. They only repeat what the measured features say, and would outweigh a small panel."""
        centre = self.profiles.mean(axis=0)
        return replace(self, profiles=centre + _STAND_IN_WEIGHT * (self.profiles - centre))

    def take(self, columns: Array) -> Self:
        """Keep some features."""
        tables = self.measured, self.gains, self.shifts, self.profiles
        measured, gains, shifts, profiles = (table[:, columns] for table in tables)
        local_shifts = None if self.local_shifts is None else self.local_shifts[:, :, columns]
        return type(self)(measured, gains, shifts, self.prototypes, profiles, local_shifts)

    def __call__(self, sample: int, values: Operator, points: Array) -> Operator:
        """Correct cells of one sample, which lie at `points` of the shared space."""
        lacking = np.flatnonzero(~self.measured[sample])
        stand_ins = at_cells(self.profiles[:, lacking], self.prototypes, points)
        if self.local_shifts is None:
            places = sp.eye(values.shape[1], dtype=np.float32, format="csr")[lacking]
            return sp.csr_matrix(values @ sp.diags(self.gains[sample]) + sp.csr_matrix(stand_ins) @ places)
        corrected = (dense(values) * self.gains[sample] + self.shifts[sample]).astype(np.float32)
        corrected[:, lacking] = stand_ins
        return corrected - at_cells(self.local_shifts[sample], self.prototypes, points)


def _normalising(sums: sp.csr_matrix | None, columns: Array | None) -> Callable[[Recipe, Operator], Operator]:
    """Return what makes some columns of a block: of the `sums`, or else of the features, dense if they are few."""
    if sums is not None:
        return normalised_sums(sums, columns)

    def features(recipe: Recipe, block: Operator) -> Operator:
        values = recipe.normalise(block, columns)
        return dense(values) if block.shape[1] <= SMALL_PANEL else values

    return features


def _read_corrected(
    reader: Reader,
    sums: sp.csr_matrix | None,
    correction: FeatureCorrection,
    points: Array,
    cells: Array,
    columns: Array | None = None,
    step: Step = as_it_is,
) -> Operator:
    """Read, correct and take the `step` a block at a time, on no more columns than are asked for."""
    normalise = reader.by_recipe(_normalising(sums, columns))
    correct = correction if columns is None else correction.take(columns)

    def of_block(block: Operator, tags: Array) -> Operator:
        samples, places = tags[:, 0].astype(int), tags[:, 1:]
        return step(by_sample(correct, samples, normalise(block, samples), places))

    rows = reader.rows[cells]
    return reader.in_long_blocks.read(rows, of_block, tags=np.c_[reader.samples.codes[rows], points[cells]])


def _scaled(sample: Sample, plan: Array, shared: Array, profiles: Array) -> Sample:
    """Give sparse amounts the study's means by gains alone, as a shift would fill in their zeros."""
    means = plan @ (shared / (plan.sum(axis=0) + TINY)) @ sample.values
    damping = _DAMPING * np.abs(profiles).mean() + TINY
    return sample.mapped((np.abs(shared @ profiles) + damping) / (np.abs(means) + damping), np.zeros(len(means)))
