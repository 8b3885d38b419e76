"""The stated reliability of imputed features, against their planted values."""

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from helpers import assemble, study

import rotalign as ra

SEEN = [f"G{number}" for number in range(60)]


def sides(seed=0):
    """Return two samples. After the first 60 genes, each differs less between the types than the one before."""
    rng = np.random.default_rng(seed)
    effects = np.r_[np.full(60, 0.8), np.linspace(1, 0, 40)]
    profiles = rng.lognormal(0.5, 0.3, 100) * rng.lognormal(0, effects, (6, 100))
    var = pd.DataFrame(index=[f"G{number}" for number in range(100)])
    found = {}
    for name in ("panel", "rna"):
        counts = rng.poisson(profiles[rng.integers(6, size=800)]).astype(np.float32)
        found[name] = AnnData(counts, obs=pd.DataFrame(index=[f"{name}{row}" for row in range(800)]), var=var.copy())
    return found["panel"], found["rna"]


def accuracies(imputed, truth):
    return imputed.to_df().corrwith(np.log1p(truth[imputed.obs_names, imputed.var_names].to_df()))


@pytest.mark.parametrize("through", ["cells", "reversed", "reference"])
def test_it_is_near_the_true_correlation_of_genes_that_were_never_measured(through):
    whole, rna = sides()
    panel = whole[:, SEEN].copy()
    panel.obsm["spatial"] = np.random.default_rng(0).random((800, 2))
    hidden = list(rna.var_names[60:])
    if through == "reference":
        rna.obs["type"] = (rna.X[:, 0] > 2).astype(str)
        ra.tl.annotate(panel, ra.tl.make_reference(rna, "type"))
        imputed = ra.tl.impute(panel, hidden)
    else:
        mdata = assemble({"panel": panel, "rna": rna})
        ra.tl.rot_align(mdata, *(("panel", "rna") if through == "cells" else ("rna", "panel")))
        imputed = ra.tl.impute(mdata, hidden, to="panel")
    true, stated = accuracies(imputed, whole), imputed.var["reliability"]
    assert true.corr(stated, method="spearman") > 0.9
    assert (true - stated).abs().mean() < 0.15
    np.testing.assert_array_equal(imputed.obsm["spatial"], panel.obsm["spatial"])
    assert "reliability" not in rna.var


def test_it_is_low_after_a_fit_that_failed():
    whole, rna = sides()
    panel = whole[:, SEEN].copy()
    panel.X = np.random.default_rng(0).permutation(panel.X, axis=1)
    mdata = assemble({"panel": panel, "rna": rna})
    with pytest.warns(UserWarning, match="doubtful"):
        ra.tl.rot_align(mdata, "panel", "rna")
    assert ra.tl.impute(mdata).var["reliability"].max() < 0.25


def test_it_is_low_where_nothing_checked_the_fit(aligned):
    assert aligned.uns["rot"]["verdict"] == "unchecked"
    unchecked = ra.tl.impute(aligned).var["reliability"]
    ra.tl.rot_align(aligned, pairs="obs_names")
    checked = ra.tl.impute(aligned).var["reliability"]
    assert unchecked.max() < 0.5 < checked.median()
    assert unchecked.corr(checked) > 0.8


def test_in_a_study_it_tells_markers_from_noise():
    cells = study({"a": (150, 150, 150), "b": (150, 150, 150)})
    cells.X = cells.X.toarray()
    cells.X[:, 100:120] = np.random.default_rng(0).poisson(3, (cells.n_obs, 20))
    cells.X[450:, 100:] = 0
    cells.obsm["spatial"] = np.random.default_rng(0).random((900, 2))
    ra.tl.integrate(cells, "donor")
    imputed = ra.tl.impute(cells)
    stated = imputed.var["reliability"]
    assert (stated[:100] == 1).all()
    assert stated[100:120].mean() < 0.5 * stated[120:].mean()
    np.testing.assert_array_equal(imputed.obsm["spatial"], cells.obsm["spatial"])
