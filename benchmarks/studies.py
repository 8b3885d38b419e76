"""Whole studies in one space: batches of one modality, and mosaics of two, beside other tools."""

import time
import warnings
from functools import partial

import pandas as pd

import rotalign as ra

from .harness import over, write_table
from .protocol import SEEDS
from .study_peers import (
    cache_file,
    cached,
    harmony,
    harmony_and_ridge,
    scanorama,
    scib_scores,
    scmomat,
    scvi,
    uncorrected,
)
from .study_protocol import BATCHES, MOSAICS, SCORES, make_study

SCIB_SCORES = ("Bio conservation", "Batch correction", "Total")
#: These are fitted only on request. Until then the tables leave their scores blank.
SLOW = (scvi, scmomat)


def rotalign(study, seed=0):
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):  # some of these samples are doubtful, and should be
        ra.tl.integrate(study.data, batch_key="batch", random_state=seed)
    return {"embedding": study.data.obsm["X_rot_joint"], "cpu_seconds": time.process_time() - start}


BATCH_TOOLS = {
    "no correction": uncorrected,
    "Harmony": harmony,
    "Scanorama": scanorama,
    "scVI": scvi,
    "rotalign": rotalign,
}
MOSAIC_TOOLS = {"Harmony and ridge": harmony_and_ridge, "scMoMaT": scmomat, "rotalign": rotalign}


def ours(name, seed, apart):
    study = make_study(name, seed, apart)
    return study.score(rotalign(study, seed)["embedding"])


def write_ours(title, names):
    runs = over(ours, name=names, seed=SEEDS, apart=(False, True))
    table = runs.groupby("name", sort=False)[list(SCORES)].mean()
    table.loc["**mean**"] = table.mean()
    write_table(title, table.rename_axis("set"))


def batches():
    write_ours("studies_batches", BATCHES)


def mosaics():
    write_ours("studies_mosaics", MOSAICS)


def fit(tool, study):
    """Return a tool's result, or None if it is slow and has not been fitted. Ours is always fitted anew."""
    if tool is rotalign:
        return tool(study)
    if tool in SLOW and not cache_file(tool.__name__, study).exists():
        print(f"A fit of {study.name} is missing. To make it: python -m benchmarks studies.fit_{tool.__name__}")
        return None
    return cached(tool.__name__, study, tool)


def own_scores(tool, name):
    """Return the four scores, and the time of the first fit."""
    row = {}
    for study in (make_study(name, 0), make_study(name, 0, apart=True)):
        if found := fit(tool, study):
            row |= study.score(found["embedding"])
            row.setdefault("CPU seconds", found.get("cpu_seconds"))
    return row


def field_scores(tool, name):
    study = make_study(name, 0)
    found = fit(tool, study)
    if not found:
        return {}
    if tool is rotalign:
        return scib_scores(study, found["embedding"])
    return cached(f"scib-{tool.__name__}", study, partial(scib_scores, embedding=found["embedding"]))


def compare(scorer, tools, names, columns):
    """Return each tool's scores on each set, and their means. A mean that would lack a set is left out."""
    rows = {}
    for label, tool in tools.items():
        own = pd.DataFrame([scorer(tool, name) for name in names], names, columns, float)
        own.loc["**mean**"] = own.mean(skipna=False)
        rows[label] = own
    return pd.concat(rows, names=["tool", "set"])


def write_comparison(title, table):
    """Write the means by tool, and as a second table every set's rows."""
    write_table(title, table.xs("**mean**", level="set"))
    sets = table.index.unique("set").drop("**mean**")
    write_table(f"{title}_by_set", table.swaplevel().loc[sets])


def peers():
    table = compare(own_scores, BATCH_TOOLS, BATCHES, [*SCORES, "CPU seconds"])
    table["CPU seconds"] = table["CPU seconds"].map("{:.1f}".format, na_action="ignore")
    write_comparison("studies_peers", table)


def mosaic_peers():
    write_comparison("studies_mosaic_peers", compare(own_scores, MOSAIC_TOOLS, MOSAICS, SCORES))


def scib():
    write_comparison("studies_scib", compare(field_scores, BATCH_TOOLS, BATCHES, SCIB_SCORES))


def fit_all(tool, names):
    for apart in (False, True):
        for name in names:
            cached(tool.__name__, make_study(name, 0, apart), tool)


def fit_scvi():
    fit_all(scvi, BATCHES)


def fit_scmomat():
    fit_all(scmomat, MOSAICS)


TABLES = [batches, mosaics, peers, mosaic_peers, scib]
#: These train for minutes a fit, and their environments hold PyTorch. They fill the cache, and write no table.
ON_REQUEST = [fit_scvi, fit_scmomat]
