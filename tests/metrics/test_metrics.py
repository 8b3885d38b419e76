import tracemalloc

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.neighbors import KNeighborsClassifier

from rotalign.metrics import foscttm, label_transfer_accuracy


@pytest.mark.parametrize("ties", [False, True])
def test_foscttm_is_its_definition(ties):
    rng = np.random.default_rng(0)
    x, y = rng.integers(3, size=(2, 2100, 3)) if ties else rng.normal(size=(2, 2100, 3)) + 1e4
    distances = cdist(x, y, "sqeuclidean")
    own = np.diag(distances)
    closer = sum((distances < side).sum() + ((distances == side).sum() - 2100) / 2 for side in (own, own[:, None]))
    assert foscttm(x, y) == pytest.approx(closer / (2 * 2100 * 2099), abs=1e-9)


def test_foscttm_at_its_ends():
    points = np.random.default_rng(0).normal(size=(50, 4))
    assert foscttm(points, points) == 0
    assert foscttm(np.zeros((50, 4)), points) == pytest.approx(0.5)


def test_foscttm_holds_no_square_matrix():
    points = np.random.default_rng(0).normal(size=(12_000, 2))
    tracemalloc.start()
    foscttm(points, points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12_000**2  # a byte for each pair


def test_accuracy_is_scikit_learns_and_skips_missing_labels():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 200, 2))
    own, known = (np.where(side[:, 0] + rng.normal(size=200) > 0, "NK/T", "B").astype(object) for side in (x, y))
    expected = KNeighborsClassifier(5).fit(y[20:], known[20:]).score(x[10:], own[10:])
    own[:10], known[:20] = None, np.nan
    assert label_transfer_accuracy(x, own, y, known) == expected


@pytest.mark.parametrize(("mapped", "message"), [([[np.nan], [1]], "NaN"), ([[1], [2], [3]], "shape")])
def test_bad_points_are_refused(mapped, message):
    with pytest.raises(ValueError, match=message):
        foscttm(mapped, [[0], [1]])
