import logging
from functools import partial

import numpy as np
import ot
import pytest
import scanpy as sc
from helpers import PLAIN, assemble, copied, counts, fingerprint, look_alikes, plan_of, planted_start, rebuilt
from sklearn.preprocessing import normalize

import rotalign as ra


def test_the_default_finds_the_planted_matching(aligned):
    scores = ra.tl.evaluate(aligned, label_key="cell_type")
    assert scores["foscttm"] < 0.12
    assert scores["lta"] > 0.95


def test_the_plain_method_is_a_fixed_point_of_the_papers_loop_in_the_stated_units(mdata):
    ra.tl.rot_align(mdata, penalty="l1", strength=0.1, tol=1e-4, max_iter=1000, **PLAIN)
    x, y = (normalize(adata.X.astype(float)) for adata in mdata.mod.values())
    x, y = ((side - side.mean(axis=0)) / np.sqrt(side.var(axis=0).sum()) for side in (x, y))
    params, transform = mdata.uns["rot"]["params"], ra.get.transform(mdata).to_numpy()
    cost = -params["gain"] * x @ transform.T @ y.T
    plan = ot.sinkhorn(ot.unif(200), ot.unif(200), cost, params["absolute_epsilon"], numItermax=50_000, stopThr=2e-5)
    assert np.abs(plan - plan_of(mdata)).sum() < 5e-3
    np.testing.assert_allclose(ra.core.L1(params["absolute_lambda"]).prox(y.T @ plan.T @ x), transform, atol=1e-3)
    assert params["absolute_epsilon"] / cost.std() == pytest.approx(0.05, rel=0.2)
    np.testing.assert_allclose(mdata["source"].obsm["X_rot"], 200 * plan_of(mdata) @ mdata["target"].X, atol=1e-3)
    assert np.diff(mdata.uns["rot"]["history"]["objective"]).max() < 1e-5


@pytest.mark.parametrize("guide", [0, 0.5])
@pytest.mark.parametrize(("penalty", "sparsity"), [("l1", 0.5), ("l1", 0.9), ("l12", 0.6)])
def test_sparsity_is_the_share_of_zeros(mdata, penalty, sparsity, guide):
    ra.tl.rot_align(mdata, penalty=penalty, sparsity=sparsity, guide=guide, **planted_start(mdata))
    assert (ra.get.transform(mdata) == 0).to_numpy().mean() == pytest.approx(sparsity, abs=0.01)


@pytest.mark.parametrize("penalty", ["nuclear", "rank"])
def test_rank_is_the_rank_and_gives_a_shared_embedding(mdata, penalty):
    ra.tl.rot_align(mdata, penalty=penalty, rank=3, **planted_start(mdata))
    transform = ra.get.transform(mdata, standardised=False).to_numpy()
    assert np.linalg.matrix_rank(transform) == np.linalg.matrix_rank(ra.get.transform(mdata)) == 3
    scalings = mdata.uns["rot"]["scalings"]
    x, y = ((normalize(mdata[side].X) - scalings[side]["mean"]) / scalings[side]["scale"] for side in mdata.mod)
    source, target = (adata.obsm["X_rot_latent"] for adata in mdata.mod.values())
    assert source.shape == (200, 3)
    np.testing.assert_allclose(source @ target.T, x @ transform.T @ y.T, atol=1e-5)


def test_strength_grows_the_zeros_and_orthogonal_is_orthogonal(mdata):
    zeros = []
    for strength in (0, None, 0.1, 0.5):
        ra.tl.rot_align(mdata, penalty="l1", strength=strength, **planted_start(mdata))
        zeros.append((ra.get.transform(mdata) == 0).to_numpy().mean())
    assert 0 == zeros[0] < zeros[1] < zeros[2] < zeros[3] < 1
    ra.tl.rot_align(mdata, penalty="orthogonal", **planted_start(mdata))
    np.testing.assert_allclose(np.linalg.svdvals(ra.get.transform(mdata)), 1)


def test_an_orthogonal_m_converges_though_the_features_have_empty_directions():
    mdata = counts(40, 60, 50)
    ra.tl.rot_align(mdata, penalty="orthogonal", init="random")
    assert mdata.uns["rot"]["converged"]


def test_raw_counts_need_no_preparation_and_stay_as_they_are():
    mdata = counts()
    before = [fingerprint(adata.X) for adata in mdata.mod.values()]
    ra.tl.rot_align(mdata, pairs=[(f"c{i}", f"c{i}") for i in range(20)])
    assert ra.tl.evaluate(mdata, label_key="cell_type")["lta"] > 0.9
    assert ra.get.transform(mdata).shape == (30, 12)
    assert [fingerprint(adata.X) for adata in mdata.mod.values()] == before
    ra.tl.rot_align(mdata, use_rep="X", init="random")
    assert list(ra.get.transform(mdata).index) == list(mdata["rna"].var_names)
    assert mdata["rna"].obsm["X_rot"].shape == (200, 50)


def test_rna_is_the_target_wherever_it_stands():
    mdata = counts(60, 20)
    ra.tl.rot_align(mdata := assemble({"rna": mdata["rna"], "adt": mdata["adt"]}), **PLAIN)
    assert mdata.uns["rot"]["params"]["target"] == "rna"


def test_the_same_seed_gives_the_same_result_and_copy_leaves_the_original(mdata, aligned):
    before = fingerprint(mdata)
    assert fingerprint(copied(ra.tl.rot_align(mdata, copy=True))) == fingerprint(aligned)
    assert fingerprint(mdata) == before


def test_another_seed_gives_another_random_start(mdata):
    for seed in (0, 1):
        ra.tl.rot_align(mdata, rng=seed, key_added=f"seed{seed}", **PLAIN)
    first, second = (mdata.uns[key]["history"]["objective"][0] for key in ("seed0", "seed1"))
    assert first != pytest.approx(second, rel=1e-4)


def test_the_guide_alone_finds_the_planted_types(mdata):
    ra.tl.rot_align(mdata, guide=1)
    assert np.trace(ra.get.transitions(mdata, "cell_type")) > 0.9


def test_neither_order_nor_names_nor_units_reach_the_result():
    # Geometry can't decide here, so only a leak could favour the matching in which rows line up.
    mdata, rng = look_alikes(), np.random.default_rng(0)
    rows, columns = rng.permutation(240), rng.permutation(240)
    left, right = mdata["left"][rows].copy(), mdata["right"][columns, ::-1].copy()
    left.X *= 1024
    right.obs_names = [f"other{i}" for i in range(240)]
    shuffled = rebuilt(mdata, left=left, right=right)
    for version in (mdata, shuffled):
        ra.tl.rot_align(version)
    assert np.abs(plan_of(shuffled) - plan_of(mdata)[np.ix_(rows, columns)]).sum() < 0.01


def test_rivals_are_listed_announced_and_can_be_finished(caplog):
    mdata = look_alikes()
    ra.tl.rot_align(mdata)
    table = ra.get.candidates(mdata)
    assert (table["gap"].diff().dropna() >= 0).all()
    assert table.loc[1, "gap"] < 0.02
    assert mdata["left"].obs["rot_stability"].mean() < 0.7
    assert len([line for line in caplog.messages if "several alignments" in line and "`pairs`" in line]) == 1

    ra.tl.rot_align(mdata, candidate=1, key_added="rival")
    first, second = (ra.get.transitions(mdata, "cell_type", key=key).idxmax(axis=1) for key in ("rot", "rival"))
    assert (first != second).mean() == pytest.approx(table.loc[1, "moved"], abs=0.05)
    assert list(ra.get.candidates(mdata, key="rival")["chosen"][:2]) == [False, True]


def test_a_missing_candidate_is_refused(mdata):
    with pytest.raises(ValueError, match=r"candidate=7, but the search found \d"):
        ra.tl.rot_align(mdata, candidate=7, label_key="cell_type")


def test_the_log_follows_scanpys_verbosity(mdata, caplog, request):
    request.addfinalizer(partial(setattr, sc.settings, "verbosity", sc.settings.verbosity))
    for verbosity, speaks in ((1, False), (2, True)):
        sc.settings.verbosity = verbosity
        ra.tl.rot_align(mdata, **PLAIN)
        lines = [record.message for record in caplog.records if record.levelno == logging.INFO]
        assert any("solver='dense'" in line for line in lines) == speaks


def test_non_convergence_warns_once(mdata):
    with pytest.warns(UserWarning, match="did not converge.*`max_iter`") as caught:
        ra.tl.rot_align(mdata, max_iter=2, tol=0, **PLAIN)
    assert [warning.filename for warning in caught if warning.category is UserWarning] == [__file__]
    assert mdata.uns["rot"]["converged"] is False


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": "sorce"}, "'sorce' is not in mdata.mod. Did you mean 'source'"),
        ({"source": "target", "target": "target"}, "two different"),
        ({"use_rep": "X_pca"}, r"'X_pca' is not in mdata\['source'\].obsm"),
        ({"use_rep": {"rna": "X"}}, "keys of `use_rep` are modalities"),
        ({"layer": "counts"}, r"'counts' is not in mdata\['source'\].layers"),
        ({"penalty": "lasso"}, "Pass one of None, 'l1'"),
        ({"penalty": "l1", "strength": 1.0}, r"all zero. The usable range is \[0, 1\)"),
        ({"penalty": "l12", "sparsity": 0.99, **PLAIN}, r"all zero.*usable range is \[0, 0.95\]"),
        ({"penalty": "l1", "strength": 0.1, "sparsity": 0.5}, "only one"),
        ({"sparsity": 0.5}, "Pass penalty='l1' or 'l12'"),
        ({"penalty": "rank", "rank": 16}, r"rank=16 is out of range.*\[1, 15\]"),
        ({"epsilon": 0}, "epsilon=0 is out of range"),
        ({"guide": 1.5}, "guide=1.5"),
        ({"balance": 0}, "balance=0"),
        ({"init": np.ones((20, 15))}, r"target features by source features: \(15, 20\)"),
        ({"init": np.zeros((15, 20))}, "init is all zero"),
        ({"init": "random", "candidate": 1}, "rivals of a search"),
        ({"solver": "gpu"}, "solver='gpu'"),
        ({"rng": -1}, "not a seed"),
        ({"key_added": "a/b"}, "slash"),
        ({"key_added": "planted_M"}, "would overwrite"),
        ({"pairs": [("cell1", "cel2")]}, "'cel2' is not in.*Did you mean 'cell2'"),
        ({"pairs": ["cell1", "cell2"]}, "takes rows of"),
        ({"links": [("s1", "t99")]}, "'t99' is not in.*var_names"),
        ({"links": [("s1", "t1", "high")]}, "weight must be a number"),
        ({"label_key": "celltype"}, "Did you mean 'cell_type'"),
        ({"weights_key": "cell_type"}, "must be numbers"),
    ],
    ids=lambda value: ",".join(value) if isinstance(value, dict) else "",
)
def test_a_bad_option_is_named_and_nothing_is_written(aligned, options, message):
    before = fingerprint(aligned)
    with pytest.raises(ValueError, match=message):
        ra.tl.rot_align(aligned, **options)
    assert fingerprint(aligned) == before


def test_an_interrupt_at_the_last_step_leaves_the_old_result(aligned, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    before = fingerprint(aligned)
    monkeypatch.setattr(ra.core.Coupling, "largest_entries", interrupt)
    with pytest.raises(KeyboardInterrupt):
        ra.tl.rot_align(aligned, **PLAIN)
    assert fingerprint(aligned) == before
