"""Reading the cells of an atlas into one space, with their labels and their UMAP."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._evidence._verdict import DOUBTFUL, Verdict
from .._logging import alert, log, warn
from .._read._columns import column, find_column, first_known, labels
from .._read._controls import is_control
from .._read._modality import Modality
from .._read._orientation import check_orientation
from .._read._raw import with_raw_values
from .._read.samples._names import BatchKey, batch_columns, found_samples, given_samples
from .._read.samples._suspicion import check_by_labels, find_batches
from .._store._one_fit import SeveralFitsError
from .._store._reference import UMAP
from .._store._slots import is_study
from .._store._study import Study
from .._study._assay import Assay
from .._study._joint import joint_space
from .._study._links import Linking
from .._study._mosaic import Mosaic, UnjoinedError
from .._study._verdicts import evidence_of, overall
from .._study.reference._building import Atlas
from .._study.reference._placing import is_one_map
from .._types import Array
from ._options import CellOptions
from ._rot_align import rot_align

#: Cut into so many runs of rows, most of a joined atlas's runs lie within one sample.
_RUNS = 8


def labelled_modalities(sides: list[Modality], levels: list[str]) -> list[Modality]:
    """Return the modalities that have features of labelled cells. One may carry the labels for another."""
    for name in levels:
        if all(find_column(side, name) is None for side in sides):
            column(sides[0], name)
    known = [found for side in sides for name in levels if (found := find_column(side, name)) is not None]
    names = pd.concat([found.dropna() for found in known]).index
    usable = [side for side in sides if side.adata.obs_names.isin(names).any() and not is_control(side.adata.var).all()]
    return usable or sides


def atlas_of(
    data: AnnData | MuData,
    sides: list[Modality],
    batch_key: BatchKey,
    levels: list[str],
    layers: dict[str, str | None],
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
                return _of_study(study, layers, rng)

    assays = []
    for side, given in zip(sides, given_samples(sides, batch_key), strict=True):
        layer = layers[side.name]
        read = with_raw_values(side, layer)
        samples = _found_samples(read, layer, _finest_labels(side, sides, levels)) if given is None else given
        assays.append(_assay(read, samples, layer, rng))
    try:
        mosaic = Mosaic.of(assays, Linking("auto", None, CellOptions.of(rot_align, {}).settings), rng)
    except UnjoinedError as error:
        raise ValueError(f"{error} Links and genes go to ra.tl.integrate, whose result can be passed here.") from None
    joint = joint_space(mosaic, rng)
    if len(assays) > 1 or len(joint.samples.categories) > 1:
        _warn_if_doubtful(overall(evidence_of(mosaic, joint, rng)))
    return Atlas([own.assay for own in mosaic.placed], [own.cells for own in mosaic.placed], joint.space.points)


def _found_samples(side: Modality, layer: str | None, types: pd.Categorical) -> pd.Categorical:
    """Seek batches. Samples that coincide with labels are none."""
    suspects = find_batches(side, layer, check_by_labels(types))
    if suspects.columns:
        suspects.announce(side)
    return found_samples(side, suspects.columns, layer)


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


def _of_study(study: Study, layers: dict[str, str | None], rng: np.random.Generator) -> Atlas:
    log(f"Keeping the space of the study {study.key!r}.")
    _warn_if_doubtful(study.verdict)
    assays, numbers = [], []
    for side, cells in zip(study.modalities, study.cells, strict=True):
        if side.name in layers:
            layer = layers[side.name] or side.option("layer", study.params.get("layer"))
            # Cells that were left out have no counts, so their sample is of no account.
            samples = study.samples[np.where(cells >= 0, cells, cells.max())].remove_unused_categories()
            assays.append(_assay(with_raw_values(side, layer), samples, layer, rng))
            numbers.append(cells[assays[-1].rows])
    return Atlas(assays, numbers, study.space.points)


def _assay(side: Modality, samples: pd.Categorical, layer: str | None, rng: np.random.Generator) -> Assay:
    if layer is None and side.adata.X is None:
        raise ValueError(f"{side.place}.X is None, but a reference needs features. Put the counts there.")
    return Assay.of(side, samples, None, layer, rng=rng)


def _warn_if_doubtful(verdict: Verdict) -> None:
    if verdict.word == DOUBTFUL:
        warn(f"The integration of the atlas is doubtful. {verdict.reason} {verdict.advice}")


def cell_labels(atlas: Atlas, levels: list[str]) -> pd.DataFrame:
    """Return a column for each level, under a name that a file can hold."""
    table = {}
    for name in levels:
        parts = [
            None if find_column(own.modality, name) is None else labels(own.modality, name)[own.rows]
            for own in atlas.assays
        ]
        table[name.replace("/", "_")] = first_known(parts, atlas.cells, len(atlas.places)).remove_unused_categories()
    return pd.DataFrame(table)


def cell_umap(data: AnnData | MuData, atlas: Atlas) -> Array | None:
    """Return each cell's place on the UMAP of `data`, or else on that of its first modality."""
    first = atlas.assays[0].modality.adata
    holder = next((own for own in (data, first) if UMAP in own.obsm), None)
    if holder is None:
        return None
    points = np.asarray(holder.obsm[UMAP], np.float32)
    umap = np.full((len(atlas.places), points.shape[1]), np.nan, np.float32)
    rows = [atlas.assays[0].rows]
    if isinstance(holder, MuData):
        by_name = pd.Series(np.arange(holder.n_obs), holder.obs_names).loc[~holder.obs_names.duplicated()]
        rows = [by_name.reindex(own.modality.adata.obs_names[own.rows], fill_value=-1) for own in atlas.assays]
    for own, cells in zip(map(np.asarray, rows), atlas.cells, strict=False):
        is_known = (cells >= 0) & (own >= 0)
        umap[cells[is_known]] = points[own[is_known]]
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
