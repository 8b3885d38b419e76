import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from anndata import AnnData
from helpers import counts, fingerprint, plan_of, planted_start, rebuilt
from scipy.stats import gmean

import rotalign as ra
from rotalign._analysis import _feature_links
from rotalign._read import _matrix

SOLVERS = ["pot", "stream", "landmark", "stochastic"]


def expected(plan, source, target):
    """NumPy's weighted correlations, source features by target features."""
    imputed = plan @ target / plan.sum(axis=1, keepdims=True)
    covariances = np.cov(source.T, imputed.T, aweights=plan.sum(axis=1))
    deviations = np.sqrt(np.diag(covariances))
    return (covariances / np.outer(deviations, deviations))[: source.shape[1], source.shape[1] :]


def found(mdata, source, target):
    table = ra.get.feature_links(mdata, by="correlation", n_top=None)
    assert list(table) == ["source", "target", "weight"]
    assert table["weight"].abs().is_monotonic_decreasing
    weights = table.pivot_table("weight", "source", "target")
    return weights.loc[mdata[source].var_names, mdata[target].var_names]


@pytest.mark.parametrize("options", [{"solver": solver} for solver in SOLVERS] + [{"balance": 0.5}])
def test_it_is_the_correlation_with_imputed_values(mdata, options):
    ra.tl.rot_align(mdata, **planted_start(mdata), **options)
    before = fingerprint(mdata)
    truth = expected(plan_of(mdata), mdata["source"].X, mdata["target"].X)
    np.testing.assert_allclose(found(mdata, "source", "target"), truth, atol=1e-4)
    assert fingerprint(mdata) == before


def test_counts_of_the_fits_layer_are_normalised_in_any_chunks(monkeypatch):
    mdata = counts()
    adt, rna = (mdata[name].X.toarray().astype(float) for name in ("adt", "rna"))
    mdata["rna"].layers["counts"] = mdata["rna"].X
    mdata["rna"].X = np.ones(rna.shape)
    ra.tl.rot_align(mdata, layer={"rna": "counts"}, pairs="obs_names")
    ratios = np.log1p(adt / gmean(adt + 1, axis=1, keepdims=True))
    logs = np.log1p(rna / rna.sum(axis=1, keepdims=True) * np.median(rna.sum(axis=1)))
    truth = expected(plan_of(mdata), ratios, logs)
    monkeypatch.setattr(_feature_links, "ENTRIES_PER_BLOCK", 30_000)
    monkeypatch.setattr(_matrix, "ENTRIES_PER_BLOCK", 1000)
    np.testing.assert_allclose(found(mdata, "adt", "rna"), truth, atol=1e-4)
    top = ra.get.feature_links(mdata, by="correlation", n_top=7)
    np.testing.assert_allclose(top["weight"].abs(), np.sort(np.abs(truth), axis=None)[::-1][:7], atol=1e-4)


def test_units_do_not_matter_and_constants_have_no_pairs(aligned):
    before = found(aligned, "source", "target")
    for adata in aligned.mod.values():
        adata.X[:, 0] = 0.1
        adata.X[:, 1] = 100 * adata.X[:, 1] + 1000
    after = ra.get.feature_links(aligned, by="correlation", n_top=None).pivot_table("weight", "source", "target")
    pd.testing.assert_frame_equal(after, before.iloc[1:, 1:], check_like=True, check_names=False, atol=1e-4)


def test_wide_data_need_no_table_of_all_pairs(aligned, monkeypatch):
    width, rng = 3000, np.random.default_rng(0)
    wide = {}
    for name, adata in aligned.mod.items():
        values = sp.csr_matrix(rng.poisson(0.02, (adata.n_obs, width)).astype(np.float32))
        wide[name] = AnnData(values, obs=adata.obs, obsm=dict(adata.obsm))
    mdata = rebuilt(aligned, **wide)
    monkeypatch.setattr(_feature_links, "ENTRIES_PER_BLOCK", 200_000)
    tracemalloc.start()
    try:
        assert len(ra.get.feature_links(mdata, by="correlation", n_top=10)) == 10
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * width**2


def test_options_that_make_no_sense_are_refused(aligned):
    with pytest.raises(ValueError, match="'transform' or 'correlation'"):
        ra.get.feature_links(aligned, by="covariance")
    with pytest.raises(ValueError, match="`loadings` has no use"):
        ra.get.feature_links(aligned, by="correlation", loadings=False)


def test_screening_wide_sources_loses_no_strong_pair(monkeypatch):
    mdata = counts()
    ra.tl.rot_align(mdata, "rna", "adt", pairs="obs_names")
    whole = ra.get.feature_links(mdata, by="correlation", n_top=None)
    monkeypatch.setattr(_feature_links, "_BATCH", 20)
    screened = ra.get.feature_links(mdata, by="correlation", n_top=50)
    np.testing.assert_allclose(screened["weight"], whole["weight"][:50], atol=1e-5)
