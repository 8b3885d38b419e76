"""Accuracy with each kind of prior knowledge, beside MaxFuse and fused moscot."""

import pandas as pd
from sklearn.preprocessing import scale

import rotalign as ra

from .geometry import moscot
from .harness import by_set, over, pair, peer, write_table
from .protocol import GEOMETRY, GROUPS, HARD_TWO, MAIN_SIX, SEEDS, make_task

PAIRS = {"20 pairs": (20, 0), "20, 2 wrong": (20, 2), "200": (200, 0), "1,000": (1000, 0)}
LINKED = ("pbmc_wnn", "bmmc_cite")


def with_anchors(name, seed, given):
    task = make_task(name, seed, "same" if given in PAIRS else "disjoint")
    prior = {"pairs": task.pairs(*PAIRS[given])} if given in PAIRS else {"label_key": task.reveal_labels(0.1)}
    return task.align(rng=seed, **GEOMETRY, **prior).score()


def anchors():
    table = over(with_anchors, name=MAIN_SIX + HARD_TWO, seed=SEEDS, given=[*PAIRS, "10% labelled, disjoint"])
    write_table("anchors", by_set(table, "given", GROUPS))


def with_links(name, seed, given):
    task = make_task(name, seed)
    wrong = list(zip(*(task.rng.permutation(side.var_names)[:40] for side in task.sides), strict=True))
    links = {"no argument": "auto", "`links=None`": None, "5 wrong links": wrong[:5], "40 wrong links": wrong}[given]
    return task.align(rng=seed, links=links).score()


def maxfuse(name):
    task = make_task(name, 0)
    found, features = ra.pp.find_links(task.mdata), task.normalised()
    columns = (
        side.var_names.get_indexer(found[role]) for side, role in zip(task.sides, ("source", "target"), strict=True)
    )
    source_linked, target_linked = (scale(values[:, kept]) for values, kept in zip(features, columns, strict=True))
    source, target = (side.obsm["X_rep"] for side in task.sides)
    arrays = {"source_linked": source_linked, "target_linked": target_linked, "values": target}
    return task.score(peer("maxfuse", "match", source=source, target=target, **arrays)["carried"])


def links():
    ours = over(
        with_links, name=LINKED, seed=SEEDS, given=["no argument", "`links=None`", "5 wrong links", "40 wrong links"]
    )
    table = pd.concat([ours, pd.DataFrame({"name": name, "given": "MaxFuse", **maxfuse(name)} for name in LINKED)])
    write_table("links", by_set(table, "given", {"both": LINKED}).head(2))


def with_shared(seed):
    return make_task("cortex_snare", seed).align(rng=seed, shared_rep="X_shared", **GEOMETRY).score()


def shared():
    task = make_task("cortex_snare", 0)
    fused = moscot(task, s=task.sides[0].obsm["X_shared"], t=task.sides[1].obsm["X_shared"])
    row = {"`shared_rep`": pair(over(with_shared, seed=SEEDS)), "moscot fused, α = 0.7": pair(pd.DataFrame([fused]))}
    write_table("shared", pd.DataFrame(row, pd.Index(["cortex_snare"], name="set")))


TABLES = [anchors, links, shared]
