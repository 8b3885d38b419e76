"""Knowledge that is partial, coarse or wrong does no harm beside true links, and weak links are still used."""

import numpy as np
import pandas as pd
import pytest
from helpers import share_right, tissue

import rotalign as ra
from benchmarks import across, samples
from rotalign._model._evidence import Evidence

CELLS = ((200, 150, 50, 40, 30, 30), (40, 60, 80, 100, 120, 140))


def labelled(source, target=lambda types: types):
    mdata = tissue(*CELLS)
    for adata, relabel in zip(mdata.mod.values(), (source, target), strict=True):
        adata.obs["known"] = pd.Categorical(relabel(adata.obs["cell_type"].astype(str)))
    return mdata


@pytest.mark.parametrize(
    "relabel",
    [lambda types: types.mask(types.isin(["A", "B"])), lambda types: types.mask(types.isin(["A", "B"]), "A or B")],
    ids=["missing", "coarser"],
)
def test_types_that_share_no_label_stay_free(relabel):
    mdata = labelled(relabel)
    ra.tl.rot_align(mdata, label_key="known")
    assert share_right(mdata, "query") > 0.97


def test_numbers_of_separate_clusterings_do_not_overrule_the_links(caplog):
    def by_size(types):
        return types.value_counts().index.get_indexer(types).astype(str)

    mdata = labelled(by_size, by_size)
    ra.tl.rot_align(mdata, label_key="known")
    assert share_right(mdata, "query") > 0.97
    assert "6 labels in `label_key` had no part" in caplog.text


def test_true_labels_overrule_links_that_were_not_validated():
    mdata = labelled(lambda types: types)
    genes = mdata["query"].var_names
    with pytest.warns(UserWarning, match="doubtful"):
        ra.tl.rot_align(mdata, label_key="known", links=list(zip(genes[:12], genes[12:24], strict=True)))
    assert share_right(mdata, "query") > 0.97


@pytest.mark.filterwarnings("ignore:The alignment is doubtful")
@pytest.mark.parametrize("count", [3, 10])
def test_wrong_pairs_do_not_spoil_the_links(count):
    mdata = tissue(*CELLS)
    ra.tl.rot_align(mdata, pairs=[(f"query{row}", f"reference{row}") for row in range(count)])
    assert share_right(mdata, "query") > 0.97


def test_links_that_fail_their_test_decide_the_verdict_and_are_still_used(monkeypatch):
    for test in ("held_out_evidence", "level_evidence"):
        monkeypatch.setattr(f"rotalign._model.pair._weighing.{test}", lambda *_: Evidence("links", 120, 0.1, 1.0))
    mdata = tissue(*CELLS)
    with pytest.warns(UserWarning, match="doubtful.*no better than mismatched"):
        ra.tl.rot_align(mdata)
    assert share_right(mdata, "query") > 0.97


@pytest.mark.usefixtures("data_folder")
@pytest.mark.filterwarnings("ignore:The alignment is doubtful")
@pytest.mark.parametrize(
    ("task", "floor"),
    [(("blood_atac", "depleted", 2), 0.92), (("pbmc_adt", "depleted", 0), 0.83), (("pbmc_adt", "sorted", 0), 0.9)],
    ids=["depleted", "depleted of a close type", "sorted"],
)
def test_real_samples_get_one_answer_under_three_seeds(task, floor):
    accuracies = [across.direct(across.sample(*task), seed)["accuracy"] for seed in range(3)]
    assert min(accuracies) > floor
    assert np.ptp(accuracies) < 0.05


@pytest.mark.usefixtures("data_folder")
def test_chromatin_of_three_types_is_not_taken_for_one_programme():
    task = across.sample("blood_atac", "whole", 0)
    task = across.keeping(task, ~np.isin(task.source_labels, ["NK", "CD8 T"]), slice(None))
    assert task.align().mdata.uns["rot"]["verdict"] == "supported"


@pytest.mark.usefixtures("data_folder")
@pytest.mark.filterwarnings("ignore:The alignment is doubtful")
def test_chromatin_of_a_type_that_the_target_lacks_gets_no_sure_label():
    assert samples.our_scores(samples.make_sample("cortex_atac", 0, "novel"))["sure and wrong"] < 0.01


def test_a_type_of_which_few_cells_are_labelled_keeps_its_share():
    mdata = labelled(lambda types: types.mask((types == "A") & (np.arange(len(types)) % 40 > 0)))
    ra.tl.rot_align(mdata, label_key="known")
    assert share_right(mdata, "query") > 0.97


@pytest.mark.usefixtures("data_folder")
@pytest.mark.parametrize("given", ["labels for some types", "coarser labels"])
def test_labels_help_where_a_small_panel_mixes_the_types(given):
    # With the links alone, 0.80 of the cells are right.
    assert across.with_knowledge("cortex_osmfish", "whole", given)["accuracy"] > 0.88


@pytest.mark.usefixtures("data_folder")
@pytest.mark.filterwarnings("ignore:The alignment is doubtful")
def test_cells_that_labels_leave_free_are_no_worse_off():
    # The merged CD8 T cells have only the links to keep them from the CD4 T cells, which this sample lacks.
    alone, coarser = (
        across.with_knowledge("pbmc_adt", "depleted", given) for given in ("links alone", "coarser labels")
    )
    assert coarser["accuracy"] > alone["accuracy"]
