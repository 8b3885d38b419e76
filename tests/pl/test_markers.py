import io
from pathlib import Path

import matplotlib.pyplot as plt
import mudata
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from helpers import copied, experiments, fingerprint, quiet_mudata, rebuilt, round_trip
from matplotlib.colors import same_color

import rotalign as ra


@pytest.fixture(scope="module")
def _linked():
    mdata = experiments()
    ra.tl.rot_align(mdata, "left", "right")
    return mdata


@pytest.fixture
def linked(_linked):
    return copied(_linked)


def draw(mdata, groupby="cell_type", **options):
    return ra.pl.markers(mdata, groupby, show=False, **options)


def rows(panel):
    return [name.get_text() for name in panel.get_yticklabels()]


def colours(panel):
    return panel.images[0].get_array().filled(np.nan)


def bars(panel):
    return np.array([bar.get_width() for bar in panel.containers[0]])


def set_links(mdata, source, target, weight=1.0):
    table = pd.DataFrame({"source": source, "target": target, "weight": weight})
    mdata.uns["rot"]["links"] = {name: values.to_numpy() for name, values in table.items()}


def z_scores(adata, groups):
    means = adata.to_df().groupby(groups, observed=True).mean()
    return ((means - means.mean()) / means.std(ddof=0)).T


@pytest.mark.parametrize(("labelled", "other"), [("right", "left"), ("left", "right")])
def test_it_shows_measured_means_by_own_and_transferred_labels(linked, labelled, other):
    linked[labelled].obs["kind"] = linked[labelled].obs["cell_type"]
    before = fingerprint(linked)
    left, right, agreement = draw(linked, "kind")
    assert fingerprint(linked) == before
    ra.tl.transfer_labels(linked, "kind", to=other)
    for name, panel in {"left": left, "right": right}.items():
        groups = linked[name].obs["kind" if name == labelled else "kind_rot"]
        np.testing.assert_allclose(colours(panel), z_scores(linked[name], groups).loc[rows(panel)], atol=1e-6)
        assert ("transferred" in panel.get_title()) == (name == other)
    assert rows(left) == rows(right)
    assert "30 of 40 links" in left.figure.get_suptitle()
    correlations = [np.corrcoef(pair)[0, 1] for pair in zip(colours(left), colours(right), strict=True)]
    np.testing.assert_allclose(bars(agreement), correlations, atol=1e-6)
    assert np.median(correlations) > 0.9


def test_the_choice_of_links_does_not_hide_those_that_disagree(linked):
    chosen = rows(draw(linked, n_links=8)[1])
    linked["left"].X[:, linked["left"].var_names.isin(chosen[:3])] *= -1
    _, right, agreement = draw(linked, n_links=8)
    assert rows(right) == chosen
    assert [not same_color(name.get_color(), "black") for name in right.get_yticklabels()] == [True] * 3 + [False] * 5
    assert "3 of 8 disagree" in agreement.get_title()


def test_links_that_are_rarely_detected_give_way_to_others(linked):
    rare = rows(draw(linked, n_links=8)[1])[0]
    linked["left"].X[3:, linked["left"].var_names.get_loc(rare)] = 0
    assert rare not in rows(draw(linked, n_links=8)[1])
    assert rare in rows(draw(linked, n_links=40)[1])


def test_a_negative_link_agrees_when_its_features_are_opposite(linked):
    linked["left"].X[:, 0] *= -1
    names = [f"g{index}" for index in range(30)]
    set_links(linked, names, names, [-1.0, -1.0, *[1.0] * 28])
    left, _, agreement = draw(linked)
    found = dict(zip(rows(left), bars(agreement), strict=True))
    assert found["(−) g0"] > 0.9
    assert found["(−) g1"] < -0.9


def test_peaks_are_summed_but_other_features_keep_their_rows(linked):
    set_links(linked, ["g0", "g1", "g2"], ["g0", "g0", "g2"])
    assert sorted(rows(draw(linked)[0])) == ["g0", "g1", "g2"]
    peaks = [f"chr1:{index}000-{index}500" for index in range(1, 41)]
    linked["left"].var_names = peaks
    set_links(linked, peaks[:3], ["g0", "g0", "g2"], [1, 0.5, 1])
    left, right, _ = draw(linked)
    row = rows(right).index("g0")
    assert rows(left)[row] == "g0 (2 peaks)"
    ra.tl.transfer_labels(linked, "cell_type")
    summed = AnnData(linked["left"].X[:, :2] @ [[1], [0.5]], obs=linked["left"].obs)
    np.testing.assert_allclose(colours(left)[row], z_scores(summed, summed.obs["cell_type_rot"]).iloc[0], atol=1e-6)


def test_with_no_links_it_shows_the_strongest_learned_and_says_so(aligned):
    source, target, _ = draw(aligned, n_links=1)
    best = ra.get.feature_links(aligned, by="correlation").iloc[0]
    assert rows(source) == [best["source"] if best["weight"] > 0 else f"(−) {best['source']}"]
    assert rows(target) == [best["target"]]
    assert "learned" in source.figure.get_suptitle()


def test_older_results_have_their_links_found_again(linked, tmp_path):
    stored = colours(draw(round_trip(linked, tmp_path))[0])
    del linked.uns["rot"]["links"], linked.uns["rot"]["verdict"]
    left = draw(linked)[0]
    np.testing.assert_allclose(colours(left), stored)
    assert "Found again" in left.figure.get_suptitle()


@pytest.mark.parametrize("key", ["rot", "wide"])
def test_a_file_of_the_first_format_is_drawn(key):
    with quiet_mudata():
        mdata = mudata.read_h5mu(Path(__file__).parents[1] / "store" / "format_1.h5mu")
    target = mdata[mdata.uns[key]["params"]["target"]]
    target.obs["half"] = target.obsm[f"X_{key}"][:, 0] > np.median(target.obsm[f"X_{key}"][:, 0])
    assert np.median(bars(draw(mdata, "half", key=key)[2])) > 0.5


def test_names_stay_text_on_the_users_axes(linked):
    markup = r"$\frac{<b>$"
    linked["right"].obs[markup] = linked["right"].obs["cell_type"].cat.rename_categories({"A": markup})
    linked["left"].var_names = [markup, *linked["left"].var_names[1:]]
    set_links(linked, [markup], ["g0"])
    for count in (1, 3):
        figure, ax = plt.subplots(1, count)
        left = draw(linked, markup, ax=ax)[0]
        figure.savefig(io.BytesIO(), dpi=30)
        assert left.figure is figure
        assert rows(left) == [markup]


def test_a_group_that_one_side_lacks_is_blank(linked):
    left = linked["left"]
    ra.tl.transfer_labels(linked, "cell_type")
    source, target, agreement = draw(rebuilt(linked, left=left[left.obs["cell_type_rot"] != "D"]))
    assert np.isnan(colours(source)).all(axis=0).tolist() == [False, False, False, True]
    assert np.isfinite(colours(target)).all()
    assert np.median(bars(agreement)) > 0.9
    source, _, agreement = draw(rebuilt(linked, left=left[left.obs["cell_type_rot"] == "A"]))
    assert "under two groups" in agreement.get_title()


def test_bad_input_is_named(linked):
    with pytest.raises(KeyError, match="cell_type"):
        draw(linked, "celltype")
    linked["right"].obs["depth"] = np.arange(linked["right"].n_obs)
    with pytest.raises(ValueError, match="no two groups"):
        draw(linked, "depth")
    linked["left"].var_names = "new_" + linked["left"].var_names
    with pytest.raises(ValueError, match="None of the features"):
        draw(linked)
    assert not plt.get_fignums()
