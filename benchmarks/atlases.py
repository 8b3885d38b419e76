"""Rare and fine types in large references, beside plain neighbours."""

import warnings

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData, concat
from mudata import MuData
from sklearn.decomposition import PCA
from sklearn.neighbors import KNeighborsClassifier

import rotalign as ra

from . import separate
from .harness import over, peer, sized, write_table
from .protocol import SEEDS

GENES = 400
COMMON_TYPES = 10
RARE_TYPES = 4
MARKERS = 20
#: Plain neighbours vote among 15, in 50 components that are fitted on at most so many cells of the reference.
NEIGHBOURS = 15
COMPONENTS = 50
FITTED_CELLS = 100_000


def lineages(count, rng):
    return rng.lognormal(-1, 0.7, GENES) * rng.lognormal(0, 0.7, (count, GENES))


def rare_types(share, rng, markers=MARKERS):
    """Return profiles and their shares. A rare type is a common one with some markers of its own."""
    profiles = lineages(COMMON_TYPES, rng)
    profiles[:, : RARE_TYPES * markers] /= 10
    rare = profiles[:RARE_TYPES].copy()
    for number, profile in enumerate(rare):
        profile[number * markers : (number + 1) * markers] = 4
    common_share = (1 - RARE_TYPES * share) / COMMON_TYPES
    return np.vstack([profiles, rare]), np.r_[np.full(COMMON_TYPES, common_share), np.full(RARE_TYPES, share)]


def fine_types(rng):
    """Return 150 profiles, 15 in each lineage, and their equal shares."""
    profiles = 2 * np.repeat(lineages(COMMON_TYPES, rng), 15, axis=0) * rng.lognormal(0, 0.4, (150, GENES))
    return profiles, np.full(150, 1 / 150)


def draw(profiles, shares, cells, name, rng):
    cells = sized(cells)
    types = rng.choice(len(shares), cells, p=shares)
    parts = np.array_split(types, cells // 10_000 + 1)
    blocks = [rng.poisson(profiles[part] * rng.lognormal(0, 0.3, (len(part), 1))) for part in parts]
    counts = sp.vstack([sp.csr_matrix(block, dtype=np.float32) for block in blocks], format="csr")
    obs = pd.DataFrame(index=[f"{name}{row}" for row in range(cells)])
    return AnnData(counts, obs=obs, var=pd.DataFrame(index=[f"gene{column}" for column in range(GENES)])), types


def by_alignment(query, reference, labels, scored):
    mdata = MuData({"query": query, "rna": reference})
    ra.tl.rot_align(mdata, "query", "rna")
    reference.obs["cell_type"] = labels
    ra.tl.transfer_labels(mdata, "cell_type")
    return query.obs["cell_type_rot"].to_numpy()[scored]


def by_integration(query, reference, labels, scored):
    study = concat({"query": query, "reference": reference}, label="batch")
    ra.tl.integrate(study, "batch")
    study.obs["known"] = np.r_[np.full(query.n_obs, np.nan), labels]
    ra.tl.transfer_labels(study, "known")
    return study.obs["known_rot"].to_numpy()[scored]


def by_neighbours(query, reference, labels, scored):
    def logarithms(counts):
        totals = np.ravel(counts.sum(axis=1))
        return (sp.diags(np.median(totals) / totals) @ counts).log1p().astype(np.float32).toarray()

    known = logarithms(reference.X)
    mean, spread = known.mean(axis=0), known.std(axis=0)
    known, asked = (np.clip((values - mean) / spread, -10, 10) for values in (known, logarithms(query.X[scored])))
    pca = PCA(COMPONENTS, random_state=0).fit(known[:FITTED_CELLS])
    voters = KNeighborsClassifier(NEIGHBOURS, algorithm="brute").fit(pca.transform(known), labels)
    return voters.predict(pca.transform(asked))


TOOLS = {"rot_align": by_alignment, "integrate": by_integration, "neighbours": by_neighbours}
#: The types, the cells of the query and of the reference, and the spread of the query's efficiency for each gene.
TASKS = {
    "types at 0.1% of 45,000 cells": (lambda rng: rare_types(0.001, rng), 10_000, 45_000, 0),
    "the same, with a batch effect": (lambda rng: rare_types(0.001, rng), 10_000, 45_000, 0.5),
    "the same, with 5 markers each": (lambda rng: rare_types(0.001, rng, markers=5), 10_000, 45_000, 0),
    "types at 0.02% of 500,000 cells": (lambda rng: rare_types(0.0002, rng), 50_000, 500_000, 0),
    "150 types in 30,000 cells": (fine_types, 3000, 30_000, 0),
    "the 150, with a batch effect": (fine_types, 3000, 30_000, 0.5),
}


def run(task):
    """Return each tool's share of right labels: among the rare cells if there are any, and else among all."""
    make_types, query_cells, reference_cells, effect = TASKS[task]
    rng = np.random.default_rng(0)
    profiles, shares = make_types(rng)
    query, truth = draw(profiles * rng.lognormal(0, effect, GENES), shares, query_cells, "q", rng)
    reference, labels = draw(profiles, shares, reference_cells, "r", rng)
    scored = np.flatnonzero(shares[truth] == shares[truth].min())
    with warnings.catch_warnings(action="ignore"):
        return {
            name: np.mean(tool(query.copy(), reference.copy(), labels, scored) == truth[scored])
            for name, tool in TOOLS.items()
        }


def simulated():
    write_table("atlases", over(run, task=TASKS).set_index("task"))


def on_fine_types(seed):
    task = separate.make_task("cortex_fine", seed)
    plain = peer("neighbours", "transfer", **separate.transfer_inputs(task))["predicted"]
    return [{"tool": "rotalign", **task.align(rng=seed).score()}, {"tool": "neighbours", **task.score(plain)}]


def real():
    runs = over(on_fine_types, seed=SEEDS).drop(columns="seed")
    write_table("atlases_real", runs.groupby("tool", sort=False).mean().rename_axis("cortex_fine"))


TABLES = [simulated, real]
