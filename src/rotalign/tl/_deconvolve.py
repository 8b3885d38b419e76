"""The shares of cell types in spots, from a reference."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._model._evidence import DOUBTFUL, SUPPORTED
from .._model._inputs import links_to_modalities
from .._model.spots._checks import verdict_on
from .._model.spots._deconvolution import Spots, solve
from .._model.spots._types import Types, combinations, mean_counts
from .._read._assay import read_assay
from .._read._joining import stand_in
from .._read._limits import check_contents, open_hdf5
from .._read._modality import PREPARED, Modality, modalities_of
from .._read._modality import labels as labels_in
from .._read._section import tissue_rows
from .._read._spatialdata import add_positions, is_spatialdata, lacks_positions, tables_of_sections
from .._read._spots import as_one, not_counts, read_counts, read_positions, read_sections, tables_of, without_overlays
from .._read._tables import Table
from .._read.links._annotation import Annotation
from .._read.links._find import LinkTable
from .._results._reference import as_reference, is_reference, mean_counts_of, open_reference
from .._results._slots import check_free
from .._results._spots import spots_entry, write_spots
from .._results._write import spread_out
from .._utils._caller import option
from .._utils._checks import check_seed, counted, preview, unknown
from .._utils._logging import alert, log, warn
from .._utils._threads import with_serial_blas
from .._utils._types import Seed

if TYPE_CHECKING:
    from spatialdata import SpatialData

_CELL_TYPE = re.compile(r"(?i)cell[\W_]?types?")


@with_serial_blas
def deconvolve(
    spots: "AnnData | MuData | SpatialData",
    reference: AnnData | MuData | str | PathLike[str],
    labels: str | Sequence[str] | None = None,
    *,
    links: Literal["auto"] | Table = "auto",
    genes: Annotation | None = None,
    batch_key: str | Sequence[str] | None = None,
    layer: str | None = None,
    spatial_key: str = "spatial",
    rng: Seed = 0,
    key_added: str = "rot",
    copy: bool = False,
) -> "AnnData | MuData | SpatialData | None":
    """Find which cell types each spot holds, and how much of each.

    A spot's molecules are transported to the reference's types, under a diagonal M that is learned for the platform.
    Neighbouring spots lend each other evidence, as far as they prove alike. Read the verdict, and get the shares with
    :func:`~rotalign.get.proportions`.

    Parameters
    ----------
    spots
        Counts of spots, bins or bulk samples, in memory or on disk. Normalised values and their logarithms are taken
        back to counts. Positions are optional. The tables of a SpatialData and the RNA modalities of a MuData are
        sections; to take only one, pass that table.
    reference
        What :func:`make_reference` returned, or an atlas of labelled cells, or the path of either ``.h5ad`` file.
    labels
        The levels of labels to resolve. By default all of a reference's, or an atlas's column ``"cell_type"``.
    links, genes
        As in :func:`annotate`. Links of negative weight are left out.
    batch_key
        The ``obs`` column of sections, or several. Neighbours never cross sections. By default, all columns that are
        named as sections, slides or samples are.
    layer
        The layer to read the spots' counts from.
    spatial_key
        The ``obsm`` key of the positions.
    rng
        The seed, which draws the spots that M is fitted on if there are over 2,000.
    key_added
        Replaces ``rot`` in every name written.
    copy
        Return a copy instead of writing in place.

    Returns
    -------
    The copy, if ``copy``. Spots that have no counts, or that ``obs["in_tissue"]`` marks as off the tissue, get NaN.

    ``obsm["rot_shares"]``
        Each spot's shares of cells, for the types in ``uns["rot"]["types"]["labels"]``.
    ``obs["rot_unexplained"]``
        The share of the spot's molecules that fit a type which the reference lacks. Where it is high, the shares
        describe only the rest.
    ``obs["rot_sample"]``
        The spot's section.
    ``uns["rot"]["verdict"]``
        ``"supported"``, ``"doubtful"`` or ``"unchecked"``, by how well half of the genes predict the other half.
        :func:`~rotalign.get.composition` has a verdict on each type.

    Examples
    --------
    >>> import numpy as np, pandas as pd, rotalign as ra
    >>> from anndata import AnnData
    >>> rng = np.random.default_rng(0)
    >>> rates, genes = rng.gamma(0.5, 4, (2, 100)), pd.DataFrame(index=[f"G{gene}" for gene in range(100)])
    >>> atlas = AnnData(rng.poisson(np.repeat(rates, 50, axis=0)), {"cell_type": np.repeat(["B", "T"], 50)}, genes)
    >>> spots = AnnData(rng.poisson(np.repeat([[9, 1], [1, 9]], 20, axis=0) @ rates), var=genes)
    >>> ra.tl.deconvolve(spots, atlas)
    >>> ra.get.proportions(spots, "cell_type")[:20].mean().round(1).to_dict()
    {'B': 0.9, 'T': 0.1}
    """
    if links is None:
        raise ValueError(f"A reference is matched by linked genes. Leave {option('links')} out, or pass a table.")
    check_seed(rng)
    tables = _tables(spots)
    for table in tables.values():
        check_free(table, key_added, {spatial_key}, copy=copy)
    placed = {name: _with_positions(spots, name, table, spatial_key) for name, table in tables.items()}
    joined = as_one(placed, layer, spatial_key) if len(placed) > 1 else next(iter(placed.values()))
    side = Modality("spots", joined).with_layer(layer)
    sections, columns = read_sections(side, batch_key)
    positions = without_overlays(read_positions(side, spatial_key), sections)
    counts = read_counts(side, sections)

    target, types, found_links = _linked_types(side, list(_references(reference, labels)), links, genes)
    names, sums = found_links.columns
    linked = types._replace(means=types.means @ sums.target)
    _check_types(linked)
    on_tissue = tissue_rows(side)
    read = Spots.of(counts, on_tissue, sums.source, positions, sections.codes)
    if blank := len(on_tissue) - len(read.rows):
        alert(f"{counts.place} has {counted(blank, 'spot')} with no counts of the linked genes. Their shares are NaN.")
    found = solve(read, linked, np.random.default_rng(rng))
    verdict = verdict_on(found.evidence)

    params = {"batch_key": np.array(columns, object), "positions": spatial_key, "links_summary": found_links.summary}
    params |= {"layer": layer} if layer else {}
    params |= {"rng": rng} if isinstance(rng, int) else {}
    reading = f"Read {counts.place} as counts, of which {counted(len(names), 'gene')} are linked."
    entry = spots_entry(found, types, target.var.index, names, found_links.table, verdict)
    entry |= {"params": params, "reading": reading}
    by_role = {"shares": found.shares, "unexplained": found.unexplained}
    by_role = {role: spread_out(values, read.rows, joined.n_obs) for role, values in by_role.items()}
    log(f"Deconvolved {counted(len(read.rows), 'spot')} into {counted(len(types.labels), 'type')}: {verdict.word}.")
    if verdict.word != SUPPORTED:
        tell = warn if verdict.word == DOUBTFUL else alert
        tell(f"The deconvolution is {verdict.word}. {verdict.reason} {verdict.advice}")
    spots = write_spots(spots, placed, key_added, entry, by_role | {"sample": sections}, copy=copy)
    return spots if copy else None


def _tables(spots: Any) -> dict[str, AnnData]:
    """Return the tables to deconvolve."""
    if isinstance(spots, AnnData):
        return {"spots": spots}
    if is_spatialdata(spots):
        tables = tables_of(spots)
        sections = tables_of_sections(tables, "sdata", "Pass one of them, such as sdata['table'].")
        names = [name for fields in sections.values() for name in fields]
    elif isinstance(spots, MuData):
        tables = tables_of(spots)
        names = [side.name for side in modalities_of(spots) if side.kind in ("rna", None)]
    else:
        raise TypeError(f"Pass the spots as an AnnData, a MuData or a SpatialData, not {type(spots).__name__}.")
    if not names:
        raise ValueError("The spots have no table of genes. Pass the one to deconvolve by itself.")
    return {name: tables[name] for name in names}


def _with_positions(spots: Any, name: str, table: AnnData, spatial_key: str) -> AnnData:
    """Return a table, or a stand-in for it that has the positions which its MuData or SpatialData holds."""
    if is_spatialdata(spots) and lacks_positions(table, spatial_key):
        table = stand_in(table)
        add_positions(spots, table, f"sdata[{name!r}]")
    elif isinstance(spots, MuData) and spatial_key in spots.obsm and spatial_key not in table.obsm:
        table = stand_in(table)
        rows = np.ravel(spots.obsmap[name])  # which counts from 1, and has 0 for other modalities' rows
        table.obsm[spatial_key] = np.asarray(spots.obsm[spatial_key])[np.argsort(rows)[np.count_nonzero(rows == 0) :]]
    return table


def _references(given: Any, labels: str | Sequence[str] | None) -> Iterator[tuple[Modality, Types]]:
    """Yield the types in each modality of a reference or an atlas, and a side that links can be found to."""
    if not isinstance(given, AnnData | MuData | str | PathLike):
        raise TypeError(f"`reference` takes a reference, an atlas or the path of either, not {type(given).__name__}.")
    levels = [labels] if isinstance(labels, str) else [] if labels is None else list(labels)
    source = Path(given).expanduser() if isinstance(given, str | PathLike) else given
    if isinstance(source, MuData) or not is_reference(source):
        yield _of_atlas(_read_atlas(source) if isinstance(source, Path) else source, levels)
        return
    adata = open_reference(source)
    reference, counts = as_reference(adata), mean_counts_of(adata)
    for name in set(levels) - set(reference.labels):
        raise unknown(name, "the levels of the reference's labels", reference.labels, f"Correct {option('labels')}.")
    if not counts.means:
        raise ValueError(
            "The reference was made from scaled or transformed values, and only counts add up in a spot. "
            "Make it again from the atlas's counts."
        )
    table = reference.labels[levels or list(reference.labels)]
    for profiles in reference.modalities:
        if profiles.name in counts.means:
            types = Types.pooling(table, counts.kinds, counts.means[profiles.name], reference.sizes)
            yield _as_side(types, profiles.var, profiles.kind), types


def _read_atlas(path: Path) -> AnnData:
    with open_hdf5(path) as file:
        if "mod" in file or "obs" not in file:
            raise ValueError(f"{path} is no .h5ad file. Read it with ra.io.read, or make a reference of it.")
        check_contents(path, file)
    return anndata.read_h5ad(path)


def _of_atlas(atlas: AnnData | MuData, levels: list[str]) -> tuple[Modality, Types]:
    """Average an atlas's genes. Nothing is shared with others, so the rarest label is kept too."""
    sides = [Modality("atlas", atlas)] if isinstance(atlas, AnnData) else modalities_of(atlas)
    side = next((side for side in sides if side.kind == "rna"), sides[0])
    if not levels:
        levels = [name for name in side.adata.obs if _CELL_TYPE.fullmatch(str(name))]
        levels = ["cell_type"] if "cell_type" in levels else levels
        if len(levels) != 1:
            columns = preview(side.adata.obs.columns) or "none"
            raise ValueError(f"Name the atlas's column of cell types in {option('labels')}. It has {columns}.")
    reader = read_assay(side)
    table = pd.DataFrame({name.replace("/", "_"): labels_in(side, name)[reader.rows] for name in levels})
    kinds = combinations(table)
    if (means := mean_counts(reader, pd.Categorical(kinds), 1)) is None:
        raise not_counts(reader.matrix)
    types = Types.pooling(table, kinds, means, np.ones(len(kinds)))
    var = pd.DataFrame(index=reader.matrix.features) if reader.matrix.var is None else reader.matrix.var
    return _as_side(types, var, side.kind), types


def _as_side(types: Types, var: pd.DataFrame, kind: str | None) -> Modality:
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of genes that share a name
        return Modality("reference", AnnData(types.means, var=var, uns={PREPARED: {"kind": kind}} if kind else {}))


def _linked_types(
    side: Modality, choices: list[tuple[Modality, Types]], links: Table, genes: Annotation | None
) -> tuple[Modality, Types, LinkTable]:
    """Return the first of the reference's modalities that has links of positive weight, and those."""
    for number, found in links_to_modalities(side, [target for target, _ in choices], links, genes):
        if (is_added := found.table["weight"] > 0).any():
            return *choices[number], replace(found, table=found.table[is_added])
    names = (preview(var.index, 3) or "none" for var in (side.var, choices[0][0].var))
    raise ValueError(
        "No gene of the spots links to one of the reference: one has {}, and the other {}. ".format(*names)
        + f"Name the genes alike, or list those that go together in {option('links')}."
    )


def _check_types(types: Types) -> None:
    if len(types.labels) < 2:
        raise ValueError(
            f"The reference has {counted(len(types.labels), 'type')}, and shares take two or more. "
            "Use one that holds all of the tissue's types."
        )
    if (is_blank := ~types.means.any(axis=1)).any():
        raise ValueError(
            f"The reference's {preview(types.labels.iloc[is_blank, -1])} show none of the linked genes, so their share "
            f"can't be seen. Remove them from it, or link more genes with {option('links')}."
        )
