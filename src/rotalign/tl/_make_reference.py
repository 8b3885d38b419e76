"""An atlas summed up in one small file."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._caller import option
from .._checks import check_range, check_seed, counted, preview
from .._logging import alert, log
from .._read._modality import Modality, PerModality, modalities_of
from .._store._reference import as_anndata
from .._study.reference._building import build, with_rare_labels_filled, without_rare_labels
from .._study.reference._reference import Reference
from .._types import Seed
from ._atlas import atlas_of, cell_labels, cell_umap, labelled_modalities

#: A label is mostly taken for others below this recall.
_LEAST_RECALL = 0.5


def make_reference(
    data: AnnData | MuData,
    labels: str | Sequence[str],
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
    levels = _label_columns(labels)
    check_range("min_cells", min_cells, "[1, inf)", whole=True)
    check_seed(rng)
    sides = labelled_modalities(modalities_of(data), levels)
    layers = {side.name: side.option("layer", layer) for side in sides}

    atlas = atlas_of(data, sides, batch_key, levels, layers, key, np.random.default_rng(rng))
    table = cell_labels(atlas, levels)
    _check_labels(table, sides[0])
    table = with_rare_labels_filled(table, atlas.places, min_cells)
    reference = build(atlas, _common_labels(table, min_cells), cell_umap(data, atlas), min_cells)
    _check_modalities(reference, [assay.modality for assay in atlas.assays], min_cells)
    _report(reference, int(table.isna().all(axis=1).sum()))
    return as_anndata(reference)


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
