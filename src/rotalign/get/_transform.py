"""The linear map M."""

import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._checks import check_memory
from .._store._result import Result
from .._store._slots import is_study
from .._store._study import Study
from .._types import Sides
from ._study import study_transform


def transform(mdata: MuData | AnnData, *, key: str = "rot") -> pd.DataFrame:
    """Return M, target features by source features.

    M acts on the representations after unit rows, centring and one scale factor a side. It is a shrunken
    cross-covariance, not a regression: correlated features are selected together.

    Parameters
    ----------
    mdata
        An aligned MuData, or an integrated study.
    key
        The result's key.

    Returns
    -------
    M, multiplied out if it is stored as two factors.

    A study has an M for each sample, and gets a row for each ``sample`` and ``feature`` that the fit used. ``shift``
    was added to the feature's mean, in normalised units, and ``gain`` multiplied its spread. So a negative shift marks
    a feature that was higher in this sample than in like cells of the others. Both are NaN where it was not measured.

    Examples
    --------
    >>> import rotalign as ra
    >>> mdata = ra.datasets.simulate(200)
    >>> ra.tl.rot_align(mdata)
    >>> ra.get.transform(mdata).shape
    (15, 20)
    """
    if is_study(mdata, key):
        return study_transform(Study(mdata, key))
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
