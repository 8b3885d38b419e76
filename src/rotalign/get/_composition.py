"""The evidence for each cell type."""

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._evidence._verdict import DOUBTFUL, SUPPORTED, UNCHECKED, UNMATCHED
from .._read._columns import label_sizes
from .._store._result import Result
from .._store._slots import is_study
from .._store._study import Study
from .._types import Array, Side, Sides
from ._study import check_no_receiver, study_composition
from ._transfer import Transfer, rests_on_links

#: A label that gives away this much of its probability to like ones can't be told from them.
_AMBIGUOUS = 0.2


def composition(mdata: MuData | AnnData, label_key: str, *, to: str | None = None, key: str = "rot") -> pd.DataFrame:
    """Show which cell types each side holds, and how far each transferred label can be trusted.

    One side has the labels. The other side's cells count under the labels that :func:`~rotalign.tl.transfer_labels`
    gives them, whether or not you have run it, and even if they have a column of that name themselves.
    The linked features are read as they are now, so call this before you scale or remove them.

    Parameters
    ----------
    mdata
        An aligned MuData, an integrated study, or an annotated query, whose reference is the target.
    label_key
        An ``obs`` column of the modality that gives labels.
    to
        The modality that receives labels. By default, the source.
    key
        The result's key.

    Returns
    -------
    A row for each label. What needs links is missing with under five, and for labels of under five cells on a side.

    ``source_share``, ``target_share``
        The label's share of each side's cells.
    ``unmatched``
        The share of the cells that received it whose ``rot_mass`` is under 0.5. They may be of another type.
    ``agreement``
        How alike its linked features are on the two sides, from −1 to 1. The fit sought to make them agree,
        so a low value says more than a high one.
    ``nearest``, ``separation``
        The label that the links can least tell it from, and how far apart the two lie in all linked features
        together, in standard deviations of single cells.
    ``verdict``
        ``"absent"`` if no cell received it. ``"unmatched"`` if most that did have no counterpart.
        ``"ambiguous"`` if the links can't tell it from ``nearest``, with which it then shares its probability.
        ``"doubtful"`` if ``agreement`` is under 0.5, or the whole fit is doubtful. ``"unchecked"`` if nothing tested
        it. Else ``"supported"``.

    A study has a column ``<sample>_share`` for each sample, in which unlabelled cells count under the labels that they
    receive, and ``unmatched``: the share of the label's cells with no counterpart in other samples or labelled cells.

    Examples
    --------
    >>> import rotalign as ra
    >>> mdata = ra.datasets.simulate(200)
    >>> ra.tl.rot_align(mdata)
    >>> list(ra.get.composition(mdata, "cell_type"))
    ['source_share', 'target_share', 'unmatched', 'agreement', 'nearest', 'separation', 'verdict']
    """
    if is_study(mdata, key):
        check_no_receiver(to)
        return study_composition(Study(mdata, key), label_key)
    result = Result(mdata, key)
    transfer = Transfer.of(result, label_key, result.side_of(to, "to"))
    evidence = transfer.evidence
    names = transfer.known.categories
    received = transfer.labels
    labels = Sides(received, transfer.known).seen_from(transfer.receiver)
    is_unmatched = pd.Series(result.per_cell(transfer.receiver, "mass") < UNMATCHED)
    unmatched = is_unmatched.groupby(received, observed=False).mean().to_numpy()

    nearest, separation = evidence.nearest()
    shares = [label_sizes(labels[side], result.cells(side)) / result.cells(side).sum() for side in Side]
    table = {f"{side.word}_share": shares[side] for side in Side} | {
        "unmatched": unmatched,
        "agreement": np.where(np.isnan(unmatched), np.nan, evidence.agreement),
        "nearest": pd.Categorical.from_codes(nearest, names),
        "separation": separation,
        "verdict": _verdicts(result, transfer, unmatched),
    }
    return pd.DataFrame(table, names.rename(label_key))


def _verdicts(result: Result, transfer: Transfer, unmatched: Array) -> Array:
    """Give each label the first verdict that applies to it."""
    evidence = transfer.evidence
    rules = {
        "absent": np.isnan(unmatched),
        "unmatched": unmatched > 0.5,
        "ambiguous": (evidence.confusion.diagonal() < 1 - _AMBIGUOUS) & rests_on_links(result),
        DOUBTFUL: evidence.disagrees | result.doubts_every_cell,
        UNCHECKED: np.isnan(evidence.agreement),
    }
    return np.select(list(rules.values()), list(rules), SUPPORTED).astype(object)
