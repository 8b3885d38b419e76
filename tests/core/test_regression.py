"""The regression step, against SciPy's minimiser and scikit-learn's forward selection."""

import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn.feature_selection import SequentialFeatureSelector
from sklearn.linear_model import LinearRegression

import rotalign as ra


@pytest.fixture
def points():
    rng = np.random.default_rng(0)
    source = rng.normal(size=(60, 8)) @ rng.normal(size=(8, 8))
    return source, source[:50, :5] @ rng.normal(size=(5, 3)) + rng.normal(size=(50, 3))


@pytest.mark.parametrize("n_features", [None, 3])
def test_it_minimises_the_objective_over_the_features_that_it_takes(points, n_features):
    source, target = points
    weights = np.random.default_rng(1).random(60)
    coupling = ra.core.sinkhorn(source[:, :3], target, epsilon=5, a=weights)
    plan = coupling.toarray()
    found = ra.core.regression_step(source, target, coupling, n_features=n_features, ridge=0.3)
    used = found.any(axis=0)
    assert used.sum() == (n_features or 8)

    def objective(entries):
        mapped = source[:, used] @ entries.reshape(3, -1).T
        return -np.sum(plan * (mapped @ target.T)) + plan.sum(1) @ (mapped**2).sum(1) / 2 + 0.3 * entries @ entries / 2

    best = minimize(objective, np.zeros(3 * used.sum()), tol=1e-10).x
    np.testing.assert_allclose(found[:, used], best.reshape(3, -1), atol=1e-4)


@pytest.mark.parametrize("count", [1, 2, 4])
def test_it_takes_the_features_of_a_forward_selection(points, count):
    source, target = points[0][:50], points[1]
    model = LinearRegression(fit_intercept=False)
    everyone = [(np.arange(50), np.arange(50))]
    selector = SequentialFeatureSelector(
        model, n_features_to_select=count, scoring="neg_mean_squared_error", cv=everyone
    )
    found = ra.core.regression_step(source, target, np.eye(50) / 50, n_features=count)
    np.testing.assert_array_equal(found.any(axis=0), selector.fit(source, target).get_support())


def test_a_plan_of_another_shape_is_refused(points):
    with pytest.raises(ValueError, match=r"must have shape \(60, 50\)"):
        ra.core.regression_step(*points, np.eye(50))
