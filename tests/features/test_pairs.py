"""Tests of given pairs of features, on peaks of which a few follow their genes."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from anndata import AnnData
from helpers import assemble
from scipy.stats import false_discovery_control

import rotalign as ra

GENES = [f"Gene{number}" for number in range(76)] + ["Rpl13a", "Rps4x", "Rplp0", "Rps6ka1"]
PEAKS = [f"chr1:{1000 * number}-{1000 * number + 500}" for number in range(1200)]
#: Each gene has three peaks that follow it, and one that the fit is wrongly told of.
TRUE = [(PEAKS[number], GENES[number % 80]) for number in range(240)]
FALSE = [(PEAKS[240 + number], GENES[number]) for number in range(80)]


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    genes = rng.normal(size=(12, 80)) * np.r_[np.ones(76), np.full(4, 1.5)]
    peaks = np.hstack([np.tile(genes, 3), rng.normal(size=(12, 760)), np.zeros((12, 200))])
    peaks += np.r_[np.full(1000, -2.5), np.full(200, -6)]
    sides = {}
    for name, logs, features in (("atac", peaks, PEAKS), ("rna", genes, GENES)):
        types = rng.integers(12, size=900)
        obs = pd.DataFrame({"cell_type": pd.Categorical(types)}, [f"{name}{row}" for row in range(900)])
        counts = sp.csr_matrix(rng.poisson(np.exp(logs[types])), dtype=np.float32)
        sides[name] = AnnData(counts, obs=obs, var=pd.DataFrame(index=features))
    mdata = assemble(sides)
    ra.tl.rot_align(mdata, "atac", "rna", links=TRUE + FALSE)
    return mdata


def pairs_of(mdata, among):
    return ra.get.feature_links(mdata, by="correlation", among=among).set_index(["source", "target"])


def test_the_weights_are_those_of_the_table_of_all_pairs(fitted):
    table = pairs_of(fitted, "links")
    everything = ra.get.feature_links(fitted, by="correlation", n_top=None).set_index(["source", "target"])
    assert sorted(table.index) == sorted(TRUE + FALSE)
    assert table["weight"].abs().is_monotonic_decreasing
    np.testing.assert_allclose(table["weight"], everything["weight"][table.index], atol=1e-4)
    np.testing.assert_allclose(table["fdr"], false_discovery_control(table["pvalue"]))


def test_true_links_pass_and_false_ones_do_not_although_the_fit_used_both(fitted):
    pvalues = pairs_of(fitted, "links")["pvalue"]
    assert (pvalues[TRUE] < 0.05).mean() > 0.6
    assert (pvalues[FALSE] < 0.05).mean() < 0.1


def test_unrelated_pairs_have_even_p_values_though_their_correlations_are_large(fitted):
    pairs = [(peak, gene) for peak in PEAKS[320:1000:5] for gene in GENES[::2]]
    table = pairs_of(fitted, pairs)
    # A textbook test on 900 cells would pass every correlation over 0.066.
    assert (table["weight"].abs() > 0.066).mean() > 0.4
    np.testing.assert_allclose(np.quantile(table["pvalue"], [0.05, 0.25, 0.5]), [0.05, 0.25, 0.5], rtol=0.4)
    assert table["fdr"].min() > 0.05


def test_pairs_come_from_a_file_too(fitted, tmp_path):
    (tmp_path / "pairs.csv").write_text("gene;peak\n" + "".join(f"{gene.upper()};{peak}\n" for peak, gene in TRUE[:5]))
    pd.testing.assert_frame_equal(pairs_of(fitted, tmp_path / "pairs.csv"), pairs_of(fitted, TRUE[:5]))


def test_rarely_detected_peaks_come_last(fitted):
    cells = pd.Series(fitted["atac"].X.getnnz(axis=0), PEAKS)
    table = ra.get.feature_links(fitted, by="correlation", n_top=None)
    is_rare = pd.Series(cells[table["source"]].to_numpy() < 10)
    assert is_rare.is_monotonic_increasing
    assert table["weight"][is_rare].abs().max() > table["weight"][~is_rare].abs().median()
    pd.testing.assert_frame_equal(ra.get.feature_links(fitted, by="correlation", n_top=50), table[:50])


def test_markers_name_peaks_by_their_gene_and_skip_ribosomal_ones(fitted):
    peaks, genes, _ = ra.pl.markers(fitted, "cell_type", n_links=80, show=False)
    names = [name.get_text() for name in genes.get_yticklabels()]
    assert [name.get_text() for name in peaks.get_yticklabels()] == [f"{name} (4 peaks)" for name in names]
    assert [name for name in names if name.startswith("Rp")] == ["Rps6ka1"]


def test_among_needs_correlations_and_links(aligned):
    with pytest.raises(ValueError, match="by='correlation'"):
        ra.get.feature_links(aligned, among="links")
    with pytest.raises(ValueError, match="holds no links"):
        ra.get.feature_links(aligned, by="correlation", among="links")
