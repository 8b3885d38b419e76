"""Peaks against genes on cortex_snare: memory with all of them, and low rank against no penalty."""

import numpy as np
import pandas as pd

import rotalign as ra

from .harness import alone, over, sized, timed, write_table
from .protocol import load, make_task

OPTIONS = {"use_rep": "X", "links": None, "shared_rep": "X_shared"}
#: The peaks and genes of the subsets: a dense M of all of them takes many minutes a fit.
FEATURES = (4000, 600)
PENALTIES = {"rank 10": {"penalty": "rank", "rank": 10}, "no penalty": {}}


def fit_all():
    task = make_task("cortex_snare", 0, size=6224)
    return {"seconds": timed(task.align, **OPTIONS, **PENALTIES["rank 10"]), **task.score()}


def memory():
    found = alone(fit_all)
    row = {"seconds": f"{found['seconds']:.0f}", "peak GB": f"{found['gigabytes']:.2f}", "FOSCTTM": found["foscttm"]}
    write_table("wide", pd.DataFrame(row, pd.Index(["6,224"], name="cells")))


def fit_subset(cells, penalty):
    task, whole = make_task("cortex_snare", 0, size=cells), load("cortex_snare")
    for (name, adata), count in zip(whole.items(), FEATURES, strict=True):
        task.mdata.mod[name] = task.mdata[name][:, np.sort(np.argsort(-adata.X.getnnz(axis=0))[: sized(count)])].copy()
    task.align(**OPTIONS, **PENALTIES[penalty])
    (source, target), rna = whole.values(), task.sides[1]
    rna.obsm["X_rot"] = rna.obsm["X_rep"]  # so that cells land in the space that the protocol scores
    unseen = np.random.default_rng(0).permutation(source.n_obs)[-2000:]  # the task takes the first of this order
    scores = {}
    for name, rows in {"in sample": task.rows[0], "unseen": unseen}.items():
        mapped = ra.tl.map_cells(task.mdata, source[rows].copy(), copy=True).obsm["X_rot"]
        found = np.isfinite(mapped[:, 0])
        scores[name] = ra.metrics.foscttm(mapped[found], target.obsm["X_rep"][rows[found]])
    return scores


def subsets():
    table = over(fit_subset, cells=(6224, 1000, 500, 250, 100, 50, 25), penalty=PENALTIES).pivot_table(
        index="cells", columns="penalty"
    )
    write_table("wide_subsets", table.set_axis(table.columns.map(", ".join), axis=1).rename("{:,}".format))


TABLES = [memory, subsets]
