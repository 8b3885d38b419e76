"""An atlas summed up in one small file."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._model._evidence import DOUBTFUL, Verdict
from .._model.spots._types import MeanCounts
from .._model.study._assay import Assay
from .._model.study._mosaic import Linking, Mosaic, UnjoinedError, joint_space
from .._model.study._reference import Atlas, Reference, build, is_one_map, with_rare_labels_filled, without_rare_labels
from .._model.study._verdicts import evidence_of, overall
from .._read._batches import check_by_labels, find_batches
from .._read._features import is_control
from .._read._modality import Modality, PerModality, column, find_column, first_known, labels, modalities_of
from .._read._orientation import check_orientation
from .._read._samples import BatchKey, batch_columns, found_samples, given_samples
from .._results._reference import UMAP, as_anndata
from .._results._slots import SeveralFitsError, is_study
from .._results._study import Study
from .._results._write import spread_out
from .._utils._caller import option
from .._utils._checks import check_range, check_seed, counted, preview
from .._utils._logging import alert, log, warn
from .._utils._threads import with_serial_blas
from .._utils._types import Array, Seed
from ._options import CellOptions
from ._rot_align import rot_align

#: A label is mostly taken for others below this recall.
_LEAST_RECALL = 0.5
#: Cut into so many runs of rows, most of a joined atlas's runs lie within one sample.
_RUNS = 8


@with_serial_blas
def make_reference(
    data: AnnData | MuData,
    labels: str | Sequence[str] | None = None,
    batch_key: str | Sequence[str] | None = None,
    *,
    min_cells: int = 4,
    layer: PerModality = None,
    rng: Seed = 0,
    key: str = "rot",
) -> AnnData:
    """Sum a labelled atlas up as a few hundred prototypes, from which :func:`annotate` labels new samples.

    A prototype is the mean of some like cells of one label, so a rare type keeps its own. Save the result with
    ``write_h5ad``. It holds no single cell's values, no cell names and no sample names. Of ``obs`` it keeps the
    labels, and of ``var`` the features' names, IDs, types and positions.

    Parameters
    ----------
    data
        Raw or normalised values, or a study after :func:`integrate`, whose space is then kept. ``.raw`` is read if it
        has more features than ``.X``, or if only ``.X`` is scaled. The modalities of a MuData are joined as by
        :func:`integrate`, and each keeps its profiles. ``data`` is not changed.
    labels
        The ``obs`` column of cell types, or several, such as lineages and their types. Cells with none are left out.
        A study needs none: its space is then saved, and :func:`annotate` places later samples among its cells.
    batch_key
        The ``obs`` column of donors or runs, or several. Their differences are removed first. By default they are
        sought as in :func:`rot_align`, and ``"none"`` turns that off.
    min_cells
        No profile is a mean of fewer cells, in any modality. A rarer label is filled up with like cells that have
        no label, or else left out. Raise it for more privacy.
    layer
        The layer to read features from in place of ``.X``, or ``{modality: layer}``.
    rng
        The seed.
    key
        The key of an integrated study.

    Returns
    -------
    Prototypes by features, with the labels in ``obs``.

    ``X``
        The mean normalised values of the richest modality.
    ``obsm["X_rot_joint"]``, ``obsm["X_umap"]``
        The prototypes' places in the reference's space, and on the UMAP of ``data`` if that has one.
    ``obsm["cells"]``
        The number of cells in each.
    ``varm["rot_counts"]``
        The mean counts of each label's cells, from which :func:`deconvolve` finds its share of spots.
    ``uns["rotalign_reference"]["recall"]``
        How well the labels can be told apart at all. For each ``level`` and ``label``, ``recall`` is the share of its
        ``cells`` that their neighbours name rightly in five folds, and ``taken_for`` their commonest wrong label.

    Examples
    --------
    >>> import rotalign as ra
    >>> atlas = ra.datasets.simulate(400)["target"]
    >>> reference = ra.tl.make_reference(atlas, "cell_type")
    >>> list(reference.obs), int(reference.obsm["cells"].sum())
    (['cell_type'], 400)
    """
    if labels is None and not is_study(data, key):
        raise ValueError(
            f"Name the column of cell types in {option('labels')}. Only an integrated study can be saved without, "
            f"and {key!r} names none here."
        )
    levels = [] if labels is None else _label_columns(labels)
    check_range("min_cells", min_cells, "[1, inf)", whole=True)
    check_seed(rng)
    sides = labelled_modalities([side.with_layer(layer) for side in modalities_of(data)], levels)

    atlas = atlas_of(data, sides, batch_key, levels, key, np.random.default_rng(rng))
    table = cell_labels(atlas, levels)
    if levels:
        _check_labels(table, sides[0])
        table = with_rare_labels_filled(table, atlas.places, min_cells)
    common = _common_labels(table, min_cells)
    reference = build(atlas, common, cell_umap(data, atlas), min_cells)
    _check_modalities(reference, [assay.modality for assay in atlas.assays], min_cells)
    _report(reference, int(table.isna().all(axis=1).sum()) if levels else 0)
    return as_anndata(reference, MeanCounts.of(atlas, common, reference.labels, min_cells) if levels else None)


def _label_columns(labels: str | Sequence[str]) -> list[str]:
    names = list(labels) if isinstance(labels, list | tuple | pd.Index | np.ndarray) else [labels]
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f"{option('labels')} takes the name of a column of obs, or a list of names.")
    return list(dict.fromkeys(map(str, names)))


def _check_labels(table: pd.DataFrame, side: Modality) -> None:
    """Refuse columns that sort the cells into no types."""
    for name, level in table.items():
        if level.isna().all():
            raise ValueError(f"No cell of {side.place} with counts has a label in {name!r}. Fill some in.")
    classes = table.dropna(how="all").value_counts(dropna=False)
    if classes[classes > 0].median() < 2:
        raise ValueError(
            f"Under {preview(table.columns)}, most rows of {side.place} have a label of their own. Name a column of "
            f"cell types in {option('labels')}. If the rows are mean profiles already, align to them with rot_align."
        )


def _common_labels(table: pd.DataFrame, min_cells: int) -> pd.DataFrame:
    """Leave out the labels whose profiles would show single cells, and say which they are."""
    common = without_rare_labels(table, min_cells)
    for name, level in table.items():
        lost = level[common[name].isna()].dropna()
        if common[name].isna().all():
            raise ValueError(f"No label in {name!r} has {min_cells:,} cells. Lower {option('min_cells')}.")
        if len(lost):
            alert(
                f"Left out the label in {name!r} of {counted(len(lost), 'cell')} ({preview(lost.unique())}), as a "
                f"profile of under {min_cells:,} cells would give them away. To keep it, lower {option('min_cells')}."
            )
    return common


def _check_modalities(reference: Reference, sides: list[Modality], min_cells: int) -> None:
    """Tell of modalities that measured too few cells of every label."""
    kept = {profiles.name for profiles in reference.modalities}
    if lacking := [side.place for side in sides if side.name not in kept]:
        cause = f"No label has {min_cells:,} cells in {' or '.join(lacking)}"
        if not kept:
            raise ValueError(f"{cause}. Lower {option('min_cells')}.")
        alert(f"{cause}, so the reference has no such profiles. To keep them, lower {option('min_cells')}.")


def _report(reference: Reference, unlabelled: int) -> None:
    pooled = int(reference.sizes.sum())
    log(f"Pooled {counted(pooled, 'cell')} into {counted(len(reference.sizes), 'prototype')}.")
    if unlabelled:
        alert(f"Left out {counted(unlabelled, 'cell')} with no label. The reference lacks their types.")
    for level, rows in reference.recall.groupby("level", sort=False):
        log(f"Cross-validation tells the labels of {level!r} apart with a mean recall of {rows['recall'].mean():.2f}.")
        weak = rows[rows["recall"] < _LEAST_RECALL].sort_values("recall")
        if len(weak):
            alert(
                f"In {level!r}, {counted(len(weak), 'label')} of {len(rows):,} can't be told apart even within the "
                f"atlas: most cells of {preview(weak['label'])} are taken for others, such as "
                f"{weak['taken_for'].iloc[0]!r}. Merge them, or add a column of coarser labels to {option('labels')}."
            )


def labelled_modalities(sides: list[Modality], levels: list[str]) -> list[Modality]:
    """Return the modalities that have features of labelled cells. One may carry the labels for another."""
    for name in levels:
        if all(find_column(side, name) is None for side in sides):
            column(sides[0], name)
    known = [found for side in sides for name in levels if (found := find_column(side, name)) is not None]
    if not known:
        return sides
    names = pd.concat([found.dropna() for found in known]).index
    usable = [side for side in sides if side.adata.obs_names.isin(names).any() and not is_control(side.adata.var).all()]
    return usable or sides


def atlas_of(
    data: AnnData | MuData,
    sides: list[Modality],
    batch_key: BatchKey,
    levels: list[str],
    key: str,
    rng: np.random.Generator,
) -> Atlas:
    """Keep the space of a study that was integrated over these batches, and else find one as `integrate` does."""
    for side in sides:
        check_orientation(side, side)
        if len(sides) > 1:
            side.check_cell_names()
    columns = batch_columns(batch_key)
    if is_study(data, key):
        try:
            study = Study(data, key)
        except SeveralFitsError:
            alert(f"The cells were integrated in separate studies, so the space of {key!r} is not kept.")
        else:
            if not columns or columns == list(study.params.get("batch_key", [])):
                return _of_study(study, sides, rng)

    if not levels:
        raise ValueError(
            f"There is no one study over these batches to save. Integrate all cells, or pass {option('labels')}."
        )
    assays = []
    for side, given in zip(sides, given_samples(sides, batch_key), strict=True):
        samples = _found_samples(side, _finest_labels(side, sides, levels)) if given is None else given
        assays.append(_assay(side, samples, rng))
    try:
        mosaic = Mosaic.of(assays, Linking("auto", None, CellOptions.of(rot_align, {}).settings), rng)
    except UnjoinedError as error:
        raise ValueError(f"{error} Links and genes go to ra.tl.integrate, whose result can be passed here.") from None
    joint = joint_space(mosaic, rng)
    if len(assays) > 1 or len(joint.samples.categories) > 1:
        _warn_if_doubtful(overall(evidence_of(mosaic, joint, rng)))
    return Atlas(
        [placed.assay for placed in mosaic.placed], [placed.cells for placed in mosaic.placed], joint.space.points
    )


def _found_samples(side: Modality, types: pd.Categorical) -> pd.Categorical:
    """Seek batches. Samples that coincide with labels are none."""
    suspects = find_batches(side, check_by_labels(types))
    if suspects.columns:
        suspects.announce(side)
    return found_samples(side, suspects.columns)


def _finest_labels(side: Modality, sides: list[Modality], levels: list[str]) -> pd.Categorical:
    """Return the level that has most labels for a modality's cells. Another modality may carry it."""
    found = [
        pd.Series(labels(holder, name), holder.adata.obs_names)
        for holder in sides
        for name in levels
        if find_column(holder, name) is not None
    ]
    names = side.adata.obs_names
    aligned = [level if level.index.equals(names) else level.reindex(names) for level in found]
    return pd.Categorical(max(aligned, key=pd.Series.nunique))


def _of_study(study: Study, sides: list[Modality], rng: np.random.Generator) -> Atlas:
    log(f"Keeping the space of the study {study.key!r}.")
    _warn_if_doubtful(study.verdict)
    layers = {side.name: side.layer for side in sides}
    assays, numbers = [], []
    for side, rows, fitted in study.parts:
        if side.name in layers:
            layer = layers[side.name] or study.params.get("layer")
            cells = spread_out(fitted, rows, side.adata.n_obs)
            # Cells that were left out have no counts, so their sample is of no account.
            samples = study.samples[np.where(cells >= 0, cells, cells.max())].remove_unused_categories()
            assays.append(_assay(side.with_layer(layer), samples, rng))
            numbers.append(cells[assays[-1].rows])
    return Atlas(assays, numbers, study.space.points)


def _assay(side: Modality, samples: pd.Categorical, rng: np.random.Generator) -> Assay:
    if side.source is None:
        raise ValueError(f"{side.place}.X is None, but a reference needs features. Put the counts there.")
    return Assay.of(side, samples, None, rng=rng)


def _warn_if_doubtful(verdict: Verdict) -> None:
    if verdict.word == DOUBTFUL:
        warn(f"The integration of the atlas is doubtful. {verdict.reason} {verdict.advice}")


def cell_labels(atlas: Atlas, levels: list[str]) -> pd.DataFrame:
    """Return a column for each level, under a name that a file can hold."""
    table = {}
    for name in levels:
        parts = [
            None if find_column(assay.modality, name) is None else labels(assay.modality, name)[assay.rows]
            for assay in atlas.assays
        ]
        table[name.replace("/", "_")] = first_known(parts, atlas.cells, len(atlas.places)).remove_unused_categories()
    return pd.DataFrame(table, pd.RangeIndex(len(atlas.places)))


def cell_umap(data: AnnData | MuData, atlas: Atlas) -> Array | None:
    """Return each cell's place on the UMAP of `data`, or else on that of its first modality."""
    first = atlas.assays[0].modality.adata
    holder = next((table for table in (data, first) if UMAP in table.obsm), None)
    if holder is None:
        return None
    points = np.asarray(holder.obsm[UMAP], np.float32)
    umap = np.full((len(atlas.places), points.shape[1]), np.nan, np.float32)
    rows = [atlas.assays[0].rows]
    if isinstance(holder, MuData):
        by_name = pd.Series(np.arange(holder.n_obs), holder.obs_names).loc[~holder.obs_names.duplicated()]
        rows = [by_name.reindex(assay.modality.adata.obs_names[assay.rows], fill_value=-1) for assay in atlas.assays]
    for places, cells in zip(map(np.asarray, rows), atlas.cells, strict=False):
        is_known = (cells >= 0) & (places >= 0)
        umap[cells[is_known]] = points[places[is_known]]
    if not np.isfinite(umap).any():
        return None
    if not all(is_one_map(umap, atlas.places, samples) for samples in _possible_samples(atlas)):
        alert(
            f"obsm[{UMAP!r}] seems to have been computed for each sample apart, as unlike cells lie on one another. "
            "The reference gets no map. For one, compute a UMAP of all cells together."
        )
        return None
    return umap


def _possible_samples(atlas: Atlas) -> Iterator[Array]:
    """Yield ways to group the cells: by their samples, and by runs of rows, as joining leaves unnamed samples."""
    yield first_known([assay.samples for assay in atlas.assays], atlas.cells, len(atlas.places)).codes
    yield np.arange(len(atlas.places)) * _RUNS // len(atlas.places)
