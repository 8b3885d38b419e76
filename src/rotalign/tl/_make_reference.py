"""An atlas summed up in one small file."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._caller import option
from .._checks import check_seed, counted, preview
from .._logging import alert, log
from .._read._modality import Modality, PerModality, modalities_of
from .._read.samples._names import batch_columns
from .._store._reference import as_anndata
from .._study.reference._building import build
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
    layer: PerModality = None,
    rng: Seed = 0,
    key: str = "rot",
) -> AnnData:
    """Sum a labelled atlas up as a few hundred prototypes, from which :func:`annotate` labels new samples.

    A prototype is the mean of some like cells of one label, so a rare type keeps its own. Save the result with
    ``write_h5ad``. It holds no cell names, no sample names and no column of ``obs`` but the labels.

    Parameters
    ----------
    data
        Raw or normalised values, or a study after :func:`integrate`, whose space is then kept. ``.raw`` is read if it
        has more features than ``.X``, or if only ``.X`` is scaled. The modalities of a MuData are joined as by
        :func:`integrate`, and each keeps its profiles. ``data`` is not changed.
    labels
        The ``obs`` column of cell types, or several, such as lineages and their types. Cells with none are left out.
    batch_key
        The ``obs`` column of donors or runs, or several. Their differences are removed first.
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
    columns = batch_columns(batch_key)
    check_seed(rng)
    sides = labelled_modalities(modalities_of(data), levels)
    layers = {side.name: side.option("layer", layer) for side in sides}

    atlas = atlas_of(data, sides, columns, layers, key, np.random.default_rng(rng))
    table = cell_labels(atlas, levels)
    _check_labels(table, sides[0])
    reference = build(atlas, table, cell_umap(data, atlas))
    _report(reference, len(table))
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


def _report(reference: Reference, cells: int) -> None:
    pooled = int(reference.sizes.sum())
    log(f"Pooled {counted(pooled, 'cell')} into {counted(len(reference.sizes), 'prototype')}.")
    if pooled < cells:
        alert(f"Left out {counted(cells - pooled, 'cell')} with no label. The reference lacks their types.")
    for level, rows in reference.recall.groupby("level", sort=False):
        log(f"Cross-validation tells the labels of {level!r} apart with a mean recall of {rows['recall'].mean():.2f}.")
        weak = rows[rows["recall"] < _LEAST_RECALL].sort_values("recall")
        if len(weak):
            alert(
                f"In {level!r}, {counted(len(weak), 'label')} of {len(rows):,} can't be told apart even within the "
                f"atlas: most cells of {preview(weak['label'])} are taken for others, such as "
                f"{weak['taken_for'].iloc[0]!r}. Merge them, or add a column of coarser labels to {option('labels')}."
            )
