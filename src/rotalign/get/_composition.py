"""The evidence for each cell type."""

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._analysis._labels import transfer
from .._model._evidence import UNMATCHED
from .._read._modality import label_sizes, one_hot
from .._results._open import open_result
from .._results._spots import Mixtures


def composition(mdata: MuData | AnnData, label_key: str, *, to: str | None = None, key: str = "rot") -> pd.DataFrame:
    """Show which cell types each side holds, and how far each transferred label can be trusted.

    One side has the labels. The other side's cells count under the labels that :func:`~rotalign.tl.transfer_labels`
    gives them, whether or not you have run it, and even if they have a column of that name themselves.

    Parameters
    ----------
    mdata
        An aligned MuData, an integrated study, or an annotated query, whose reference is the target.
    label_key
        An ``obs`` column of the modality that gives labels.
    to
        The modality that receives labels. By default the source, or all of a study.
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
        How alike its linked features are on the two sides, from −1 to 1. The label was given for their likeness,
        so a low value says more than a high one.
    ``nearest``, ``separation``
        The label that the links can least tell it from, and how far apart the two lie in all linked features
        together, in about the standard deviations of like cells.
    ``verdict``
        ``"absent"`` if no cell received it. ``"unmatched"`` if most that did have no counterpart.
        ``"ambiguous"`` if the links can't tell it from ``nearest``, with which it then shares its probability, or if
        the labelled cells, when held out, are often taken for each other's label. ``"doubtful"`` if the mean
        probability of its cells, times their mean mass, is under 0.6, or the whole fit is doubtful. ``"unchecked"`` if
        no links tested it, or it has under five labelled cells. Else ``"supported"``.

    A study has a column ``<sample>_share`` for each sample, in which unlabelled cells count under the labels that they
    receive. ``unmatched`` there counts labelled cells too, and ``verdict`` is on the cells that received the label.

    Deconvolved spots have a column ``<section>_share`` for each section, and ``nearest``. Their ``separation`` runs
    from 0 to 1, and under 0.5 a type is ``"ambiguous"``. It is ``"absent"`` if it has under 5% of every spot.

    Examples
    --------
    >>> import rotalign as ra
    >>> mdata = ra.datasets.simulate(200)
    >>> ra.tl.rot_align(mdata)
    >>> list(ra.get.composition(mdata, "cell_type"))
    ['source_share', 'target_share', 'unmatched', 'agreement', 'nearest', 'separation', 'verdict']
    """
    result = open_result(mdata, key)
    if isinstance(result, Mixtures) and to is None:
        return result.composition(label_key)
    found = transfer(result, result.direction(to), [label_key])[label_key]
    labels = found.known.copy()
    labels[found.cells] = found.labels
    samples = result.samples.remove_unused_categories()
    counts = (one_hot(labels, result.sizes).T @ one_hot(samples)).toarray()
    shares = pd.DataFrame(counts / label_sizes(samples, result.sizes), found.types.index, samples.categories)
    is_unmatched = pd.Series(np.minimum(result.mass[found.cells], found.mass) < UNMATCHED)
    unmatched = is_unmatched.groupby(found.labels, observed=False).mean().to_numpy()
    return (
        shares.add_suffix("_share")
        .join(found.types.assign(unmatched=unmatched))
        .rename_axis(None, axis=1)
        .rename_axis(label_key)
    )
