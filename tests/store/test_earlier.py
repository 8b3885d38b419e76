"""Labels and results survive every later tool. Only the same job, run again, removes them."""

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import assemble, tissue

import rotalign as ra

SIZES = (40, 40, 40)
LABELS = ["cell_type_rot", "cell_type_rot_probability"]


@pytest.fixture(scope="module")
def atlas():
    return tissue(SIZES, (80, 80, 80))["reference"].copy()


@pytest.fixture(scope="module")
def reference(atlas):
    return ra.tl.make_reference(atlas, "cell_type")


@pytest.fixture(scope="module")
def _annotated(reference):
    query = tissue(SIZES, (80, 80, 80))["query"].copy()
    query.obs["donor"] = ["ann", "bob"] * 60
    return ra.tl.annotate(query, reference, copy=True)


@pytest.fixture
def annotated(_annotated):
    return _annotated.copy()


@pytest.mark.parametrize("is_joined", [False, True])
def test_annotated_samples_keep_their_labels_in_a_study(annotated, is_joined):
    study = anndata.concat([annotated[:60], annotated[60:]]) if is_joined else annotated.copy()
    for _ in range(2):
        ra.tl.integrate(study, "donor")
        pd.testing.assert_frame_equal(study.obs[LABELS], annotated.obs[LABELS], check_categorical=False)
    for _ in range(2):
        ra.tl.transfer_labels(study, "cell_type")
    assert [name for name in study.obs if name.startswith("cell_type_rot_earlier")] == [
        "cell_type_rot_earlier",
        "cell_type_rot_earlier_probability",
    ]
    np.testing.assert_array_equal(study.obs["cell_type_rot_earlier_probability"], annotated.obs[LABELS[1]])


def test_another_tools_result_moves_to_a_key_of_its_own(annotated, reference):
    study = ra.tl.integrate(annotated, "donor", copy=True)
    pd.testing.assert_frame_equal(ra.get.evidence(study, key="rot_earlier"), ra.get.evidence(annotated))
    again = ra.tl.annotate(study, reference, copy=True)
    np.testing.assert_array_equal(again.obsm["X_rot_earlier2_joint"], study.obsm["X_rot_joint"])
    pd.testing.assert_frame_equal(ra.get.evidence(again, key="rot_earlier2"), ra.get.evidence(study))


def test_another_references_labels_are_kept_and_the_same_ones_replaced(annotated, reference):
    assert set(ra.tl.annotate(annotated, reference, copy=True).obs) == set(annotated.obs)
    again = ra.tl.annotate(annotated, reference[reference.obs["cell_type"] != "A"], copy=True)
    assert list(again.obs["cell_type_rot_earlier"]) == list(annotated.obs["cell_type_rot"])
    assert "A" not in set(again.obs["cell_type_rot"])


@pytest.mark.parametrize("has_record", [False, True])
def test_an_annotated_modality_keeps_its_labels_in_an_alignment(annotated, atlas, has_record):
    if not has_record:
        annotated.uns.clear()
    mdata = assemble({"query": annotated.copy(), "atlas": atlas.copy()})
    for _ in range(2):
        ra.tl.rot_align(mdata, "query", "atlas")
        pd.testing.assert_frame_equal(mdata["query"].obs[LABELS], annotated.obs[LABELS])


def test_a_study_keeps_the_labels_of_a_pair(annotated, atlas):
    mdata = assemble({"query": anndata.AnnData(annotated.X, annotated.obs[[]], annotated.var), "atlas": atlas.copy()})
    ra.tl.rot_align(mdata, "query", "atlas")
    ra.tl.transfer_labels(mdata, "cell_type")
    before = mdata["query"].obs[LABELS].copy()
    ra.tl.integrate(mdata)
    pd.testing.assert_frame_equal(mdata["query"].obs[LABELS], before)


def test_a_third_modality_does_not_cost_the_first_its_labels(mdata):
    mdata = assemble({"a": mdata["source"], "b": mdata["source"].copy(), "rna": mdata["target"]})
    for source in "ab":
        ra.tl.rot_align(mdata, source, "rna", guide=0, init="random")
        ra.tl.transfer_labels(mdata, "cell_type")
    assert all("cell_type_rot" in mdata[source].obs for source in "ab")
