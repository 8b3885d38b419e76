"""A simulated file as format version 1 wrote it. `uns["expected"]` holds what the tools gave at the time."""

from pathlib import Path

import mudata
import numpy as np
import pytest
from helpers import plan_of

import rotalign as ra
from rotalign._read._assemble import quiet_mudata


@pytest.mark.parametrize("key", ["rot", "wide"])
def test_it_gives_the_same_coupling_and_map(key):
    with quiet_mudata():
        mdata = mudata.read_h5mu(Path(__file__).with_name("format_1.h5mu"))
    expected = mdata.uns["expected"][key]
    assert mdata.uns[key]["version"] == 1
    np.testing.assert_allclose(plan_of(mdata, key), expected["plan"], atol=1e-8)
    np.testing.assert_allclose(ra.get.transform(mdata, key=key), expected["M"], atol=1e-8)
    assert len(ra.get.candidates(mdata, key=key)) == expected["candidates"]
    for name, adata in mdata.mod.items():
        mapped = ra.tl.map_cells(mdata, adata, modality=name, key=key, copy=True)
        np.testing.assert_allclose(mapped.obsm[f"X_{key}"], adata.obsm[f"X_{key}"], atol=2e-3)
