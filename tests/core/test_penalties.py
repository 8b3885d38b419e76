import numpy as np
import pytest
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import minimize

from rotalign.core import L1, L12, MaxRank, Nuclear, Orthogonal, Rank

MOMENT = np.random.default_rng(0).normal(size=(3, 4))


def loss(matrix, penalty=None):
    return ((matrix - MOMENT) ** 2).sum() / 2 + (penalty(matrix) if penalty else 0)


def best_of_rank(rank, extra=lambda _: 0):
    """Minimise over two factors, with no SVD."""

    def product(flat):
        return flat[: 3 * rank].reshape(3, rank) @ flat[3 * rank :].reshape(rank, 4)

    start = np.random.default_rng(1).normal(size=7 * rank)
    return product(minimize(lambda flat: loss(product(flat)) + extra(flat), start, tol=1e-9).x)


def test_l1_prox_is_the_minimiser():
    found = minimize(
        lambda parts: loss((parts[:12] - parts[12:]).reshape(3, 4)) + 0.5 * parts.sum(),
        np.ones(24),
        bounds=[(0, None)] * 24,
        tol=1e-12,
    )
    np.testing.assert_allclose(L1(0.5).prox(MOMENT).ravel(), found.x[:12] - found.x[12:], atol=1e-5)
    assert loss(L1(0.5).prox(MOMENT), L1(0.5)) == pytest.approx(found.fun)


def test_l12_prox_is_the_minimiser_and_drops_columns():
    def smoothed(flat):
        return loss(flat.reshape(3, 4)) + np.sqrt((flat.reshape(3, 4) ** 2).sum(axis=0) + 1e-10).sum()

    found, prox = minimize(smoothed, MOMENT.ravel(), tol=1e-10), L12(1.0).prox(MOMENT)
    np.testing.assert_allclose(prox.ravel(), found.x, atol=1e-3)
    assert loss(prox, L12(1.0)) == pytest.approx(found.fun, abs=1e-4)
    assert 0 < (prox == 0).all(axis=0).sum() < 4


def test_nuclear_prox_is_the_minimiser():
    # The nuclear norm is the least half sum of squares of two factors.
    np.testing.assert_allclose(Nuclear(0.8).prox(MOMENT), best_of_rank(3, lambda flat: 0.4 * flat @ flat), atol=1e-4)


@pytest.mark.parametrize("weight", [0.05, 0.5, 2.0])
def test_rank_prox_is_the_best_of_all_ranks(weight):
    losses = [loss(0 * MOMENT)] + [loss(best_of_rank(rank)) + weight * rank for rank in (1, 2, 3)]
    assert loss(Rank(weight).prox(MOMENT), Rank(weight)) == pytest.approx(min(losses), abs=1e-6)


def test_rank_constraint_is_the_minimiser():
    np.testing.assert_allclose(MaxRank(2).prox(MOMENT), best_of_rank(2), atol=1e-4)
    assert (MaxRank(2)(MaxRank(2).prox(MOMENT)), MaxRank(2)(MOMENT)) == (0, np.inf)


def test_orthogonal_prox_is_the_minimiser():
    def off_orthogonal(flat):
        return (flat.reshape(3, 4) @ flat.reshape(3, 4).T - np.eye(3))[np.triu_indices(3)]

    constraint = {"type": "eq", "fun": off_orthogonal}
    best = minimize(lambda flat: loss(flat.reshape(3, 4)), MOMENT.ravel(), constraints=constraint, tol=1e-10).fun
    assert loss(Orthogonal().prox(MOMENT), Orthogonal()) == pytest.approx(best, abs=1e-5)
    np.testing.assert_allclose(Orthogonal().prox(MOMENT[:, :3]), orthogonal_procrustes(np.eye(3), MOMENT[:, :3])[0])


@pytest.mark.parametrize("family", [L1, L12, Nuclear, Rank])
def test_the_largest_threshold_is_where_m_vanishes(family):
    largest = family.thresholds(MOMENT).max()
    assert family(0.999 * largest).prox(MOMENT).any()
    assert not family(1.001 * largest).prox(MOMENT).any()


@pytest.mark.parametrize("make", [lambda: L1(-1), lambda: Nuclear(np.nan), lambda: MaxRank(0), lambda: MaxRank(1.5)])
def test_bad_weights_are_refused(make):
    with pytest.raises(ValueError, match="out of range"):
        make()
