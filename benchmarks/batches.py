"""Batches that the user did not name: what finding them gains, and what it costs where nothing needs correcting."""

import warnings

import numpy as np
import pandas as pd
from anndata import AnnData, read_h5ad

import rotalign as ra

from .harness import over, write_table
from .protocol import data_folder

#: Each study's sample that is the reference, and the one that is cut into samples which need no correction.
STUDIES = {
    "pbmc_studies": ("kang_ctrl", "pbmc3k"),
    "lung_lines": ("celseq2_five_p1", "celseq2_five_p3"),
    "pancreas_studies": ("baron", "xin"),
    "cortex_technologies": ("10x_cells", "patch_seq"),
    "pbmc_antibodies": ("cite_control", "asap_stimulated"),
}
QUERIES = ("several runs", "one run, dealt at random", "one run, sorted by type")
BATCH_KEYS = {"default": None, "never corrected": "none", "always corrected": "sample"}
CELLS = 500
FEWEST_OF_A_TYPE = 20


def task(name, kind):
    """Return a reference, and a query with a column "sample" beside its true labels."""
    whole = read_h5ad(data_folder().parent / "batches" / f"{name}.h5ad")
    rng = np.random.default_rng(0)
    cells = whole.obs.iloc[rng.permutation(whole.n_obs)].groupby("batch", observed=True).head(CELLS).astype(str)
    reference, single = STUDIES[name]
    known = cells[cells["batch"] == reference]
    atlas = AnnData(whole[known.index].X.copy(), known[["cell_type"]], whole.var[[]])

    asked = cells[cells["batch"] != reference] if kind == QUERIES[0] else cells[cells["batch"] == single]
    asked = asked.groupby("cell_type").filter(lambda cells: len(cells) >= FEWEST_OF_A_TYPE)
    columns = (asked["batch"], rng.integers(3, size=len(asked)), asked["cell_type"])
    obs = pd.DataFrame({"sample": columns[QUERIES.index(kind)]}, asked.index)
    query = AnnData(whole[asked.index].X.copy(), obs, whole.var[[]])
    return ra.tl.make_reference(atlas, "cell_type"), query, asked["cell_type"].to_numpy()


def scores(name, kind):
    with warnings.catch_warnings(action="ignore"):
        reference, query, truth = task(name, kind)
        runs = {title: ra.tl.annotate(query, reference, batch_key=key, copy=True) for title, key in BATCH_KEYS.items()}
    right = {title: np.mean(run.obs["cell_type_rot"].to_numpy(str) == truth) for title, run in runs.items()}
    return right | {"share corrected by default": "batch_key" in runs["default"].uns["rot"]["params"]}


def found():
    runs = over(scores, kind=QUERIES, name=STUDIES)
    write_table("batches_found", runs.drop(columns="name").groupby("kind", sort=False).mean().rename_axis("query"))


def held_out_run(run):
    whole = read_h5ad(data_folder().parent / "batches" / "lung_lines.h5ad")
    is_query = whole.obs["batch"] == run
    query = AnnData(whole[is_query].X.copy(), var=whole.var[[]])
    truth = whole.obs["cell_type"][is_query].to_numpy(str)
    right = {}
    for title, key in {"never corrected": "none", "corrected": "batch"}.items():
        ra.tl.annotate(query, ra.tl.make_reference(whole[~is_query].copy(), "cell_type", key))
        right[title] = np.mean(query.obs["cell_type_rot"].to_numpy(str) == truth)
    return right


def atlas():
    """Label each run of lung_lines from the other four, two of which lack two of the five lines."""
    runs = ["celseq2", "dropseq", "celseq2_five_p1", "celseq2_five_p2", "celseq2_five_p3"]
    write_table("batches_atlas", over(held_out_run, run=runs).set_index("run"))


TABLES = [found, atlas]
