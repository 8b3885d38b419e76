"""A reference of format version 1, and a query that it labelled, stay usable. Both are of simulated cells."""

from pathlib import Path

import anndata
import numpy as np

import rotalign as ra

FOLDER = Path(__file__).with_name("reference_1")


def test_the_stored_reference_labels_cells_in_the_same_space():
    stored = anndata.read_h5ad(FOLDER / "query.h5ad")
    query = anndata.AnnData(stored.X, var=stored.var)
    ra.tl.annotate(query, FOLDER / "reference.h5ad")
    assert query.uns["rot"]["verdict"] == "supported"
    for level in ("cell_type", "lineage"):
        assert np.mean(query.obs[f"{level}_rot"].to_numpy(str) == stored.obs[level].to_numpy(str)) > 0.95
    for slot, most in {"X_rot_joint": 0.2, "X_umap_rot": 2}.items():
        assert np.median(np.linalg.norm(query.obsm[slot] - stored.obsm[slot], axis=1)) < most
    assert ra.tl.impute(query, modality="adt").n_vars == 6


def test_the_stored_query_gives_the_same_answers():
    query = anndata.read_h5ad(FOLDER / "query.h5ad")
    again = ra.tl.transfer_labels(query, "cell_type", copy=True)
    assert np.mean(again.obs["cell_type_rot"].to_numpy(str) == query.obs["cell_type"].to_numpy(str)) > 0.95
    np.testing.assert_allclose(ra.tl.impute(query).X, query.layers["imputed"], atol=1e-4)
    assert (ra.get.composition(query, "cell_type")["verdict"] == "supported").all()
