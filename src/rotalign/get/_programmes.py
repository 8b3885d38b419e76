"""The factors of a low-rank M, turned so that each reads as one programme."""

import numpy as np
import pandas as pd
from mudata import MuData

from .._store._feature_map import FeatureMap
from .._store._result import Result
from .._types import Array, Side

#: Varimax settles within a few dozen steps.
_VARIMAX_STEPS = 100


def programmes(mdata: MuData, *, key: str = "rot") -> pd.DataFrame:
    """Return the factors of a low-rank M: sets of features of both sides that rise and fall together.

    M is the target's loadings times the source's, transposed. Its singular vectors mix all cell types, so they are
    turned by varimax (Kaiser, 1958) until each has few large loadings. That leaves M as it is.

    Parameters
    ----------
    mdata
        A MuData aligned with ``penalty="rank"`` or ``"nuclear"``.
    key
        The result's key.

    Returns
    -------
    Features by programmes, the strongest programme first. The index is the modality and the feature, and components
    are carried back to features where their loadings are known. Each programme's sign makes its largest loadings
    positive. The product of a source's and a target's loading is in the units of :func:`transform`.

    Examples
    --------
    >>> import rotalign as ra
    >>> mdata = ra.datasets.simulate(200)
    >>> ra.tl.rot_align(mdata, penalty="rank", rank=3)
    >>> ra.get.programmes(mdata).loc["target"].shape
    (15, 3)
    """
    result = Result(mdata, key)
    if result.params.get("penalty") not in ("nuclear", "rank"):
        raise ValueError(
            f"The M of the result {key!r} is not of low rank, so it has no few factors. "
            'Run ra.tl.rot_align with penalty="rank" and a `rank`.'
        )
    found = FeatureMap.of(result, loadings=True)
    loadings = _varimax(np.vstack(found.singular_axes()))
    loadings *= np.where((loadings**3).sum(axis=0) < 0, -1, 1)
    loadings = loadings[:, np.argsort(-(loadings**2).sum(axis=0), kind="stable")]
    names = [(result.sides[side].name, feature) for side in Side for feature in found.names[side]]
    columns = [f"programme_{number + 1}" for number in range(loadings.shape[1])]
    return pd.DataFrame(loadings, pd.MultiIndex.from_tuples(names, names=["modality", "feature"]), columns)


def _varimax(loadings: Array) -> Array:
    """Return L R, for the rotation R that maximises the summed variances of the columns of (L R)²."""
    turned = loadings
    for _ in range(_VARIMAX_STEPS):
        squares = turned**2
        left, _, right = np.linalg.svd(loadings.T @ (turned * (squares - squares.mean(axis=0))))
        turned = loadings @ (left @ right)
    return turned
