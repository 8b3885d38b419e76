"""Batches within a side of a pairwise fit."""

import anndata
import numpy as np
import pytest
from helpers import assemble, round_trip, share_of_like_neighbours, study
from sklearn.decomposition import PCA

import rotalign as ra

SIZES = {name: [70, 70, 60, 50, 50] for name in ("query", "a", "b")}


def experiments(effect=1, n_genes=200):
    whole = study(SIZES, effect=effect, n_genes=n_genes)
    is_query = whole.obs["donor"] == "query"
    return {"query": whole[is_query].copy(), "rna": whole[~is_query].copy()}


def share_right(mdata):
    ra.tl.transfer_labels(mdata, "cell_type")
    obs = mdata["query"].obs
    return (obs["cell_type_rot"].astype(str) == obs["cell_type"].astype(str)).mean()


@pytest.mark.parametrize(("n_genes", "use_rep"), [(200, None), (400, None), (400, "X")])
def test_a_reference_of_two_batches_is_corrected(n_genes, use_rep, tmp_path):
    mdata = assemble(experiments(0.5, n_genes))
    ra.tl.rot_align(mdata, batch_key=["donor"], use_rep=use_rep)
    mdata = round_trip(mdata, tmp_path)
    rna = mdata["rna"]
    assert share_of_like_neighbours(rna.obsm["X_rot_joint"], rna.obs["donor"]).mean() < 0.7
    assert share_right(mdata) > 0.95
    assert set(ra.get.feature_links(mdata, n_top=5)["target"]) <= set(rna.var_names)
    if n_genes == 200 or use_rep:
        assert list(ra.get.transform(mdata).index) == list(rna.var_names)


def test_batches_that_split_a_side_are_named():
    mdata = assemble(experiments(effect=0.4))
    with pytest.warns(UserWarning, match=r"fall apart by obs\['donor'\].*batch_key=\"donor\""):
        ra.tl.rot_align(mdata)
    assert share_of_like_neighbours(mdata["rna"].obsm["X_rot"], mdata["rna"].obs["donor"]).mean() > 0.95


def test_batches_that_mix_get_no_warning():
    mdata = assemble(experiments(effect=0))
    ra.tl.rot_align(mdata)
    assert mdata.uns["rot"]["verdict"] == "supported"


@pytest.mark.parametrize("padding", [0, np.nan])
def test_a_padded_panel_is_named_and_corrected(padding):
    parts = experiments(effect=0.2)
    is_padding = np.asarray(parts["rna"].obs["donor"] == "b")[:, None] & (np.arange(200) >= 100)
    parts["rna"].X = np.where(is_padding, padding, parts["rna"].X.toarray())
    mdata = assemble(parts)
    if padding == 0:
        with pytest.warns(UserWarning, match="100 features .* zero throughout a batch"):
            ra.tl.rot_align(mdata)
    ra.tl.rot_align(mdata, batch_key="donor")
    rna = mdata["rna"]
    assert share_of_like_neighbours(rna.obsm["X_rot_joint"], rna.obs["donor"]).mean() < 0.75
    assert share_right(mdata) > 0.95


@pytest.mark.parametrize("is_filtered", [False, True])
def test_a_pca_of_each_sample_is_passed_over(is_filtered):
    parts = experiments(effect=0)
    samples = [parts["rna"][parts["rna"].obs["donor"] == donor].copy() for donor in "ab"]
    for sign, sample in zip((1, -1), samples, strict=True):
        sample.obsm["X_pca"] = sign * PCA(10, random_state=0).fit_transform(sample.X.log1p().toarray())
    parts["rna"] = anndata.concat(samples)[20 * is_filtered :].copy()
    mdata = assemble(parts)
    with pytest.warns(UserWarning, match="X_pca.*separately for each sample"):
        ra.tl.rot_align(mdata)
    assert share_right(mdata) > 0.95


def test_a_pca_of_all_samples_is_used():
    parts = experiments(effect=0.05)
    parts["rna"].obsm["X_pca"] = PCA(10, random_state=0).fit_transform(parts["rna"].X.log1p().toarray())
    mdata = assemble(parts)
    ra.tl.rot_align(mdata)
    assert len(ra.get.transform(mdata)) == 10


def test_new_cells_are_said_to_be_uncorrected():
    mdata = assemble(experiments(n_genes=400))
    ra.tl.rot_align(mdata, "rna", "query", batch_key="donor")
    new = mdata["rna"][:100].copy()
    with pytest.warns(UserWarning, match="mapped as they are"):
        ra.tl.map_cells(mdata, new)
    assert share_of_like_neighbours(new.obsm["X_rot"], new.obs["cell_type"]).mean() > 0.7
