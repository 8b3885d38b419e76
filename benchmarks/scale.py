"""Time and memory from a thousand to a million cells, beside moscot."""

import signal
import time
import warnings
from contextlib import suppress

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.ticker import LogLocator, NullFormatter
from mudata import MuData

import rotalign as ra

from .geometry import moscot
from .harness import alone, read_rows, sized, timed, typical, write_figure, write_table
from .protocol import GEOMETRY, load, make_task

NOISE = 0.1


def resampled(size):
    """Draw cells of pbmc_multiome with noise of a tenth of each column's deviation. Returns them and the true rows."""
    size = sized(size)
    rng, sides = np.random.default_rng(0), load("pbmc_multiome")
    total = next(iter(sides.values())).n_obs
    cells = rng.permutation(total)[:size] if size <= total else rng.integers(total, size=size)
    order, modalities = rng.permutation(size), {}
    for (name, adata), rows in zip(sides.items(), (cells, cells[order]), strict=True):
        values = adata.obsm["X_rep"][rows]
        if size > total:
            values += NOISE * values.std(axis=0) * rng.standard_normal(values.shape, np.float32)
        modalities[name] = AnnData(obs=pd.DataFrame(index=[f"{name}{i}" for i in range(size)]), obsm={"X_rep": values})
    with warnings.catch_warnings(action="ignore"):
        return MuData(modalities), np.argsort(order)


def ours(size):
    mdata, mates = resampled(size)
    seconds = timed(ra.tl.rot_align, mdata, **GEOMETRY)
    foscttm = ra.metrics.foscttm(mdata["atac"].obsm["X_rot"][:10_000], mdata["rna"].obsm["X_rep"][mates[:10_000]])
    return {"method": f"rotalign, {mdata.uns['rot']['params']['solver']}", "seconds": seconds, "foscttm": foscttm}


def shown(table):
    columns = {
        "cells a side": table["cells"].map("{:,}".format),
        "seconds": table["seconds"].map("{:.1f}".format),
        "peak GB": table["gigabytes"].map("{:.2f}".format, na_action="ignore"),
        "FOSCTTM": table["foscttm"],
    }
    return pd.DataFrame(columns).set_axis(table["method"])


def cells():
    rows = [{"cells": size, **typical(alone, ours, size)} for size in (1000, 3000, 9631)]
    rows += [
        {"cells": size, "method": "moscot", **moscot(make_task("pbmc_multiome", 0, size=size))}
        for size in (1000, 3000, 9631)
    ]
    table = pd.DataFrame(rows)
    over_moscot = (table["seconds"] / table["seconds"].iloc[-1]).map("{:.2f}".format)
    write_table("scale", shown(table).assign(**{"over moscot's at 9,631": over_moscot.to_numpy()}))


def many_cells():
    """Time the sizes that moscot can't take, and draw them with the smaller ones."""
    write_table("scale_large", shown(pd.DataFrame({"cells": size, **alone(ours, size)} for size in (10**5, 10**6))))
    rows = [row for name in ("scale", "scale_large") for row in read_rows(name)]
    table = pd.DataFrame(rows).rename(columns={"cells a side": "cells", "peak GB": "gigabytes"})
    numbers = {name: table[name].str.replace(",", "").astype(float) for name in ("cells", "seconds", "gigabytes")}
    draw(table.assign(**numbers))


def draw(table):
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    table = table.assign(tool=table["method"].str.partition(", ")[0])
    for panel, column, label in zip(panels, ("seconds", "gigabytes"), ("seconds", "peak memory (GB)"), strict=True):
        for (_, part), color in zip(table.groupby("tool", sort=False), ("C0", "C1"), strict=True):
            panel.loglog(part["cells"], part[column], color=color)
            for (method, points), marker in zip(part.groupby("method", sort=False), "os^", strict=False):
                panel.plot(points["cells"], points[column], marker, color=color, label=method)
        panel.yaxis.set(
            major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter()
        )
        panel.set(xlabel="cells a side", ylabel=label)
    panels[0].legend(frameon=False)
    write_figure("scale", figure)


def wait_after_interrupt(size, solver, delay):
    mdata, _ = resampled(size)
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.alarm(delay)
    start = time.perf_counter()
    with suppress(KeyboardInterrupt):
        ra.tl.rot_align(mdata, solver=solver, **GEOMETRY)
    signal.alarm(0)  # a fit that ended sooner must not leave it to interrupt another
    return {"seconds to stop": f"{time.perf_counter() - start - delay:.1f}", "result written": "rot" in mdata.uns}


def interrupts():
    runs = [(10**5, "stream", 25), (10**6, "landmark", 15), (10**6, "landmark", 45)]
    table = pd.DataFrame(
        {"cells a side": f"{size:,}", "solver": solver, "Ctrl-C after": f"{delay} s"}
        | alone(wait_after_interrupt, size, solver, delay)
        for size, solver, delay in runs
    )
    write_table("interrupts", table.drop(columns="gigabytes").set_index("cells a side"))


TABLES = [cells, many_cells, interrupts]
