"""The default metrics of scib-metrics, unscaled, so that a tool's scores do not depend on the other tools."""

import anndata
import pandas as pd
from exchange import serve
from scib_metrics.benchmark import Benchmarker
from scib_metrics.nearest_neighbors import NeighborsResults
from sklearn.neighbors import NearestNeighbors


def exact_neighbours(points, count):
    """At these sizes an exact search is quicker than compiling the approximate one."""
    distances, indices = NearestNeighbors(n_neighbors=count).fit(points).kneighbors(points)
    return NeighborsResults(indices=indices, distances=distances)


def score(embedding, uncorrected, samples, labels):
    obs = pd.DataFrame({"sample": samples, "label": labels}).rename(index=str)
    adata = anndata.AnnData(obs=obs, obsm={"scored": embedding, "uncorrected": uncorrected})
    benchmarker = Benchmarker(
        adata, "sample", "label", ["scored"], pre_integrated_embedding_obsm_key="uncorrected", progress_bar=False
    )
    benchmarker.prepare(exact_neighbours)
    benchmarker.benchmark()
    return benchmarker.get_results(min_max_scale=False).loc["scored"].astype(float).to_dict()


serve(score)
