"""Carrying labels across the coupling."""

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._checks import check_range
from .._store._derived import write_labels
from .._store._result import Result
from .._store._slots import is_study
from .._store._study import Study
from .._store._study_write import write_study_labels
from .._types import Array
from ..get._study import check_no_receiver, name_cells
from ..get._transfer import Transfer


def transfer_labels(
    mdata: MuData | AnnData,
    label_key: str,
    *,
    to: str | None = None,
    min_probability: float = 0.0,
    min_mass: float = 0.0,
    key: str = "rot",
    copy: bool = False,
) -> MuData | AnnData | None:
    """Give each cell the label of most of its matches in the other modality.

    The probability starts as the label's share among a cell's labelled matches. Where proportions were estimated from
    links alone, labels that the links can't tell apart share it, and markers that disagree lower it. It moves towards
    equal chances by an estimated ``rot_mass``, by half where a close rival composition would match the cell elsewhere,
    and by a quarter under a doubtful verdict, unless the only doubt is that most cells have no counterpart.
    With a single label, the rest stands for another type. :func:`~rotalign.get.composition` shows this evidence.
    With nothing to check it, a fit is taken as right.

    After :func:`integrate`, the labelled cells name all that have a missing label, in any sample, by a vote
    of 15 neighbours. They keep their own labels. The probability moves towards equal chances where the labelled cells
    hold no counterpart, which is then also what ``min_mass`` goes by, and by a quarter in a doubtful sample.

    Parameters
    ----------
    mdata
        An aligned MuData, an integrated study or an annotated query.
    label_key
        An ``obs`` column of the modality that gives labels. Cells with a missing label have no vote.
    to
        The modality that receives labels. By default, the source. In votes for the target, ``rot_mass`` is a weight.
    min_probability, min_mass
        Cells whose probability or ``rot_mass`` is lower stay unassigned.
    key
        The result's key.
    copy
        Return a copy instead of writing in place.

    Returns
    -------
    The copy, if ``copy``. For ``label_key="cell_type"``, it writes to the receiving modality:

    ``obs["cell_type_rot"]``, ``obs["cell_type_rot_probability"]``
        The label, missing where unassigned, and its probability.
    ``obsm["cell_type_rot_probabilities"]``
        Cells by classes, which are listed in ``mdata.uns["rot"]["transfers"]["cell_type"]`` under the receiving side.
        A study lists them under ``"classes"``, and gets all three entries for all of its cells.

    Examples
    --------
    >>> import rotalign as ra
    >>> mdata = ra.datasets.simulate(200)
    >>> ra.tl.rot_align(mdata)
    >>> ra.tl.transfer_labels(mdata, "cell_type")
    >>> obs = mdata["source"].obs
    >>> bool((obs["cell_type_rot"] == obs["cell_type"]).mean() > 0.9)
    True
    """
    check_range("min_probability", min_probability, "[0, 1]")
    check_range("min_mass", min_mass, "[0, inf)")
    if is_study(mdata, key):
        check_no_receiver(to)
        study = Study(mdata, key)
        known, probabilities, mass = name_cells(study, label_key)
        likeliest = pd.Categorical.from_codes(probabilities.argmax(axis=1), known.categories)
        labels = assigned(likeliest, (probabilities.max(axis=1) >= min_probability) & (mass >= min_mass))
        written = write_study_labels(study, label_key, labels, probabilities, copy=copy)
    else:
        result = Result(mdata, key)
        side = result.side_of(to, "to")
        transfer = Transfer.of(result, label_key, side)
        mass = result.per_cell(side, "mass")
        labels = assigned(transfer.labels, (transfer.certainty >= min_probability) & (mass >= min_mass))
        written = write_labels(result, side, label_key, labels, transfer.probabilities, transfer.certainty, copy=copy)
    return written if copy else None


def assigned(labels: pd.Categorical, is_sure: Array) -> pd.Categorical:
    """Leave the cells that are not sure with no label."""
    return pd.Categorical.from_codes(np.where(is_sure, labels.codes, -1), labels.categories)
