"""Labels for a new sample, from a reference."""

from collections.abc import Sequence
from os import PathLike
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._analysis._labels import Transfer, check_table_fits, transfer
from .._model._inputs import links_to_modalities, read_links, read_side, type_checks
from .._model.pair._knowledge import Knowledge
from .._model.study._reference import Profiles, Reference, later_places, on_umap
from .._read._assay import Representation, check_size
from .._read._modality import Modality
from .._read._samples import batch_columns, given_samples
from .._read._spots import looks_like_spots
from .._read._tables import Table
from .._read.links._annotation import Annotation
from .._read.links._find import LinkTable
from .._results._derived import read_prepared, write_transfer
from .._results._open import open_result
from .._results._reference import FILE_NAME, as_modality, as_reference, embedded, open_reference
from .._results._slots import Slots, check_free, check_unclaimed
from .._results._write import Entries, spread_out, write_annotation
from .._utils._caller import option, way
from .._utils._checks import check_range, check_weights, preview
from .._utils._logging import warn
from .._utils._machine import release_memory
from .._utils._threads import blocks, with_serial_blas
from .._utils._types import Seed, Sides
from ._job import Job
from ._options import CellOptions
from ._query_fit import fit_query
from ._rot_align import rot_align


@with_serial_blas
def annotate(
    query: AnnData,
    reference: AnnData | str | PathLike[str],
    *,
    links: Literal["auto"] | Table = "auto",
    genes: Annotation | None = None,
    batch_key: str | Sequence[str] | None = None,
    use_rep: str | None = None,
    layer: str | None = None,
    candidate: int = 0,
    min_probability: float = 0.0,
    rng: Seed = 0,
    key_added: str = "rot",
    copy: bool = False,
) -> AnnData | None:
    """Label the cells of any assay from a reference, and place them in its space.

    It is the alignment of :func:`rot_align`, with the query as the source and the prototypes as the target. So the
    query may be sorted, lack features, or hold types that the reference lacks. Read the verdict.

    The query keeps a copy of the reference. :func:`~rotalign.get.composition`, :func:`~rotalign.pl.markers`,
    :func:`~rotalign.pl.embedding`, :func:`impute` and :func:`~rotalign.io.write_report` then take the query alone.

    Parameters
    ----------
    query
        Raw values of RNA, peaks, antibodies or a panel.
    reference
        What :func:`make_reference` returned, or the path that it was saved to. It is not changed. Of several
        modalities, that of the query's kind is used, and else the first that has links with it.
    links, genes, batch_key, use_rep, layer, candidate
        As in :func:`rot_align`, for the query. Some features must be linked, and peaks need ``genes``.
    min_probability
        Cells with a lower probability stay unassigned, level by level.
    rng
        The seed.
    key_added
        Replaces ``rot`` in every name written.
    copy
        Return a copy instead of writing in place.

    Returns
    -------
    The copy, if ``copy``. For each level of labels, such as ``"cell_type"``, it writes to the query:

    ``obs["cell_type_rot"]``, ``obs["cell_type_rot_probability"]``, ``obsm["cell_type_rot_probabilities"]``
        As :func:`transfer_labels` does. Where levels are nested, a cell's type lies within its lineage, and the
        probabilities of a lineage's types sum to that lineage's.
    ``obs["rot_mass"]``
        How much of a counterpart each cell found, with under 0.5 for unmatched.
    ``obsm["X_rot_joint"]``
        The mean place of each cell's matches in the reference's space, which is the same for every sample.
        In a study that was saved with no labels, its own place among that study's cells.
    ``obsm["X_umap_rot"]``
        Its place on the reference's UMAP, if that has one. It is also ``obsm["X_umap"]``, unless you have your own.
    ``uns["rot"]["verdict"]``
        ``"supported"``, ``"doubtful"`` or ``"unchecked"``; see :func:`~rotalign.get.evidence`.

    Examples
    --------
    >>> import rotalign as ra
    >>> cells = ra.datasets.simulate(600)["target"]
    >>> reference = ra.tl.make_reference(cells[:400], "cell_type")
    >>> query = cells[400:].copy()
    >>> ra.tl.annotate(query, reference)
    >>> bool((query.obs["cell_type_rot"] == query.obs["cell_type"]).mean() > 0.9)
    True
    """
    if not isinstance(query, AnnData):
        raise TypeError(f"Pass the query as an AnnData, not {type(query).__name__}. Of a MuData, pass one modality.")
    if links is None:
        raise ValueError(f"A reference is matched by linked features. Leave {option('links')} out, or pass a table.")
    check_range("min_probability", min_probability, "[0, 1]")
    reading = {"links": links, "genes": genes, "batch_key": batch_key, "use_rep": use_rep, "layer": layer}
    running = {"candidate": candidate, "rng": rng, "key_added": key_added, "copy": copy}
    options = CellOptions.of(rot_align, reading | running)
    reference = open_reference(reference)
    known = as_reference(reference)
    for name, level in known.labels.items():
        check_unclaimed(query, key_added, Slots(key_added).transferred(name))
        check_table_fits(query.n_obs, len(level.cat.categories))

    if looks_like_spots(Modality("query", query)):
        warn(
            "The query looks like the spots or bins of a slide. Each may hold several cells, and gets only one label. "
            f"For its shares of all types, use {way(python='ra.tl.deconvolve', command='`rotalign deconvolve`')}."
        )
    random = np.random.default_rng(rng)
    job, profiles = _read_job(Modality("query", query).with_layer(layer), known, options, random)
    entries = fit_query(job, known, random)
    rows, cells = job.data.source.rows, entries.cells["query"]
    if known.labels.columns.empty:
        assert job.link_table
        assert job.knowledge.links
        sums = job.link_table.columns.sums
        fitted = cells["joint"], np.minimum(cells["mass"], 1)
        cells["joint"] = later_places(profiles, known.places, job.knowledge.links, sums.target, *fitted, random)
    del job
    release_memory()
    umap = None
    if known.umap is not None:
        parts = [on_umap(cells["joint"][block], known.places, known.umap) for block in blocks(len(rows))]
        umap = spread_out(np.concatenate(parts), rows, query.n_obs)

    record = embedded(known) | {"modality": profiles.name, "file": reference.uns.get(FILE_NAME, "")}
    transfers = _labels(query.obs_names[rows], key_added, entries, record, list(known.labels))
    received = {name: found.where_sure(min_probability) for name, found in transfers.items()}
    for role in cells:  # one at a time, as each is copied if cells were left out
        cells[role] = spread_out(cells[role], rows, query.n_obs)

    query = write_annotation(query, key_added, entries, record, umap, copy=copy)
    result = open_result(query, key_added)
    for name, labels in received.items():
        write_transfer(result, result.direction(), name, labels, copy=False)
    return query if copy else None


def _labels(
    cells: pd.Index, key: str, entries: Entries, reference: dict[str, Any], levels: list[str]
) -> dict[str, Transfer]:
    """Find the labels on a stand-in, so that an interrupt can't leave the query with a fit and without them."""
    stand_in = write_annotation(AnnData(obs=pd.DataFrame(index=cells)), key, entries, reference, None, copy=False)
    result = open_result(stand_in, key)
    transfers = transfer(result, result.direction(), levels)
    stand_in.obsm.clear()  # it lives on until the garbage is collected
    return transfers


def _read_job(
    query: Modality, reference: Reference, options: CellOptions, rng: np.random.Generator
) -> tuple[Job, Profiles]:
    """Read the query as `rot_align` reads a side, beside the reference's modality that it links to."""
    query.check_cell_names()
    use_rep = query.option("use_rep", options.use_rep)
    columns = batch_columns(options.batch_key)
    check_free(query.adata, options.key_added, {use_rep, *columns}, copy=options.copy)
    profiles, target, table = _linked_modality(query, reference, options)

    (samples,) = given_samples([query], options.batch_key)
    check, _ = type_checks(Sides(query, target), table)
    source, link_source = read_side(query, samples, use_rep, read_prepared(query.adata), check, rng)
    check_size(query, len(source.rows))
    check_size(target, len(reference.sizes))
    check_free(query.adata, options.key_added, {source.recipe.obsm}, copy=options.copy)
    prototypes = Representation(target, profiles.encoder, np.arange(len(reference.sizes)), profiles.components)

    links = read_links(table, Sides(query, target), Sides(link_source, profiles.linked))
    assert links is not None
    knowledge = Knowledge(links._replace(pooling=reference.pooling(profiles, table.columns.sums.target)))
    weights = Sides(check_weights("weights", None, len(source.rows)), reference.sizes / reference.sizes.sum())
    return Job(Sides(source, prototypes), weights, knowledge, options, options.settings, table), profiles


def _linked_modality(
    query: Modality, reference: Reference, options: CellOptions
) -> tuple[Profiles, Modality, LinkTable]:
    """Return the first modality that the query links to."""
    targets = [as_modality(reference, profiles) for profiles in reference.modalities]
    for number, table in links_to_modalities(query, targets, options.links, options.genes):
        return reference.modalities[number], targets[number], table
    names = (preview(var.index, 3) or "none" for var in (query.adata.var, reference.modalities[0].var))
    remedy = f"pass a gene annotation as {option('genes')}" if query.kind == "atac" else "name the features alike"
    raise ValueError(
        "No feature of the query links to one of the reference: one has {}, and the other {}. ".format(*names)
        + f"Check that query.X holds values, {remedy}, or list the features that go together in {option('links')}."
    )
