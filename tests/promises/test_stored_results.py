"""What a release stored opens whole, and gives the answers that it gave."""

from pathlib import Path

import anndata
import mudata
import numpy as np
import pytest
from helpers import quiet_mudata, round_trip
from promises.stored_results import FITS, STACKS, answers, stack_answers

import rotalign as ra

FIRST = Path(__file__).with_name("release_0_1_0")
LATEST = Path(__file__).with_name("release_38ef85b")
RESULTS = [
    *((FIRST, "cells", key) for key in FITS["cells"]),
    (FIRST, "sections", "rot"),
    *((LATEST, name, key) for name, keys in FITS.items() for key in keys),
]


def opened(name, release=FIRST):
    with quiet_mudata():
        return mudata.read_h5mu(release / name)


def assert_as_recorded(found, release, prefix):
    with np.load(release / "answers.npz") as recorded:
        # Early records also hold labels' probabilities, which are derived afresh and may improve.
        names = [name for name in recorded if name.startswith(prefix) and ": to " not in name]
        assert names
        for name in names:
            np.testing.assert_allclose(found[name], recorded[name], rtol=1e-3, atol=1e-5, err_msg=name)


@pytest.mark.parametrize(("release", "name", "key"), RESULTS, ids=lambda value: getattr(value, "name", value))
def test_each_kind_of_result_gives_the_same_answers(release, name, key, tmp_path):
    mdata = round_trip(opened(f"{name}.h5mu", release), tmp_path)
    assert_as_recorded(answers(mdata, key), release, f"{key}:")
    for side in mdata.mod:
        ra.tl.transfer_labels(mdata, "cell_type", to=side, key=key)
        np.testing.assert_allclose(mdata[side].obsm[f"cell_type_{key}_probabilities"].sum(axis=1), 1, atol=1e-4)


@pytest.mark.parametrize("key", STACKS)
def test_a_stack_moves_points_as_it_did(key):
    assert_as_recorded(stack_answers(anndata.read_h5ad(LATEST / "stack.h5ad"), key), LATEST, f"stack {key}:")


def test_new_tools_work_on_old_results_or_say_to_fit_again():
    mdata = opened("cells.h5mu")
    assert len(ra.get.feature_links(mdata, by="correlation", n_top=5, key="dense")) == 5
    assert ra.pl.markers(mdata, "cell_type", key="dense", return_fig=True).axes
    with pytest.raises(ValueError, match="Fit again"):
        ra.get.evidence(mdata, key="dense")


def test_old_frames_move_their_own_spots_to_the_stored_places():
    pair = opened("sections.h5mu")
    moved = ra.tl.move_points(pair, pair["a"].obsm["spatial"])
    np.testing.assert_allclose(moved, pair["a"].obsm["spatial_rot"], atol=1e-8)
    stack = anndata.read_h5ad(FIRST / "stack.h5ad")
    for name, rows in stack.obs.groupby("section", observed=True).indices.items():
        moved = ra.tl.move_points(stack, stack.obsm["spatial"][rows], section=name)
        np.testing.assert_allclose(moved, stack.obsm["spatial_rot"][rows], atol=1e-8)
    assert ra.pl.spatial(stack, return_fig=True).axes
