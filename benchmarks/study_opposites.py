"""Studies that lack what the protocol assumes: whole samples of a thousand cells, with every feature measured in each."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData, concat
from mudata import read_h5mu
from sklearn.neighbors import KNeighborsClassifier

import rotalign as ra

from .harness import over, write_table
from .protocol import data_folder
from .separate import kind_of
from .study_peers import harmony
from .study_protocol import BATCHES, NEIGHBOURS, SAMPLE_SIZE, Study, apartness, make_study

#: Not the seeds on which the method was built.
SEEDS = (101, 102)
SMALL_SAMPLE = 100
#: Pairs of experiments whose linked features are the same genes. They played no part in choosing the method.
UNSEEN = ("pancreas_species", "cortex_fine", "hypothalamus_merfish", "cortex_osmfish")


def integrated(study):
    with warnings.catch_warnings(action="ignore"):
        ra.tl.integrate(study.data, batch_key="batch")
    return study.data.obsm["X_rot_joint"]


def among(study, cells):
    return replace(study, data=study.data[cells].copy(), samples=study.samples[cells], labels=study.labels[cells])


def with_values(study, change):
    """Return the study with a change made to its dense values. Cells that this empties are dropped."""
    values = study.data.X.toarray()
    change(values)
    study.data.X = sp.csr_matrix(values)
    return among(study, values.any(axis=1))


def second_type(study, is_own):
    """Return a sample's second commonest type among those that the others have 30 cells of."""
    elsewhere = pd.Series(study.labels[~is_own]).value_counts()
    own = pd.Series(study.labels[is_own]).value_counts()
    return own.index[own.index.isin(elsewhere.index[elsewhere >= 30])][1]


def changed(study, sample, task, rng):
    """Return the study with one sample, or all, changed for a task."""
    is_own = study.samples == sample
    is_type = study.labels == second_type(study, is_own)
    features = rng.permutation(study.data.n_vars)
    if task == "one sample sorted":
        keep = ~is_own | is_type
        keep[np.flatnonzero(~keep)[: np.sum(is_own & is_type) // 19]] = True
        return among(study, keep)
    if task == "one sample of a new type":
        return among(study, is_own == is_type)
    if task == "100 cells a sample":
        return among(study, pd.Series(study.samples).groupby(study.samples).cumcount().to_numpy() < SMALL_SAMPLE)
    if task == "half of one sample's features zero":
        return with_values(study, lambda values: values.__setitem__(np.ix_(is_own, features[::2]), 0))
    if task == "one sample's features shuffled":
        return with_values(study, lambda values: values.__setitem__(is_own, values[is_own][:, features]))
    return study


def run(name, seed, task):
    whole = make_study(name, seed)
    sample = np.unique(whole.samples)[seed % 2]
    study = changed(whole, sample, task, np.random.default_rng(seed))
    embedding = integrated(study)
    is_own = study.samples == sample
    voters = KNeighborsClassifier(NEIGHBOURS).fit(embedding[~is_own], study.labels[~is_own])
    is_scored = is_own & np.isin(study.labels, study.labels[~is_own])
    verdicts = ra.get.evidence(study.data).set_index("sample")["verdict"] == "supported"
    return {
        "its accuracy": voters.score(embedding[is_scored], study.labels[is_scored]) if is_scored.any() else np.nan,
        "its neighbours in itself": apartness(embedding, is_own),
        "its cells unmatched": np.mean(study.data.obs["rot_mass"][is_own] < 0.5),
        "it is supported": float(verdicts[sample]),
        "the others are": verdicts.drop(sample).mean(),
    }


TASKS = (
    "unchanged",
    "one sample sorted",
    "one sample of a new type",
    "100 cells a sample",
    "half of one sample's features zero",
    "one sample's features shuffled",
)


def opposites():
    runs = over(run, task=TASKS, name=BATCHES, seed=SEEDS)
    write_table("studies_opposites", runs.drop(columns=["name", "seed"]).groupby("task", sort=False).mean())


def unseen_study(name):
    """Return two experiments as one study of their linked genes."""
    with warnings.catch_warnings(action="ignore"):
        mdata = read_h5mu(data_folder().parent / "unpaired" / f"{name}.h5mu")
    links = pd.DataFrame(mdata.uns["links"]).drop_duplicates("source").drop_duplicates("target")
    parts = {}
    for role in ("source", "target"):
        side = mdata[mdata.uns[role]]
        side = side[np.random.default_rng(0).permutation(side.n_obs)[:SAMPLE_SIZE], links[role].to_numpy()]
        parts[role] = AnnData(
            sp.csr_matrix(side.X), side.obs[["cell_type"]].astype(str), pd.DataFrame(index=links["target"].to_numpy())
        )
    data = concat(parts, label="batch", index_unique="-")
    data = data[data.X.getnnz(axis=1) > 0].copy()
    labels = data.obs.pop("cell_type").to_numpy(str)
    return Study(name, data, data.obs["batch"].to_numpy(str), labels, {"only": kind_of("rna", side)}, None)


def unseen():
    rows = {}
    for name in UNSEEN:
        study = unseen_study(name)
        rows[name, "Harmony"] = study.score(harmony(study)["embedding"])
        rows[name, "rotalign"] = study.score(integrated(study)) | {"verdict": study.data.uns["rot"]["verdict"]}
    write_table("studies_unseen", pd.DataFrame(rows).T.rename_axis(["set", "tool"]))


TABLES = [opposites, unseen]
