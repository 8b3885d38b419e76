import numpy as np
import ot
import pytest
from scipy.stats import ortho_group

import rotalign as ra
from rotalign.core import L1, L12, MaxRank, Nuclear, Orthogonal, Rank, prox_rot

TIGHT = {"tol": 1e-9, "marginal_tol": 1e-9, "max_iter": 500}


def gaussian(size, deviations, seed):
    """Draw points whose mean is exactly 0 and whose covariance is exactly diagonal."""
    points = np.random.default_rng(seed).normal(size=(size, len(deviations)))
    return np.linalg.qr(points - points.mean(axis=0)).Q * size**0.5 * deviations


X, Y = gaussian(50, [2, 1, 0.5], 0), gaussian(40, [1.5, 1], 1)
START = np.array([[1, 0.2, 0], [0.1, 0.5, 0.1]])


@pytest.mark.parametrize(
    "penalty", [None, L1(0.1), L12(0.2), Nuclear(0.2), Rank(0.1), MaxRank(1), Orthogonal()], ids=repr
)
@pytest.mark.parametrize("backend", ["pot", "stream"])
def test_the_objective_never_rises_and_is_the_papers(penalty, backend):
    fit = prox_rot(X, Y, penalty=penalty, epsilon=0.2, backend=backend)
    assert fit.converged
    assert len(fit.objective) > 2
    assert np.diff(fit.objective).max() < 1e-6
    plan = fit.coupling.toarray()
    primal = -(plan * (X @ fit.M.T @ Y.T)).sum() + 0.2 * (plan * np.log(plan * plan.size)).sum()
    assert fit.objective[-1] == pytest.approx(
        primal + (fit.M**2).sum() / 2 + (penalty(fit.M) if penalty else 0), abs=2e-3
    )


@pytest.mark.parametrize(("geometry", "factor"), [("inner", 4), ("squared", 16)])
def test_no_penalty_is_pots_gromov_wasserstein(geometry, factor):
    rng = np.random.default_rng(2)
    a, b = rng.dirichlet(np.full(50, 5)), rng.dirichlet(np.full(40, 5))
    x, y = X - a @ X, Y - b @ Y
    first = ot.sinkhorn(a, b, -x @ START.T @ y.T, 1.0, stopThr=1e-13)
    costs = (x @ x.T, y @ y.T) if geometry == "inner" else (ot.dist(x), ot.dist(y))
    options = {"G0": first, "tol": 1e-11, "numItermax": 20_000}
    expected = ot.gromov.entropic_gromov_wasserstein(*costs, a, b, epsilon=factor * 2.0, **options)
    fit = prox_rot(x, y, a=a, b=b, epsilon=2.0, init=y.T @ first.T @ x, geometry=geometry, **TIGHT)
    assert np.abs(expected - np.outer(a, b)).sum() > 0.3
    assert np.abs(fit.coupling.toarray() - expected).sum() < 1e-5


@pytest.mark.parametrize(
    ("source", "target", "rank"),
    [([3, 1.5, 0.3], [2, 1], 2), ([3, 2.7, 2.4, 2.1, 1.8] + [0.3] * 15, [2, 1.8, 1.6, 1.4, 1.2] + [0.2] * 5, 5)],
    ids=["3D to 2D", "20D to 10D at rank 5"],
)
def test_gaussians_get_the_closed_form_map(source, target, rank):
    x, y = gaussian(4000, source, 0), gaussian(4000, target, 1)
    products = np.multiply(source[:rank], target[:rank])
    epsilon = 0.4 * products[-1] ** 2
    # Axis goes to axis, with the correlation of entropic transport between Gaussians.
    correlations = np.sqrt(1 - epsilon / products**2)
    fit = prox_rot(x, y, penalty=MaxRank(rank), epsilon=epsilon, tol=1e-3, max_iter=300, backend="stream")
    np.testing.assert_allclose(np.linalg.svdvals(fit.M)[:rank], correlations * products, rtol=0.1)
    new = gaussian(300, source, 2)
    for points, mapped in ((x, fit.transport()), (new, fit.transport(new))):
        expected = points[:, :rank] * correlations * np.divide(target[:rank], source[:rank])
        signs = np.sign((mapped[:, :rank] * expected).sum(axis=0))
        assert (((mapped[:, :rank] * signs - expected) ** 2).mean(axis=0) < 0.15 * expected.var(axis=0)).all()


def test_a_planted_support_is_recovered():
    x = gaussian(300, [3, 2.2, 1.5, 0.5, 0.5, 0.5], 0)
    planted = np.zeros((3, 6))
    planted[[2, 0, 1], [0, 1, 2]] = 1
    y = np.random.default_rng(1).permutation(x @ planted.T)
    fits = [prox_rot(x, y, penalty=L1(0.7), epsilon=0.5, rng=seed) for seed in range(5)]
    assert np.array_equal(min(fits, key=lambda fit: fit.objective[-1]).M != 0, planted != 0)


def test_procrustes_finds_a_rotation():
    x, turn = gaussian(150, [3, 2, 1], 0), ortho_group.rvs(3, random_state=0)
    fit = prox_rot(x, x[::-1] @ turn.T, penalty=Orthogonal(), epsilon=0.05, init=turn + 0.1)
    np.testing.assert_allclose(fit.M, turn, atol=0.01)


@pytest.mark.parametrize(
    ("penalty", "zeros"), [(None, 5.9), (L1(1.5), 71.9), (L1(2), 84.4), (L12(7.5), 67.6)], ids=repr
)
@pytest.mark.usefixtures("data_folder")
def test_the_papers_scgem_figure(penalty, zeros):
    x, y = (adata.X - adata.X.mean(axis=0) for adata in ra.datasets.scgem().mod.values())
    fit = prox_rot(x.astype("f4"), y.astype("f4"), penalty=penalty, epsilon=0.05, init=np.full((27, 34), 1 / 34))
    assert 100 * (fit.M == 0).mean() == pytest.approx(zeros, abs=2)
    assert np.abs(fit.coupling.toarray().sum(axis=0) - 1 / 177).sum() <= 1e-3


def test_any_fused_cost_enters_the_plan():
    given = np.random.default_rng(0).random((50, 40))
    fit = prox_rot(X, Y, fused=given, epsilon=0.5, **TIGHT)
    expected = ot.sinkhorn(ot.unif(50), ot.unif(40), given - X @ fit.M.T @ Y.T, 0.5, stopThr=1e-12)
    np.testing.assert_allclose(fit.coupling.toarray(), expected, atol=1e-9)
    np.testing.assert_allclose(fit.M, Y.T @ expected.T @ X, atol=1e-6)
    np.testing.assert_allclose(fit.transport(X[:5], fused=given[:5]), fit.transport()[:5])
    np.testing.assert_allclose(fit.transport(Y[:5], fused=given[:, :5], inverse=True), fit.transport(inverse=True)[:5])
    with pytest.raises(ValueError, match="Pass `fused`"):
        fit.transport(X[:5])


@pytest.mark.parametrize("options", [{}, {"geometry": "squared"}], ids=str)
def test_the_entropic_map_is_the_plans_mean_in_both_directions(options):
    fit = prox_rot(X, Y, b=np.arange(1, 41), epsilon=1.0, init=START, **options)
    plan = fit.coupling.toarray()
    np.testing.assert_allclose(fit.transport(X), plan @ Y / plan.sum(axis=1)[:, None], atol=1e-9)
    np.testing.assert_allclose(fit.transport(Y, inverse=True), plan.T @ X / plan.sum(axis=0)[:, None], atol=1e-9)


def test_the_map_takes_its_own_epsilon():
    fit = prox_rot(X, Y, epsilon=0.2, init=START)
    plan = ot.sinkhorn(ot.unif(50), ot.unif(40), -X @ fit.M.T @ Y.T, 2.0)
    np.testing.assert_allclose(fit.transport(X, epsilon=2.0), 50 * plan @ Y, atol=5e-3)


def test_running_out_of_steps_is_reported():
    fit = prox_rot(X, Y, epsilon=0.2, max_iter=2)
    assert (fit.converged, len(fit.objective)) == (False, 2)


def test_too_large_a_weight_ends_at_the_independent_plan():
    fit = prox_rot(X, Y, penalty=L1(100))
    assert not fit.M.any()
    np.testing.assert_allclose(fit.coupling @ np.eye(40), 1 / 2000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"init": np.ones((3, 2))}, r"init has shape \(3, 2\)"),
        ({"a": -np.ones(50)}, "negative"),
        ({"epsilon": 0}, "epsilon=0 is out of range"),
        ({"fused": np.full((50, 40), np.nan)}, "fused has NaN"),
        ({"backend": "gpu"}, "'dense', 'pot', 'stream', 'dask'"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        prox_rot(X, Y, **options)
