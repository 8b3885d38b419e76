"""A million cells in a file of 6 GB: memory and time from the file, from memory, and as commands."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd

import rotalign as ra

from .harness import alone, sized, timed, update_table
from .transcriptomes import GENES, TYPES, draw_counts, molecule_pools, type_profiles

CELLS = 1_000_000
BATCHES = 20
ATLAS_CELLS = 10_000
VAR = pd.DataFrame(index=[f"gene{column}" for column in range(GENES)])


def batch_counts(profiles, types, rng):
    efficiency = rng.lognormal(0, 0.5, GENES)
    return draw_counts(molecule_pools(profiles * efficiency, rng), types, rng)


def write_files(folder, cells, batches):
    """Write a study batch by batch, and a reference from one further batch. The true types go in a file apart."""
    rng = np.random.default_rng(0)
    profiles = type_profiles(rng)
    types = rng.choice(TYPES, sized(ATLAS_CELLS))
    atlas = anndata.AnnData(batch_counts(profiles, types, rng), var=VAR)
    atlas.obs["type"] = pd.Categorical(types)
    types = [rng.choice(TYPES, cells // batches, p=rng.dirichlet(np.full(TYPES, 2))) for _ in range(batches)]
    np.save(folder / "types.npy", np.concatenate(types))
    batch = pd.Categorical(np.repeat(np.arange(batches), cells // batches)).rename_categories("batch{}".format)
    obs = pd.DataFrame({"batch": batch}, [f"cell-{row}" for row in range(len(batch))])
    with anndata.settings.override(allow_write_nullable_strings=True):
        ra.tl.make_reference(atlas, "type").write_h5ad(folder / "reference.h5ad")
        anndata.AnnData(obs=obs, var=VAR).write_h5ad(folder / "study.h5ad")
    with h5py.File(folder / "study.h5ad", "a") as file:
        first = batch_counts(profiles, types[0], rng)
        anndata.io.write_elem(file, "X", first, dataset_kwargs={"indptr_dtype": np.int64})
        for of_batch in types[1:]:
            anndata.io.sparse_dataset(file["X"]).append(batch_counts(profiles, of_batch, rng))


def opened(path, copies):
    """Open the file lazily. Its cells come several times, under other names, to stand for a larger one."""
    adata = anndata.experimental.read_lazy(path)
    if copies == 1:
        return adata
    adata.obs, adata.var = adata.obs.to_memory(), adata.var.to_memory()
    return anndata.concat([adata] * copies, index_unique="-")


def in_python(job, folder, copies=1, in_memory=False):
    """Time one call. Loading the matrix is not counted, and opening it lazily is."""
    loaded = anndata.read_h5ad(folder / "study.h5ad") if in_memory else None
    start = time.perf_counter(), time.process_time()
    adata = loaded if in_memory else opened(folder / "study.h5ad", copies)
    found = {}
    if job == "integrate":
        ra.tl.integrate(adata, "batch")
    else:
        ra.tl.annotate(adata, folder / "reference.h5ad", batch_key="batch" if "batches" in job else "none")
        found["right"] = np.mean(adata.obs["type_rot"].astype(int) == np.tile(np.load(folder / "types.npy"), copies))
    clocks = {"seconds": time.perf_counter() - start[0], "CPU seconds": time.process_time() - start[1]}
    result = sum(values.nbytes for values in adata.obsm.values()) + adata.obs.memory_usage(deep=True).sum()
    return clocks | found | {"result, GB": result / 1e9}


def as_command(job, folder):
    flags = ["--batch-key", "none" if job == "annotate" else "batch", "-o", folder / "out.h5ad", "--force", "--quiet"]
    flags += [] if job == "integrate" else ["-r", folder / "reference.h5ad"]
    command = [sys.executable, "-m", "rotalign", job.split()[0], folder / "study.h5ad", *flags]
    seconds = timed(subprocess.run, command, check=True)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return {"seconds": seconds, "CPU seconds": used.ru_utime + used.ru_stime, "command": used.ru_maxrss * 1024 / 1e9}


RUNS = {
    "from memory": lambda job, folder: alone(in_python, job, folder, in_memory=True),
    "from the file": lambda job, folder: alone(in_python, job, folder),
    "as a command": lambda job, folder: alone(as_command, job, folder),
    "from the file, three times the cells": lambda job, folder: alone(in_python, job, folder, copies=3),
}


def measure(job, run, folder):
    found = RUNS[run](job, folder)
    row = {name: f"{found[name]:.0f}" for name in ("seconds", "CPU seconds")}
    row["peak GB"] = f"{found.get('command', found['gigabytes']):.2f}"
    row |= {name: f"{found[name]:.2f}" for name in ("result, GB", "right") if name in found}
    update_table("large", pd.DataFrame({f"{job}, {run}": row}).T.rename_axis("a million cells"))


def million():
    with tempfile.TemporaryDirectory() as name:
        cells = sized(CELLS)
        write_files(Path(name), cells, BATCHES if cells == CELLS else 2)
        for job in ("integrate", "annotate", "annotate 20 batches")[: 3 if cells == CELLS else 2]:
            for run in RUNS:
                measure(job, run, Path(name))


TABLES = [million]
