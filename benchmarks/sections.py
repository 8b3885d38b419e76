"""Tissue sections: accuracy and time beside moscot and PASTE, partial overlap, and the solvers up to 50,000 spots."""

import warnings

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from mudata import MuData
from scipy.stats import ortho_group
from sklearn.metrics import f1_score
from sklearn.preprocessing import scale

import rotalign as ra

from .harness import alone, over, peer, sized, timed, write_table
from .protocol import data_folder

SIZES = (5_000, 20_000, 50_000)
PAIRS = {"dlpfc 1–2": ("dlpfc", 0), "dlpfc 3–4": ("dlpfc", 2), "merfish": ("merfish", 0)}


class Sections:
    """Two neighbouring sections, the first turned and shifted, with ten genes and the regions held out."""

    def __init__(self, pair, size=None):
        (name, first), rng = PAIRS[pair], np.random.default_rng(0)
        adata = anndata.read_h5ad(data_folder() / f"{name}.h5ad")
        names = list(adata.obs["section"].cat.categories[first : first + 2])
        adata = adata[adata.obs["section"].isin(names)].copy()
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
        values = adata.X.toarray()
        held = np.argsort(-values.var(axis=0))[:50:5]
        pcs = sc.pp.pca(np.delete(values, held, axis=1), n_comps=30)
        self.sides, self.genes, self.regions = {}, [], []
        for section in names:
            rows = rng.permutation(np.flatnonzero(adata.obs["section"] == section))
            rows = rng.choice(rows, sized(size)) if size else rows[: sized(len(rows))]
            obsm = {"spatial": adata.obsm["spatial"][rows].astype(float), "pcs": pcs[rows]}
            if size:  # resampled spots get noise, so that they are not copies
                obsm = {
                    key: part + share * part.std(axis=0) * rng.normal(size=part.shape)
                    for (key, part), share in zip(obsm.items(), (0.02, 0.1), strict=True)
                }
            self.sides[section] = anndata.AnnData(
                obs=pd.DataFrame(index=[f"{section}-{i}" for i in range(len(rows))]), obsm=obsm
            )
            self.genes.append(values[rows][:, held])
            self.regions.append(adata.obs["region"].iloc[rows].astype(str).to_numpy())
        angle, points = rng.uniform(0, 2 * np.pi), self.sides[names[0]].obsm["spatial"]
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        self.sides[names[0]].obsm["spatial"] = points @ turn.T + rng.normal(size=2) * points.std()
        self.classes = np.unique(self.regions[1])
        self.values = np.c_[self.genes[1], self.regions[1][:, None] == self.classes]

    def score(self, carried):
        """Score the target's held-out genes and regions, as carried to the source."""
        predicted = self.classes[carried[:, 10:].argmax(axis=1)]
        scores = {
            f"F1 {mean}": f1_score(self.regions[0], predicted, average=mean) for mean in ("weighted", "macro", "micro")
        }
        return {
            "Pearson r": float(np.mean(scale(carried[:, :10].astype(float)) * scale(self.genes[0].astype(float)))),
            **scores,
        }


def ours(pair, solver="auto", size=None):
    task = Sections(pair, size)
    with warnings.catch_warnings(action="ignore"):
        mdata = MuData(task.sides)
    seconds = timed(ra.tl.rot_align_spatial, mdata, *task.sides, shared_rep="pcs", solver=solver)
    plan = ra.get.coupling(mdata)
    return {**task.score(plan @ task.values / (plan @ np.ones((plan.shape[1], 1)))), "seconds": seconds}


def other(tool, pair):
    task = Sections(pair)
    source, target = (side.obsm for side in task.sides.values())
    arrays = {
        "source": source["spatial"],
        "target": target["spatial"],
        "source_pcs": source["pcs"],
        "target_pcs": target["pcs"],
    }
    found = peer(tool, "sections", values=task.values, **arrays)
    return {**task.score(found["carried"]), "seconds": found["seconds"]}


def write_scores(name, runs):
    table = pd.DataFrame(runs).T.rename_axis(["sections", "method"])
    write_table(name, table.drop(columns="seconds"))


def accuracy():
    methods = {"rotalign": "auto", "rotalign, stochastic": "stochastic"}
    write_scores("sections", {(pair, name): ours(pair, solver) for pair in PAIRS for name, solver in methods.items()})


def peers():
    runs = {(pair, tool): other(tool.lower(), pair) for pair in PAIRS for tool in ("moscot", "PASTE")}
    write_scores("section_peers", runs)


def time_beside_moscot():
    pair = "dlpfc 1–2"
    own = alone(ours, pair)["seconds"]
    theirs = other("moscot", pair)["seconds"]
    row = {"rotalign, s": f"{own:.1f}", "moscot, s": f"{theirs:.0f}", "over moscot's": f"{own / theirs:.3f}"}
    write_table("section_time", pd.DataFrame(row, pd.Index([pair], name="sections")))


def solvers():
    rows = {}
    for size in SIZES:
        found = {solver: alone(ours, "merfish", solver, size) for solver in ("stream", "stochastic", "landmark")}
        for solver, row in found.items():
            ratio = f"{row['seconds'] / found['stream']['seconds']:.2f} ({row['seconds']:.0f} s)"
            scores = {name: row[name] for name in ("Pearson r", "F1 weighted")}
            rows[f"{size:,}", solver] = scores | {"time over stream's": ratio, "peak GB": f"{row['gigabytes']:.2f}"}
    write_table("section_solvers", pd.DataFrame(rows).T.rename_axis(["spots a side", "solver"]))


def tissue(name):
    """Return two neighbouring sections' counts."""
    if name == "breast":
        return list(ra.datasets.breast_sections().mod.values())
    adata = anndata.read_h5ad(data_folder() / f"{PAIRS[name][0]}.h5ad")
    return [
        adata[adata.obs["section"] == section] for section in adata.obs["section"].cat.categories[PAIRS[name][1] :][:2]
    ]


def placed(source, target, **options):
    with warnings.catch_warnings(action="ignore"):
        mdata = MuData({"source": source.copy(), "target": target.copy()}, axis=1)
    ra.tl.rot_align_spatial(mdata, **options)
    return mdata["source"].obsm["spatial_rot"]


def cut_runs(name):
    source, target = tissue(name)
    truth, rng = placed(source, target, balance=1), np.random.default_rng(0)
    rows = []
    for angle in rng.uniform(0, 2 * np.pi) + np.arange(6) * np.pi / 3:
        heights = truth @ [np.cos(angle), np.sin(angle)]
        kept = heights > np.quantile(heights, 1 / 3)
        part = source[kept].copy()
        part.obsm["spatial"] = part.obsm["spatial"] @ ortho_group.rvs(2, random_state=rng)
        for balance in ("auto", 0.9):
            distances = np.linalg.norm(placed(part, target, balance=balance) - truth[kept], axis=1)
            rows.append({"balance": balance, "error": distances.mean() / np.sqrt(truth.var(axis=0).sum())})
    return rows


def partial():
    errors = over(cut_runs, name=[*PAIRS, "breast"]).groupby(["name", "balance"], sort=False)["error"]
    table = errors.apply(lambda found: f"{found.median():.2f} ({found.max():.2f})").unstack(sort=False)
    write_table("partial", table.rename(columns="`balance={!r}`".format).rename_axis("sections"))


TABLES = [accuracy, peers, time_beside_moscot, partial, solvers]
