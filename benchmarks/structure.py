"""What each penalty gains or costs, with the guide and with M alone."""

import numpy as np
import pandas as pd
from sklearn.preprocessing import normalize, scale

import rotalign as ra

from .harness import over, pair, write_table
from .protocol import GEOMETRY, MAIN_SIX, SEEDS, make_task

PENALTIES = {
    "none": {},
    "l1, 90% zeros": {"penalty": "l1", "sparsity": 0.9},
    "l12, 50% zeros": {"penalty": "l12", "sparsity": 0.5},
    "nuclear, rank 5": {"penalty": "nuclear", "rank": 5},
    "rank 5": {"penalty": "rank", "rank": 5},
    "orthogonal": {"penalty": "orthogonal"},
    "M = 0 (`guide=1`)": {"guide": 1},
}


def plan_of_m_alone(task, features, readable=False):
    """Solve once for the cost of the fitted M, or of the readable one, with no guide and no links."""
    if readable:
        x, y = map(scale, features)
    else:
        x, y = (rows - rows.mean(axis=0) for rows in map(normalize, features))
    mapped = x @ ra.get.transform(task.mdata, standardised=readable).to_numpy().T
    spread = np.sqrt(np.vdot(np.cov(mapped.T), np.cov(y.T)))
    return ra.core.sinkhorn(mapped, y, epsilon=0.05 * spread, backend="stream")


def scores(task, features, options):
    # With M = 0 and no guide, the plan is the independent one.
    alone = np.ones([side.n_obs for side in task.sides]) if "guide" in options else plan_of_m_alone(task, features)
    zeros = 1.0 if "guide" in options else (ra.get.transform(task.mdata) == 0).to_numpy().mean()
    plans = {"M alone": alone}
    if "readable" in task.mdata.uns["rot"]:
        plans["readable M alone"] = plan_of_m_alone(task, features, readable=True)
    others = [{"plan": name, **task.score(task.project(plan))} for name, plan in plans.items()]
    return [{"plan": "with the guide", "zeros": zeros, **task.score()}, *others]


def on_representations(name, penalty):
    task = make_task(name, 0).align(**GEOMETRY, **PENALTIES[penalty])
    return scores(task, [side.obsm["X_rep"] for side in task.sides], PENALTIES[penalty])


def on_features(seed, penalty, links=None):
    task = make_task("pbmc_wnn", seed).align(use_rep="X", links=links, rng=seed, **PENALTIES[penalty])
    return scores(task, task.normalised(), PENALTIES[penalty])


def penalties():
    tables = {
        "main six": over(on_representations, name=MAIN_SIX, penalty=PENALTIES),
        "pbmc_wnn features": over(on_features, seed=SEEDS, penalty=PENALTIES),
    }
    columns = {
        f"{name}, {plan}": part.groupby("penalty", sort=False).apply(pair)
        for name, table in tables.items()
        for plan, part in table.groupby("plan", sort=False)
    }
    write_table("penalties", pd.DataFrame(columns).loc[list(PENALTIES)])


def sparse_features():
    table = over(on_features, seed=SEEDS, penalty=["l1, 90% zeros"], links=["auto", None]).fillna({"links": "None"})
    summary = table.groupby(["links", "plan"], sort=False).apply(pair).unstack()
    write_table("sparse_features", summary.assign(zeros=table.groupby("links")["zeros"].mean()))


TABLES = [penalties, sparse_features]
