"""The usual representation of each kind of counts."""

from collections.abc import Mapping
from typing import cast, get_args

import numpy as np
from anndata import AnnData
from mudata import MuData

from .._read._assay import describe_reading, sort_barcodes
from .._read._features import Kind
from .._read._modality import Modality, PerModality, modalities_of
from .._read._recipe import Recipe
from .._results._derived import write_prepared
from .._results._slots import check_unclaimed
from .._results._writable import writable
from .._utils._checks import check_choice, check_range
from .._utils._components import N_COMPS
from .._utils._logging import log
from .._utils._scaling import dense
from .._utils._types import Array


def prepare(
    data: MuData | AnnData,
    *,
    kind: Kind | Mapping[str, Kind] | None = None,
    layer: PerModality = None,
    n_comps: int = N_COMPS,
    copy: bool = False,
) -> MuData | AnnData | None:
    """Compute the usual representation of RNA, ATAC or protein counts.

    RNA is scaled to the median depth, log-transformed, cut to 2,000 variable genes and reduced by PCA.
    ATAC gets TF-IDF and LSI, without the first component. Protein gets the centred log ratio.
    Values in another form are first brought to that of normalised counts, and controls are left out.
    ``.X`` is never changed, and never made dense.

    :func:`~rotalign.tl.rot_align` does the same by itself, so call this only to see or tune the result.
    It then aligns what was made here, unless you correct that for batches afterwards.

    Parameters
    ----------
    data
        A MuData, whose modalities are all prepared, or one AnnData.
    kind
        ``"rna"``, ``"atac"`` or ``"protein"``, or ``{modality: kind}``. By default it is read from
        ``var["feature_types"]``, the features' names or the modality's name, and is RNA failing those.
        A kind given here also holds for later calls.
    layer
        The layer that holds the counts, or ``{modality: layer}``.
    n_comps
        The number of components.
    copy
        Return a copy instead of writing in place.

    Returns
    -------
    The copy, if ``copy``. In each modality it writes:

    ``obsm["X_pca"]``, ``obsm["X_lsi"]`` or ``obsm["X_clr"]``
        The representation.
    ``uns["rotalign_prepare"]``
        The fitted recipe, by which :func:`~rotalign.tl.map_cells` treats new cells alike.

    Examples
    --------
    >>> import numpy as np
    >>> from anndata import AnnData
    >>> import rotalign as ra
    >>> adata = AnnData(np.random.default_rng(0).poisson(1, (50, 80)))
    >>> ra.pp.prepare(adata, kind="atac", n_comps=5)
    >>> adata.obsm["X_lsi"].shape
    (50, 5)
    """
    if not isinstance(data, MuData | AnnData):
        raise TypeError(f"Pass a MuData or an AnnData, not {type(data).__name__}.")
    check_range("n_comps", n_comps, "[1, inf)", whole=True)
    sides = [side.with_layer(layer) for side in modalities_of(data)]
    # Every modality is computed before any is written, so that an error leaves nothing half done.
    results = [_prepare_one(side, kind, n_comps) for side in sides]
    if isinstance(data, MuData):
        check_unclaimed(data, None, [recipe.slot for _, recipe, _ in results])
    data = writable(data, copy=copy)
    for side, (values, recipe, named_kind) in zip(sides, results, strict=True):
        adata = data.mod[side.name] if isinstance(data, MuData) else data
        write_prepared(adata, values, recipe, named_kind)
    return data if copy else None


def _prepare_one(side: Modality, kinds: PerModality, n_comps: int) -> tuple[Array, Recipe, str | None]:
    """Return a representation, how it was made, and the kind that the user named in this call or an earlier one."""
    named_kind = side.option("kind", kinds) or side.prepared.get("kind")
    check_choice("kind", named_kind, [None, *get_args(Kind)])
    side.announce_source()
    matrix = side.matrix
    cells = np.flatnonzero(~np.logical_or(*sort_barcodes(matrix)))
    recipe = Recipe.normalising(matrix, cast("Kind", named_kind or side.kind), rows=cells)
    if recipe.normalisation != "clr":  # a panel of antibodies is narrow enough as it is
        recipe = recipe.reducing(matrix, n_comps, cells)
    log(f"{side.place}.obsm[{recipe.slot!r}]: {describe_reading(recipe)}")
    return dense(matrix.read(step=recipe)), recipe, named_kind
