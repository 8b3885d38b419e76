import numpy as np
import pytest

from rotalign.core import sinkhorn


@pytest.mark.parametrize("balance", [1, 0.98])
@pytest.mark.parametrize("epsilon", [0.15, 0.01])
def test_lengthened_steps_reach_the_same_plan(balance, epsilon, monkeypatch):
    rng = np.random.default_rng(0)
    source, target = (np.eye(8)[rng.integers(8, size=size)] + 0.1 * rng.normal(size=(size, 8)) for size in (900, 400))
    options = {"epsilon": epsilon, "balance": balance, "backend": "stream", "tol": 1e-4}
    plain = sinkhorn(source, target, **options)
    monkeypatch.setattr("rotalign.core._backends._base._ROWS_FOR_SLOW_MODES", 0)
    monkeypatch.setattr("rotalign.core._backends._base._PAIRS_FOR_SLOW_MODES", 0)
    lengthened = sinkhorn(source, target, **options)
    plan = lengthened.toarray()
    assert lengthened.converged
    assert np.abs(plan - plain.toarray()).sum() < 2e-3
    np.testing.assert_allclose(lengthened.marginals.source, plan.sum(axis=1), rtol=1e-3)
    np.testing.assert_allclose(lengthened.marginals.target, plan.sum(axis=0), rtol=1e-3)
    assert lengthened.n_iter < plain.n_iter
