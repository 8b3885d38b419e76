import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import counts, plan_of, planted_start

import rotalign as ra


def test_feature_links_ranks_the_entries_of_m(mdata):
    ra.tl.rot_align(mdata, penalty="l1", sparsity=0.9, **planted_start(mdata))
    links, transform = ra.get.feature_links(mdata), ra.get.transform(mdata)
    assert len(links) == np.count_nonzero(transform)
    assert links["weight"].abs().is_monotonic_decreasing
    assert all(transform.loc[row.target, row.source] == row.weight for row in links.itertuples())
    pd.testing.assert_frame_equal(ra.get.feature_links(mdata, n_top=4), links[:4])


@pytest.mark.parametrize("by_scanpy", [False, True])
def test_feature_links_carries_components_back_to_genes(by_scanpy):
    mdata = counts()
    rna = mdata["rna"].copy()
    sc.pp.normalize_total(rna)
    sc.pp.log1p(rna)
    sc.pp.pca(rna, n_comps=30)
    if by_scanpy:
        mdata.mod["rna"] = rna
    ra.tl.rot_align(mdata, pairs="obs_names", init="random")
    links = (
        ra.get.feature_links(mdata).pivot_table("weight", "target", "source").loc[rna.var_names, mdata["adt"].var_names]
    )
    logs = np.log1p(mdata["adt"].X.toarray())
    deviations = np.outer(rna.X.toarray().std(axis=0), (logs - logs.mean(axis=1, keepdims=True)).std(axis=0))
    np.testing.assert_allclose(links, rna.varm["PCs"] @ ra.get.transform(mdata).to_numpy() / deviations, atol=1e-3)
    np.testing.assert_allclose(links, ra.get.transform(mdata, loadings=True))
    assert np.median(np.diag(links.rank(ascending=False, pct=True))) < 0.25, "each protein follows its own gene"
    assert ra.get.feature_links(mdata, loadings=False)["target"].str.startswith("pca_").all()


def test_transitions_sums_the_plan(aligned):
    aligned["target"].obs["half"] = np.where(np.arange(200) < 50, "early", None)
    rows, columns = pd.get_dummies(aligned["source"].obs["cell_type"]), pd.get_dummies(aligned["target"].obs["half"])
    np.testing.assert_allclose(
        ra.get.transitions(aligned, "cell_type", "half"), rows.T.to_numpy() @ plan_of(aligned) @ columns, atol=1e-9
    )
    np.testing.assert_allclose(ra.get.transitions(aligned, "cell_type", normalize=True).sum(axis=1), 1)


def test_joint_stacks_both_sides_for_scanpy_and_saves(aligned, tmp_path):
    aligned["source"].obs["flag"], aligned["target"].obs["note"], aligned.obs["donor"] = True, "NK/T", 3
    aligned["target"].uns["cell_type_colors"] = ["red", "green", "blue", "black", "pink"]
    joint = ra.get.joint(aligned)
    assert joint.obs_names.is_unique
    np.testing.assert_array_equal(
        joint[joint.obs["modality"] == "source"].obsm["X_rot"], aligned["source"].obsm["X_rot"]
    )
    assert list(joint.obs["cell"][200:]) == list(aligned["target"].obs_names)
    assert (joint.obs["donor"] == 3).all()
    assert joint.uns["cell_type_colors"][1] == "green"
    sc.pp.neighbors(joint, transformer="sklearn", method="gauss")
    joint.write_h5ad(tmp_path / "joint.h5ad")


def test_a_fit_with_no_search_has_no_candidates(mdata):
    ra.tl.rot_align(mdata, **planted_start(mdata))
    with pytest.raises(ValueError, match="no search"):
        ra.get.candidates(mdata)
