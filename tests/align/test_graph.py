import numpy as np
import pytest
from scipy.sparse.csgraph import dijkstra
from sklearn.neighbors import kneighbors_graph

from rotalign._align._graph import hop_counts
from rotalign._align._landmarks import choose_landmarks


@pytest.mark.parametrize("pivots", [1, 70, 200])
def test_hop_counts_are_dijkstras(pivots):
    points = np.random.default_rng(0).normal(size=(200, 2))
    points[::2] += 100  # two components
    graph = kneighbors_graph(points, 4)
    expected = dijkstra(graph, directed=False, indices=np.arange(pivots), unweighted=True)
    expected[np.isinf(expected)] = expected[np.isfinite(expected)].max()
    np.testing.assert_array_equal(hop_counts(graph.indices.reshape(200, 4), pivots), expected)


def test_landmarks_keep_a_rare_type():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(20_000, 10))
    points[:10] += 4  # a uniform draw of 200 would miss these nine times in ten
    landmarks, groups = choose_landmarks(points, np.full(20_000, 1 / 20_000), 200, rng)
    assert set(landmarks[groups.members[:10]]) <= set(range(10))
    assert groups.weights.sum() == pytest.approx(1)
