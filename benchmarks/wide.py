"""All 25,734 peaks and 1,677 genes of cortex_snare: memory, and low rank against no penalty."""

import numpy as np
import pandas as pd

import rotalign as ra

from .harness import alone, over, timed, write_table
from .protocol import load, make_task

OPTIONS = {"use_rep": "X", "links": None, "shared_rep": "X_shared"}
PENALTIES = {"rank 10": {"penalty": "rank", "rank": 10}, "no penalty": {}}


def fit_all():
    task = make_task("cortex_snare", 0, size=6224)
    return {"seconds": timed(task.align, **OPTIONS, **PENALTIES["rank 10"]), **task.score()}


def memory():
    found = alone(fit_all)
    row = {"seconds": f"{found['seconds']:.0f}", "peak GB": f"{found['gigabytes']:.2f}", "FOSCTTM": found["foscttm"]}
    write_table("wide", pd.DataFrame(row, pd.Index(["6,224"], name="cells")))


def fit_subset(cells, penalty):
    task = make_task("cortex_snare", 0, size=cells).align(**OPTIONS, **PENALTIES[penalty])
    source, target = load("cortex_snare").values()
    rows = np.random.default_rng(0).permutation(source.n_obs)[-2000:]  # the task takes the first of this order
    rna = task.sides[1]
    rna.obsm["X_rot"] = rna.obsm["X_rep"]  # so that new cells land in the space that the protocol scores
    mapped = ra.tl.map_cells(task.mdata, source[rows].copy(), copy=True).obsm["X_rot"]
    found = np.isfinite(mapped[:, 0])
    return {
        "in sample": task.score()["foscttm"],
        "unseen": ra.metrics.foscttm(mapped[found], target.obsm["X_rep"][rows[found]]),
    }


def subsets():
    table = over(fit_subset, cells=(6224, 1000, 500, 250, 100, 50, 25), penalty=PENALTIES).pivot_table(
        index="cells", columns="penalty"
    )
    write_table("wide_subsets", table.set_axis(table.columns.map(", ".join), axis=1).rename("{:,}".format))


TABLES = [memory, subsets]
