"""Both modalities in one picture."""

import warnings
from typing import Any, Literal

import pandas as pd
from anndata import AnnData
from mudata import MuData

from .. import get
from .._checks import check_choice, unknown
from .._machine._caches import import_scanpy
from .._read._columns import find_column, user_colours
from .._read._modality import Modality
from .._store._result import Result
from .._store._slots import Slots, is_annotation, is_study
from .._store._study import Study
from .._types import Array
from ._canvas import Canvas, Drawn, Keys, Panels, listed, plane, plot, scatter, some_cells, title


@plot
def embedding(
    mdata: MuData | AnnData,
    color: Keys = "modality",
    *,
    basis: Literal["pca", "umap"] = "pca",
    key: str = "rot",
    ax: Panels = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Draw both modalities, or a study's samples, in the joint space, ``obsm["X_rot_joint"]``.

    The modalities mix under any coupling, right or wrong. Judge an alignment by its verdict, labels or markers.
    A result of an older release has no such space, and is drawn in ``obsm["X_rot"]``.

    Parameters
    ----------
    mdata
        An aligned MuData, an integrated study, or an annotated query, which is drawn with the reference's prototypes.
    color
        ``"modality"`` or an ``obs`` column of either side, or several. Colours in ``.uns`` are kept.
        A study of one modality shows its samples by default.
    basis
        Two principal components, or a UMAP: that of a reference if it has one, and else one computed now.
    key
        The result's key.
    {shared}
    """
    check_choice("basis", basis, ("pca", "umap"))
    joint = get.joint(mdata, key=key)
    if isinstance(color, str) and color == "modality" and color not in joint.obs:
        color = Slots(key)["sample"]
    for name in listed(color):
        if name not in joint.obs:
            joint.obs[name] = _prefixed_column(mdata, key, name, joint.obs)
    cells, note = some_cells(joint.n_obs)
    space = joint.obsm.get(Slots(key)["joint"], joint.X)
    if basis == "umap":
        points = joint.obsm[Slots(key)["umap"]][cells] if Slots(key)["umap"] in joint.obsm else _umap(space[cells])
    else:
        # A reference's prototypes alone set the axes, so that every sample is drawn on the same ones.
        fixed = space[joint.obs["modality"] == "reference"] if is_annotation(mdata, key) else None
        points = plane(space[cells], fixed)
    canvas = Canvas(ax, len(listed(color)), size=(5.6, 4), columns=3)
    for panel, name in zip(canvas.panels, listed(color), strict=True):
        scatter(panel, points, joint.obs[name].iloc[cells], user_colours(Modality("joint", joint), name))
        axis = "PC" if basis == "pca" else "UMAP"
        panel.set(xlabel=f"{axis} 1", ylabel=f"{axis} 2", xticks=[], yticks=[])
        title(panel, name, note)
    return canvas.finish(show, return_fig)


def _prefixed_column(mdata: MuData | AnnData, key: str, name: str, joint_obs: pd.DataFrame) -> Any:
    """Stack a column such as "rna:cell_type", which the joint table holds without its prefix."""
    if is_study(mdata, key):
        return Study(mdata, key).labels(name)
    result = Result(mdata, key)
    columns = [find_column(side, name) for side in result.sides]
    if all(column is None for column in columns):
        raise unknown(name, "the obs of either modality", joint_obs)
    values: list[object] = []
    for column, rows in zip(columns, result.rows, strict=True):
        values += [None] * len(rows) if column is None else column.iloc[rows].tolist()
    return pd.Series(values).to_numpy()


def _umap(points: Array) -> Array:
    sc = import_scanpy()
    adata = AnnData(points)
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # older scanpy lacks `use_rep`'s new name
        sc.pp.neighbors(adata, use_rep="X")
    sc.tl.umap(adata)
    return adata.obsm["X_umap"]  # type: ignore[no-any-return]
