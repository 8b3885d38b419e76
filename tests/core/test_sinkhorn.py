import signal
import warnings
from contextlib import suppress

import numpy as np
import ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from rotalign._utils._threads import in_threads, serial_blas, thread_count, with_serial_blas
from rotalign.core import sinkhorn

BACKENDS = ["dense", "pot", "stream"]


def problem(n, m, width=4, seed=0):
    rng = np.random.default_rng(seed)
    a, b = rng.uniform(0.1, 1, n), rng.uniform(0.1, 1, m)
    return rng.normal(size=(n, width)) / width**0.5, rng.normal(size=(m, width)), a / a.sum(), b / b.sum()


def marginal_error(plan, a, b):
    return max(np.abs(plan.sum(axis=1) - a).sum(), np.abs(plan.sum(axis=0) - b).sum())


@pytest.mark.parametrize("backend", BACKENDS)
@settings(max_examples=20)
@given(
    n=st.sampled_from([1, 2, 31, 33, 100, 257]),
    m=st.sampled_from([1, 7, 255, 257, 520]),
    width=st.integers(1, 9),
    epsilon=st.floats(0.1, 3),
    seed=st.integers(0, 99),
)
def test_plans_agree_with_pot(backend, n, m, width, epsilon, seed):
    A, B, a, b = problem(n, m, width, seed)
    coupling = sinkhorn(A, B, epsilon=epsilon, a=a, b=b, backend=backend, tol=1e-5)
    expected = ot.sinkhorn(a, b, -A @ B.T, epsilon, stopThr=1e-10, numItermax=100_000)
    assert coupling.converged
    assert np.abs(coupling.toarray() - expected).sum() < 2e-4
    assert np.abs(coupling @ B - expected @ B).sum() < 2e-4 * np.abs(B).max() * width
    assert np.abs(coupling.T @ A - expected.T @ A).sum() < 2e-4 * np.abs(A).max() * width
    entropy = (expected * np.log(expected / np.outer(a, b))).sum()
    assert coupling.objective == pytest.approx(-(expected * (A @ B.T)).sum() + epsilon * entropy, abs=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("balance", [0.5, 0.9])
def test_unbalanced_plans_agree_with_pot(backend, balance):
    A, B, a, b = problem(70, 300)
    rho = 0.3 * balance / (1 - balance)
    expected = ot.sinkhorn_unbalanced(a, b, -A @ B.T, 0.3, rho, reg_type="kl", stopThr=1e-12)
    plan = sinkhorn(A, B, epsilon=0.3, a=a, b=b, balance=balance, backend=backend, tol=1e-5).toarray()
    assert np.abs(plan - expected / expected.sum()).sum() < 1e-4


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_tiny_epsilon_gives_exact_transport(backend, dtype):
    A, B, a, b = problem(60, 45)
    coupling = sinkhorn(A.astype(dtype), B.astype(dtype), epsilon=1e-5, a=a, b=b, backend=backend)
    assert coupling.converged
    assert marginal_error(coupling.toarray(), a, b) <= 1e-3
    assert np.abs(coupling.toarray() - ot.emd(a, b, -A @ B.T)).sum() < 0.02


@pytest.mark.parametrize("backend", BACKENDS)
def test_threads_give_the_same_plan(backend, monkeypatch):
    monkeypatch.setattr("rotalign.core._backends._base.thread_count", lambda: 3)
    monkeypatch.setattr("rotalign._utils._threads.thread_count", lambda: 3)
    A, B, a, b = problem(1001, 700)
    plan = sinkhorn(A, B, epsilon=0.2, a=a, b=b, backend=backend, tol=1e-5).toarray()
    assert np.abs(plan - ot.sinkhorn(a, b, -A @ B.T, 0.2)).sum() < 1e-4


def test_we_are_right_where_pot_alone_is_wrong():
    A, B, a, b = problem(40, 50)
    with warnings.catch_warnings(action="ignore"):
        assert not marginal_error(ot.sinkhorn(a, b, -A @ B.T, 1e-3), a, b) < 0.1
    assert marginal_error(sinkhorn(A, B, epsilon=1e-3, a=a, b=b).toarray(), a, b) <= 1e-3


def test_we_recover_from_a_wrong_answer_of_pot(monkeypatch):
    A, B, a, b = problem(40, 50)
    monkeypatch.setattr(ot, "sinkhorn", lambda *_, **__: (None, {"v": np.arange(50.0), "niter": 0}))
    assert marginal_error(sinkhorn(A, B, a=a, b=b).toarray(), a, b) <= 1e-3


@pytest.mark.parametrize("backend", BACKENDS)
def test_running_out_of_iterations_is_reported(backend):
    A, B, a, b = problem(40, 50)
    coupling = sinkhorn(A, B, epsilon=0.01, a=a, b=b, backend=backend, max_iter=3)
    assert (coupling.converged, coupling.n_iter) == (False, 3)
    assert coupling.marginal_error == pytest.approx(marginal_error(coupling.toarray(), a, b), rel=1e-2)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_solve_that_is_not_finite_raises(backend):
    A, B, *_ = problem(10, 10)
    with pytest.raises(FloatingPointError, match="not finite"):
        sinkhorn(A * 1e200, B * 1e200, backend=backend)


def test_a_weightless_point_gets_no_mass():
    A, B, a, b = problem(20, 30)
    b[3] = 0
    assert sinkhorn(A, B, a=a, b=b, backend="stream").toarray()[:, 3].sum() < 1e-8


def test_pot_is_refused_beyond_memory():
    with pytest.raises(MemoryError, match=r"needs about [\d,]+ GB.*stream"):
        sinkhorn(np.ones((10**6, 1)), np.ones((10**6, 1)))


@pytest.mark.parametrize("name", ["OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "SLURM_CPUS_PER_TASK", "threadpoolctl"])
def test_thread_limits_are_respected(name, monkeypatch):
    for variable in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setattr("rotalign._utils._threads._cores", lambda: 2)
    with threadpool_limits(2):
        assert thread_count() == 2
        monkeypatch.setenv(name, "1")
        with threadpool_limits(1 if name == "threadpoolctl" else 2):
            assert thread_count() == 1


@pytest.mark.parametrize("per_row", [1, 7, 40, 1000])
@pytest.mark.parametrize("copies", [1, 5])
@pytest.mark.parametrize("epsilon", [0.02, 5.0])
def test_the_largest_entries_are_those_of_the_sorted_plan(per_row, copies, epsilon):
    rng = np.random.default_rng(0)
    target = np.tile(rng.normal(size=(305 // copies, 3)), (copies, 1))  # copies tie at every cut
    coupling = sinkhorn(rng.normal(size=(70, 3)), target, epsilon=epsilon, a=rng.random(70) + 0.1)
    plan, found = coupling.toarray(), coupling.largest_entries(0.99, per_row)
    ordered = -np.sort(-plan, axis=1)
    needed = (np.cumsum(ordered, axis=1) < 0.99 * plan.sum(axis=1, keepdims=True)).sum(axis=1) + 1
    wanted = np.where(np.arange(305) < np.minimum(needed, per_row)[:, None], ordered, 0)
    np.testing.assert_allclose(-np.sort(-found.toarray(), axis=1), wanted, rtol=1e-5)
    np.testing.assert_allclose(found.data, plan[found.nonzero()], rtol=1e-5)


@pytest.mark.parametrize("backend", ["pot", "stream"])
def test_marginals_are_the_sums_of_the_plan(backend):
    source, target = np.random.default_rng(0).normal(size=(2, 90, 4))
    coupling = sinkhorn(source[:50], target, epsilon=0.3, balance=0.7, backend=backend)
    for found, axis in zip(coupling.marginals, (1, 0), strict=True):
        np.testing.assert_allclose(found, coupling.toarray().sum(axis=axis), rtol=1e-4)


def test_holding_blas_keeps_our_threads_and_is_undone_by_an_error(monkeypatch):
    monkeypatch.setattr("rotalign._utils._threads._cores", lambda: 2)
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        monkeypatch.delenv(name, raising=False)

    def limits():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    with threadpool_limits(2):
        with suppress(ZeroDivisionError), serial_blas:
            assert in_threads(lambda _: limits(), [0, 1]) == [{1}, {1}]
            assert (limits(), thread_count()) == ({1}, 2)
            in_threads(lambda number: 1 / number, [0, 1])
        assert limits() == {2}
        assert with_serial_blas(limits)() == {1}
        assert limits() == {2}


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
def test_an_interrupt_inside_the_compiled_kernel_stays_an_interrupt():
    source, target = np.random.default_rng(0).normal(size=(2, 700, 60))
    sinkhorn(source, target, epsilon=1.0, backend="stream", max_iter=2) @ target
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for _ in range(10):
            signal.setitimer(signal.ITIMER_REAL, 0.05)
            with pytest.raises(KeyboardInterrupt):
                sinkhorn(source, target, epsilon=1.0, backend="stream", max_iter=10**7, tol=0)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
