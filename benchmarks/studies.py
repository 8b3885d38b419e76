"""Whole studies in one space: batches of one modality, and mosaics of two, beside other tools."""

import time
import warnings

import pandas as pd

import rotalign as ra

from .harness import over, write_table
from .protocol import SEEDS
from .study_peers import (
    fitted,
    harmony,
    harmony_and_ridge,
    keep,
    recall,
    scanorama,
    scib_scores,
    scmomat,
    scvi,
    uncorrected,
)
from .study_protocol import BATCHES, MOSAICS, SCORES, make_study

SCIB_SCORES = ("bio conservation", "batch correction", "total")
#: These are fitted only on request. Until then the tables leave their scores blank.
SLOW = (scvi, scmomat)


def rotalign(study, seed=0):
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):  # some of these samples are doubtful, and should be
        ra.tl.integrate(study.data, batch_key="batch", rng=seed)
    return {"embedding": study.data.obsm["X_rot_joint"], "cpu_seconds": time.process_time() - start}


BATCH_TOOLS = {
    "no correction": uncorrected,
    "Harmony": harmony,
    "Scanorama": scanorama,
    "scVI": scvi,
    "rotalign": rotalign,
}
MOSAIC_TOOLS = {"Harmony and ridge": harmony_and_ridge, "scMoMaT": scmomat, "rotalign": rotalign}


def ours(name, seed, has_lone_type):
    study = make_study(name, seed, apart=has_lone_type)
    return study.score(rotalign(study, seed)["embedding"])


def write_ours(title, names):
    runs = over(ours, name=names, seed=SEEDS, has_lone_type=(False, True))
    table = runs.groupby("name", sort=False)[list(SCORES)].mean()
    table.loc["**mean**"] = table.mean()
    write_table(title, table.rename_axis("set"))


def batches():
    write_ours("studies_batches", BATCHES)


def mosaics():
    write_ours("studies_mosaics", MOSAICS)


def result(tool, study):
    """Return a tool's result, or None if it is slow and has not been fitted. Ours is always fitted anew."""
    if tool is rotalign:
        return tool(study)
    if tool in SLOW and not recall(tool.__name__, study):
        print(f"A fit of {study.name} is missing. To make it: python -m benchmarks studies.fit_{tool.__name__}")
        return None
    return fitted(tool, study)


def own_scores(name, tools):
    """Return each tool's four scores, and the time of its first fit."""
    rows = {label: {} for label in tools}
    for label, tool in tools.items():
        for study in (make_study(name, 0), make_study(name, 0, apart=True)):
            if found := result(tool, study):
                rows[label] |= study.score(found["embedding"])
                rows[label].setdefault("CPU seconds", found.get("cpu_seconds"))
    return rows


def field_scores(name, tools):
    """Return each tool's scores by scib-metrics. Those of the other tools are computed once, and kept."""
    study = make_study(name, 0)
    known = recall("scib", study)
    results = {label: result(tool, study) for label, tool in tools.items() if label not in known}
    known |= scib_scores(study, {label: found["embedding"] for label, found in results.items() if found})
    keep("scib", study, {label: scores for label, scores in known.items() if label != "rotalign"})
    return {label: dict(zip(SCIB_SCORES, scores, strict=True)) for label, scores in known.items()}


def compare(scorer, tools, names, columns):
    """Return the scores by set and tool. What has not been fitted is NaN."""
    by_set = {name: pd.DataFrame(scorer(name, tools), columns, list(tools), float).T for name in names}
    return pd.concat(by_set, names=["set", "tool"])


def write_comparison(title, table):
    """Write each tool's means, and as a second table its scores on each set. A mean that would lack a set is blank."""
    means = table.groupby("tool", sort=False).agg(lambda scores: scores.mean(skipna=False))
    for name, rows in {title: means, f"{title}_by_set": table}.items():
        seconds = rows.filter(like="seconds").map("{:.1f}".format, na_action="ignore")
        write_table(name, rows.assign(**seconds))


def peers():
    write_comparison("studies_peers", compare(own_scores, BATCH_TOOLS, BATCHES, [*SCORES, "CPU seconds"]))


def mosaic_peers():
    write_comparison("studies_mosaic_peers", compare(own_scores, MOSAIC_TOOLS, MOSAICS, SCORES))


def scib():
    write_comparison("studies_scib", compare(field_scores, BATCH_TOOLS, BATCHES, SCIB_SCORES))


def fit_all(tool, names):
    for apart in (False, True):
        for name in names:
            fitted(tool, make_study(name, 0, apart))


def fit_scvi():
    fit_all(scvi, BATCHES)


def fit_scmomat():
    fit_all(scmomat, MOSAICS)


TABLES = [batches, mosaics, peers, mosaic_peers, scib]
#: These train for minutes a fit, and their environments hold PyTorch. They fill the cache, and write no table.
ON_REQUEST = [fit_scvi, fit_scmomat]
