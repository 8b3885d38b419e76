"""CellTypist and Symphony, on their defaults: each builds a reference, and labels a query of the same assay."""

import anndata
import celltypist
import numpy as np
import pandas as pd
import scanpy as sc
import symphonypy
from exchange import serve
from sklearn.neighbors import KNeighborsClassifier

VARIABLE_GENES = 2000
COMPONENTS = 30
#: Symphony's own vote.
NEIGHBOURS = 5


def table(values):
    return anndata.AnnData(values.astype(np.float32), var=pd.DataFrame(index=[f"f{n}" for n in range(values.shape[1])]))


def by_celltypist(query, atlas, labels):
    model = celltypist.train(atlas, labels=labels, check_expression=False)
    found = celltypist.annotate(query, model)
    return found.predicted_labels["predicted_labels"], found.probability_matrix.max(axis=1)


def by_symphony(query, atlas, labels):
    sc.pp.highly_variable_genes(atlas, n_top_genes=min(VARIABLE_GENES, atlas.n_vars))
    atlas = atlas[:, atlas.var["highly_variable"]].copy()
    sc.pp.scale(atlas, max_value=10)
    sc.pp.pca(atlas, n_comps=COMPONENTS, zero_center=False)
    # Even for one batch: symphonypy's fallback without Harmony is far less accurate.
    atlas.obs["batch"] = "atlas"
    symphonypy.pp.harmony_integrate(atlas, key="batch")
    symphonypy.tl.map_embedding(query, atlas)
    voters = KNeighborsClassifier(NEIGHBOURS).fit(atlas.obsm["X_pca_harmony"], labels)
    places = query.obsm["X_pca_harmony"]
    return voters.predict(places), voters.predict_proba(places).max(axis=1)


def each_task(label, count, arrays):
    found = {}
    for number in range(count):
        query, atlas = (table(arrays[f"{side}_{number}"]) for side in ("query", "atlas"))
        predicted, probability = label(query, atlas, arrays[f"labels_{number}"])
        found |= {f"predicted_{number}": np.array(list(predicted)), f"probability_{number}": np.asarray(probability)}
    return found


def run_celltypist(count, **arrays):
    return each_task(by_celltypist, count, arrays)


def run_symphony(count, **arrays):
    return each_task(by_symphony, count, arrays)


serve(run_celltypist, run_symphony)
