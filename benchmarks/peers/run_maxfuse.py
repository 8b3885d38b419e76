"""MaxFuse, with the settings of its CITE-seq tutorial cut down to these sets' sizes."""

import maxfuse
import numpy as np
from exchange import serve
from sklearn.neighbors import NearestNeighbors


def match(source, target, source_linked, target_linked, values):
    width = min(20, source_linked.shape[1] - 1)
    # MaxFuse takes RNA first.
    fusor = maxfuse.model.Fusor(target_linked, source_linked, target, source, labels1=None, labels2=None)
    fusor.split_into_batches(max_outward_size=5000, matching_ratio=3, metacell_size=2)
    fusor.construct_graphs(
        n_neighbors1=15, n_neighbors2=15, svd_components1=29, svd_components2=30, resolution1=2, resolution2=2
    )
    fusor.find_initial_pivots(wt1=0.7, wt2=0.7, svd_components1=width, svd_components2=width)
    fusor.refine_pivots(wt1=0.7, wt2=0.7, svd_components1=29, svd_components2=30, cca_components=20, n_iters=3)
    fusor.filter_bad_matches(target="pivot", filter_prop=0.3)
    target_joint, source_joint = fusor.get_embedding(fusor.active_arr1, fusor.active_arr2)
    nearest = NearestNeighbors(n_neighbors=10).fit(target_joint).kneighbors(source_joint, return_distance=False)
    return {"carried": np.mean(values[nearest], axis=1)}


serve(match)
