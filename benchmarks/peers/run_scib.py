"""The default metrics of scib-metrics, unscaled, so that a tool's scores do not depend on the other tools."""

import sys
from pathlib import Path

import anndata
import jax
import pandas as pd
from exchange import serve
from scib_metrics.benchmark import Benchmarker
from scib_metrics.nearest_neighbors import NeighborsResults
from sklearn.neighbors import NearestNeighbors

# JAX compiles anew for each size of cell type, which takes longer than the metrics. So keep what it compiles.
jax.config.update("jax_compilation_cache_dir", str(Path(sys.prefix, "compiled")))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def exact_neighbours(points, count):
    """At these sizes an exact search is quicker than compiling the approximate one."""
    distances, indices = NearestNeighbors(n_neighbors=count).fit(points).kneighbors(points)
    return NeighborsResults(indices=indices, distances=distances)


def score(before, samples, labels, **embeddings):
    """Return each embedding's bio conservation, batch correction and total."""
    obs = pd.DataFrame({"sample": samples, "label": labels}).rename(index=str)
    adata = anndata.AnnData(obs=obs, obsm={"before": before, **embeddings})
    benchmarker = Benchmarker(
        adata, "sample", "label", list(embeddings), pre_integrated_embedding_obsm_key="before", progress_bar=False
    )
    benchmarker.prepare(exact_neighbours)
    benchmarker.benchmark()
    results = benchmarker.get_results(min_max_scale=False)[["Bio conservation", "Batch correction", "Total"]]
    return {tool: results.loc[tool].to_numpy(float) for tool in embeddings}


serve(score)
