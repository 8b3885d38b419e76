"""Sorted samples, new cell types and unrelated tissues, with planted answers."""

import logging
import warnings

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData, read_h5ad
from helpers import assemble, default_fit, plan_of, round_trip, share_right, tissue

import rotalign as ra
from benchmarks.protocol import make_task

WHOLE = (80,) * 6
SORTED = {"pure": (300, 0, 0, 0, 0, 0), "80% pure": (240, 15, 15, 10, 10, 10), "a lineage": (150, 150, 0, 0, 0, 0)}


def knowledge(mdata, kind):
    query, reference = (adata.obs.groupby("cell_type", observed=True).groups for adata in mdata.mod.values())
    shared = [label for label in query if label in reference]
    smaller = {label: min(len(query[label]), len(reference[label])) for label in shared}
    pairs = [pair for label in shared for pair in zip(query[label], reference[label][: smaller[label] // 3])]  # noqa: B905
    return {"links": None, kind: {"links": "auto", "shared_rep": "X_shared", "pairs": pairs, "label_key": "some"}[kind]}


@pytest.mark.parametrize("sample", SORTED)
def test_a_sorted_source_lands_on_its_types(sample):
    mdata = tissue(SORTED[sample], WHOLE, alike_in=60)  # A and B are one lineage
    ra.tl.rot_align(mdata)
    assert mdata.uns["rot"]["verdict"] == "supported"
    assert sample != "pure" or "The source looks sorted" in mdata.uns["rot"]["verdict_reason"]
    assert share_right(mdata, "query") > 0.9
    assert mdata["query"].obs["rot_mass"].median() > 0.5
    np.testing.assert_allclose(plan_of(mdata).sum(axis=1), 1 / 300, rtol=1e-3)


@pytest.mark.parametrize("kind", ["links", "shared_rep", "pairs", "label_key"])
def test_every_kind_of_knowledge_places_a_sorted_source(kind):
    mdata = tissue(SORTED["pure"], WHOLE)
    ra.tl.rot_align(mdata, **knowledge(mdata, kind))
    assert share_right(mdata, "query") > 0.95
    reference = mdata["reference"].obs
    assert np.mean((reference["rot_mass"] > 0.5) == (reference["cell_type"] == "A")) > 0.9


@pytest.mark.parametrize("kind", ["links", "shared_rep", "pairs", "label_key"])
def test_a_sorted_target_lands_on_its_type_and_the_verdict_counts_the_rest(kind):
    mdata = tissue(WHOLE, SORTED["pure"])
    with pytest.warns(UserWarning, match="Most of the source has no counterpart.* of the 480 source cells"):
        ra.tl.rot_align(mdata, **knowledge(mdata, kind))
    assert share_right(mdata, "reference") > 0.95
    ra.tl.transfer_labels(mdata, "cell_type")
    obs = mdata["query"].obs
    assert obs["cell_type_rot_probability"][obs["cell_type"] != "A"].median() < 0.6  # though A is the only label


@pytest.mark.parametrize("solver", ["pot", "stream", "landmark", "stochastic"])
def test_every_solver_and_later_tool_follows_a_narrow_fit(solver, monkeypatch, tmp_path):
    monkeypatch.setattr("rotalign._model.pair._finish.LANDMARKS", 120)
    monkeypatch.setattr("rotalign.core._stochastic.BATCH", 150)
    mdata = tissue(SORTED["pure"], WHOLE)
    ra.tl.rot_align(mdata, solver=solver)
    mdata = round_trip(mdata, tmp_path)
    query, reference = mdata.mod.values()
    assert share_right(mdata, "query") > 0.95
    types = reference.obs["cell_type"].to_numpy(object)

    def nearest_type(values, among):
        means = pd.DataFrame(among).groupby(types).mean()
        return means.index[np.linalg.norm(means - values.mean(axis=0), axis=1).argmin()]

    new = AnnData(query.to_df())
    ra.tl.map_cells(mdata, new)
    assert nearest_type(ra.tl.impute(mdata).X, reference.X) == "A"
    assert nearest_type(new.obsm["X_rot"], reference.obsm["X_rot"]) == "A"
    assert nearest_type(query.obsm["X_rot_joint"], reference.obsm["X_rot_joint"]) == "A"


def test_the_wide_composition_is_a_rival_that_can_be_picked(tmp_path):
    mdata = default_fit(tissue, SORTED["pure"], WHOLE)
    table = ra.get.candidates(round_trip(mdata, tmp_path))
    assert table[["composition", "chosen"]].to_numpy().tolist() == [["narrow", True], ["wide", False]]
    assert table["moved"][1] > 0.5
    assert len(ra.pl.candidates(mdata, show=False)) == 2

    with warnings.catch_warnings(action="ignore"):
        ra.tl.rot_align(mdata, candidate=1)
    assert ra.get.candidates(mdata)["chosen"].tolist() == [False, True]
    assert plan_of(mdata)[:, mdata["reference"].obs["cell_type"] == "A"].sum() < 0.5
    ra.tl.transfer_labels(mdata, "cell_type")
    assert mdata["query"].obs["cell_type_rot_probability"].median() <= 0.6


def test_a_close_rival_composition_is_a_warning_and_lowers_probabilities(monkeypatch, caplog):
    monkeypatch.setattr("rotalign._model.pair._geometry.CLOSE_COMPOSITIONS", 2)
    mdata = tissue(SORTED["pure"], WHOLE)
    ra.tl.rot_align(mdata)
    (line,) = [record for record in caplog.records if "pass candidate=1" in record.message]
    assert line.levelno == logging.WARNING
    assert share_right(mdata, "query") > 0.95
    assert mdata["query"].obs["cell_type_rot_probability"].median() < 0.7


def test_a_new_type_that_is_most_of_the_sample_gets_no_sure_label():
    mdata = tissue((350, 30, 30, 30, 30, 30), (0, 80, 80, 80, 80, 80))
    with pytest.warns(UserWarning, match=r"vouch for at most 1[3-6]\d of the 500 source cells"):
        ra.tl.rot_align(mdata)
    assert mdata.uns["rot"]["verdict"] == "doubtful"
    ra.tl.transfer_labels(mdata, "cell_type")
    obs = mdata["query"].obs
    is_new = obs["cell_type"] == "A"
    assert obs["rot_mass"][is_new].median() < 0.5 < obs["rot_mass"][~is_new].median()
    assert obs["cell_type_rot_probability"][is_new].quantile(0.95) < 0.7
    assert obs["cell_type_rot_probability"][~is_new].median() > 0.7


@pytest.mark.parametrize("seed", range(3))
def test_unrelated_types_that_share_a_programme_are_not_supported(seed):
    rng = np.random.default_rng(seed)
    base = rng.lognormal(-1, 1.2, 400)
    sides = {}
    for name in ("query", "reference"):
        rates = (base * rng.lognormal(0, 0.6, (6, 400)))[rng.integers(6, size=500)]
        rates[rng.random(500) < 0.3, :40] *= 5
        sides[name] = AnnData(pd.DataFrame(rng.poisson(rates), dtype="f").add_prefix("G").add_prefix(name, axis=0))
    with pytest.warns(UserWarning, match="doubtful.*(one programme|no counterpart)") as caught:
        ra.tl.rot_align(assemble(sides))
    assert "Fit again" not in str(caught[0].message)


@pytest.mark.filterwarnings("ignore:.*doubtful")
def test_another_tissue_is_not_said_to_look_sorted(data_folder):
    sides = {}
    for tissue_name, sample in {"pancreas": "baron", "pbmc": "kang_ctrl"}.items():
        cells = read_h5ad(data_folder / "batches" / f"{tissue_name}_studies.h5ad")
        cells = cells[cells.obs["batch"] == sample]
        sides[tissue_name] = cells[np.random.default_rng(0).permutation(cells.n_obs)[:600]].copy()
    result = ra.tl.rot_align(assemble(sides), "pancreas", "pbmc", copy=True).uns["rot"]
    assert result["verdict"] == "doubtful"
    assert "sorted" not in result["verdict_reason"] + result["verdict_advice"]


def test_a_label_of_one_side_does_not_push_its_cells_away():
    mdata = tissue(WHOLE, WHOLE)
    reference = mdata["reference"].obs
    reference["some"] = reference["cell_type"].where(reference["cell_type"] != "C")
    ra.tl.rot_align(mdata, label_key="some")
    ra.tl.transfer_labels(mdata, "cell_type")
    obs = mdata["query"].obs.query("cell_type == 'C'")
    assert np.mean(obs["cell_type_rot"] == "C") > 0.95
    assert obs["rot_mass"].median() > 0.5


@pytest.mark.usefixtures("data_folder")
@pytest.mark.filterwarnings("ignore:.*(doubtful|Found .* link)")
def test_a_few_dozen_cells_do_not_pass_for_a_sorted_sample():
    task = make_task("pbmc_wnn", 0, size=50).align()
    assert "part" not in task.mdata.uns["rot"]
    assert task.score()["foscttm"] < 0.2  # the narrow composition gives .31
