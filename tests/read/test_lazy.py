"""Every container gives the answers of a matrix in memory, in this process or on a cluster."""

import os
import signal
from pathlib import Path

import anndata
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from anndata.experimental import read_lazy
from distributed import Client, LocalCluster
from helpers import assemble, counts, quiet_mudata
from mudata import read_h5mu

import rotalign as ra
from rotalign._model.study._assay import Assay
from rotalign._read import _matrix, _storage
from rotalign._read._modality import Modality
from rotalign._utils import _logging

pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning", "ignore:.*(zarr|shard)"
)


def in_chunks(folder):
    adata = anndata.read_h5ad(folder / "cells.h5ad")
    adata.X = da.from_array(adata.X, (70, -1), asarray=False)
    return adata


def backed_by_zarr(folder):
    adata = anndata.read_zarr(folder / "cells.zarr")
    adata.X = anndata.io.sparse_dataset(zarr.open_group(folder / "cells.zarr", mode="r")["X"])
    return adata


OPENERS = {
    "lazy h5ad": lambda folder: read_lazy(folder / "cells.h5ad"),
    "lazy Zarr": lambda folder: read_lazy(folder / "cells.zarr"),
    "lazy CSC": lambda folder: read_lazy(folder / "by_columns.h5ad"),
    "backed h5ad": lambda folder: anndata.read_h5ad(folder / "cells.h5ad", backed="r"),
    "backed Zarr": backed_by_zarr,
    "Dask": in_chunks,
}


@pytest.fixture(scope="module", autouse=True)
def _small_blocks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_matrix, "ENTRIES_PER_BLOCK", 20_000)
        yield


@pytest.fixture(scope="module")
def cells():
    adata = counts(300, 400)["rna"]
    adata.X = sp.csr_matrix(sp.diags(np.arange(300) != 5, dtype=np.float32) @ adata.X, dtype=np.float32)
    adata.obs["donor"] = pd.Categorical(["a", "b", "c"] * 100)
    adata.obsm["table"] = adata.obs[["donor"]]
    adata.uns["notes"] = {"colours": np.array(["red"], object)}
    adata.raw = adata
    return adata


@pytest.fixture(scope="module")
def folder(cells, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lazy")
    with anndata.settings.override(allow_write_nullable_strings=True):
        cells.write_h5ad(folder / "cells.h5ad")
        cells.write_zarr(folder / "cells.zarr")
        anndata.AnnData(cells.X.tocsc(), cells.obs, cells.var).write_h5ad(folder / "by_columns.h5ad")
    return folder


@pytest.fixture(scope="module")
def integrated(cells):
    with pytest.warns(UserWarning, match="1 cell with no counts"):
        return ra.tl.integrate(cells, "donor", copy=True)


def matrix_of(adata):
    return Modality("adata", adata).matrix


@pytest.mark.parametrize("form", OPENERS)
def test_a_pass_sees_the_stored_values_in_the_same_blocks(cells, folder, form):
    matrix = matrix_of(OPENERS[form](folder))
    assert matrix.cells.equals(cells.obs_names)
    assert matrix.features.equals(cells.var_names)
    rows = np.array([299, 3, 70, 69, 3, 150])
    np.testing.assert_array_equal(matrix.read(rows).toarray(), cells.X[rows].toarray())
    np.testing.assert_array_equal(matrix.survey.totals, cells.X.toarray().sum(axis=1))
    np.testing.assert_array_equal(matrix.survey.varying, np.ptp(cells.X.toarray(), axis=0) > 0)
    places, in_memory = (list(one.scan(lambda _, places: places)) for one in (matrix, matrix_of(cells)))
    assert len(places) > 1
    assert places == in_memory


@pytest.mark.parametrize("form", ["lazy h5ad", "backed Zarr"])
def test_integrate_is_as_in_memory_and_leaves_the_matrix_on_disk(integrated, folder, form):
    adata = OPENERS[form](folder)
    with pytest.warns(UserWarning, match="1 cell with no counts"):
        ra.tl.integrate(adata, "donor")
    np.testing.assert_array_equal(adata.obsm["X_rot_joint"], integrated.obsm["X_rot_joint"])
    assert not _storage.is_in_memory(adata.X)


@pytest.mark.filterwarnings("ignore:.*no counts")
@pytest.mark.parametrize("batches", ["none", "donor"])
def test_references_and_labels_are_as_in_memory_and_can_be_saved(cells, folder, tmp_path, batches):
    reference = ra.tl.make_reference(cells, "cell_type", batches)
    lazy_reference = ra.tl.make_reference(read_lazy(folder / "cells.zarr"), "cell_type", batches)
    np.testing.assert_array_equal(lazy_reference.X, reference.X)
    expected = ra.tl.annotate(cells, reference, batch_key=batches, copy=True)
    query = ra.tl.annotate(read_lazy(folder / "cells.h5ad"), reference, batch_key=batches, copy=True)
    np.testing.assert_array_equal(*(one.obsm["cell_type_rot_probabilities"] for one in (query, expected)))
    with anndata.settings.override(allow_write_nullable_strings=True):
        query.write_h5ad(tmp_path / "out.h5ad")
    saved = read_lazy(tmp_path / "out.h5ad")
    pd.testing.assert_frame_equal(*(ra.get.composition(one, "cell_type") for one in (saved, expected)))


@pytest.mark.filterwarnings("ignore:.*no counts")
def test_corrected_links_are_made_a_block_at_a_time_and_only_as_asked(cells):
    assay = Assay.of(Modality("adata", cells), cells.obs["donor"].array, None, rng=np.random.default_rng(0))
    read = assay.corrected_links(sp.eye(cells.n_vars, format="csr"))
    rows, columns, shapes = np.arange(len(assay.rows))[::-1], np.array([7, 3, 200]), []
    some = read(rows, columns, lambda block: shapes.append(block.shape) or block)
    np.testing.assert_allclose(some.toarray(), read(rows[::-1]).toarray()[::-1][:, columns], rtol=1e-6)
    assert len(shapes) > 1
    assert {width for _, width in shapes} == {3}


@pytest.mark.filterwarnings("ignore:The alignment is doubtful")
def test_rot_align_is_as_in_memory(tmp_path):
    mdata = counts(150, 400)
    with quiet_mudata(), anndata.settings.override(allow_write_nullable_strings=True):
        mdata.write_h5mu(tmp_path / "pair.h5mu")
        backed = read_h5mu(tmp_path / "pair.h5mu", backed=True)
    chunked = assemble({name: side.copy() for name, side in mdata.mod.items()})
    chunked["rna"].X = da.from_array(chunked["rna"].X, (40, -1), asarray=False)
    for one in (mdata, backed, chunked):
        ra.tl.rot_align(one, guide=0, init="random", tol=0.1)
    for one in (backed, chunked):
        np.testing.assert_array_equal(one.uns["rot"]["M"], mdata.uns["rot"]["M"])


def test_a_file_with_entries_outside_its_matrix_is_refused(folder, tmp_path):
    (tmp_path / "bad.h5ad").write_bytes((folder / "cells.h5ad").read_bytes())
    with h5py.File(tmp_path / "bad.h5ad", "r+") as file:
        file["X/indices"][-1] = 10**9
    with pytest.raises(OSError, match="contradicts its shape"):
        ra.tl.integrate(read_lazy(tmp_path / "bad.h5ad"), "donor")


def test_a_long_pass_shows_its_progress(folder, monkeypatch, capsys):
    monkeypatch.setattr(_storage, "progress", lambda task, steps: _logging.tqdm(steps, task, disable=False))
    matrix_of(read_lazy(folder / "cells.h5ad")).read()
    assert "Reading adata.X: 100%" in capsys.readouterr().err


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_workers_read_their_own_blocks_and_one_may_be_killed_midway(cells, integrated, folder, tmp_path, monkeypatch):
    def total_and_process(block, places):
        if places.start and not Path(tmp_path, "killed").exists():
            Path(tmp_path, "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block.sum(dtype=np.float64), os.getpid()

    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    backed, lazy = OPENERS["backed h5ad"](folder), OPENERS["lazy Zarr"](folder)
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster):
        monkeypatch.setattr(type(backed.X), "__getitem__", lambda *_: pytest.fail("the client read the matrix"))
        totals, processes = zip(*matrix_of(backed).scan(total_and_process), strict=True)
        with pytest.warns(UserWarning, match="1 cell with no counts"):
            ra.tl.integrate(lazy, "donor")
    assert (tmp_path / "killed").exists()
    assert sum(totals) == cells.X.sum(dtype=np.float64)
    assert os.getpid() not in processes
    np.testing.assert_array_equal(lazy.obsm["X_rot_joint"], integrated.obsm["X_rot_joint"])
