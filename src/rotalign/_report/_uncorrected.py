"""A modality as it was before its samples were integrated."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._read._embeddings import plain_embeddings
from .._read._matrix import Matrix, entries
from .._read._modality import Modality
from .._read._recipe import Recipe, varying_features
from .._spaces._scaling import dense
from .._types import Array, Operator

#: The two that are drawn are the leading ones of these.
_COMPONENTS = 5


def uncorrected(side: Modality, rows: Array, params: Mapping[str, Any]) -> Array | None:
    """Return some cells' leading components, with all samples taken as one, or `None` if the values are gone."""
    use_rep, layer = (_own(side, params.get(name)) for name in ("use_rep", "layer"))
    adata = side.adata
    if use_rep is None and layer is None and adata.X is None:
        use_rep = next(iter(plain_embeddings(side)), None)
    if use_rep not in (None, "X"):
        return dense(_finite(Matrix.of(adata, side.place, obsm=use_rep)).read(rows)) if use_rep in adata.obsm else None
    if not adata.n_vars or (adata.X is None if layer is None else layer not in adata.layers):
        return None
    matrix = _finite(Matrix.of(adata, side.place, layer=layer)).take(rows)
    if not (varying_features(matrix) & ~matrix.controls).any():
        return None
    recipe = Recipe.normalising(matrix, side.kind, layer).reducing(matrix, _COMPONENTS)
    return dense(matrix.read(step=recipe))


def _own(side: Modality, value: Any) -> str | None:
    return (value.get(side.name) if isinstance(value, Mapping) else value) or None


def _finite(matrix: Matrix) -> Matrix:
    """Read what a sample did not measure as zero, as a plain join of the samples would."""

    def filled(block: Operator) -> Operator:
        if np.isfinite(entries(block)).all():
            return block
        block = block.copy()  # it may share the user's arrays
        np.nan_to_num(entries(block), copy=False, posinf=0, neginf=0)
        return block

    return matrix.amended(filled)
