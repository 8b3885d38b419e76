"""A label keeps its colour, and features colour an embedding."""

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from helpers import copied, counts

import rotalign as ra


@pytest.fixture(scope="module")
def fitted():
    mdata = counts(120, 40)
    ra.tl.rot_align(mdata, pairs="obs_names", init="random")
    return mdata


def legend_of(panel):
    box = panel.get_legend()
    entries = zip(box.get_texts(), box.legend_handles, strict=True)
    return {text.get_text(): mpl.colors.to_hex(handle.get_color()) for text, handle in entries}


def test_a_label_has_one_colour_in_every_panel_and_plot(fitted):
    mdata = copied(fitted)
    # The source has a type of its own, lacks one, and lists the rest in another order.
    labels = mdata["adt"].obs["cell_type"].astype(str).replace("A", "only here")
    mdata["adt"].obs["published"] = pd.Categorical(labels, ["only here", "D", "C", "B"])
    del mdata["adt"].obs["cell_type"]
    before = legend_of(ra.pl.embedding(mdata, "cell_type", show=False))
    ra.tl.transfer_labels(mdata, "cell_type")
    names = ["cell_type", "cell_type_rot", "published", "rna:cell_type"]
    panels = [*ra.pl.embedding(mdata, names, show=False), ra.pl.embedding(mdata, "published", show=False)]
    entries = {entry for panel in panels for entry in legend_of(panel).items()} | set(before.items())
    assert len(entries) == len(dict(entries)) == len({colour for _, colour in entries}) == 5


def test_scanpys_colours_reach_the_transferred_labels(fitted):
    mdata = copied(fitted)
    chosen = ["#000001", "#000002", "#000003", "#000004"]
    mdata["rna"].uns["cell_type_colors"] = chosen
    ra.tl.transfer_labels(mdata, "cell_type")
    assert legend_of(ra.pl.embedding(mdata, "cell_type_rot", show=False)) == dict(zip("ABCD", chosen, strict=True))


def test_a_feature_colours_the_cells_that_measured_it(fitted):
    for panel, modality in zip(ra.pl.embedding(fitted, ["a3", "rna:r3"], show=False), ("adt", "rna"), strict=True):
        drawn = np.ma.masked_invalid(panel.collections[0].get_array())
        np.testing.assert_array_equal(np.sort(drawn.compressed()), np.sort(fitted[modality].X[:, 3].toarray().ravel()))
        assert drawn.mask[:120].all(), "the other side's cells are grey, and lie underneath"
    with pytest.raises(ValueError, match="'r333' is not in the obs or var_names.*Did you mean 'r33'"):
        ra.pl.embedding(fitted, "r333")


def test_an_antibody_and_a_gene_of_one_name_get_a_panel_each(fitted):
    mdata = copied(fitted)
    for adata in mdata.mod.values():
        adata.var_names = ["CD4", *adata.var_names[1:]]
    assert [panel.get_title() for panel in ra.pl.embedding(mdata, "CD4", show=False)] == ["adt:CD4", "rna:CD4"]
