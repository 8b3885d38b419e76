"""The search's rival alignments."""

import pandas as pd
from mudata import MuData

from .._store._result import Result


def candidates(mdata: MuData, *, key: str = "rot") -> pd.DataFrame:
    """Return the rival alignments: the near-best that the search found, or a wide and a narrow composition.

    A gap under 2% means that geometry can't tell a rival from the best. Finish another one with
    ``rot_align(..., candidate=k)`` and otherwise the same arguments.

    Links or a shared space that the data bear out make the search needless, and the table then has one row.
    A ``candidate`` above 0 runs the search all the same, and is an error if that finds no such rival.

    Where one side may be sorted or enriched, the two rows are instead the best wide and narrow compositions.
    For those, a gap under 5% is close.

    Parameters
    ----------
    mdata
        A MuData aligned with ``init="search"``.
    key
        The result's key.

    Returns
    -------
    A row for each candidate, the best first:

    ``objective``, ``gap``
        Its objective, and how much worse that is than the best, as a share.
    ``moved``
        The share of source cells that it would match elsewhere than the chosen one does.
    ``chosen``
        Whether it is the one that was finished.
    ``composition``
        Only for rival compositions: ``"wide"`` or ``"narrow"``.

    Examples
    --------
    >>> import rotalign as ra
    >>> mdata = ra.datasets.simulate(200)
    >>> ra.tl.rot_align(mdata)
    >>> list(ra.get.candidates(mdata))
    ['objective', 'gap', 'moved', 'chosen']
    """
    result = Result(mdata, key)
    table = result.candidates.rename_axis("candidate")
    if table.empty:
        raise ValueError(
            f'The result {key!r} has no candidates, as it had no search. Run rot_align with init="search".'
        )
    return table.assign(chosen=table.index == result.param("candidate"))
