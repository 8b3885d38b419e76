"""How far verdicts can be trusted."""

import warnings

import numpy as np
import pandas as pd
from mudata import MuData

import rotalign as ra

from .harness import over, write_table
from .separate import OPEN_SIX, SEVENTH, make_task

SHUFFLES = 5
SURE = 0.9
#: Two samples of each, as a pair and its side.
TISSUES = {
    "blood": (("kang_to_3k", 0), ("tea_to_kang", 0)),
    "lung cancer lines": (("celseq_to_dropseq", 0), ("celseq_to_dropseq", 1)),
    "pancreas": (("pancreas_species", 0), ("pancreas_species", 1)),
    "cortex": (("cortex_atac", 1), ("cortex_fine", 1)),
}


def verdict_of(mdata):
    return {"verdict": mdata.uns["rot"]["verdict"], "z": ra.get.evidence(mdata)["z"].max()}


def in_words(run):
    z = "" if np.isnan(run["z"]) else f" (z {run['z']:.1f})"
    return f"{run['verdict']}{z}, {run['accuracy']:.2f}"


def separate_run(name, shuffle):
    task = make_task(name, 0)
    if shuffle is not None:
        task.links = task.links.assign(target=np.random.default_rng(shuffle).permutation(task.links["target"]))
    return verdict_of(task.align().mdata) | task.score()


def separate_verdicts():
    names = (*OPEN_SIX, SEVENTH)
    true = over(separate_run, name=names, shuffle=[None]).set_index("name")
    shuffled = over(separate_run, name=names, shuffle=range(SHUFFLES)).groupby("name", sort=False)
    table = {
        "true links: verdict, accuracy": true.apply(in_words, axis=1),
        "shuffled: times supported": shuffled["verdict"].agg(lambda words: str((words == "supported").sum())),
        "highest z": shuffled["z"].max().map("{:.1f}".format),
        "mean accuracy": shuffled["accuracy"].mean().map("{:.2f}".format),
    }
    write_table("verdicts_separate", pd.DataFrame(table).rename_axis("set"))


def one_sample(tissue, place, seed):
    """Return one of a tissue's samples, with its genes in capitals."""
    name, side = TISSUES[tissue][place]
    adata = make_task(name, seed).sides[side]
    adata.var = pd.DataFrame(index=adata.var_names.str.upper())
    adata.obs_names = f"{tissue}-" + adata.obs_names
    return adata[:, ~adata.var_names.duplicated()].copy()


def between_tissues(source, target, place, seed=3):
    with warnings.catch_warnings(action="ignore"):
        mdata = MuData({source: one_sample(source, place, seed), target: one_sample(target, place, seed)})
        ra.tl.rot_align(mdata, source, target, rng=seed)
    return verdict_of(mdata) | {"cause": mdata.uns["rot"]["verdict_cause"]}


def tissues():
    def rows(source, target, place):
        return [] if source == target else between_tissues(source, target, place)

    runs = over(rows, source=TISSUES, target=TISSUES, place=range(2))
    runs["supported"] = runs["verdict"] == "supported"
    table = runs.groupby("source", sort=False).agg(runs=("z", "size"), supported=("supported", "sum"), z=("z", "max"))
    table["z"] = table["z"].map("{:.1f}".format)
    write_table("verdicts_tissues", table.rename(columns={"z": "highest z"}))
    print(runs.round(1).to_string())


TABLES = [separate_verdicts, tissues]
