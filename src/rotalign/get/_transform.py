"""The linear map M."""

import pandas as pd
from mudata import MuData

from .._checks import check_memory
from .._store._result import Result
from .._types import Sides


def transform(mdata: MuData, *, key: str = "rot") -> pd.DataFrame:
    """Return M, target features by source features.

    M acts on the representations after unit rows, centring and one scale factor a side. It is a shrunken
    cross-covariance, not a regression: correlated features are selected together.

    Parameters
    ----------
    mdata
        An aligned MuData.
    key
        The result's key.

    Returns
    -------
    M, multiplied out if it is stored as two factors.

    Examples
    --------
    >>> import rotalign as ra
    >>> mdata = ra.datasets.simulate(200)
    >>> ra.tl.rot_align(mdata)
    >>> ra.get.transform(mdata).shape
    (15, 20)
    """
    result = Result(mdata, key)
    stored = result.transform
    source, target = result.features
    check_memory(
        "M as a dense table", 8 * len(source) * len(target), "Use ra.get.feature_links for its largest entries."
    )
    matrix = stored.target @ stored.source.T if isinstance(stored, Sides) else stored.copy()
    return pd.DataFrame(
        matrix, target.rename(result.sides.target.name), source.rename(result.sides.source.name), copy=False
    )
