"""How well an atlas's own labels can be told apart."""

import numpy as np
import pandas as pd

from ..._read._columns import label_sizes, one_hot
from ..._spaces._thinning import MOST_CELLS, thinned
from ..._types import Array
from .._neighbours import neighbour_weights

_FOLDS = 5


def cross_validated(points: Array, labels: pd.Categorical, most: int = MOST_CELLS) -> pd.DataFrame:
    """Hide a fifth of the labels in turn, and name those cells after their neighbours. Returns a row for each label."""
    cells = np.flatnonzero(labels.codes >= 0)
    cells = cells[thinned(points[cells], labels.codes[cells], most)]
    # Each label is dealt out evenly, in an order that the order of rows has no part in.
    cells = cells[np.lexsort((points[cells, 0], labels.codes[cells]))]
    folds = np.arange(len(cells)) % _FOLDS
    named = labels.codes[cells].astype(np.intp)
    for fold in np.unique(folds) if len(cells) > 1 else ():
        seen = cells[folds != fold]
        votes = neighbour_weights(points[cells[folds == fold]], points[seen]) @ one_hot(labels[seen])
        named[folds == fold] = np.ravel(votes.argmax(axis=1))

    true = labels.codes[cells]
    names = np.array(list(map(str, labels.categories)), object)
    mistakes = pd.Series(names[named])[named != true]
    commonest = mistakes.groupby(true[named != true]).agg(lambda others: others.mode().iloc[0])
    table = {
        "label": names,
        "cells": label_sizes(labels),
        "recall": pd.Series(named == true).groupby(true).mean().reindex(range(len(names))).to_numpy(),
        "taken_for": commonest.reindex(range(len(names)), fill_value="").to_numpy(object),
    }
    return pd.DataFrame(table)
