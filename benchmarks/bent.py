"""Bent sections: how far each mapping leaves the spots from their true places, and what a warp costs."""

import warnings

import anndata
import numpy as np
import pandas as pd
from mudata import MuData
from scipy.spatial.distance import cdist

import rotalign as ra

from .harness import alone, sized, timed, write_table
from .protocol import data_folder

TISSUES = ("merfish", "dlpfc", "breast")
SEEDS = range(2)
#: The spots in each half of a thinned section, and its seeds, of which so few spots need more.
FEW_SPOTS = 500
THINNED_SEEDS = range(100, 110)
#: The mappings to try, by the root-mean-square shift of the bend in radii.
MAPPINGS = {0.2: ("rigid", "affine", "entropic", "smooth"), 0.0: ("rigid", "smooth")}


def first_section(name):
    if name == "breast":
        return next(iter(ra.datasets.breast_sections().mod.values()))
    adata = anndata.read_h5ad(data_folder() / f"{name}.h5ad")
    section = adata[adata.obs["section"] == adata.obs["section"].cat.categories[0]]
    return section[:: section.n_obs // sized(section.n_obs)].copy()


def halves(section, shift, seed):
    """Split a section at random, then bend and turn one half. Returns both, its true places and the radius."""
    rng = np.random.default_rng(seed)
    source, target = (section[rows].copy() for rows in np.array_split(rng.permutation(section.n_obs), 2))
    truth = np.asarray(source.obsm["spatial"], float)
    radius = np.sqrt(truth.var(axis=0).sum())
    centres = truth[rng.choice(len(truth), 6, replace=False)]
    bend = np.exp(-cdist(truth, centres, "sqeuclidean") / (2 * (0.5 * radius) ** 2)) @ rng.normal(size=(6, 2))
    bend *= shift * radius / np.sqrt((bend**2).sum(axis=1).mean())
    angle = rng.uniform(0, 2 * np.pi)
    source.obsm["spatial"] = (truth + bend) @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    return source, target, truth, radius


def align(section, shift, seed, mapping):
    """Align a section's halves, and return the error in radii and the seconds that it took."""
    source, target, truth, radius = halves(section, shift, seed)
    with warnings.catch_warnings(action="ignore"):
        mdata = MuData({"source": source, "target": target}, axis=1)
        seconds = timed(ra.tl.rot_align_spatial, mdata, mapping=mapping)
    distances = np.linalg.norm(mdata["source"].obsm["spatial_rot"] - truth, axis=1)
    return {"seconds": seconds, "error": distances.mean() / radius}


def thinned(section, seed):
    return section[np.random.default_rng(seed).permutation(section.n_obs)[: 2 * FEW_SPOTS]]


def errors(sections):
    """Return each mapping's mean error, given a section for each seed."""
    return {
        mapping if shift else f"not bent, {mapping}": np.mean(
            [align(section, shift, seed, mapping)["error"] for seed, section in sections.items()]
        )
        for shift, mappings in MAPPINGS.items()
        for mapping in mappings
    }


def bent():
    rows = {}
    for name in TISSUES:
        section = first_section(name)
        rows[name] = errors(dict.fromkeys(SEEDS, section))
        if section.n_obs > 2 * FEW_SPOTS:
            rows[f"{name}, {FEW_SPOTS} spots"] = errors({seed: thinned(section, seed) for seed in THINNED_SEEDS})
        write_table("bent", pd.DataFrame(rows).T.rename_axis("section"))


def large_run(size):
    """Draw the merfish section's cells again, each a little off its place, then bend one half and align it."""
    rng = np.random.default_rng(0)
    section = first_section("merfish")
    rows = rng.integers(section.n_obs, size=2 * sized(size))
    points = np.asarray(section.obsm["spatial"], float)[rows]
    points += 0.02 * points.std(axis=0) * rng.normal(size=points.shape)
    cells = pd.DataFrame(index=np.arange(len(rows)).astype(str))
    drawn = anndata.AnnData(section.X[rows], obs=cells, var=section.var, obsm={"spatial": points})
    return align(drawn, 0.2, 0, "smooth")


def large():
    rows = {}
    for size in (50_000, 500_000):
        found = alone(large_run, size)
        rows[f"{size:,}"] = {
            "error": found["error"],
            "seconds": f"{found['seconds']:.0f}",
            "peak GB": f"{found['gigabytes']:.2f}",
        }
    write_table("bent_large", pd.DataFrame(rows).T.rename_axis("spots a side"))


TABLES = [bent, large]
