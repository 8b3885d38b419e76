"""Small things that many tests need."""

import hashlib
import warnings
from collections.abc import Mapping

import mudata
import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

import rotalign as ra
from rotalign._read._assemble import assemble, quiet_mudata

#: The paper's plain method, which needs no search.
PLAIN = {"guide": 0, "init": "random"}


def copied(mdata):
    with quiet_mudata():
        return mdata.copy()


def plan_of(mdata, key="rot"):
    plan = ra.get.coupling(mdata, key=key)
    return plan @ np.eye(plan.shape[1])


def planted_start(mdata):
    """Options that start from the planted M, for tests that are not about the search."""
    return {"init": mdata.uns["planted_M"]}


def rebuilt(mdata, **modalities):
    """Return a MuData with some modalities replaced, and the same `uns`."""
    other = assemble({name: modalities.get(name, adata).copy() for name, adata in mdata.mod.items()})
    other.uns = copied(mdata).uns
    return other


def round_trip(mdata, folder, form="h5mu"):
    with quiet_mudata(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*([Zz]arr|shard|Consolidated)")
        getattr(mdata, f"write_{form}")(folder / f"saved.{form}")
        return getattr(mudata, f"read_{form}")(folder / f"saved.{form}")


def fingerprint(thing):
    """Return something that is equal only for MuData with the same contents."""
    if isinstance(thing, mudata.MuData):
        return fingerprint({"mod": thing.mod, "obs": thing.obs, "obsm": thing.obsm, "uns": thing.uns})
    if isinstance(thing, AnnData):
        return fingerprint({name: getattr(thing, name) for name in ("X", "obs", "var", "obsm", "uns")})
    if isinstance(thing, Mapping):
        return {key: fingerprint(value) for key, value in thing.items()}
    if isinstance(thing, pd.DataFrame):
        return thing.to_csv()
    values = np.asarray(thing.toarray() if sp.issparse(thing) else thing)
    return hashlib.sha1(values.tobytes()).hexdigest() if values.dtype.kind == "f" else values.tolist()


def counts(n_cells=200, n_genes=400, n_proteins=12, seed=0):
    """Raw counts of protein and RNA in four cell types. Protein i follows gene i."""
    rng = np.random.default_rng(seed)
    types = rng.choice(4, n_cells, p=[0.45, 0.3, 0.15, 0.1])
    state = np.eye(4)[types] + 0.2 * rng.normal(size=(n_cells, 4))
    rates = np.exp(state @ rng.normal(size=(4, n_genes)))
    obs = pd.DataFrame({"cell_type": pd.Categorical(np.array(list("ABCD"))[types])}, [f"c{i}" for i in range(n_cells)])
    modalities = {}
    for name, means in {"adt": 20 * rates[:, :n_proteins], "rna": rates}.items():
        var = pd.DataFrame(index=[f"{name[0]}{i}" for i in range(means.shape[1])])
        modalities[name] = AnnData(sp.csr_matrix(rng.poisson(means).astype(np.float32)), obs=obs.copy(), var=var)
    return assemble(modalities)


def look_alikes(n_cells=240, seed=0):
    """Three clusters of one size and shape at the corners of a simplex, which geometry can't tell apart."""
    rng = np.random.default_rng(seed)
    types = np.arange(n_cells) % 3
    obs = pd.DataFrame({"cell_type": pd.Categorical(np.array(list("ABC"))[types])}, [f"c{i}" for i in range(n_cells)])
    modalities = {}
    for name in ("left", "right"):
        values = 6 * np.eye(3, 9)[types] + 6 * np.eye(3, 9, 3)[types] + 6 * np.eye(3, 9, 6)[types]
        values += rng.normal(size=values.shape)
        var = pd.DataFrame(index=[f"{name}_marker{i}" for i in range(9)])
        modalities[name] = AnnData(values, obs=obs.copy(), var=var, obsm={"X_shared": values[:, :3]})
    return assemble(modalities)


def named(**features):
    """A MuData of ones, for tests that need only feature names."""
    return assemble(
        {
            name: AnnData(np.ones((2, len(var))), var=var if isinstance(var, pd.DataFrame) else pd.DataFrame(index=var))
            for name, var in features.items()
        }
    )
