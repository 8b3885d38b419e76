"""Labels within one assay, beside a classifier and CellTypist, and how far each label and type can be trusted."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from . import across
from .peers.inputs import normalised
from .samples import OPEN_TWELVE, keeping
from .separate import ONE_FILE, make_task

HALVES = ("blood_halves", "cortex_halves", "worm_halves")
SIX_FURTHER = ("malaria_species", *ONE_FILE)
ELEVEN = ("kang_to_3k", "nuclei_to_cells", "wang_to_baron", "pancreas_species", "cortex_fine", *SIX_FURTHER)
EIGHTEEN = (*OPEN_TWELVE, *SIX_FURTHER)
PLACES = across.PLACES | {"lineage": (0,), "missing": (0, 1)}
#: The cells that both sides must have of a lineage's two types, and of a missing one.
ENOUGH = {"lineage": 30, "missing": 20}
#: A missing type is under this share of the source.
MINOR = 0.3


def shared_types(task, fewest):
    """Return the source's share of each type that both sides have enough cells of, the commonest first."""
    in_source, in_target = (pd.Series(labels).value_counts() for labels in (task.source_labels, task.target_labels))
    is_shared = (in_source >= fewest) & (in_target.reindex(in_source.index) >= fewest)
    return in_source[is_shared] / in_source.sum()


def sample(name, kind, place, draw=0):
    """Return a task of `across`, or one whose source is a "lineage", or whose target has a type "missing".

    A pair that has no such type gives `None`.
    """
    if kind not in ENOUGH:
        return across.sample(name, kind, place, draw)
    task = make_task(name, draw)
    shares = shared_types(task, ENOUGH[kind])
    if kind == "missing":
        minor = shares.index[shares < MINOR]
        return keeping(task, slice(None), task.target_labels != minor[place]) if place < len(minor) else None
    values = normalised(task.sides[1], task.kinds[1])
    means = [values[task.target_labels == label].mean(axis=0) for label in shares.index]
    distances = cdist(means, means) + np.diag(np.full(len(means), np.inf))
    nearest = shares.index[list(np.unravel_index(distances.argmin(), distances.shape))]
    return keeping(task, np.isin(task.source_labels, nearest), slice(None))
