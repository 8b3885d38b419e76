"""Nine heart sections: how well regions agree between neighbours, beside PASTE and the authors' registration."""

from itertools import pairwise

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from scipy.spatial import KDTree
from scipy.stats import special_ortho_group

import rotalign as ra

from .harness import over, peer, write_table
from .protocol import data_folder

SEEDS = range(3)
#: The published regions of the last three sections are mostly "whole heart".
SCORED_SECTIONS = 6
NO_REGION = ["unassigned", "whole heart"]
OURS = {
    "rotalign": {},
    "rotalign, rigid": {"mapping": "rigid"},
    "rotalign, affine": {"mapping": "affine"},
    "rotalign, smooth": {"mapping": "smooth"},
    "rotalign, rigid, `balance=1`": {"mapping": "rigid", "balance": 1},
}


class Stack:
    """The sections, each turned and shifted at random. A fit sees `blind`: counts, positions and sections alone."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        adata = anndata.read_h5ad(data_folder() / "heart.h5ad")
        adata = adata[rng.permutation(adata.n_obs)].copy()
        self.codes = adata.obs["section"].cat.codes.to_numpy()
        self.sections = [self.codes == code for code in np.unique(self.codes)]
        self.regions = adata.obs["region"].astype(str).to_numpy()
        self.atlas = adata.obsm["atlas"][:, :2]
        self.points = adata.obsm["spatial"].astype(float)
        for spots in self.sections:
            turned = self.points[spots] @ special_ortho_group.rvs(2, random_state=rng)
            self.points[spots] = turned + rng.normal(size=2) * radius(turned)
        self.blind = anndata.AnnData(adata.X, obsm={"spatial": self.points.copy()})
        self.blind.obs["section"] = pd.Categorical(self.codes.astype(str))

    def agreement(self, points):
        """Return, for each pair of neighbours, the share of spots whose nearest spot across has their region."""
        labelled = ~np.isin(self.regions, NO_REGION)
        shares = {}
        for number, pair in enumerate(pairwise(self.sections[:SCORED_SECTIONS]), 1):
            lower, upper = (spots & labelled for spots in pair)
            hits = []
            for source, target in ((lower, upper), (upper, lower)):
                _, nearest = KDTree(points[target]).query(points[source])
                hits.append(self.regions[source] == self.regions[target][nearest])
            shares[f"{number}–{number + 1}"] = np.concatenate(hits).mean()
        return shares | {"mean": np.mean(list(shares.values()))}

    def resizing(self, points):
        """Return the largest factor by which a section grew or shrank, against the first."""
        factors = np.array([radius(points[spots]) / radius(self.points[spots]) for spots in self.sections])
        return np.exp(np.abs(np.log(factors / factors[0])).max())


def radius(points):
    return np.sqrt(points.var(axis=0).sum())


def by_paste(stack, *, components):
    values = stack.blind.X.toarray()
    if components:
        logged = stack.blind.copy()
        sc.pp.normalize_total(logged)
        sc.pp.log1p(logged)
        values = sc.pp.pca(logged.X.toarray(), n_comps=30)
    measure = "euclidean" if components else "kl"
    return peer("paste", "stack", points=stack.points, values=values, codes=stack.codes, measure=measure)["points"]


def run(method, seed):
    stack = Stack(seed)
    if method in OURS:
        ra.tl.align_sections(stack.blind, "section", **OURS[method])
        points = stack.blind.obsm["spatial_rot"]
    elif method.startswith("PASTE"):
        points = by_paste(stack, components=method.endswith("PCs"))
    elif method == "authors' registration":
        points = stack.atlas
    else:
        points = stack.points - pd.DataFrame(stack.points).groupby(stack.codes).transform("mean").to_numpy()
    return stack.agreement(points) | {"largest change of size": stack.resizing(points)}


def heart():
    # PASTE goes first and alone, so that two workers don't both make its environment.
    rows = [{"method": method, **run(method, seed)} for method in ("PASTE", "PASTE, on 30 PCs") for seed in SEEDS]
    ours = over(run, method=list(OURS), seed=SEEDS)
    yardsticks = over(run, method=["authors' registration", "only centred"], seed=SEEDS)
    found = pd.concat([ours, pd.DataFrame(rows), yardsticks]).drop(columns="seed")
    write_table("heart", found.groupby("method", sort=False).mean())


TABLES = [heart]
