"""Labels across assays: whole, depleted and sorted samples, under several seeds and several draws of their cells."""

import warnings
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
from mudata import MuData

from . import references
from .harness import over, peer, update_table, write_table
from .peers.inputs import transfer_inputs
from .protocol import SEEDS
from .samples import SORTED_PURITY, common_type, enriched, keeping
from .separate import make_task

PAIRS = ("cortex_atac", "blood_atac", "pbmc_adt", "pbmc_cytof", "cortex_osmfish", "hypothalamus_merfish")
#: Each kind of sample, with the ranks of the types that it is depleted of or sorted for.
PLACES = {"whole": (0,), "depleted": (0, 1, 2), "sorted": (0, 1)}
#: A task swings if its accuracies differ by more than this.
SWING = 0.1


def sample(name, kind, place, draw=0):
    """Return a pair as it is, or with the source "depleted" of one type or "sorted" for it. Draws share that type."""
    task = make_task(name, draw)
    if kind == "whole":
        return task
    chosen = common_type(make_task(name, 0), place)
    kept = task.source_labels != chosen if kind == "depleted" else enriched(task.source_labels, chosen, SORTED_PURITY)
    return keeping(task, kept, slice(None))


def direct(task, seed):
    return task.align(rng=seed).score()


def through_a_reference(task, seed):
    query = references.annotated(*task.sides, task.target_labels, links=task.links, rng=seed)
    return task.score(query.obs["cell_type_rot"].to_numpy(object))


def by_peer(tool):
    return lambda task, _: task.score(peer(tool, "transfer", **transfer_inputs(task))["predicted"])


def redrawn(name, kind, place, draw):
    """Return another draw of the sample's cells, beside the same target."""
    task, first = sample(name, kind, place, draw), make_task(name, 0)
    mdata = MuData({task.source: task.sides[0], task.target: first.sides[1]})
    return replace(task, mdata=mdata, target_labels=first.target_labels)


#: How each row labels a task, and what draws its cells anew if its runs differ in that and not in the seed.
ROUTES = {
    "`rot_align`": (direct, None),
    "`rot_align`, other draws of the sample": (direct, redrawn),
    "`rot_align`, other draws of both sides": (direct, sample),
    "through a saved reference": (through_a_reference, None),
    "neighbours on the links": (by_peer("neighbours"), None),
    "Seurat": (by_peer("seurat"), None),
}


def scores(route, name, kind, run):
    label, redraw = ROUTES[route]
    return _scores(label, name, kind, *((redraw, run, 0) if redraw and run else (sample, 0, run)))


@cache  # the first draw under the first seed serves three rows
def _scores(label, name, kind, drawn, draw, seed):
    with warnings.catch_warnings(action="ignore"):  # some of these fits are doubtful, and should be
        return [{"place": place} | label(drawn(name, kind, place, draw), seed) for place in PLACES[kind]]


def summary(runs):
    """Return the accuracy on each kind of sample and on all, and how much it depends on the run."""
    by_task = runs.groupby(["name", "kind", "place"])["accuracy"]
    row = runs.groupby("kind", sort=False)["accuracy"].mean().to_dict() | {"all": runs["accuracy"].mean()}
    if runs["run"].nunique() > 1:
        row["worst run"] = by_task.min().mean()
        row["tasks that swing"] = str(np.sum(by_task.max() - by_task.min() > SWING))
    return row


def write_routes(routes, runs):
    found = over(scores, route=routes, name=PAIRS, kind=PLACES, run=runs)
    rows = {route: summary(part) for route, part in found.groupby("route", sort=False)}
    update_table("across", pd.DataFrame(rows).T.rename_axis("accuracy"))
    print(found.pivot_table("accuracy", ["name", "kind", "place"], ["route", "run"]).round(2).to_string(header=False))


def ours():
    for route in list(ROUTES)[:4]:
        write_routes([route], SEEDS)


def peers():
    for route in list(ROUTES)[4:]:
        scores(route, "pbmc_cytof", "whole", 0)  # which makes its environment, before two processes would try to
        write_routes([route], SEEDS[:1])


def given_labels(task, source, target):
    for side, labels in zip(task.sides, (source, target), strict=True):
        side.obs["known"] = pd.Categorical(labels)
    return {"label_key": "known"}


def some_types(task, _):
    """Label all but the source's commonest type."""
    return given_labels(
        task, pd.Series(task.source_labels).mask(lambda x: x == common_type(task, 0)), task.target_labels
    )


def coarser(task, _):
    """Give the source's two commonest types one name."""
    is_merged = np.isin(task.source_labels, [common_type(task, 0), common_type(task, 1)])
    return given_labels(task, np.where(is_merged, "merged", task.source_labels), task.target_labels)


def cluster_numbers(task, _):
    """Give each side's types numbers by size, as separate clusterings do."""
    sides = (task.source_labels, task.target_labels)
    return given_labels(task, *(pd.Series(side).value_counts().index.get_indexer(side).astype(str) for side in sides))


def random_pairs(count):
    return lambda task, rng: {
        "pairs": np.column_stack([rng.choice(side.obs_names, count, False) for side in task.sides])
    }


def random_links(task, rng, count=None):
    """Add links between random features: by default, a quarter as many again."""
    count = count or len(task.links) // 4
    wrong = {
        role: rng.choice(side.var_names, count) for role, side in zip(("source", "target"), task.sides, strict=True)
    }
    task.links = pd.concat([task.links, pd.DataFrame(wrong)]).drop_duplicates()
    return {}


FURTHER_KNOWLEDGE = {
    "links alone": lambda *_: {},
    "labels for some types": some_types,
    "coarser labels": coarser,
    "numbers of clusters": cluster_numbers,
    "3 wrong pairs": random_pairs(3),
    "10 wrong pairs": random_pairs(10),
    "3 wrong links": partial(random_links, count=3),
    "a fifth of the links wrong": random_links,
}


def with_knowledge(name, kind, given):
    task = sample(name, kind, 0)
    options = FURTHER_KNOWLEDGE[given](task, np.random.default_rng(0))
    with warnings.catch_warnings(action="ignore"):
        return task.align(**options).score()


def knowledge():
    runs = over(with_knowledge, name=PAIRS, kind=("whole", "depleted"), given=FURTHER_KNOWLEDGE)
    accuracy = runs.pivot(index="given", columns=["name", "kind"], values="accuracy").loc[list(FURTHER_KNOWLEDGE)]
    table = {"accuracy": accuracy.mean(axis=1), "worst change": (accuracy - accuracy.loc["links alone"]).min(axis=1)}
    write_table("across_knowledge", pd.DataFrame(table).rename_axis("given"))


TABLES = [ours, knowledge, peers]
