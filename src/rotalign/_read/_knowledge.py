"""The user's prior knowledge, checked and put on the rows of the cells that take part."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._align.knowledge._knowledge import Knowledge, LinkReader, Links
from .._caller import echo, option
from .._checks import counted, preview
from .._logging import alert, log
from .._spaces._scaling import dense, varying_columns
from .._types import Array, Operator, Side, Sides
from ._columns import label_texts
from ._matrix import Matrix, in_order_of
from ._modality import Modality
from ._raw import matrix_holding, with_raw_features
from ._recipe import Recipe
from .links._annotation import Annotation
from .links._find import LinkTable, find
from .links._given import given_links, pair_rows
from .tables._grid import Table

#: Given one side's matrix and the sums that link its features, returns their reader. It knows how to normalise them.
LinkSource: TypeAlias = Callable[[Matrix, sp.csr_matrix], LinkReader]


def are_listed(links: Table | None) -> bool:
    """Say whether the user gave a table of links."""
    return links is not None and not (isinstance(links, str) and links == "auto")


def linkable(sides: Sides[Modality], layers: Sides[str | None]) -> Sides[Modality]:
    """Return the sides with all features that a link may name."""
    return Sides(*map(with_raw_features, sides, layers))


def choose_links(
    sides: Sides[Modality], layers: Sides[str | None], links: Table | None, genes: Annotation | None
) -> LinkTable | None:
    """Find the links, or read those that the user lists."""
    is_auto = links is not None and not are_listed(links)
    if genes is not None and not is_auto:
        raise ValueError(f"{option('genes')} serves only to find links. Leave it out, or pass {echo('links', 'auto')}.")
    if links is None:
        return None
    features = linkable(sides, layers)
    if not is_auto:
        table = given_links(links, features)
        return LinkTable(table, f"Took {counted(len(table), 'link')} from the table given.", listed=True)
    has_no_features = any(layer is None and side.adata.X is None for side, layer in zip(sides, layers, strict=True))
    # With `genes`, links were asked for, and reading their values says what is missing.
    return None if has_no_features and genes is None else find(features, genes)


def read_knowledge(
    sides: Sides[Modality],
    rows: Sides[Array],
    layers: Sides[str | None],
    *,
    links: LinkTable | None,
    shared_rep: str | None,
    pairs: Table | str | None,
    label_key: str | None,
    link_sources: Sides[LinkSource],
) -> Knowledge:
    """Read each argument that is given."""
    return Knowledge(
        links=None if links is None else read_links(links, sides, layers, link_sources),
        shared=None if shared_rep is None else read_shared(shared_rep, sides, rows),
        pairs=None if pairs is None else _read_pairs(pairs, sides, rows),
        labels=None if label_key is None else _read_labels(label_key, sides, rows),
    )


def read_shared(key: str, sides: Sides[Modality], rows: Sides[Array]) -> Sides[Array]:
    """Return both sides' coordinates in a space that they share."""
    matrices = [Matrix.of(side.adata, side.place, obsm=key) for side in sides]
    matrices[1] = in_order_of(matrices[1], matrices[0])
    source, target = (len(matrix.features) for matrix in matrices)
    if source != target:
        raise ValueError(
            f"{matrices[0].place} has {source} columns and {matrices[1].place} has {target}. "
            "A shared space has the same width on both sides: compute it on both together."
        )
    shared = Sides(*(dense(matrix.read(kept)) for matrix, kept in zip(matrices, rows, strict=True)))
    for matrix, values in zip(matrices, shared, strict=True):
        if not varying_columns(values).any():
            raise ValueError(
                f"{matrix.place} is constant, so it can't tell cells apart. Pass another {option('shared_rep')}."
            )
    return shared


def read_links(
    links: LinkTable, sides: Sides[Modality], layers: Sides[str | None], sources: Sides[LinkSource]
) -> Links | None:
    """Return the linked features of the cells that take part."""
    if links.table.empty:
        return None
    # An antibody and its gene rise together. Other features that share a name or a place need not.
    sign_is_open = not links.listed and all(side.kind != "protein" for side in sides)
    found = _link_values(links.table, sides, layers, sources)
    return found._replace(listed=links.listed, sign_is_open=sign_is_open)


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


def link_sums(table: pd.DataFrame, features: Sides[pd.Index]) -> tuple[pd.Index, Sides[sp.csr_matrix]]:
    """Return the links' columns by name, and the matrices that take each side's features there.

    The side with more features is summed into the columns of the other, as peaks are into genes.
    """
    narrower = _narrower(table)
    groups, names = pd.factorize(table[narrower], sort=True)
    table = table.assign(group=groups)
    sums = []
    for role, own in features._asdict().items():
        used = table.drop_duplicates("group").assign(weight=1.0) if role == narrower else table
        used = used.merge(pd.DataFrame({role: own, "column": np.arange(len(own))}))
        sums.append(sp.csr_matrix((used["weight"], (used["column"], used["group"])), (len(own), len(names))))
    return names, Sides(*sums)


def _narrower(table: pd.DataFrame) -> str:
    return "target" if table["target"].nunique() <= table["source"].nunique() else "source"


def normalised_links(
    side: Modality, layer: str | None, rows: Array, fitted: Recipe | None, matrix: Matrix, sums: sp.csr_matrix
) -> LinkReader:
    """Return the reader for a side with no batches. A recipe `fitted` to this matrix saves passes over it."""
    recipe = fitted
    if recipe is None or recipe.obsm is not None or recipe.layer != layer or len(recipe.features) != sums.shape[0]:
        recipe = Recipe.normalising(matrix, side.kind, layer)

    def read(cells: Array, columns: Array | None = None) -> Operator:
        wanted = sums if columns is None else sums[:, columns]
        used = np.flatnonzero(wanted.getnnz(axis=1))
        return matrix.read(rows[cells], lambda block: recipe.normalise(block, used) @ wanted[used])

    return read


def _link_values(
    table: pd.DataFrame, sides: Sides[Modality], layers: Sides[str | None], sources: Sides[LinkSource]
) -> Links:
    """Return readers of the linked features, in matching columns."""
    matrices = Sides(*(matrix_holding(table[side.word], sides[side], layers[side]) for side in Side))
    names, sums = link_sums(table, Sides(matrices.source.features, matrices.target.features))

    def reader(side: Side) -> LinkReader:
        if lacking := len(set(table[side.word].tolist()) - set(sides[side].adata.var_names.tolist())):
            alert(f"{sides[side].place}.X lacks {counted(lacking, 'linked feature')}, so the links are read from .raw.")
        return sources[side](matrices[side], sums[side])

    readers = Sides(*map(reader, Side))
    groups = names.get_indexer(table[_narrower(table)])
    weights = table["weight"].abs().groupby(groups).max().to_numpy()
    has_peaks = (sides.source.kind == "atac") != (sides.target.kind == "atac")
    return Links(readers, weights, peaks=np.bincount(groups) if has_peaks else None)
