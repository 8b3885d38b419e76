"""Large simulated studies: time from counts beside scanpy's preprocessing, and from an embedding beside Harmony."""

import warnings

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from mudata import MuData
from sklearn.neighbors import KNeighborsClassifier

import rotalign as ra

from .harness import alone, sized, timed, write_table
from .study_peers import harmonised
from .study_protocol import NEIGHBOURS, mixing
from .transcriptomes import COUNTS, GENES, TYPES, draw_counts, molecule_pools, scanpy_pca, type_profiles

#: Cells and batches.
COUNT_SIZES = ((50_000, 2), (50_000, 20), (50_000, 200), (500_000, 20))
EMBEDDING_SIZES = ((100_000, 10), (1_000_000, 100))
#: A study of this size is run first, so that no clock counts compilation.
WARM_UP = (1000, 2)
#: Scores are taken on this many cells, drawn at random.
SCORED_CELLS = 30_000
COLUMNS = 30
#: The spread, in each column of an embedding, of the types' centres and of what a batch adds. That of noise is 1.
TYPE_SPREAD = 1.0
BATCH_SPREAD = 0.7
BATCH_BY_TYPE_SPREAD = 0.3


def draw_types(cells, batches, rng):
    """Return the types of each batch's cells. Batches are of equal size, and each has its own proportions."""
    size = cells // batches
    batches = max(sized(cells) // size, 2)
    return [rng.choice(TYPES, sized(size), p=rng.dirichlet(np.full(TYPES, 2))) for _ in range(batches)]


def cell_table(types):
    codes = np.repeat(np.arange(len(types)), len(types[0]))
    batch = pd.Categorical.from_codes(codes, [f"batch{code}" for code in range(len(types))])
    return pd.DataFrame({"batch": batch}, index=[f"cell-{row}" for row in range(len(batch))])


def stacked(blocks, cells):
    """Stack counts as they are drawn. Holding every block beside the result would double the peak memory."""
    data = np.empty(cells * COUNTS, np.float32)
    indices = np.empty(cells * COUNTS, np.int32)
    indptr = np.zeros(cells + 1, np.int32)
    row = 0
    for block in blocks:
        filled = indptr[row]
        data[filled : filled + block.nnz] = block.data
        indices[filled : filled + block.nnz] = block.indices
        indptr[row + 1 : row + 1 + block.shape[0]] = filled + block.indptr[1:]
        row += block.shape[0]
    return sp.csr_matrix((data[: indptr[-1]], indices[: indptr[-1]], indptr), shape=(cells, GENES))


def batch_counts(profiles, types, rng):
    efficiency = rng.lognormal(0, 0.5, GENES)
    return draw_counts(molecule_pools(profiles * efficiency, rng), types, rng)


def simulate_counts(cells, batches):
    """Return a study of whole transcriptomes, and its labels. Each batch has its own efficiency for each gene."""
    rng = np.random.default_rng(0)
    profiles = type_profiles(rng)
    types = draw_types(cells, batches, rng)
    obs = cell_table(types)
    counts = stacked((batch_counts(profiles, own, rng) for own in types), len(obs))
    var = pd.DataFrame(index=[f"gene{column}" for column in range(GENES)])
    return AnnData(counts, obs=obs, var=var), np.concatenate(types)


def batch_points(centres, types, rng):
    shift = rng.normal(0, BATCH_SPREAD, COLUMNS)
    shift_by_type = rng.normal(0, BATCH_BY_TYPE_SPREAD, centres.shape)
    noise = rng.standard_normal((len(types), COLUMNS))
    return ((centres + shift + shift_by_type)[types] + noise).astype(np.float32)


def simulate_embedding(cells, batches):
    """Return a study that has only `X_pca`, and its labels. Each batch is shifted as a whole, and type by type."""
    rng = np.random.default_rng(0)
    centres = rng.normal(0, TYPE_SPREAD, (TYPES, COLUMNS))
    types = draw_types(cells, batches, rng)
    points = np.vstack([batch_points(centres, own, rng) for own in types])
    return AnnData(obs=cell_table(types), obsm={"X_pca": points}), np.concatenate(types)


def share_right(embedding, samples, labels):
    """Return the share of cells that a vote of their neighbours in other batches labels right."""
    right = 0
    for sample in np.unique(samples):
        own = samples == sample
        voters = KNeighborsClassifier(NEIGHBOURS).fit(embedding[~own], labels[~own])
        right += np.sum(voters.predict(embedding[own]) == labels[own])
    return right / len(labels)


def scored_cells(embedding, adata, labels):
    """Return the embedding, batches and labels of some cells, in random order."""
    rows = np.random.default_rng(0).permutation(adata.n_obs)[:SCORED_CELLS]
    return embedding[rows], adata.obs["batch"].cat.codes.to_numpy()[rows], labels[rows]


def ours(simulate, cells, batches, **options):
    ra.tl.integrate(simulate(*WARM_UP)[0], batch_key="batch", **options)
    adata, labels = simulate(cells, batches)
    seconds = timed(ra.tl.integrate, adata, batch_key="batch", **options)
    return {"seconds": seconds, "scored": scored_cells(adata.obsm["X_rot_joint"], adata, labels)}


def scanpy_seconds(cells, batches):
    with warnings.catch_warnings(action="ignore"):
        mdata = MuData({"rna": simulate_counts(cells, batches)[0]})
    return timed(scanpy_pca, mdata)


def baseline(cells, batches):
    scanpy_seconds(*WARM_UP)
    return {"seconds": scanpy_seconds(cells, batches)}


def counts_row(cells, batches):
    # Each simulates the same cells in a process of its own, so that scanpy's memory does not count in ours.
    found = alone(ours, simulate_counts, cells, batches)
    baseline_seconds = alone(baseline, cells, batches)["seconds"]
    return {
        "share right": share_right(*found["scored"]),
        "seconds": f"{found['seconds']:.1f}",
        "baseline, s": f"{baseline_seconds:.1f}",
        "over the baseline": f"{found['seconds'] / baseline_seconds:.1f}",
        "peak GB": f"{found['gigabytes']:.2f}",
    }


def embedding_row(cells, batches):
    found = alone(ours, simulate_embedding, cells, batches, use_rep="X_pca")
    adata, labels = simulate_embedding(cells, batches)
    harmony = harmonised(adata.obsm["X_pca"], adata.obs["batch"].cat.codes.to_numpy())
    harmony_scored = scored_cells(harmony["embedding"], adata, labels)
    return {
        "share right": share_right(*found["scored"]),
        "mixing": mixing(*found["scored"]),
        "Harmony's share right": share_right(*harmony_scored),
        "Harmony's mixing": mixing(*harmony_scored),
        "seconds": f"{found['seconds']:.1f}",
        "Harmony, s": f"{harmony['seconds']:.1f}",
        "over Harmony's": f"{found['seconds'] / harmony['seconds']:.1f}",
        "peak GB": f"{found['gigabytes']:.2f}",
    }


def write_rows(title, row, sizes):
    rows = {(f"{cells:,}", batches): row(cells, batches) for cells, batches in sizes}
    write_table(title, pd.DataFrame(rows).T.rename_axis(["cells", "batches"]))


def from_counts():
    write_rows("studies_from_counts", counts_row, COUNT_SIZES)


def from_embedding():
    write_rows("studies_from_embedding", embedding_row, EMBEDDING_SIZES)


TABLES = [from_counts, from_embedding]
