"""The plan summed by group."""

import pandas as pd
from mudata import MuData

from .._read._columns import labels, one_hot
from .._store._result import Result


def transitions(
    mdata: MuData, groupby: str, target_groupby: str | None = None, *, normalize: bool = False, key: str = "rot"
) -> pd.DataFrame:
    """Return the mass that each group of source cells sends to each group of target cells.

    Parameters
    ----------
    mdata
        An aligned MuData.
    groupby, target_groupby
        The ``obs`` column of the source, and that of the target if it differs. Cells with no group are left out.
    normalize
        Scale each source group's row to sum to 1.
    key
        The result's key.

    Returns
    -------
    Source groups by target groups. Transpose it for the other direction.

    Examples
    --------
    >>> import rotalign as ra
    >>> mdata = ra.datasets.simulate(200)
    >>> ra.tl.rot_align(mdata)
    >>> table = ra.get.transitions(mdata, "cell_type", normalize=True)
    >>> table.idxmax(axis=1)["type 1"]
    'type 1'
    """
    result = Result(mdata, key)
    source, target = (
        labels(side, column)[rows].remove_unused_categories()
        for side, column, rows in zip(result.sides, (groupby, target_groupby or groupby), result.rows, strict=True)
    )
    for side, found in zip(result.sides, (source, target), strict=True):
        if found.categories.empty:
            raise ValueError(f"No cell of {side.place} has a group. Pass a column that it has values for.")
    matching = result.matching
    mass = one_hot(source).T @ (matching.coupling @ matching.groups.mean(one_hot(target)).toarray())
    table = pd.DataFrame(
        mass, *(found.categories.rename(side.name) for found, side in zip((source, target), result.sides, strict=True))
    )
    return table.div(table.sum(axis=1), axis=0) if normalize else table
