"""Each form that a lab's values take gives the representation of the clean form."""

import logging
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from anndata import AnnData
from helpers import PLAIN, assemble, counts, plan_of, rebuilt, round_trip
from mudata import MuData

import rotalign as ra


def table(values, names=None):
    names = [f"f{i}x" for i in range(values.shape[1])] if names is None else names
    return AnnData(values, var=pd.DataFrame(index=names))


def read(adata, name="rna", use_rep=None):
    """Fit a few cells to these. A target of up to 100 columns is stored as it was read."""
    mdata = assemble({"few": AnnData(np.random.default_rng(0).normal(size=(10, 2))), name: adata})
    options = {"use_rep": use_rep and {name: use_rep}, "links": None, "epsilon": 0.2, "tol": 0.5}
    ra.tl.rot_align(mdata, "few", name, **options, **PLAIN)
    return SimpleNamespace(values=mdata[name].obsm["X_rot"], reading=mdata.uns["rot"]["readings"]["target"])


def molecules():
    """Shallow cells of unequal depth, none with a count that only a linear scale could have."""
    rng = np.random.default_rng(0)
    rates = rng.lognormal(-1, 1, 100) * rng.lognormal(0, 0.3, (300, 1)) * rng.gamma(3, 1 / 3, (300, 100))
    return np.minimum(rng.poisson(rates), 15).astype(np.float32)


def scaled(values, total):
    return values / values.sum(axis=1, keepdims=True) * total


def centred(logs):
    return logs - logs.mean(axis=1, keepdims=True)


@pytest.mark.parametrize("container", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize(
    "form",
    [
        lambda x: scaled(x, 1),
        lambda x: scaled(x, 1e6),
        lambda x: x / np.linspace(300, 900, len(x))[:, None],
        lambda x: np.log1p(scaled(x, 1e4)),
        lambda x: np.log2(1 + scaled(x, 1e6)),
    ],
)
def test_scaled_counts_and_their_logarithms_give_the_counts_own_representation(form, container):
    x = molecules()
    expected = np.log1p(scaled(x, np.median(x.sum(axis=1))))
    np.testing.assert_allclose(read(table(container(form(x)))).values, expected, atol=1e-3)


def test_counts_less_ambient_rna_are_normalised_as_counts():
    x = molecules()
    cleaned = np.maximum(x - 0.05 * x.sum(axis=1, keepdims=True) * x.sum(axis=0) / x.sum(), 0)
    np.testing.assert_allclose(read(table(cleaned)).values, read(table(x)).values, atol=0.2)


@pytest.mark.parametrize(
    "form",
    [
        np.log1p,
        lambda x: np.log1p(scaled(x, np.median(x.sum(axis=1)))),
        lambda x: (x - x.mean(axis=0)) / x.std(axis=0),
        lambda x: np.random.default_rng(0).beta(0.5, 0.5, x.shape),
    ],
)
def test_transformed_values_and_fractions_stay_as_they_are(form):
    values = form(molecules())
    np.testing.assert_array_equal(read(table(values), "other").values, values)


def test_use_rep_x_keeps_any_logarithms():
    logs = np.log1p(scaled(molecules(), 1e4))
    for name in ("rna", "adt"):
        np.testing.assert_array_equal(read(table(logs), name, "X").values, logs)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e3])
@pytest.mark.parametrize("name", ["protein", "slide"])
def test_intensities_are_read_alike_in_any_unit(unit, name):
    raw = np.random.default_rng(0).lognormal(0, 1.2, (300, 20))
    expected = centred(np.log1p(10 * raw / np.median(raw)))
    np.testing.assert_allclose(read(table(raw * unit), name).values, expected, atol=1e-4)


def test_transformed_antibodies_lose_each_cells_brightness():
    values = np.arcsinh(counts()["adt"].X.toarray() / 5)
    np.testing.assert_allclose(read(table(values), "adt").values, centred(values), atol=1e-5)


def test_binary_peaks_need_no_names():
    peaks = sp.csr_matrix(np.random.default_rng(0).random((60, 6000)) < 0.1)
    assert "TF-IDF" in read(table(peaks), "other", "X").reading


@pytest.mark.parametrize("form", [np.asarray, np.log1p, lambda x: x * 0.37])
@pytest.mark.parametrize("name", ["adt", "rna"])
def test_controls_change_no_other_value(form, name):
    x = counts()["adt"].X.toarray()
    loud = np.random.default_rng(0).poisson(500 * np.eye(2)[np.arange(200) % 2])
    clean = table(form(x))
    found = read(table(sp.csr_matrix(form(np.c_[x, loud])), [*clean.var_names, "HTO1", "DAPI"]), name)
    np.testing.assert_allclose(found.values, np.pad(read(clean, name).values, ((0, 0), (0, 2))), atol=1e-5)
    assert "leaving out 2 controls ('HTO1', 'DAPI')" in found.reading


def test_several_feature_types_get_a_warning():
    adata = table(molecules())
    adata.var["feature_types"] = ["Gene Expression"] * 80 + ["Antibody Capture"] * 20
    with pytest.warns(UserWarning, match="mixes features of the kinds 'protein', 'rna'"):
        read(adata)


@pytest.mark.parametrize("key", ["X_pca_harmony", "X_harmony", "X_scVI", "X_scanorama"])
def test_a_corrected_embedding_is_preferred_and_the_log_says_so(key, caplog):
    adata, rng = table(molecules()), np.random.default_rng(0)
    for name, width in {"X_pca": 10, key: 10, "X_a_umap_harmony": 2, "X_a_uncorrected": 10}.items():
        adata.obsm[name] = rng.normal(size=(300, width))
    with caplog.at_level(logging.WARNING, "rotalign"):
        np.testing.assert_array_equal(read(adata).values, adata.obsm[key])
    assert key in caplog.text
    assert 'use_rep="X_pca"' in caplog.text
    np.testing.assert_array_equal(read(adata, use_rep="X_pca").values, adata.obsm["X_pca"])


def test_the_later_of_prepare_and_a_correction_is_used():
    adata = table(molecules())
    adata.obsm["X_scVI"] = np.random.default_rng(0).normal(size=(300, 10))
    ra.pp.prepare(adata, n_comps=10)
    np.testing.assert_allclose(read(adata).values, adata.obsm["X_pca"], atol=1e-5)
    adata.obsm["X_pca_harmony"] = adata.obsm["X_pca"] + 1
    np.testing.assert_array_equal(read(adata).values, adata.obsm["X_pca_harmony"])


def test_prepared_protein_reaches_the_fit_and_new_cells(tmp_path):
    mdata = counts()
    panel = mdata["adt"].copy()
    mdata = assemble({"second": panel.copy(), "rna": mdata["rna"]})
    ra.pp.prepare(mdata, kind={"second": "protein"})
    mdata = round_trip(mdata, tmp_path)
    ra.tl.rot_align(mdata, "rna", "second", **PLAIN)
    ra.tl.map_cells(mdata, panel, modality="second")
    for adata in (panel, mdata["second"]):
        np.testing.assert_allclose(adata.obsm["X_rot"], centred(np.log1p(panel.X.toarray())), atol=1e-5)
    assert mdata.uns["rot"]["readings"]["target"] == "Read .X as raw counts, and used the centred log ratios."


@pytest.mark.parametrize(
    ("place", "advice"),
    [(np.s_[:2, :], "Remove them"), (np.s_[:, :2], "Remove the 2 features"), (np.eye(50, dtype=bool), "Fill them in")],
)
def test_the_advice_on_missing_values_can_be_followed(place, advice):
    values = np.ones((50, 50))
    values[place] = np.nan
    with pytest.raises(ValueError, match=advice):
        read(table(values))


def with_rna(mdata, values):
    return rebuilt(mdata, rna=AnnData(values, obs=mdata["rna"].obs, var=mdata["rna"].var))


FORMS = {
    "counts": np.asarray,
    "log": lambda x: np.log1p(scaled(x, 1e4)),
    "log2": lambda x: np.log2(1 + scaled(x, 1e4)),
    "log at depth": lambda x: np.log1p(scaled(x, np.median(x.sum(axis=1)))),
    "log of counts": np.log1p,
    "linear": lambda x: scaled(x, 1e4),
    "z": lambda x: (np.log1p(x) - np.log1p(x).mean(axis=0)) / np.log1p(x).std(axis=0),
}


@pytest.mark.parametrize("fitted", ["counts", "log", "log2", "linear", "log at depth", "log of counts"])
def test_new_cells_are_normalised_as_the_fitted_ones_were(fitted, tmp_path):
    mdata = counts()
    x, var = mdata["rna"].X.toarray(), mdata["rna"].var
    mdata = with_rna(mdata, FORMS[fitted](x))
    ra.tl.rot_align(mdata, **PLAIN)
    mdata = round_trip(mdata, tmp_path)
    # Scaling has lost the depth that plain logarithms of counts show.
    for name in [fitted, "counts"] if fitted == "log of counts" else [fitted, "counts", "log", "log2", "linear"]:
        new = AnnData(FORMS[name](x)[:20], var=var)
        ra.tl.map_cells(mdata, new, modality="rna")
        np.testing.assert_allclose(new.obsm["X_rot"], mdata["rna"].obsm["X_rot"][:20], atol=1e-3, err_msg=name)
    with pytest.raises(ValueError, match="centred"):
        ra.tl.map_cells(mdata, AnnData(FORMS["z"](x)[:20], var=var), modality="rna")


@pytest.mark.parametrize("given", ["counts", "log", "linear"])
def test_a_fit_on_scaled_values_refuses_any_others(given):
    mdata = counts()
    x, var = mdata["rna"].X.toarray(), mdata["rna"].var
    mdata = with_rna(mdata, FORMS["z"](x))
    ra.tl.rot_align(mdata, **PLAIN)
    new = AnnData(FORMS[given](x)[:20], var=var)
    with pytest.raises(ValueError, match="Normalise the new cells alike"):
        ra.tl.map_cells(mdata, new, modality="rna")
    assert not new.obsm


def test_new_cells_may_spell_their_genes_otherwise_and_be_scaled_by_depth():
    mdata = counts()
    ra.tl.rot_align(mdata, **PLAIN)
    rna = mdata["rna"]
    new = table(scaled(rna.X.toarray(), 1e6)[:, ::-1], rna.var_names.str.upper()[::-1])
    ra.tl.map_cells(mdata, new, modality="rna")
    np.testing.assert_allclose(new.obsm["X_rot"], rna.obsm["X_rot"], atol=1e-3)


def test_loadings_are_kept_with_the_fit_and_new_ones_are_noticed(tmp_path):
    mdata = counts()
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(400, 8))).Q
    mdata["rna"].obsm["X_pca"], mdata["rna"].varm["PCs"] = mdata["rna"].X.log1p() @ axes, axes
    ra.tl.rot_align(mdata, **PLAIN)
    mdata = round_trip(mdata, tmp_path)
    new = mdata["rna"][:, ::-1].copy()
    ra.tl.map_cells(mdata, new, modality="rna")
    new.varm["PCs"] = -new.varm["PCs"]
    with pytest.warns(UserWarning, match="a basis of its own"):
        ra.tl.map_cells(mdata, new, modality="rna")
    apart = new.copy()
    apart.obsm["X_pca"] = new.obsm["X_pca"] - new.obsm["X_pca"].mean(axis=0)
    with pytest.raises(ValueError, match="a basis of its own"):
        ra.tl.map_cells(mdata, apart, modality="rna")
    links = ra.get.feature_links(mdata)
    assert set(links["target"]) <= set(mdata["rna"].var_names)
    mdata["rna"].varm["PCs"] = axes[:, ::-1]
    pd.testing.assert_frame_equal(ra.get.feature_links(mdata), links)
    new.varm["PCs"] = -new.varm["PCs"]
    with pytest.warns(UserWarning, match="was recomputed after the fit"):
        ra.tl.map_cells(mdata, new, modality="rna")


def test_imputed_counts_are_the_plans_means_and_never_negative():
    mdata = counts()
    rare = mdata["rna"].X.toarray()
    rare[:, :4] = 50 * pd.get_dummies(mdata["rna"].obs["cell_type"])
    mdata = with_rna(mdata, rare)
    ra.tl.rot_align(mdata, epsilon=0.02, **PLAIN)
    plan, imputed = plan_of(mdata), ra.tl.impute(mdata).X
    assert imputed.min() >= 0
    np.testing.assert_allclose(imputed, plan @ rare / plan.sum(axis=1, keepdims=True), atol=1e-2)


@pytest.mark.parametrize("features", [[], ["Hashtag_1", "Hashtag_2"]])
def test_modalities_with_only_embeddings_are_told_apart_by_their_names(features):
    rng = np.random.default_rng(0)
    sides = {
        name: AnnData(
            obs=pd.DataFrame(index=[f"{name}{row}" for row in range(60)]),
            var=pd.DataFrame(index=pd.Index([f"{feature}_{name}" for feature in features], dtype=str)),
            obsm={"X_pca": rng.normal(size=(60, 5))},
        )
        for name in ("rna", "atac")
    }
    mdata = MuData(sides)
    ra.tl.rot_align(mdata)
    assert [mdata.uns["rot"]["params"][role] for role in ("source", "target")] == ["atac", "rna"]


@pytest.mark.parametrize("offset", [0, 8], ids=["signed", "positive"])
def test_features_in_unlike_units_are_standardised(offset):
    rng = np.random.default_rng(0)
    values = (rng.normal(size=(200, 12)) + offset) * np.geomspace(0.01, 1000, 12)
    found = read(table(values), "ephys")
    np.testing.assert_allclose(found.values, (values - values.mean(axis=0)) / values.std(axis=0), atol=1e-3)
    assert "unlike units" in found.reading


def test_components_and_values_asked_for_as_they_are_keep_their_scales():
    rng = np.random.default_rng(0)
    components = rng.normal(size=(200, 30)) * np.geomspace(12, 1, 30)
    np.testing.assert_allclose(read(table(components), "cells").values, components, rtol=1e-5)
    units = rng.normal(size=(200, 12)) * np.geomspace(0.01, 1000, 12)
    np.testing.assert_allclose(read(table(units), "ephys", use_rep="X").values, units, rtol=1e-5)


def test_amounts_of_molecules_are_no_unlike_units():
    rng = np.random.default_rng(0)
    amounts = rng.lognormal(0, 0.7, (200, 40)) * np.geomspace(0.01, 100, 40)
    assert "unlike units" not in read(table(amounts), "cells").reading
