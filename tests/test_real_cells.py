"""Accuracy on published cells, by the benchmark's protocol."""

from functools import cache

import numpy as np
import pytest
from helpers import plan_of, round_trip
from mudata import MuData

import rotalign as ra
from benchmarks import across, labels, separate, trust
from benchmarks.paired import PENALTIES, plan_of_m_alone, with_links
from benchmarks.protocol import GEOMETRY, HARD_TWO, MAIN_SIX, make_task
from benchmarks.samples import make_sample, our_scores

# These sets keep only variable genes, so few antibodies or peaks find theirs.
pytestmark = [pytest.mark.usefixtures("data_folder"), pytest.mark.filterwarnings("ignore:Found .* link")]


@pytest.mark.parametrize(("name", "foscttm", "lta"), [("scgem", 0.23, 0.58), ("snareseq", 0.18, 0.9)])
def test_geometry_alone(name, foscttm, lta):
    scores = make_task(name, 0).align(**GEOMETRY).score()
    assert scores["foscttm"] < foscttm
    assert scores["lta"] > lta


# The floors of LTA lie between the figures with links and without, in docs/results/links.md.
@pytest.mark.parametrize(("name", "foscttm", "lta"), [("pbmc_wnn", 0.115, 0.9), ("bmmc_cite", 0.14, 0.42)])
def test_raw_counts_with_no_argument_gain_from_their_links(name, foscttm, lta):
    scores = make_task(name, 0).align().score()
    assert scores["foscttm"] < foscttm
    assert scores["lta"] > lta


@cache
def whole(name):
    """Return the one fit of a pair of experiments that its tests share."""
    return separate.make_task(name, 0).align()


#: Floors for accuracy and for mean recall, under the figures in docs/results/separate_accuracy.md.
FLOORS = {
    "cortex_atac": (0.69, 0.22),
    "pbmc_adt": (0.95, 0.88),
    "pbmc_cytof": (0.6, 0.75),
    "cortex_osmfish": (0.77, 0.54),
    "hypothalamus_merfish": (0.9, 0.87),
    "pancreas_species": (0.96, 0.94),
}


@pytest.mark.filterwarnings("ignore:.*(no counts|doubtful)")
@pytest.mark.parametrize("name", separate.OPEN_SIX)
def test_labels_cross_between_separate_experiments(name):
    task = whole(name)
    scores, (accuracy, recall) = task.score(), FLOORS[name]
    guesses = [task.score(np.full(len(task.source_labels), label)) for label in set(task.target_labels)]
    # Giving every cell the commonest type is the best that chance can do.
    assert scores["accuracy"] > accuracy
    if name != "cortex_atac":  # one type is 63% of its cells, so only recall can tell a fit from that guess
        assert accuracy > max(guess["accuracy"] for guess in guesses) + 0.1
    assert scores["recall"] > recall > max(guess["recall"] for guess in guesses) + 0.05


@pytest.mark.filterwarnings("ignore:.*(no counts|doubtful)")
def test_clean_cells_find_their_counterparts_among_noisy_ones():
    task = whole("cortex_atac")
    is_shared = np.isin(task.target_labels, ["IT", "L6 CT", "Astro", "Oligo"])
    assert np.mean(task.sides[1].obs["rot_mass"][is_shared] < 0.5) < 0.1


@pytest.mark.filterwarnings("ignore:.*(doubtful|no better than)")
@pytest.mark.parametrize(("name", "seed"), [("pbmc_wnn", 2), ("bmmc_cite", 0)])
def test_wrong_links_do_not_pass_for_a_sorted_sample(name, seed):
    with_wrong = with_links(name, seed, "40 wrong links")
    assert with_wrong["foscttm"] < with_links(name, seed, "`links=None`")["foscttm"] + 0.02


@pytest.mark.parametrize("missing", ["CD4 T", "CD8 T", "Mono"])
def test_a_type_that_the_reference_lacks_gets_a_low_mass(missing):
    blood = ra.datasets.pbmc_mosaic()
    adt = blood["adt"][~blood["adt"].obs_names.isin(blood["rna"].obs_names)].copy()
    rna = blood["rna"][blood["rna"].obs["cell_type"] != missing].copy()
    ra.tl.rot_align(MuData({"adt": adt, "rna": rna}), "adt", "rna")
    assert adt.obs["rot_mass"][adt.obs["cell_type"] == missing].median() < 0.5


@pytest.mark.parametrize("seed", range(3))
def test_small_samples_of_like_proportions_are_taken_for_neither_depleted_nor_unmatched(seed):
    blood = ra.datasets.pbmc_mosaic()
    adt = blood["adt"][~blood["adt"].obs_names.isin(blood["rna"].obs_names)].copy()
    rna = blood["rna"][~blood["rna"].obs_names.isin(blood["adt"].obs_names)].copy()
    mdata = MuData({"adt": adt, "rna": rna})
    ra.tl.rot_align(mdata, "adt", "rna", rng=seed)
    ra.tl.transfer_labels(mdata, "cell_type")
    assert np.mean(adt.obs["cell_type_rot"].astype(str) == adt.obs["cell_type"].astype(str)) > 0.88
    assert np.mean(adt.obs["rot_mass"] < 0.5) < 0.05


@pytest.mark.parametrize(("target", "place"), [("blood", 0), ("blood", 1), ("pancreas", 1)])
def test_another_tissue_is_doubtful_although_its_links_agree_beyond_chance(target, place):
    found = trust.between_tissues("lung cancer lines", target, place)
    assert found["verdict"] == "doubtful"
    assert found["cause"] in ("unrelated", "unmatched")


@pytest.mark.parametrize("name", ["kang_to_3k", "hypothalamus_merfish"])
def test_a_sorted_sample_gets_its_own_label(name):
    scores = our_scores(make_sample(name, 0, "sorted"))
    assert scores["accuracy"] > 0.85  # the wide composition gives .50 and .29
    assert scores["supported"]


@pytest.mark.parametrize("name", ["asap_to_cite", "wang_to_baron"])
def test_a_new_type_that_is_most_of_a_sample_is_not_labelled_surely(name):
    scores = our_scores(make_sample(name, 0, "novel"))
    assert scores["sure and wrong"] < 0.05
    assert scores["low mass, type lacking"] > 0.8
    assert not scores["supported"]


def test_a_type_near_the_centre_keeps_its_mass():
    task = whole("hypothalamus_merfish")
    assert task.sides[0].obs["rot_mass"][task.source_labels == "Inhibitory"].median() > 0.8


@pytest.mark.filterwarnings("ignore:.*(no counts|doubtful)")
def test_a_panel_with_no_cd8_leaves_t_cells_ambiguous():
    task = whole("pbmc_cytof")
    task.transfer()
    table = ra.get.composition(task.mdata, "cell_type")
    assert table.loc["CD4 T", ["nearest", "verdict"]].tolist() == ["CD8 T", "ambiguous"]
    assert table.loc["B", "verdict"] != "ambiguous"


def thin_half(types, rng):
    """Mark the cells that stay when half of the types are thinned fourfold."""
    names = np.unique(types)
    return ~np.isin(types, rng.permutation(names)[: len(names) // 2]) | (rng.random(len(types)) < 0.25)


def test_an_unbalanced_plan_does_not_collapse_onto_a_rare_label():
    task = make_task("pbmc_multiome", 1, size=1000, keep_target=thin_half)
    task.align(label_key=task.reveal_labels(0.1), balance=0.7, **GEOMETRY)
    assert task.sides[0].obs["rot_mass"].median() > 0.1


def test_a_sparse_m_carries_the_alignment_by_itself():
    task = make_task("pbmc_wnn", 0).align(use_rep="X", links=None, **PENALTIES["l1, 90% zeros"])
    assert (ra.get.transform(task.mdata) == 0).mean(axis=None) == pytest.approx(0.9, abs=0.02)
    assert task.score()["foscttm"] < 0.2
    assert task.score(task.project(plan_of_m_alone(task, task.normalised())))["foscttm"] < 0.25


@pytest.mark.filterwarnings("ignore:.*no counts")
@pytest.mark.parametrize("name", MAIN_SIX + HARD_TWO)
def test_every_set_aligns_saves_scores_and_plots(name, tmp_path):
    task = make_task(name, 0, size=400).align()
    saved = round_trip(task.mdata, tmp_path)
    np.testing.assert_array_equal(plan_of(saved), plan_of(task.mdata))
    source, target = (adata.obsm["X_rot"] for adata in task.sides)
    pairs = task.pairs(400)
    mates = task.sides[1].obs_names.get_indexer(task.sides[0].obs_names.map(dict(pairs)))
    fitted = np.isfinite(source[:, 0]) & np.isfinite(target[mates, 0])
    foscttm = ra.tl.evaluate(saved, pairs=pairs)["foscttm"]
    assert foscttm == pytest.approx(ra.metrics.foscttm(source[fitted], target[mates][fitted]), abs=1e-3)
    if name in MAIN_SIX:  # with no knowledge, the hard two are at chance, which is 0.5
        assert foscttm < 0.35
    assert ra.pl.foscttm(saved, show=False).lines
    assert ra.pl.sparsity(saved, max_features=10, show=False).images


def test_two_breast_sections_agree_on_genes_held_out():
    mdata = ra.datasets.breast_sections()
    source, target = mdata.mod.values()
    held = ["COL1A1", "FN1", "PRSS23"]
    truth, known = (np.log1p(1e3 * side[:, held].X.toarray() / side.X.sum(axis=1).A) for side in (source, target))
    mdata.mod["slice1"] = source[:, ~source.var_names.isin(held)].copy()
    ra.tl.rot_align_spatial(mdata)
    assert np.diag(np.corrcoef(truth.T, (ra.get.coupling(mdata) @ known).T), 3).mean() > 0.5


def test_minibatches_settle_when_the_plan_is_unbalanced():
    task = make_task("pbmc_multiome", 0, size=1100)
    options = {"label_key": task.reveal_labels(1), "init": "random", "balance": 0.8, "max_iter": 20}
    assert task.align(solver="stochastic", **options, **GEOMETRY).mdata.uns["rot"]["converged"]


@pytest.mark.filterwarnings("ignore:.*no counts")
@pytest.mark.parametrize("kind", ["whole", "lineage"])
def test_half_of_a_sample_is_labelled_as_well_as_with_no_correction(kind):
    task = labels.sample("blood_halves", kind, 0)
    assert task.align().score()["accuracy"] > labels.by_classifier(task)["accuracy"] - 0.01
    assert task.mdata.uns["rot"]["gap"] < 0.05


@pytest.mark.filterwarnings("ignore:.*(no counts|doubtful|composition)")
def test_a_sample_of_nearly_equal_cells_does_not_collapse_the_estimate():
    task = labels.sample("worm_halves", "sorted", 1)
    assert across.through_a_reference(task, 0)["accuracy"] > 0.8
