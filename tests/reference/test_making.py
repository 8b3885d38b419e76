"""What a reference holds, and what it keeps to itself."""

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import assemble, counts, fingerprint, study, tissue

import rotalign as ra

WHOLE = (200, 150, 100, 50)


@pytest.fixture
def atlas():
    return tissue(WHOLE, WHOLE)["reference"].copy()


def recall_of(reference):
    return reference.uns["rotalign_reference"]["recall"].set_index("label")


def test_profiles_are_the_means_of_each_labels_normalised_cells(atlas):
    before = fingerprint(atlas)
    reference = ra.tl.make_reference(atlas, "cell_type")
    assert fingerprint(atlas) == before
    assert reference.n_obs <= atlas.n_obs / 4
    sc.pp.normalize_total(atlas)
    sc.pp.log1p(atlas)
    for label, cells in atlas.obs.groupby("cell_type", observed=True).indices.items():
        own = reference[reference.obs["cell_type"] == label]
        assert own.obsm["cells"].sum() == len(cells)
        mean = np.average(own.X, axis=0, weights=own.obsm["cells"][:, 0])
        np.testing.assert_allclose(mean, atlas.X[cells].mean(axis=0), atol=1e-4)


def test_the_file_names_no_cell_no_donor_and_no_other_column(tmp_path):
    atlas = study({"patient_x": WHOLE, "patient_y": WHOLE})
    atlas.obs["diagnosis"] = "secret"
    atlas.obs_names = [f"barcode{row}" for row in range(atlas.n_obs)]
    atlas.uns["note"] = "secret"
    atlas.var["n_cells-patient_x"] = 1
    atlas.var["highest_in"] = "patient_y"
    atlas.var["ensembl-patient_x"] = [f"ENSG{number}" for number in range(atlas.n_vars)]
    ra.tl.make_reference(atlas, "cell_type", "donor").write_h5ad(tmp_path / "reference.h5ad")
    content = (tmp_path / "reference.h5ad").read_bytes()
    assert b"gene7" in content
    assert not [word for word in (b"patient", b"barcode", b"secret", b"diagnosis", b"donor") if word in content]
    with h5py.File(tmp_path / "reference.h5ad") as file:
        assert set(file["obs"]) == {"_index", "cell_type"}
        assert set(file["var"]) == {"_index", "gene_ids", "rot_noise"}


def test_what_identifies_a_feature_is_kept(atlas):
    symbols = atlas.var_names
    atlas.var_names = [f"ENSG{number}" for number in range(atlas.n_vars)]
    starts = np.arange(atlas.n_vars) * 1000
    atlas.var = atlas.var.assign(feature_name=symbols, seqnames="chr1", txStart=starts, txEnd=starts + 500)
    atlas.var["hashtag"] = starts == 0
    var = ra.tl.make_reference(atlas, "cell_type").var
    assert var["gene_symbols"].tolist() == symbols.tolist()
    assert var[["chrom", "start", "end"]].iloc[2].tolist() == ["chr1", 2000, 2500]
    assert var["is_control"].tolist() == (starts == 0).tolist()


def marked(adata, tag):
    """Give each cell a feature of its own, by which a profile shows the cells that it rests on."""
    marks = anndata.AnnData(9 * np.eye(adata.n_obs, dtype=np.float32), obs=adata.obs[[]])
    marks.var_names = [f"{tag}_mark{row}" for row in range(adata.n_obs)]
    return anndata.concat([adata, marks], axis=1, merge="first")


@pytest.mark.parametrize(("options", "fewest"), [({}, 4), ({"min_cells": 12}, 12)])
def test_no_profile_of_any_modality_rests_on_few_cells(options, fewest):
    cells = counts(300)
    atlas = assemble({"rna": marked(cells["rna"], "rna"), "adt": marked(cells["adt"][::3], "adt")})
    ra.pp.prepare(atlas["adt"], kind="rna")  # centred values would have no zeros
    reference = ra.tl.make_reference(atlas, "cell_type", **options)
    for name, profiles in (("rna", reference.X), ("adt", reference.obsm["adt_profiles"])):
        marks = profiles[:, -atlas[name].n_obs :] > 0
        assert marks.sum(axis=1).min() >= fewest
        # Cells that always occur together can't be told apart by any difference of profiles.
        assert np.unique(marks[:, marks.any(axis=0)], axis=1, return_counts=True)[1].min() >= fewest
        labels = atlas[name].obs["cell_type"].to_numpy(str)
        is_alike = reference.obs["cell_type"].to_numpy(str)[:, None] == labels
        assert not (marks & ~is_alike)[is_alike.sum(axis=1) >= fewest].any()


def test_a_label_of_few_cells_is_left_out_unless_asked_for(atlas, caplog, tmp_path):
    atlas.obs["fine"] = atlas.obs["cell_type"].astype(str)
    first = np.flatnonzero(atlas.obs["fine"] == "A")[:5]
    atlas.obs.loc[atlas.obs_names[first], "fine"] = ["lone", "pair", "pair", "twin", "twin"]
    atlas.obsm["X_umap"] = np.random.default_rng(0).normal(size=(atlas.n_obs, 2)).astype(np.float32)
    reference = ra.tl.make_reference(atlas, "fine")
    assert "of 5 cells ('lone', 'pair', 'twin')" in caplog.text
    assert reference.obsm["cells"].min() >= 4
    assert reference.obsm["cells"].sum() == atlas.n_obs - 5
    assert not np.isin(reference.obsm["X_umap"], atlas.obsm["X_umap"]).any()
    reference.write_h5ad(tmp_path / "reference.h5ad")
    assert b"lone" not in (tmp_path / "reference.h5ad").read_bytes()

    nested = ra.tl.make_reference(atlas, ["cell_type", "fine"])
    assert nested.obsm["cells"][nested.obs["fine"].isna()].sum() == 5
    assert "lone" in set(ra.tl.make_reference(atlas, "fine", min_cells=1).obs["fine"])
    with pytest.raises(ValueError, match="No label in 'fine' has 1,000 cells"):
        ra.tl.make_reference(atlas, "fine", min_cells=1000)


def test_a_label_given_to_one_cell_takes_like_cells_that_have_none(atlas):
    truth = atlas.obs["cell_type"].copy()
    atlas.obs.loc[truth.index[truth == "D"][1:], "cell_type"] = np.nan
    reference = ra.tl.make_reference(atlas, "cell_type")
    assert reference.obsm["cells"][reference.obs["cell_type"] == "D", 0].tolist() == [4]
    assert (ra.tl.annotate(atlas, reference, copy=True).obs["cell_type_rot"][truth == "D"] == "D").mean() > 0.9


def test_the_encoder_holds_no_mean_that_gives_away_a_cell_left_out(atlas):
    sc.pp.log1p(atlas)
    atlas.obs.loc[atlas.obs_names[0], "cell_type"] = np.nan
    reference = ra.tl.make_reference(atlas, "cell_type")
    encoder = reference.uns["rotalign_reference"]["modalities"]["adata"]["encoder"]
    pooled = np.average(reference.X, axis=0, weights=reference.obsm["cells"][:, 0])[encoder["selected"]]
    assert "means" not in encoder
    np.testing.assert_allclose(encoder["projection"]["offset"], pooled @ encoder["projection"]["axes"], atol=1e-4)


def test_a_rare_type_keeps_prototypes_and_gets_its_cells_back():
    sides = tissue((300, 300, 300, 6), (4000, 4000, 4000, 12))
    reference = ra.tl.make_reference(sides["reference"], "cell_type")
    assert reference.obsm["cells"][reference.obs["cell_type"] == "D", 0].tolist() == [4, 4, 4]
    obs = ra.tl.annotate(sides["query"], reference, copy=True).obs
    assert (obs["cell_type_rot"] == "D").tolist() == (obs["cell_type"] == "D").tolist()


def test_cross_validation_tells_true_labels_from_arbitrary_ones(atlas, caplog):
    parts = np.where(atlas.obs["cell_type"] == "A", np.arange(atlas.n_obs) % 4, "")
    atlas.obs["split"] = atlas.obs["cell_type"].astype(str) + parts
    recall = recall_of(ra.tl.make_reference(atlas, "split"))
    assert (recall.loc[["B", "C", "D"], "recall"] > 0.98).all()
    assert recall.loc["A0":"A3", "recall"].mean() == pytest.approx(0.25, abs=0.1)
    assert recall.loc["A0", "taken_for"] in ("A1", "A2", "A3")
    assert "4 labels of 7 can't be told apart" in caplog.text


def test_the_order_of_rows_reaches_no_prototype(atlas):
    first, second = (ra.tl.make_reference(own.copy(), "cell_type") for own in (atlas, atlas[::-1]))
    np.testing.assert_allclose(first.X, second.X, atol=1e-4)


def test_batches_are_removed_from_the_profiles():
    atlas = study({"a": (300, 200, 100), "b": (300, 100, 200)}, effect=0.6)

    def spread_within_the_shared_type(reference):
        return reference.X[reference.obs["cell_type"] == "type0"].var(axis=0).mean()

    plain = ra.tl.make_reference(atlas, "cell_type", "none")
    corrected = ra.tl.make_reference(atlas, "cell_type", "donor")
    np.testing.assert_array_equal(ra.tl.make_reference(atlas, "cell_type").X, corrected.X)
    assert spread_within_the_shared_type(corrected) < 0.6 * spread_within_the_shared_type(plain)


def test_a_corrected_reference_labels_a_query_that_has_only_some_of_its_types():
    cells = study({"a": (60, 60, 60, 50, 60), "b": (0, 100, 70, 0, 70), "query": (0, 80, 65, 0, 65)}, effect=0.3)
    is_query = cells.obs["donor"] == "query"
    reference = ra.tl.make_reference(cells[~is_query].copy(), "cell_type", "donor")
    obs = ra.tl.annotate(cells[is_query].copy(), reference, copy=True).obs
    assert np.mean(obs["cell_type_rot"].to_numpy(str) == obs["cell_type"].to_numpy(str)) > 0.98


def test_samples_that_are_the_labels_are_not_corrected_away(atlas):
    wanted = ra.tl.make_reference(atlas, "cell_type")
    atlas.obs["sample"] = atlas.obs["cell_type"]
    np.testing.assert_array_equal(ra.tl.make_reference(atlas, "cell_type").X, wanted.X)


def test_an_integrated_study_keeps_its_space():
    atlas = study({"a": WHOLE, "b": WHOLE})
    ra.tl.integrate(atlas, "donor")
    reference = ra.tl.make_reference(atlas[100:].copy(), "cell_type")
    for label, cells in atlas.obs.groupby("cell_type", observed=True).indices.items():
        centre = atlas.obsm["X_rot_joint"][cells].mean(axis=0)
        own = reference.obsm["X_rot_joint"][reference.obs["cell_type"] == label].mean(axis=0)
        assert own @ centre / np.linalg.norm(own) / np.linalg.norm(centre) > 0.98


def test_a_scaled_atlas_is_read_from_raw(atlas):
    sc.pp.normalize_total(atlas)
    sc.pp.log1p(atlas)
    wanted = ra.tl.make_reference(atlas, "cell_type")
    atlas.raw = atlas.copy()
    for processed in (atlas.copy(), atlas[:, :40].copy()):
        sc.pp.scale(processed)
        np.testing.assert_allclose(ra.tl.make_reference(processed, "cell_type").X, wanted.X, atol=1e-5)


def test_each_modality_of_a_mudata_labels_its_own_kind_and_can_be_imputed(tmp_path):
    cells = counts(900)
    atlas = assemble({name: adata[:600].copy() for name, adata in cells.mod.items()})
    del atlas["adt"].obs["cell_type"]
    ra.tl.make_reference(atlas, "cell_type").write_h5ad(tmp_path / "reference.h5ad")
    ra.pp.prepare(panel := cells["adt"][600:].copy(), kind="protein")
    for query in (panel, cells["rna"][600:].copy()):
        ra.tl.annotate(query, tmp_path / "reference.h5ad")
        assert np.mean(query.obs["cell_type_rot"] == query.obs["cell_type"]) > 0.95
    logs = np.log1p(panel.to_df())
    measured = logs.sub(logs.mean(axis=1), axis=0)
    assert ra.tl.impute(query, modality="adt").to_df().corrwith(measured).min() > 0.6


def test_unlabelled_cells_are_left_out_and_untidy_names_are_saved(atlas, tmp_path, caplog):
    atlas.obs["type/fine"] = atlas.obs["cell_type"].astype(object).replace({"A": "NK/T", "D": None})
    atlas.var["symbol"] = pd.Series([None, *atlas.var_names[1:]], atlas.var_names, object)
    reference = ra.tl.make_reference(atlas, "type/fine")
    assert "Left out 50 cells with no label" in caplog.text
    ra.tl.annotate(atlas, reference)
    atlas.obs = atlas.obs.drop(columns="type/fine")
    atlas.write_h5ad(tmp_path / "query.h5ad")
    assert set(anndata.read_h5ad(tmp_path / "query.h5ad").obs["type_fine_rot"]) == {"NK/T", "B", "C"}


@pytest.mark.parametrize(
    ("labels", "error", "message"),
    [
        ("celltype", KeyError, "Did you mean 'cell_type'"),
        ("name", ValueError, "have a label of their own"),
        ("empty", ValueError, "has a label in 'empty'"),
        ([], TypeError, "name of a column"),
    ],
)
def test_columns_that_hold_no_types_are_refused(atlas, labels, error, message):
    atlas.obs = atlas.obs.assign(name=atlas.obs_names, empty=np.nan)
    with pytest.raises(error, match=message):
        ra.tl.make_reference(atlas, labels)
