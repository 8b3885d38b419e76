import logging

import numpy as np
import pytest
from helpers import default_fit, experiments, knowledge_of, plan_of, round_trip

import rotalign as ra
from rotalign._model._evidence import Evidence

KINDS = ["links", "shared_rep", "pairs", "label_key"]
GENES = [f"g{i}" for i in range(40)]


def shuffled(mdata, kind):
    rng = np.random.default_rng(0)
    options = knowledge_of(mdata, kind)
    right = mdata["right"]
    if kind == "links":
        options["links"] = list(zip(GENES, rng.permutation(GENES), strict=True))
    if kind == "pairs":
        sources, targets = zip(*options["pairs"], strict=True)
        options["pairs"] = list(zip(sources, rng.permutation(targets), strict=True))
    if kind == "shared_rep":
        right.obsm["X_shared"] = rng.permutation(right.obsm["X_shared"], axis=1)
    if kind == "label_key":
        right.obs["some"] = rng.permutation(right.obs["some"].to_numpy(object))
    return options


@pytest.mark.parametrize("kind", KINDS)
def test_true_knowledge_is_supported_and_shuffled_knowledge_is_not(kind, tmp_path):
    mdata = experiments()
    ra.tl.rot_align(mdata, **knowledge_of(mdata, kind))
    saved = round_trip(mdata, tmp_path)
    assert saved.uns["rot"]["verdict"] == "supported"
    (row,) = ra.get.evidence(saved).itertuples()
    assert (row.kind, row.verdict) == (kind, "supported")
    assert row.agreement > 0.5

    with pytest.warns(UserWarning, match="doubtful.*no better than mismatched.*Check that"):
        ra.tl.rot_align(mdata, **shuffled(mdata, kind))
    assert mdata.uns["rot"]["verdict"] == "doubtful"


@pytest.mark.parametrize("seed", [6, 9])
def test_shuffled_labels_do_not_make_a_skewed_side_look_sorted(seed):
    mdata = experiments()
    right = mdata["right"].obs
    right["some"] = np.random.default_rng(seed).permutation(right["some"].to_numpy(object))
    with pytest.warns(UserWarning, match="no better than mismatched"):
        ra.tl.rot_align(mdata, **knowledge_of(mdata, "label_key"))
    assert "part" not in mdata.uns["rot"]


def test_geometry_alone_is_unchecked_and_the_user_hears_of_it(caplog, tmp_path):
    mdata = experiments()
    ra.tl.rot_align(mdata, links=None)
    assert mdata.uns["rot"]["verdict"] == "unchecked"
    assert ra.get.evidence(round_trip(mdata, tmp_path)).empty
    (line,) = [record for record in caplog.records if "Verdict" in record.message]
    assert line.levelno == logging.WARNING
    assert "`pairs`" in line.message


def test_a_few_links_are_listed_as_unchecked():
    mdata = experiments()
    ra.tl.rot_align(mdata, links=[("g0", "g0"), ("g1", "g1")])
    assert mdata.uns["rot"]["verdict"] == "unchecked"
    assert ra.get.evidence(mdata)[["n", "verdict"]].to_numpy().tolist() == [[2, "unchecked"]]


def test_wrong_pairs_beside_true_links_are_doubtful():
    mdata = experiments()
    with pytest.warns(UserWarning, match="doubtful. Pairs"):
        ra.tl.rot_align(mdata, pairs=shuffled(mdata, "pairs")["pairs"])
    assert ra.get.evidence(mdata)["verdict"].tolist() == ["supported", "doubtful"]


def test_a_fit_that_ignores_true_links_is_doubtful():
    mdata = experiments()
    with pytest.warns(UserWarning, match="hardly follows.*without `prior_weight`, `guide` or `init`"):
        ra.tl.rot_align(mdata, prior_weight=1e-3, guide=0, init="random", balance=1)
    left, right = (adata.obs["cell_type"].to_numpy(object) for adata in mdata.mod.values())
    assert plan_of(mdata)[left[:, None] == right].sum() < 0.5


def test_advice_asks_for_more_of_what_was_given():
    mdata = experiments()
    with pytest.warns(UserWarning, match=r"add more linked features \(`links`\), cells measured"):
        ra.tl.rot_align(mdata, **shuffled(mdata, "links"))
    ra.tl.rot_align(mdata, prior_weight=0)
    assert "`prior_weight` above 0" in mdata.uns["rot"]["verdict_advice"]


def test_a_z_that_misses_the_bar_does_not_read_as_the_bar(monkeypatch):
    evidence = Evidence("links", 40, 0.5, 3.47)
    monkeypatch.setattr("rotalign._model.pair._weighing.held_out_evidence", lambda *_: evidence)
    with pytest.warns(UserWarning, match="z = 3.4, where 3.5 is needed"):
        ra.tl.rot_align(experiments({"left": (60,) * 4, "right": (60,) * 4}))


def test_a_result_with_no_verdict_says_to_fit_again():
    mdata = default_fit(experiments)
    del mdata.uns["rot"]["evidence"]
    with pytest.raises(ValueError, match="Fit again"):
        ra.get.evidence(mdata)


def test_a_type_that_the_target_lacks_gets_no_sure_label():
    mdata = experiments({"left": (120, 60, 30, 30, 60), "right": (30, 60, 90, 120, 0)})
    ra.tl.rot_align(mdata)
    ra.tl.transfer_labels(mdata, "cell_type")
    left = mdata["left"]
    stated = left.obs["cell_type_rot_probability"]
    assert stated[left.obs["cell_type"] == "E"].max() < 0.9
    assert stated[left.obs["cell_type"] != "E"].median() > 0.9
    np.testing.assert_allclose(left.obsm["cell_type_rot_probabilities"].sum(axis=1), 1, atol=1e-5)


def test_a_doubtful_verdict_moves_probabilities_towards_equal_chances():
    mdata = experiments({"left": (60,) * 4, "right": (60,) * 4})
    with pytest.warns(UserWarning, match="doubtful"):
        ra.tl.rot_align(mdata, **shuffled(mdata, "links"))
    ra.tl.transfer_labels(mdata, "cell_type")
    shares = 240 * plan_of(mdata) @ np.eye(4)[mdata["right"].obs["cell_type"].cat.codes]
    np.testing.assert_allclose(mdata["left"].obsm["cell_type_rot_probabilities"], 0.85 * shares + 0.15 / 4, atol=1e-3)
