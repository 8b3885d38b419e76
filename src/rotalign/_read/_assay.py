"""The one reader of an assay: which cells take part, and how each sample is normalised.

`read_assay` serves every tool, with one sample as the plain case. `represent` reduces one sample for a pairwise fit.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._utils._caller import option, setting
from .._utils._checks import UnknownNameError, counted, preview
from .._utils._components import N_COMPS
from .._utils._logging import alert, log, warn
from .._utils._sampling import by_group
from .._utils._scaling import FEWEST_FOR_UNIT_ROWS, dense, stack, varying_columns
from .._utils._threads import Outcome
from .._utils._types import Array, Operator
from ._droplets import empty_droplets
from ._embeddings import corrected_embeddings, default_embedding, find_loadings, followed_controls, plain_embeddings
from ._features import SMALL_PANEL, Kind, declared_kinds
from ._matrix import Matrix, row_sums
from ._modality import Modality, one_hot
from ._recipe import Recipe, depths, varying_features
from ._samples import detected, draw, empty_cells, measured_features, with_gaps_filled, with_peaks_merged
from ._source import X, slot_of
from ._values import DESCRIPTIONS, JUDGED_CELLS, Scale, amounts_of, need_one_scale

#: Fewer cells have no neighbourhoods to compare.
FEWEST_CELLS = 10
#: Mean profiles need none. Fewer than this have no direction but that from one to the other.
_FEWEST_PROFILES = 3
#: Blocks this many times as long still take under 100 MB.
_MOST_STRIDE = 8


@dataclass(frozen=True)
class Reader:
    """Reads any cells of a matrix, each sample normalised over the features that it measured."""

    matrix: Matrix
    #: The sample of each row of the matrix.
    samples: pd.Categorical
    #: The rows that take part.
    rows: Array
    #: Those of them that models are fitted on, sample by sample.
    drawn: Array
    #: Samples by features.
    measured: Array
    #: The recipe of most samples, and that of each.
    recipe: Recipe
    recipes: list[Recipe]
    #: The drawn cells as they are stored, if they were read already.
    seen: Matrix | None = None

    def read(self, rows: Array) -> Operator:
        """Return some cells in their given order, each normalised by its sample's recipe."""
        return self.matrix.read(rows, self.by_recipe(Recipe.normalise), tags=self.samples.codes[rows])

    def read_drawn(self, step: Callable[[Recipe, Operator], Operator] = Recipe.normalise) -> list[Operator]:
        """Return each sample's drawn cells, each block passed through `step` with that sample's recipe."""
        if self.seen is None:
            matrix, rows = self.matrix, self.drawn
        else:
            matrix, rows = self.seen, np.arange(len(self.drawn))
        samples = zip(by_group(self.samples.codes[self.drawn]), self.recipes, strict=True)
        return [matrix.read(rows[cells], partial(step, recipe)) for cells, recipe in samples]

    def place(self, step: Callable[[int, Operator], Operator], rows: Array, columns: Array | None = None) -> Operator:
        """Return `step(sample, values)` for some cells in their given order, from their normalised `columns`."""
        normalise = self.by_recipe(lambda recipe, block: recipe.normalise(block, columns))
        return self.in_long_blocks.read(
            rows, lambda block, codes: by_sample(step, codes, normalise(block, codes)), tags=self.samples.codes[rows]
        )

    def scan(
        self, step: Callable[[int, Operator], Outcome], rows: Array, columns: Array | None = None
    ) -> Iterator[tuple[Array, Outcome]]:
        """Yield places in the rising `rows`, with the same step on those cells, for each sample of each block."""
        normalise = self.by_recipe(lambda recipe, block: recipe.normalise(block, columns))
        start = 0
        for parts in self.in_long_blocks.scan(
            lambda block, codes: _parts(step, codes, normalise(block, codes)), rows, tags=self.samples.codes[rows]
        ):
            yield from ((start + places, outcome) for places, outcome in parts)
            start += sum(len(places) for places, _ in parts)

    def by_recipe(self, step: Callable[[Recipe, Operator], Operator]) -> Callable[[Operator, Array], Operator]:
        """Return the step on a block and its cells' samples. Those that share a recipe take it together."""
        recipes = self.recipes
        _, firsts, groups = np.unique(list(map(id, recipes)), return_index=True, return_inverse=True)
        return lambda block, codes: by_sample(
            lambda first, part: step(recipes[first], part), firsts[groups][codes], block
        )

    @cached_property
    def in_long_blocks(self) -> Matrix:
        """The matrix for steps by sample. Where samples are shuffled, a usual block has too few cells of each."""
        neighbours = self.samples.codes[self.rows[: _MOST_STRIDE**2]]
        return self.matrix.with_same_features(stride=min(len(np.unique(neighbours)), _MOST_STRIDE))

    def of_features(self, side: Modality) -> "Reader":
        """Return the reader of the same cells in the features that links name, if this one reads anything else."""
        if self.matrix is side.matrix:
            return self
        matrix, has_no_gap = with_gaps_filled(side.matrix, self.samples)
        return _fit_reader(matrix, self.samples, self.rows, self.drawn, has_no_gap, side.kind)


def _parts(step: Callable[..., Outcome], codes: Array, *tables: Operator) -> list[tuple[Array, Outcome]]:
    """Return each sample's places in a block, and `step(sample, its rows of each table)`."""
    if (codes == codes[0]).all():
        return [(np.arange(len(codes)), step(int(codes[0]), *tables))]
    members = ((sample, np.flatnonzero(codes == sample)) for sample in np.unique(codes).tolist())
    return [(rows, step(sample, *(table[rows] for table in tables))) for sample, rows in members]


def by_sample(step: Callable[..., Operator], codes: Array, *tables: Operator) -> Operator:
    """Take a step on each sample's rows of a block, and put the resulting rows back in their order."""
    places, parts = zip(*_parts(step, codes, *tables), strict=True)
    return parts[0] if len(parts) == 1 else stack(list(parts))[np.argsort(np.concatenate(places))]


def read_assay(
    side: Modality, samples: pd.Categorical | None = None, use_rep: str | None = None, *, seed: int | None = None
) -> Reader:
    """Check a modality's features, or the embedding `use_rep`, and find how to normalise them.

    With a `seed`, a bounded number of each sample's cells is drawn to fit on, whatever the order of the rows.
    """
    check_size(side, side.adata.n_obs, _FEWEST_PROFILES if samples is None else FEWEST_CELLS)
    if samples is None:
        samples = pd.Categorical.from_codes(np.zeros(side.adata.n_obs, int), [side.name])
    if use_rep is None and side.source is None:
        use_rep = next(iter(plain_embeddings(side)), None)
    obsm = None if use_rep == "X" else use_rep

    matrix = Matrix.of(side.adata, side.place, obsm=obsm) if obsm else _features(side, use_rep)
    matrix, has_no_gap = with_gaps_filled(matrix, samples)
    rows = _embedded_cells(side, matrix) if obsm else _cells_with_counts(side, matrix, samples)
    drawn = rows if seed is None else draw(matrix, samples, seed, rows)
    if not varying_features(matrix).any():
        raise _constant_error(matrix)
    if len(samples.categories) > 1:
        _check_samples(matrix.place, samples[drawn])

    if obsm:
        recipe = _with_loadings(Recipe.unchanged(matrix, obsm=obsm), side)
        return Reader(matrix, samples, rows, drawn, has_no_gap, recipe, [recipe] * len(has_no_gap))
    reader = _fit_reader(matrix, samples, rows, drawn, has_no_gap, side.kind, keep_logs=use_rep == "X")
    if not reader.measured.all():
        _check_overlap(reader)
        _report_unmeasured(reader)
    return reader


def _features(side: Modality, use_rep: str | None) -> Matrix:
    """Return the matrix of features. `use_rep="X"` asks for `.X` itself, unless a layer is named."""
    if use_rep == "X" and side.layer is None and side.adata.X is not None:
        side = side.with_layer(X)
    if side.source is None:
        raise ValueError(f"{side.place}.X is None. Name a representation in {option('use_rep')}, or put counts there.")
    side.announce_source()
    if len(kinds := declared_kinds(side.var)) > 1:
        warn(
            f"{side.place} mixes features of the kinds {preview(sorted(kinds))}, which need different normalisations, "
            f"so only {kinds[0]!r} is used. To align another, split it by var['feature_types']."
        )
    return with_peaks_merged(side.matrix) if side.kind == "atac" else side.matrix


def sort_barcodes(matrix: Matrix, samples: pd.Categorical | None = None) -> tuple[Array, Array]:
    """Mark the rows that have no counts, and those that are empty droplets."""
    is_droplet = np.zeros(len(matrix.cells), bool)
    totals = depths(matrix)
    if totals is None:
        return is_droplet, is_droplet
    for rows in [np.arange(len(totals))] if samples is None else by_group(samples.codes):
        is_droplet[empty_droplets(matrix, rows[totals[rows] > 0], totals)] = True
    return totals == 0, is_droplet


def _cells_with_counts(side: Modality, matrix: Matrix, samples: pd.Categorical | None) -> Array:
    """Return the rows that are cells, and warn of the others."""
    is_blank, is_droplet = sort_barcodes(matrix, samples)
    if is_blank.all():
        raise _constant_error(matrix)
    if is_droplet.any():
        warn(
            f"{matrix.place} seems unfiltered: {counted(is_droplet.sum(), 'barcode')} hold only ambient RNA, as empty "
            f"droplets do. They are left out, and their results are NaN. If they are cells, make them a sample of "
            f"their own in {option('batch_key')}."
        )
    return np.setdiff1d(_without_blanks(side, matrix.place, is_blank), np.flatnonzero(is_droplet), assume_unique=True)


def _embedded_cells(side: Modality, embedding: Matrix) -> Array:
    """Leave out the cells with no counts, if they all lie on one point: else the embedding has more to go on."""
    if side.source and len(side.var) >= FEWEST_FOR_UNIT_ROWS:
        is_blank = empty_cells(side)
        if 0 < is_blank.mean() < 0.5:
            points = dense(embedding.read(np.flatnonzero(is_blank)))
            if np.ptp(points, axis=0).max() <= 1e-4 * np.abs(points).max():
                return _without_blanks(side, f"{side.place}{slot_of(side.source.name)}", is_blank)
    return np.arange(side.adata.n_obs)


def _without_blanks(side: Modality, place: str, is_blank: Array) -> Array:
    rows = np.flatnonzero(~is_blank)
    if is_blank.any():
        check_size(side, len(rows), _FEWEST_PROFILES)
        warn(
            f"{place} has {counted(is_blank.sum(), 'cell')} with no counts. "
            "They are left out of that modality, and their results there are NaN."
        )
    return rows


def _fit_reader(
    matrix: Matrix,
    samples: pd.Categorical,
    rows: Array,
    drawn: Array,
    has_no_gap: Array,
    kind: Kind | None,
    *,
    keep_logs: bool = False,
) -> Reader:
    """Find which features each sample measured, and how to normalise it."""
    fit = partial(Recipe.normalising, kind=kind, keep_logs=keep_logs)
    if len(samples.categories) == 1:
        recipe = fit(matrix, rows=rows)
        return Reader(matrix, samples, rows, drawn, has_no_gap, recipe, [recipe])
    seen = stored = matrix.take(drawn)
    measured = has_no_gap & measured_features(seen.data, one_hot(samples[drawn]))
    members = by_group(samples.codes[drawn])
    scales = [_scale_of(seen, cells, features, kind) for cells, features in zip(members, measured, strict=True)]
    is_linear = np.array([scale.is_linear for scale in scales])
    names = samples.categories

    if need_one_scale(scales) and not keep_logs:
        alert(f"The samples of {matrix.place} are on unlike scales, so their logarithms are undone and taken anew.")
        parts = [amounts_of(seen.data[cells], scale.base) for cells, scale in zip(members, scales, strict=True)]
        seen = seen.with_same_features(data=stack(parts))
        recipe = fit(seen)
        by_base = {scale.base: replace(recipe, log_base=scale.base) for scale in scales}
        recipes = [by_base[scale.base] for scale in scales]
    elif is_linear.any() and any(scale.is_transformed for scale in scales):
        warn(
            f"{matrix.place} holds counts in the sample {preview(names[is_linear])}, but transformed values in "
            f"{preview(names[~is_linear])}. Each was normalised in its own way. Raw counts for all mix better."
        )
        halves = [fit(seen.take(np.flatnonzero(is_linear[samples.codes[drawn]] == half))) for half in (False, True)]
        recipe = halves[int(is_linear.mean() > 0.5)]
        recipes = [halves[int(half)] for half in is_linear]
    else:
        recipe = fit(seen)
        recipes = [recipe] * len(names)

    if not measured.all():
        means = row_sums(seen.data.T) / np.maximum(np.array(list(map(len, members))) @ measured, 1)
        recipes = [_over(whole, features, means) for whole, features in zip(recipes, measured, strict=True)]
    return Reader(matrix, samples, rows, drawn, measured, recipe, recipes, stored)


def _scale_of(seen: Matrix, cells: Array, measured: Array, kind: Kind | None) -> Scale:
    return Scale.of(seen.data[cells[:JUDGED_CELLS]][:, np.flatnonzero(measured & ~seen.controls)], kind)


def _over(recipe: Recipe, measured: Array, means: Array) -> Recipe:
    """Return the recipe for a sample with only some features, which hold only their share of a cell's counts."""
    if measured.all() or recipe.factors is None:
        return recipe
    amounts = np.abs(means) * np.sign(recipe.factors)
    share = amounts[measured].sum() / (amounts.sum() or 1)
    return replace(recipe, factors=recipe.factors * measured, total=recipe.total * share)


def _check_samples(place: str, samples: pd.Categorical) -> None:
    sizes = samples.value_counts()
    if len(empty := sizes.index[sizes == 0]):
        raise ValueError(f"{place} is all zero in the sample {preview(empty)}. Remove those cells from that modality.")
    if len(small := sizes.index[sizes < FEWEST_CELLS]):
        warn(
            f"{place} has under {FEWEST_CELLS} cells of the sample {preview(small)}, which is too few to correct well. "
            "Give them the name of a like sample, or remove them."
        )


def _check_overlap(reader: Reader) -> None:
    """Refuse samples that fall into groups with no feature in common, as when they name their genes differently."""
    assert reader.seen is not None
    is_seen = detected(reader.seen.data, one_hot(reader.samples[reader.drawn])) > 0
    shown = sp.csr_matrix(reader.measured & is_seen, dtype=np.float32)
    count, groups = connected_components(shown @ shown.T)
    if count > 1:
        names = reader.samples.categories
        first, second = (shown[np.argmax(groups == group)].indices[:2] for group in (0, 1))
        raise ValueError(
            f"In {reader.matrix.place}, {preview(names[groups == 1])} and {preview(names[groups == 0])} have no "
            f"feature in common: one has {preview(reader.matrix.features[second])}, and the other "
            f"{preview(reader.matrix.features[first])}. Name the features alike before joining the samples, or make "
            "them modalities of a MuData, which links can join."
        )


def _report_unmeasured(reader: Reader) -> None:
    is_lacking = ~reader.measured & ~reader.matrix.controls
    if not is_lacking.any():
        return
    features = reader.matrix.features[is_lacking.any(axis=0)]
    samples = reader.samples.categories[is_lacking.any(axis=1)]
    alert(
        f"In {reader.matrix.place}, {counted(len(features), 'feature')} ({preview(features, 3)}) are zero or missing "
        f"throughout some sample ({preview(samples, 3)}). They are taken as not measured there."
    )


@dataclass(frozen=True)
class Representation:
    """The values of the cells that take part, and how they were made."""

    modality: Modality
    recipe: Recipe
    #: The rows of the modality that `values` holds.
    rows: Array
    values: Operator
    #: The number of batches that were corrected.
    batches: int = 0
    #: Their columns, if the user named none.
    found_batches: Sequence[str] = ()

    @property
    def reading(self) -> str:
        """A sentence on how the values were read."""
        recipe = self.recipe
        if self.batches:
            read = describe_reading(recipe) if recipe.obsm is None else f"Used obsm[{recipe.obsm!r}]."
            return f"{read} Corrected {self.batches:,} batches."
        if recipe.obsm is not None:
            is_corrected = recipe.obsm in corrected_embeddings(self.modality.adata)
            return f"Used {'the corrected embedding ' * is_corrected}obsm[{recipe.obsm!r}] as it is."
        return describe_reading(recipe)


def describe_reading(recipe: Recipe) -> str:
    """Say what a matrix of features was taken to hold, and what was made of it."""
    holds = "" if recipe.holds is None else f" as {DESCRIPTIONS[recipe.holds]}"
    sentence = f"Read {slot_of(recipe.layer).replace('.layers', 'layers', 1)}{holds}, and used {recipe.describe()}"
    if controls := list(recipe.features[~recipe.measured]):
        sentence += f", leaving out {counted(len(controls), 'control')} ({preview(controls, 3)})"
    return f"{sentence}."


def represent(side: Modality, use_rep: str | None, prepared: Recipe | None = None) -> Representation:
    """Choose and read the matrix that stands for one sample. `prepared` is the recipe that `pp.prepare` left."""
    if prepared and not _is_current(prepared, side):
        prepared = None
    is_default = use_rep is None and side.layer is None
    if is_default:
        use_rep = default_embedding(side, prepared.slot if prepared else None)
    if prepared and use_rep == prepared.slot:
        matrix = side.with_layer(prepared.layer or X).matrix
        recipe, rows = prepared, _cells_with_counts(side, matrix, None)
    else:
        reader = read_assay(side, None, use_rep)
        matrix, recipe, rows = reader.matrix, reader.recipe, reader.rows

    if use_rep is None and len(matrix.features) > SMALL_PANEL and _width(recipe, matrix) > SMALL_PANEL:
        recipe = recipe.reducing(matrix, N_COMPS, rows)
    values = matrix.read(rows, recipe)
    if not varying_columns(values).any():
        raise _constant_error(matrix)
    found = Representation(side, recipe, rows, dense(values) if values.shape[1] <= SMALL_PANEL else values)
    line = f"{side.name}: {found.reading} That is {len(rows):,} cells by {values.shape[1]:,} columns."
    if is_default and use_rep in corrected_embeddings(side.adata):
        plain = next(iter(plain_embeddings(side)), "X")
        alert(f"{line} Pass {setting('use_rep', plain)} for the uncorrected values.")
    else:
        log(line)
    return found


def _width(recipe: Recipe, matrix: Matrix) -> int:
    used = varying_features(matrix) & recipe.measured if recipe.factors is None else recipe.factors
    return int(np.count_nonzero(used))


def _is_current(recipe: Recipe, side: Modality) -> bool:
    """Say whether the counts and the embedding are as `pp.prepare` left them, by a few cells."""
    try:
        counts = side.with_layer(recipe.layer or X).matrix
        embedding = Matrix.of(side.adata, side.place, obsm=recipe.slot)
    except UnknownNameError:
        return False
    if not np.array_equal(recipe.features, counts.features) or len(recipe.columns) != len(embedding.features):
        return False
    rows = np.linspace(0, side.adata.n_obs - 1, 20).astype(int)
    with np.errstate(invalid="ignore", divide="ignore"):  # values that were scaled since have no logarithm
        remade = counts.read(rows, recipe)
    return np.allclose(dense(remade), dense(embedding.read(rows)), atol=1e-4)


def _with_loadings(recipe: Recipe, side: Modality) -> Recipe:
    """Keep an embedding's loadings with the fit, as the next PCA will overwrite them."""
    found = find_loadings(side.adata, recipe.obsm, len(recipe.features))
    if found is None:
        return recipe
    features, loadings = found
    if controls := followed_controls(side, str(recipe.obsm)):  # by default such an embedding is passed over
        warn(
            f"{side.place}.obsm[{recipe.obsm!r}] has components that follow controls ({preview(controls, 3)}). "
            f"Recompute it without them, or leave them out by {setting('use_rep', 'X')}."
        )
    used = loadings.any(axis=1)
    return replace(recipe, loadings=loadings[used], loaded_features=features[used].to_numpy(object))


def check_size(side: Modality, cells: int, fewest: int = FEWEST_CELLS) -> None:
    """Refuse a modality of too few cells."""
    if cells < fewest:
        raise ValueError(
            f"{side.place} has too few cells to align: {cells} with data. Pass at least {FEWEST_CELLS}. "
            f"As few as {_FEWEST_PROFILES} mean profiles can be aligned to cells, by links alone."
        )


def _constant_error(matrix: Matrix) -> ValueError:
    return ValueError(
        f"{matrix.place} is constant: every cell has the same values, so there is nothing to align. "
        f"Choose another {option('use_rep')} or {option('layer')}."
    )
