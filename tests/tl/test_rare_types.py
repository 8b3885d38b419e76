"""Types that are too rare or too fine for the cells and components that a fit learns from."""

import anndata
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from helpers import assemble, plan_of, share_of_like_neighbours

import rotalign as ra

GENES = 320


def cells(profiles, sizes, name, rng):
    types = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    obs = pd.DataFrame({"cell_type": types}, [f"{name}{row}" for row in range(len(types))])
    counts = rng.poisson(profiles[types] * rng.lognormal(0, 0.3, GENES)).astype(np.float32)
    return AnnData(counts, obs=obs, var=pd.DataFrame(index=[f"gene{column}" for column in range(GENES)]))


def with_a_rare_type(common, rare):
    """Return two experiments of six common types, and a seventh that is the first with eight markers."""
    rng = np.random.default_rng(0)
    profiles = rng.lognormal(-1, 0.7, GENES) * rng.lognormal(0, 0.7, (6, GENES))
    profiles[:, :8] = 0.03
    profiles = np.vstack([profiles, np.r_[np.full(8, 4), profiles[0, 8:]]])
    return {name: cells(profiles, [size] * 6 + [rare], name, rng) for name, size in common.items()}


def is_right(mdata):
    ra.tl.transfer_labels(mdata, "cell_type")
    obs = mdata["query"].obs
    return obs["cell_type_rot"].astype(int) == obs["cell_type"]


@pytest.mark.parametrize("solver", ["stream", "landmark"])
def test_a_rare_type_keeps_its_label(solver):
    mdata = assemble(with_a_rare_type({"query": 600, "rna": 2000}, rare=10))
    ra.tl.rot_align(mdata, solver=solver)
    right = is_right(mdata)
    assert right[mdata["query"].obs["cell_type"] == 6].mean() >= 0.9
    assert right.mean() > 0.99


def test_fine_types_are_told_apart_and_rows_keep_their_weight():
    rng = np.random.default_rng(0)
    lineages = 2 * rng.lognormal(-1, 0.7, GENES) * rng.lognormal(0, 0.7, (5, GENES))
    profiles = np.repeat(lineages, 12, axis=0) * rng.lognormal(0, 0.4, (60, GENES))
    mdata = assemble({name: cells(profiles, [size] * 60, name, rng) for name, size in {"query": 10, "rna": 40}.items()})
    ra.tl.rot_align(mdata)
    assert is_right(mdata).mean() > 0.9
    np.testing.assert_allclose(plan_of(mdata).sum(axis=1), 1 / 600, rtol=1e-3)

    again = mdata["query"][:50].copy()
    ra.tl.map_cells(mdata, again)
    np.testing.assert_allclose(again.obsm["X_rot"], mdata["query"].obsm["X_rot"][:50], atol=0.02)


def test_a_balanced_plan_stays_balanced():
    mdata = assemble(with_a_rare_type({"query": 50, "rna": 50}, rare=10))
    ra.tl.rot_align(mdata, balance=1)
    assert np.abs(plan_of(mdata).sum(axis=0) - 1 / 310).sum() < 1e-3  # the solver's tolerance


def test_a_study_keeps_a_rare_type_apart():
    adata = anndata.concat(with_a_rare_type({"a": 1500, "b": 1500}, rare=12), label="donor")
    ra.tl.integrate(adata, "donor")
    is_rare = adata.obs["cell_type"] == 6
    assert share_of_like_neighbours(adata.obsm["X_rot_joint"], is_rare)[is_rare].mean() > 0.9
