"""The time of each job, analysis and command, as a ratio to a peer in the same run."""

import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache
from pathlib import Path

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scanpy as sc
import scipy.sparse as sp
from mudata import MuData

import rotalign as ra

from .harness import peer, sized, timed, update_table
from .protocol import data_folder

SIZES = (5_000, 50_000)
LABELS = "lineage"
#: Each count is kept with this chance, so that no two cells are the same where they repeat.
THINNING = 0.8
WARM_UP_CELLS = 500
#: The time of applying CellTypist's model does not depend on how many cells taught it.
TRAINING_CELLS = 2000


@cache
def draw(cells):
    """Return a query and an atlas of raw counts, from alternate cells of leukaemia_patients."""
    with warnings.catch_warnings(action="ignore"):
        whole = anndata.read_h5ad(data_folder().parent / "tissues" / "leukaemia_patients.h5ad")
    rng = np.random.default_rng(0)
    sides = []
    for first, name in enumerate(("query", "atlas")):
        rows = np.resize(rng.permutation(np.arange(first, whole.n_obs, 2)), cells)
        counts = sp.csr_matrix(whole.X)[rows].astype(np.float32)
        counts.data = rng.binomial(counts.data.astype(np.int64), THINNING).astype(np.float32)
        counts.eliminate_zeros()
        obs = whole.obs.iloc[rows][[LABELS]].set_axis([f"{name}{row}" for row in range(cells)])
        sides.append(anndata.AnnData(counts, obs, whole.var[[]]))
    del sides[0].obs[LABELS]
    return sides


def timed_with_value(function, *arguments, **options):
    start = time.perf_counter()
    value = function(*arguments, **options)
    return time.perf_counter() - start, value


def preprocessed(adata, *, scale=False):
    """Return scanpy's 30 components of 2,000 variable genes."""
    adata = adata.copy()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000, subset=True)
    if scale:
        sc.pp.scale(adata, max_value=10)
    sc.pp.pca(adata, 30)
    return adata.obsm["X_pca"]


def as_pair(cells):
    query, atlas = draw(cells)
    return MuData({"query": query.copy(), "atlas": atlas.copy()})


def as_study(cells):
    return anndata.concat(draw(cells), label="sample", keys=["query", "atlas"])


def measure(function, sizes=SIZES):
    """Write the rows that `function` returns for each size, as seconds over the peer's seconds."""
    with warnings.catch_warnings(action="ignore"):
        ra.tl.rot_align(as_pair(WARM_UP_CELLS), solver="stream")  # which compiles, once for each installation
        preprocessed(draw(WARM_UP_CELLS)[0])  # scanpy compiles too
        function(WARM_UP_CELLS, is_warm_up=True)
        for cells in dict.fromkeys(map(sized, sizes)):
            cell = "{0:.1f} / {1:.1f} s = {2:.2f}".format
            rows = {name: cell(ours, theirs, ours / theirs) for name, (ours, theirs) in function(cells).items()}
            update_table("speed", pd.DataFrame({f"{cells:,} cells a side": rows}).rename_axis("call, over its peer"))


def pair_times(cells, is_warm_up=False):
    query, atlas = draw(cells)
    one_side, other_side = timed(preprocessed, query), timed(preprocessed, atlas)
    mdata = as_pair(cells)
    fit = timed(ra.tl.rot_align, mdata)
    genes = atlas.var_names[np.argsort(-atlas.X.getnnz(axis=0), kind="stable")[:2000:10]]
    with tempfile.TemporaryDirectory() as folder:
        analyses = {
            "`transfer_labels`": timed(ra.tl.transfer_labels, mdata, LABELS),
            "`impute` of 200 genes": timed(ra.tl.impute, mdata, genes),
            "`map_cells` of as many cells again": timed(ra.tl.map_cells, mdata, query.copy()),
            "`pl.markers`": timed(ra.pl.markers, mdata, LABELS, show=False),
            "`write_report`": timed(ra.io.write_report, mdata, Path(folder, "report.html")),
        }
    plt.close("all")
    rows = {"`rot_align`, over scanpy on both sides": (fit, one_side + other_side)}
    rows |= {f"{name}, over scanpy on one side": (seconds, one_side) for name, seconds in analyses.items()}
    if cells <= SIZES[0] and not is_warm_up:
        seconds = timed(ra.get.feature_links, mdata, by="correlation")
        rows["`feature_links` by correlation, over the fit"] = seconds, fit
    return rows


def reference_times(cells, is_warm_up=False):
    query, atlas = draw(cells)
    making, reference = timed_with_value(ra.tl.make_reference, atlas, LABELS)
    ours = timed(ra.tl.annotate, query.copy(), reference)
    if is_warm_up:
        return {}
    counts = sp.vstack([atlas.X[:TRAINING_CELLS], query.X], format="csr")
    arrays = {"data": counts.data, "indices": counts.indices, "indptr": counts.indptr, "shape": counts.shape}
    theirs = peer("celltypist", "apply_model", labels=atlas.obs[LABELS][:TRAINING_CELLS].to_numpy(str), **arrays)
    return {
        "`annotate`, over CellTypist": (ours, theirs["seconds"]),
        "`make_reference`, over scanpy on one side": (making, timed(preprocessed, atlas)),
    }


def study_times(cells, is_warm_up=False):
    study = as_study(cells)
    preprocessing, components = timed_with_value(preprocessed, study, scale=True)
    ours = timed(ra.tl.integrate, study, "sample")
    if is_warm_up:
        return {}
    harmony = peer("harmony2", "integrate", components=components, samples=study.obs["sample"].to_numpy(str))
    return {"`integrate`, over scanpy and Harmony": (ours, preprocessing + harmony["seconds"])}


def command_times(cells, is_warm_up=False):
    """Set each command beside a running Python that reads, calls and writes the same."""
    query, atlas = draw(cells)
    with tempfile.TemporaryDirectory() as folder:
        paths = {name: Path(folder, f"{name}.h5ad") for name in ("query", "atlas", "reference", "out")}
        query.write_h5ad(paths["query"])
        atlas.write_h5ad(paths["atlas"])
        ra.tl.make_reference(atlas, LABELS).write_h5ad(paths["reference"])

        def read(name):
            return anndata.read_h5ad(paths[name])

        def align():
            mdata = MuData({"query": read("query"), "atlas": read("atlas")})
            ra.tl.rot_align(mdata)
            mdata.write(Path(folder, "out.h5mu"))

        def integrate():
            study = anndata.concat([read("query"), read("atlas")], label="sample")
            ra.tl.integrate(study, "sample", copy=True).write_h5ad(paths["out"])

        def annotate():
            ra.tl.annotate(read("query"), paths["reference"], copy=True).write_h5ad(paths["out"])

        commands = {
            align: ["query.h5ad", "atlas.h5ad", "-o", "out.h5mu"],
            integrate: ["query.h5ad", "atlas.h5ad", "-o", "out.h5ad"],
            annotate: ["query.h5ad", "-r", "reference.h5ad", "-o", "out.h5ad"],
        }
        rows = {}
        for call, arguments in commands.items():
            command = [sys.executable, "-m", "rotalign", call.__name__, *arguments, "--force", "--quiet"]
            seconds = timed(call)
            if not is_warm_up:
                ours = timed(subprocess.run, command, cwd=folder, check=True, capture_output=True)
                rows[f"`rotalign {call.__name__}`, over its call and files"] = ours, seconds
    return rows


def pairs():
    measure(pair_times)


def references():
    measure(reference_times)


def studies():
    measure(study_times)


def commands():
    measure(command_times, SIZES[:1])


TABLES = [pairs, references, studies]
ON_REQUEST = [commands]
