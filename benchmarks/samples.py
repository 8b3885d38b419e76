"""Whole, sorted and novel samples: the same call on a source of all types, of one, and of one that the target lacks."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from mudata import MuData

from .separate import ONE_ASSAY, OPEN_SIX, make_task

OPEN_TWELVE = (*OPEN_SIX, "cortex_fine", "blood_atac", *ONE_ASSAY)
#: A type is picked only if the target has this many cells of it.
ENOUGH_IN_TARGET = 30
SORTED_PURITY = 0.95
NOVEL_SHARE = 0.7


def keeping(task, source_rows, target_rows):
    """Return the task on some of its cells."""
    source, target = task.sides
    with warnings.catch_warnings(action="ignore"):
        mdata = MuData({task.source: source[source_rows].copy(), task.target: target[target_rows].copy()})
    labels = {"source_labels": task.source_labels[source_rows], "target_labels": task.target_labels[target_rows]}
    return replace(task, mdata=mdata, **labels)


def common_type(task, place):
    """Return the source's commonest type, or its second, among those that the target has enough of."""
    in_target = pd.Series(task.target_labels).value_counts()
    in_source = pd.Series(task.source_labels).value_counts()
    return in_source.index[in_source.index.isin(in_target.index[in_target >= ENOUGH_IN_TARGET])][place]


def enriched(labels, chosen, share):
    """Mark the cells of one type, and so many others that it has a share of all. The cells are in random order."""
    is_chosen = labels == chosen
    others = round(is_chosen.sum() * (1 - share) / share)
    return is_chosen | (np.cumsum(~is_chosen) <= others)


def make_sample(name, seed, kind, place=0, purity=SORTED_PURITY):
    """Return a pair as it is ("whole"), or with one type "sorted", "novel", or kept as a "sorted target"."""
    task = make_task(name, seed)
    if kind == "whole":
        return task
    chosen = common_type(task, place)
    everyone = slice(None)
    if kind == "sorted":
        return keeping(task, enriched(task.source_labels, chosen, purity), everyone)
    if kind == "sorted target":
        return keeping(task, everyone, enriched(task.target_labels, chosen, purity))
    return keeping(task, enriched(task.source_labels, chosen, NOVEL_SHARE), task.target_labels != chosen)
