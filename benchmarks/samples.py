"""Whole, sorted and novel samples: the same call on a source of all types, of one, and of one that the target lacks."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from mudata import MuData

import rotalign as ra

from .harness import over, pair, peer, write_table
from .peers.inputs import transfer_inputs
from .protocol import SEEDS
from .separate import FURTHER, ONE_ASSAY, OPEN_SIX, UNSEEN, make_task
from .trust import SURE

OPEN_TWELVE = (*OPEN_SIX, "cortex_fine", "blood_atac", *ONE_ASSAY)
#: A type is picked only if the target has this many cells of it.
ENOUGH_IN_TARGET = 30
SORTED_PURITY = 0.95
NOVEL_SHARE = 0.7
KINDS = ("whole", "sorted", "novel")
#: Samples that the three main tasks leave out, as the arguments of `make_sample`.
OTHER_SAMPLES = {
    "source, pure": {"kind": "sorted", "purity": 1},
    "source, 80% pure": {"kind": "sorted", "purity": 0.8},
    "target, 95% pure": {"kind": "sorted target"},
}
GROUPS = {"open twelve": OPEN_TWELVE, "eight further": tuple(FURTHER), "eight unseen": tuple(UNSEEN)}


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


def places(kind):
    """Return the ranks of the types that a task is run for."""
    return (0,) if kind == "whole" else (0, 1)


def scores(task, predicted, probability):
    """Score labels. The sure ones are shares of all source cells, so a type that the target lacks is always wrong."""
    is_right = predicted == task.source_labels
    is_sure = probability >= SURE
    sure = {"sure and right": np.mean(is_sure & is_right), "sure and wrong": np.mean(is_sure & ~is_right)}
    return task.score(predicted) | sure


def our_scores(task):
    with warnings.catch_warnings(action="ignore"):  # many of these fits are doubtful, and should be
        predicted = task.align().transfer()
    obs = task.sides[0].obs
    has_counterpart = np.isin(task.source_labels, task.target_labels)
    is_unmatched = obs["rot_mass"] < 0.5
    return scores(task, predicted, obs["cell_type_rot_probability"].to_numpy()) | {
        "supported": task.mdata.uns["rot"]["verdict"] == "supported",
        "low mass, type present": is_unmatched[has_counterpart].mean(),
        "low mass, type lacking": is_unmatched[~has_counterpart].mean(),
    }


def ours(name, seed, kind):
    return [our_scores(make_sample(name, seed, kind, place)) for place in places(kind)]


def three_tasks():
    runs = over(ours, name=[name for names in GROUPS.values() for name in names], seed=SEEDS, kind=KINDS)
    by_set = runs[runs["name"].isin(OPEN_TWELVE)].groupby(["name", "kind"], sort=False).mean(numeric_only=True)
    accuracy = by_set["accuracy"].unstack(sort=False)
    table = accuracy[["whole", "sorted"]].assign(novel=by_set["sure and wrong"].xs("novel", level="kind"))
    table.loc["**four of one assay**"] = table.loc[list(ONE_ASSAY)].mean()
    table.columns = ["whole: accuracy", "sorted: accuracy", "novel: sure and wrong"]
    write_table("samples_by_set", table.rename_axis("set"))

    rows = {}
    for title, names in GROUPS.items():
        for kind, own in runs[runs["name"].isin(names)].groupby("kind", sort=False):
            rows[f"{title}, {kind}"] = {
                "accuracy / recall": "" if kind == "novel" else pair(own, ("accuracy", "recall")),
                "sure and right / wrong": pair(own, ("sure and right", "sure and wrong")),
                "supported": own["supported"].mean(),
                "low mass, type present": own["low mass, type present"].mean(),
                "low mass, type lacking": own["low mass, type lacking"].mean() if kind == "novel" else np.nan,
            }
    write_table("samples", pd.DataFrame(rows).T.rename_axis("pairs and task"))


def other_sample(name, sample):
    rows = []
    for place in places("sorted"):
        task = make_sample(name, 0, place=place, **OTHER_SAMPLES[sample])
        row = our_scores(task)
        if sample.startswith("target"):
            source, target = task.sides
            source.obs["known"] = task.source_labels
            ra.tl.transfer_labels(task.mdata, "known", to=task.target)
            row = {"accuracy": np.mean(target.obs["known_rot"].to_numpy(object) == task.target_labels)}
        rows.append(row)
    return rows


def other_purities():
    runs = over(other_sample, name=[*OPEN_TWELVE, *UNSEEN], sample=list(OTHER_SAMPLES))
    runs["pairs"] = np.where(runs["name"].isin(OPEN_TWELVE), "open twelve", "eight unseen")
    means = runs.groupby(["sample", "pairs"], sort=False)[
        ["accuracy", "sure and wrong", "low mass, type present"]
    ].mean()
    means.index = pd.Index([", ".join(row) for row in means.index], name="sorted side")
    write_table("samples_purity", means)


def peer_scores(name, kind, tool):
    rows = []
    for place in places(kind):
        task = make_sample(name, 0, kind, place)
        reduction = "pcaproject" if name in ONE_ASSAY else "cca"
        found = peer(tool.lower(), "transfer", reduction=reduction, **transfer_inputs(task))
        rows.append(scores(task, found["predicted"], found["probability"]))
    return rows


def peers():
    tools = ("classifier", "Seurat")
    for tool in tools:  # which makes their environments, before two processes would try to at once
        peer_scores("pbmc_cytof", "whole", tool)
    runs = over(peer_scores, name=OPEN_TWELVE, kind=KINDS, tool=tools)
    rows = {}
    for tool, own in runs.groupby("tool", sort=False):
        whole, sorted_, novel = (own[own["kind"] == kind] for kind in KINDS)
        rows[tool] = {
            "whole: accuracy / recall": pair(whole, ("accuracy", "recall")),
            "sorted: accuracy": sorted_["accuracy"].mean(),
            "the same, one assay": sorted_["accuracy"][sorted_["name"].isin(list(ONE_ASSAY))].mean(),
            "whole: sure and right / wrong": pair(whole, ("sure and right", "sure and wrong")),
            "sorted: sure and wrong": sorted_["sure and wrong"].mean(),
            "novel: sure and wrong": novel["sure and wrong"].mean(),
        }
    write_table("samples_peers", pd.DataFrame(rows).T.rename_axis("tool"))


TABLES = [three_tasks, other_purities, peers]
