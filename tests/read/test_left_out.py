"""What is seen to spoil a fit is left out of it."""

import anndata
import numpy as np
import pytest
from helpers import assemble, counts, plan_of

import rotalign as ra


def fitted(adt, rna):
    mdata = assemble({"adt": adt.copy(), "cells": rna})
    ra.tl.rot_align(mdata, "adt", "cells", guide=0, init="random")
    return plan_of(mdata)


def test_antibodies_beside_the_genes_change_nothing():
    cells = counts(100, 400)
    loud = anndata.AnnData(np.random.default_rng(0).poisson(500 * np.eye(4)[np.arange(100) % 4]), cells["rna"].obs)
    mixed = anndata.concat({"Gene Expression": cells["rna"], "Antibody Capture": loud}, axis=1, label="feature_types")
    clean = mixed[:, :400].copy()
    with pytest.warns(UserWarning, match="so only 'rna' is used"):
        found = fitted(cells["adt"], mixed)
    np.testing.assert_allclose(found, fitted(cells["adt"], clean), atol=1e-5)


def test_components_that_follow_hashtags_are_passed_over():
    cells = counts(100, 400)
    rna = cells["rna"].copy()
    rna.var_names = ["Hashtag1", *rna.var_names[1:]]
    expected = fitted(cells["adt"], rna.copy())
    rna.varm["PCs"] = np.eye(400, 10)
    rna.obsm["X_pca"] = rna.X.log1p() @ rna.varm["PCs"]
    with pytest.warns(UserWarning, match=r"follow controls \('Hashtag1'\), so it is passed over"):
        np.testing.assert_array_equal(fitted(cells["adt"], rna), expected)
