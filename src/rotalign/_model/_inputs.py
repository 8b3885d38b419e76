"""From what was read to the arrays of a pairwise fit: each side, corrected if it has batches, and what is known."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._read._assay import FEWEST_CELLS, Representation, check_size, represent
from .._read._batches import TypeCheck, check_by_links, find_batches
from .._read._embeddings import corrected_embeddings, default_embedding, read_shared
from .._read._features import SMALL_PANEL
from .._read._modality import Modality, label_texts
from .._read._orientation import check_orientation
from .._read._recipe import Recipe, normalised_sums
from .._read._samples import found_samples
from .._read._tables import Table
from .._read._values import MOST_PROFILES, are_full
from .._read.links._annotation import Annotation
from .._read.links._find import LinkTable, choose_links, narrower_side
from .._read.links._given import pair_rows
from .._utils._caller import option
from .._utils._checks import UnknownNameError, preview
from .._utils._logging import alert, log
from .._utils._scaling import dense
from .._utils._types import Array, Operator, Side, Sides
from ._evidence import FEWEST_ITEMS
from .pair._knowledge import Knowledge, LinkReader, Links, Step, as_it_is
from .study._assay import Assay

#: Given the sums that link one side's features, returns their reader. It knows how to normalise them.
LinkSource: TypeAlias = Callable[[sp.csr_matrix], LinkReader]
#: Without links, samples pass for batches up to this distance, in spreads of the cell types that they share.
_FURTHEST_BATCH = 2
#: The whole name of a column that says what each row is. A "label" is as often a cell's own number.
_TYPE_COLUMN = re.compile(r"(?i)(cell.?|sub|super)?(type|cluster|class|annotation|population)s?(.?(name|label))?")
#: In `uns`, the user's word on whether the rows are mean profiles.
_ARE_PROFILES = "rotalign_mean_profiles"
#: So many rows of the other side are looked at.
_SAMPLE = 200
#: Means have at least this many times the non-zero values of cells.
_FULLER = 1.5
#: More rows than this are cells, unless a column names a type for each.
_MOST_UNNAMED = 200


def read_side(
    side: Modality,
    samples: pd.Categorical | None,
    use_rep: str | None,
    prepared: Recipe | None,
    check: TypeCheck | None,
    rng: np.random.Generator,
) -> tuple[Representation, LinkSource]:
    """Return a side's representation, and what reads its linked features. Without `samples`, batches are sought."""
    uncorrected = cache(partial(represent, side, use_rep, prepared))
    if samples is not None and len(samples.categories) > 1:
        return _corrected_side(Assay.of(side, samples, use_rep, rng=rng), use_rep)
    if samples is None and (suspects := find_batches(side, check, uncorrected)).columns:
        embedding = use_rep or (None if side.layer else _corrected_embedding(side))
        assay = Assay.of(side, found_samples(side, suspects.columns), embedding, rng=rng)
        if suspects.is_checked or pd.Series(assay.tests(rng).distance).median() < _FURTHEST_BATCH:
            suspects.announce(side)
            found, links = _corrected_side(assay, embedding)
            return replace(found, found_batches=suspects.columns), links
        suspects.acquit(side)
    found = uncorrected()
    # Under "X", logarithms stay as they are, but those of links are still amended.
    return found, partial(_normalised_links, side, found.rows, None if use_rep == "X" else found.recipe)


def type_checks(sides: Sides[Modality], links: LinkTable | None) -> Sides[TypeCheck | None]:
    """Return for each side what tells its batches from the other side's cell types."""
    if links is None or links.table.empty:
        return Sides(None, None)
    sums = links.columns.sums
    return Sides(*(check_by_links(sides[side.other], sums[side], sums[side.other]) for side in Side))


def _corrected_embedding(side: Modality) -> str | None:
    """Return the corrected embedding that the side would be read by. It is a better start than the features."""
    corrected = corrected_embeddings(side.adata)
    return key if corrected and (key := default_embedding(side, None)) in corrected else None


def _corrected_side(assay: Assay, use_rep: str | None) -> tuple[Representation, LinkSource]:
    """Return a side that is corrected as by `integrate`, with what corrects its linked features."""
    recipe = assay.reader.recipe
    if use_rep is None and recipe.obsm is None and len(assay.units.selected) > SMALL_PANEL:
        recipe = assay.components()
        values = assay.scores
    else:
        # M is to name these columns, so they are corrected in their own units.
        values = assay.corrected(assay.reader)(np.arange(len(assay.rows)))
    count = len(assay.samples.categories)
    found = Representation(assay.modality, recipe, assay.rows, values, batches=count if count > 1 else 0)
    log(f"{assay.modality.name}: {found.reading}")
    return found, assay.corrected_links


def _normalised_links(side: Modality, rows: Array, recipe: Recipe | None, sums: sp.csr_matrix) -> LinkReader:
    """Return the reader for a side with no batches. A `recipe` that was fitted to the same matrix saves passes."""
    matrix = side.matrix
    if recipe is None or recipe.obsm or recipe.layer != matrix.layer or len(recipe.features) != sums.shape[0]:
        side.announce_source()
        recipe = Recipe.normalising(matrix, side.kind, rows=rows)

    def read(cells: Array, columns: Array | None = None, step: Step = as_it_is) -> Operator:
        summed = normalised_sums(sums, columns)
        return matrix.read(rows[cells], lambda block: step(summed(recipe, block)))

    return read


def read_knowledge(
    sides: Sides[Modality],
    rows: Sides[Array],
    *,
    links: LinkTable | None,
    shared_rep: str | None,
    pairs: Table | str | None,
    label_key: str | None,
    link_sources: Sides[LinkSource],
) -> Knowledge:
    """Read each argument that is given."""
    return Knowledge(
        links=None if links is None else read_links(links, sides, link_sources),
        shared=None if shared_rep is None else read_shared(shared_rep, sides, rows),
        pairs=None if pairs is None else _read_pairs(pairs, sides, rows),
        labels=None if label_key is None else _read_labels(label_key, sides, rows),
    )


def links_to_modalities(
    side: Modality, targets: Sequence[Modality], links: Table, genes: Annotation | None
) -> Iterator[tuple[int, LinkTable]]:
    """Yield the number of each of a reference's modalities that links to `side`, and the links. Its kind comes first.

    A table may speak of any one of them, so it is refused only once all have been tried.
    """
    refusal = None
    for number, target in sorted(enumerate(targets), key=lambda held: (held[1].kind or "rna") != (side.kind or "rna")):
        check_orientation(side, target)
        joins_peaks = (side.kind == "atac") != (target.kind == "atac")
        try:
            found = choose_links(Sides(side, target), links, genes if joins_peaks or len(targets) == 1 else None)
        except UnknownNameError as error:
            refusal = refusal or error
            continue
        if found and not found.table.empty:
            yield number, found
    if refusal:
        raise refusal


def read_links(links: LinkTable, sides: Sides[Modality], sources: Sides[LinkSource]) -> Links | None:
    """Return readers of the linked features, in matching columns."""
    table = links.table
    if table.empty:
        return None
    names, sums = links.columns
    readers = Sides(*(sources[side](sums[side]) for side in Side))
    groups = names.get_indexer(table[narrower_side(table)])
    weights = table["weight"].abs().groupby(groups).max().to_numpy()
    has_peaks = (sides.source.kind == "atac") != (sides.target.kind == "atac")
    # An antibody and its gene rise together. Other features that share a name or a place need not.
    sign_is_open = not links.listed and all(side.kind != "protein" for side in sides)
    peaks = np.bincount(groups) if has_peaks else None
    return Links(readers, weights, peaks=peaks, listed=links.listed, sign_is_open=sign_is_open)


def _read_pairs(pairs: Table | str, sides: Sides[Modality], rows: Sides[Array]) -> Sides[Array]:
    source, target = (
        pd.Index(kept).get_indexer(found) for kept, found in zip(rows, pair_rows(pairs, sides), strict=True)
    )
    usable = (source >= 0) & (target >= 0)
    if not usable.any():
        raise ValueError(
            f"{option('pairs')} pairs no cell of {sides.source.place} with one of {sides.target.place}. "
            "Pass rows of (source name, target name), or leave it out."
        )
    log(f"Using {usable.sum():,} pairs of cells.")
    return Sides(source[usable], target[usable])


def _read_labels(key: str, sides: Sides[Modality], rows: Sides[Array]) -> Sides[Array]:
    texts = [label_texts(side, key)[kept] for side, kept in zip(sides, rows, strict=True)]
    source, target = (sorted(set(side) - {None}) for side in texts)
    common = set(source) & set(target)
    if not common:
        raise ValueError(
            f"The labels {key!r} have nothing in common: {sides.source.place} has {preview(source) or 'none'} and "
            f"{sides.target.place} has {preview(target) or 'none'}. "
            f"Spell them alike, or leave {option('label_key')} out."
        )
    log(f"Using {len(common):,} labels that both sides have.")
    classes = pd.Index(sorted({*source, *target}), dtype=object)
    return Sides(*(classes.get_indexer(pd.Index(side, dtype=object)) for side in texts))


def with_profiles(knowledge: Knowledge, data: Sides[Representation], *, may_match: bool) -> Knowledge:
    """Mark the side of profiles, if there is one. Only that side may have very few rows."""
    sizes = [len(side.rows) for side in data]
    fewer = Side(int(np.argmin(sizes)))
    links = knowledge.links
    # Pairs and labels need neighbourhoods, which very few rows lack.
    is_usable = sizes[fewer] >= FEWEST_CELLS or not (knowledge.pairs or knowledge.labels or knowledge.shared)
    found = None
    if may_match and is_usable and links and _are_profiles(links, data, fewer):
        alert(
            f"The {sizes[fewer]:,} rows of {data[fewer].modality.place} were taken for mean profiles of types. "
            "These can't show a type that they lack, and can mislead across technologies. Check the labels by markers."
        )
        knowledge = knowledge._replace(links=links._replace(profiles=fewer))
        found = fewer
    for side in Side:
        if side is not found:
            check_size(data[side].modality, sizes[side])
    return knowledge


def _are_profiles(links: Links, data: Sides[Representation], side: Side) -> bool:
    count, other = (len(one.rows) for one in data.seen_from(side))
    if count > MOST_PROFILES or count == other or len(links.weights) < FEWEST_ITEMS:
        return False
    if (told := data[side].modality.adata.uns.get(_ARE_PROFILES)) is not None:
        return bool(told)
    types = _type_columns(data[side].modality)
    if count < FEWEST_CELLS or any(column.is_unique for column in types):
        return True
    # Deeply sequenced cells have few zeros too. So only a few rows of a target are judged by that, if no type repeats.
    if side is Side.SOURCE or count > _MOST_UNNAMED or types:
        return False
    # Antibodies are seen in every cell, and counts are those of single cells.
    if data[side].modality.kind == "protein" or data[side].recipe.holds == "counts" or 2 * count > other:
        return False
    rows = Sides(np.arange(count), np.arange(min(other, _SAMPLE))).seen_from(side)
    profiles, cells = map(dense, links.read(rows).seen_from(side))
    # Averaging fills in the zeros that cells have.
    return bool(profiles.min() >= 0 and are_full(profiles) and np.mean(profiles != 0) > _FULLER * np.mean(cells != 0))


def _type_columns(side: Modality) -> list[pd.Series]:
    """Return the columns that say what each row is."""
    obs = side.adata.obs
    columns = (column for name, column in obs.items() if _TYPE_COLUMN.fullmatch(str(name)))
    return [column for column in columns if column.dtype.kind != "f" and column.nunique() > 1]
