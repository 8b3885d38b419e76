"""Both modalities in one picture."""

from typing import Literal

from anndata import AnnData
from mudata import MuData

from .. import get
from .._checks import check_choice, unknown
from .._read._columns import user_colours
from .._read._modality import Modality
from .._types import Array
from ._canvas import Canvas, Drawn, Keys, Panels, listed, plot, title
from ._marks import plane, scatter, some_cells


@plot
def embedding(
    mdata: MuData,
    color: Keys = "modality",
    *,
    basis: Literal["pca", "umap"] = "pca",
    key: str = "rot",
    ax: Panels = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Draw both modalities in the joint space.

    The modalities mix under any coupling, right or wrong. Judge an alignment by labels or markers.

    Parameters
    ----------
    mdata
        An aligned MuData.
    color
        ``"modality"`` or an ``obs`` column of either side, or several. Colours in ``.uns`` are kept.
    basis
        Two principal components, or a UMAP computed now.
    key
        The result's key.
    {shared}
    """
    check_choice("basis", basis, ("pca", "umap"))
    joint = get.joint(mdata, key=key)
    for name in listed(color):
        if name not in joint.obs:
            raise unknown(name, "the obs of either modality", joint.obs)
    cells, note = some_cells(joint.n_obs)
    points = plane(joint.X[cells]) if basis == "pca" else _umap(joint.X[cells])
    canvas = Canvas(ax, len(listed(color)), size=(5.6, 4), columns=3)
    for panel, name in zip(canvas.panels, listed(color), strict=True):
        scatter(panel, points, joint.obs[name].iloc[cells], user_colours(Modality("joint", joint), name))
        axis = "PC" if basis == "pca" else "UMAP"
        panel.set(xlabel=f"{axis} 1", ylabel=f"{axis} 2", xticks=[], yticks=[])
        title(panel, name, note)
    return canvas.finish(show, return_fig)


def _umap(points: Array) -> Array:
    import scanpy as sc

    adata = AnnData(points)
    sc.pp.neighbors(adata, use_rep="X")
    sc.tl.umap(adata)
    return adata.obsm["X_umap"]  # type: ignore[no-any-return]
