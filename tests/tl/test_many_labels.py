import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import tissue
from scipy.spatial.distance import cdist

import rotalign as ra
from rotalign._model._labels import LabelProfiles
from rotalign._results._open import open_pair
from rotalign._utils._machine import Limit
from rotalign._utils._types import Side


@pytest.fixture(scope="module")
def fitted():
    mdata = tissue((1000,) * 3, (1000,) * 3)
    ra.tl.rot_align(mdata)
    for adata in mdata.mod.values():
        adata.obs["fine"] = pd.Categorical(np.arange(adata.n_obs).astype(str))
    return mdata


@pytest.mark.parametrize(("tool", "to"), [(ra.tl.transfer_labels, "query"), (ra.get.composition, "reference")])
def test_thousands_of_labels_need_little_more_memory_than_their_table(fitted, tool, to):
    tracemalloc.start()
    tool(fitted, "fine", to=to)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1.6 * 4 * 3000**2


def test_a_table_that_cannot_fit_is_refused(fitted, monkeypatch):
    monkeypatch.setattr("rotalign._utils._checks.memory_limit", lambda: Limit(10**7, "this machine has"))
    with pytest.raises(ValueError, match="3,000 cells by 3,000 labels needs about 36 MB"):
        ra.tl.transfer_labels(fitted, "fine")


@pytest.mark.parametrize("solver", ["pot", "landmark"])
def test_votes_are_the_shares_of_the_dense_plan(solver, monkeypatch):
    monkeypatch.setattr("rotalign._model.pair._finish.LANDMARKS", 80)
    monkeypatch.setattr("rotalign._utils._threads.ENTRIES_PER_BLOCK", 500)
    mdata = tissue((70,) * 3, (70,) * 3)
    ra.tl.rot_align(mdata, solver=solver)
    matching = open_pair(mdata, "rot").matching
    plan = matching.operator @ np.eye(210)
    classes = np.eye(41)[np.arange(210) % 41, :40]  # some cells have none
    for to, weights in {Side.SOURCE: plan, Side.TARGET: plan.T * matching.source_mass}.items():
        votes = weights @ classes
        found = matching.votes(sp.csr_matrix(classes), to=to)
        np.testing.assert_allclose(found, votes / votes.sum(axis=1, keepdims=True), atol=1e-4)


def test_labels_compared_in_blocks_are_as_if_compared_at_once():
    places = np.random.default_rng(0).normal(size=(150, 3))
    measured = 2 * np.arange(150)
    profiles = LabelProfiles(np.repeat(places, 2, axis=0), np.zeros(3), np.tile([100, 1], 150))
    distances = cdist(places, places) + np.diag(np.full(150, np.inf))
    nearest, separation = profiles.nearest()
    np.testing.assert_array_equal(nearest[measured], measured[distances.argmin(axis=1)])
    np.testing.assert_allclose(separation[measured], distances.min(axis=1))
    kept = profiles.confusion(np.zeros(300)).diagonal()
    np.testing.assert_allclose(kept[measured], 1 / (1 + np.exp(-(distances**2) / 0.35).sum(axis=1)), rtol=0.02)
    assert (nearest[1::2] == -1).all()
    assert (kept[1::2] == 1).all()


def test_hundreds_of_known_labels_are_followed_in_few_columns():
    widths = []
    for subtypes in (25, 100):
        mdata = tissue((200,) * 3, (200,) * 3)
        for adata in mdata.mod.values():
            numbers = adata.obs.groupby("cell_type", observed=True).cumcount() % subtypes
            adata.obs["fine"] = adata.obs["cell_type"].astype(str) + numbers.astype(str)
        ra.tl.rot_align(mdata, label_key="fine")
        ra.tl.transfer_labels(mdata, "fine")
        obs = mdata["query"].obs
        assert np.mean(obs["fine_rot"].astype(str) == obs["fine"]) > 0.95
        widths.append(mdata["query"].obsm["rot_factors"].shape[1])
    assert widths[0] == widths[1]
