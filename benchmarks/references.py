"""Labels from a saved reference, beside a direct fit to its cells and beside other tools."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import rotalign as ra

from . import samples, transcriptomes
from .harness import alone, over, pair, peer, timed, write_table
from .peers.inputs import atlas_inputs
from .protocol import SEEDS
from .samples import KINDS, OPEN_TWELVE, make_sample, places
from .separate import ONE_ASSAY, make_task

#: The share of the atlas's labels that each flaw touches.
FLAWS = {"none": 0, "a fifth wrong": 0.2, "four fifths missing": 0.8}
ATLAS_CELLS = 500_000
QUERY_CELLS = 10_000


def annotated(query, atlas, labels, **options):
    """Return a copy of the query, labelled through a file."""
    atlas = atlas.copy()
    atlas.obs["cell_type"] = pd.Categorical(labels)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder, "reference.h5ad")
        ra.tl.make_reference(atlas, "cell_type").write_h5ad(path)
        return ra.tl.annotate(query, path, copy=True, **options)


def our_scores(task):
    query = annotated(*task.sides, task.target_labels, links=task.links)
    predicted = query.obs["cell_type_rot"].to_numpy(object)
    found = samples.scores(task, predicted, query.obs["cell_type_rot_probability"].to_numpy())
    return found | {"supported": query.uns["rot"]["verdict"] == "supported"}


def ours(name, seed, kind):
    return [our_scores(make_sample(name, seed, kind, place)) for place in places(kind)]


def three_tasks():
    """Write rows to set beside those of `samples.three_tasks`, which fits the same cells directly."""
    rows = {}
    for kind, own in over(ours, name=OPEN_TWELVE, seed=SEEDS, kind=KINDS).groupby("kind", sort=False):
        rows[f"open twelve, {kind}"] = {
            "accuracy / recall": "" if kind == "novel" else pair(own, ("accuracy", "recall")),
            "sure and right / wrong": pair(own, ("sure and right", "sure and wrong")),
            "supported": own["supported"].mean(),
        }
    write_table("references", pd.DataFrame(rows).T.rename_axis("pairs and task"))


def peer_scores(tool, tasks):
    """Send all tasks to one process, as it is slow to start."""
    inputs = {}
    for number, task in enumerate(tasks):
        inputs |= {f"{name}_{number}": values for name, values in atlas_inputs(task).items()}
    found = peer("mappers", f"run_{tool.lower()}", count=len(tasks), **inputs)
    for number, task in enumerate(tasks):
        yield samples.scores(task, found[f"predicted_{number}"], found[f"probability_{number}"])


def tool_scores(name, tool):
    requests = [(kind, place) for kind in KINDS for place in places(kind)]
    tasks = [make_sample(name, 0, *request) for request in requests]
    found = map(our_scores, tasks) if tool == "rotalign" else peer_scores(tool, tasks)
    return [{"kind": kind} | row for (kind, _), row in zip(requests, found, strict=True)]


def peers():
    peer("mappers", "run_symphony", count=0)  # makes the environment, before two processes would try to at once
    rows = {}
    for tool, own in over(tool_scores, name=ONE_ASSAY, tool=("CellTypist", "Symphony", "rotalign")).groupby("tool"):
        whole, sorted_, novel = (own[own["kind"] == kind] for kind in KINDS)
        rows[tool] = {
            "whole: accuracy / recall": pair(whole, ("accuracy", "recall")),
            "sorted: accuracy": sorted_["accuracy"].mean(),
            "whole: sure and right / wrong": pair(whole, ("sure and right", "sure and wrong")),
            "novel: sure and wrong": novel["sure and wrong"].mean(),
        }
    write_table("references_peers", pd.DataFrame(rows).T.rename_axis("tool"))


def flawed_labels(name, flaw):
    """Score a whole sample after spoiling the atlas's labels, which the protocol takes to be right and complete."""
    task = make_task(name, 0)
    rng = np.random.default_rng(0)
    is_spoilt = rng.random(len(task.target_labels)) < FLAWS[flaw]
    others = rng.permutation(task.target_labels) if "wrong" in flaw else None
    query = annotated(*task.sides, np.where(is_spoilt, others, task.target_labels.astype(object)), links=task.links)
    return samples.scores(task, query.obs["cell_type_rot"].to_numpy(object), query.obs["cell_type_rot_probability"])


def flaws():
    runs = over(flawed_labels, name=OPEN_TWELVE, flaw=FLAWS)
    table = runs.drop(columns="name").groupby("flaw", sort=False).mean()
    write_table("references_flaws", table.rename_axis("flaw in the atlas's labels"))


def large_pair():
    """Return a query and its labels, and an atlas of the same simulated types."""
    mdata, labels = transcriptomes.simulate(ATLAS_CELLS, source_size=QUERY_CELLS)
    mdata["target"].obs["cell_type"] = labels["target"]
    return mdata, np.asarray(labels["source"])


def direct_fit(folder):
    mdata, truth = large_pair()
    mdata["source"].write_h5ad(folder / "query.h5ad")
    np.save(folder / "truth.npy", truth.astype(str))
    making = timed(lambda: ra.tl.make_reference(mdata["target"], "cell_type").write_h5ad(folder / "reference.h5ad"))
    seconds = timed(ra.tl.rot_align, mdata) + timed(ra.tl.transfer_labels, mdata, "cell_type")
    return {"making": making, "seconds": seconds, "right": np.mean(mdata["source"].obs["cell_type_rot"] == truth)}


def through_the_file(folder):
    query = ra.io.read(folder / "query.h5ad")
    seconds = timed(ra.tl.annotate, query, folder / "reference.h5ad")
    return {"seconds": seconds, "right": np.mean(query.obs["cell_type_rot"] == np.load(folder / "truth.npy"))}


def large():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        direct = alone(direct_fit, folder)
        found = alone(through_the_file, folder)
        megabytes = (folder / "reference.h5ad").stat().st_size / 1e6
    row = {
        "file, MB": f"{megabytes:.0f}",
        "making it, s": f"{direct['making']:.0f}",
        "annotate, s": f"{found['seconds']:.1f}",
        "direct fit, s": f"{direct['seconds']:.1f}",
        "over the direct fit": f"{found['seconds'] / direct['seconds']:.2f}",
        "peak GB": f"{found['gigabytes']:.2f}",
        "share right": found["right"],
    }
    write_table("references_large", pd.DataFrame(row, pd.Index([f"{ATLAS_CELLS:,}"], name="cells in the atlas")))


TABLES = [three_tasks, peers, flaws, large]
