import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import scipy.sparse as sp
from anndata import AnnData

from rotalign._read._features import is_control
from rotalign._read._matrix import Matrix
from rotalign._read._modality import Modality
from rotalign._read._recipe import variable_genes, varying_features


def test_variable_genes_are_those_that_scanpy_picks():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.lognormal(0, 1, 400) * rng.gamma(2, 0.5, (200, 400)))
    adata = AnnData(np.log1p(counts.astype(float)))
    sc.pp.highly_variable_genes(adata, n_top_genes=100, flavor="seurat")
    np.testing.assert_array_equal(variable_genes(adata.X, 100), adata.var["highly_variable"])


def test_a_feature_that_varies_in_one_late_cell_is_found_and_the_matrix_is_untouched(monkeypatch):
    monkeypatch.setattr("rotalign._read._matrix.ENTRIES_PER_BLOCK", 2000)
    values = np.tile([0.0, 3.0, 0.0, 3.0], (2000, 1))
    values[1234, 2:] = 1
    stored = sp.csr_matrix(values)
    matrix = Matrix(stored, "X", pd.RangeIndex(2000), pd.RangeIndex(4))
    assert varying_features(matrix).tolist() == [False, False, True, True]
    np.testing.assert_array_equal(matrix.read().toarray(), values)
    np.testing.assert_array_equal(stored.toarray(), values)


CONTROLS = """Hashtag1_TotalSeqB HTO-3 HTO_A CMO301 SampleTag04 IgG1 IgG2a_control Mouse_IgG2b Rat-IgG1-k Isotype_1
Blank-1 Blank12 NegControlProbe_00042 NegPrb3 DAPI DAPI-02 Hoechst1 DNA1 DNA2
Ir191 193Ir Ir193Di Empty-2""".split()  # noqa: SIM905
TARGETS = "IgD IgM IgG IgA IgG_Fc anti-mouse_IgG1 IGHG1 LMO2 CTRL DNAJB1 DAPK1 CD3 Ig_light_chain_kappa".split()  # noqa: SIM905


def test_controls_are_told_from_targets_with_like_names():
    var = pd.DataFrame(index=CONTROLS + TARGETS)
    assert list(var.index[is_control(var)]) == CONTROLS
    assert not is_control(pd.DataFrame(index=["DNA2", "TP53"])).any()
    typed = pd.DataFrame({"feature_types": ["Antibody Capture", "Multiplexing Capture"]}, ["CD3", "donor"])
    assert list(is_control(typed)) == [False, True]


GENES = [f"Gene{i}" for i in range(600)]


@pytest.mark.parametrize(
    ("name", "features", "kind"),
    [
        ("cite_gex", GENES, "rna"),
        ("citeGEX", GENES[:50], "rna"),
        ("cite", GENES, "rna"),
        ("protein_coding", GENES, "rna"),
        ("cite", GENES[:50], "protein"),
        ("protein_expression", GENES[:50], "protein"),
        ("expression", ["PanCK", "SMA", "Vimentin", "Ki67", "FOXP3", "DAPI"], "protein"),
        ("rna", ["CD4", "CD8A", "CD14", "CD3E", "CD19"], "rna"),
        ("rna_atac", ["chr1:1-5", "chr1:7-9"], "atac"),
        ("xenium", GENES[:50], None),
    ],
)
def test_a_kind_rests_on_the_features_before_the_name(name, features, kind):
    assert Modality(name, AnnData(np.ones((2, len(features))), var=pd.DataFrame(index=features))).kind == kind


def test_a_sample_reads_few_cells_from_all_over():
    rows = np.arange(50_000.0)[:, None]
    sample = Matrix(rows, "X", pd.RangeIndex(50_000), pd.RangeIndex(1)).sample()
    assert (len(sample), sample.min(), sample.max()) == (2000, 0, 49_999)
