"""Spreading blocks of work over the threads that the job is allowed."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import joblib
import scipy.linalg  # noqa: F401  # numba multiplies with SciPy's BLAS, so the controller must see it
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_LIMITS = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "SLURM_CPUS_PER_TASK")
_one_pool_at_a_time = threading.Lock()  # BLAS limits are global: overlapping pools would restore them wrongly
_cores = cache(joblib.cpu_count)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    """Return the tightest of the limits set by the machine, the environment and threadpoolctl."""
    limits = [_cores(), *(library["num_threads"] for library in _blas().info())]
    limits += [int(value) for name in _LIMITS if (value := os.environ.get(name, "")).isdigit()]
    return max(1, int(min(limits)))


def blocks(size: int, block: int) -> list[slice]:
    """Cut `range(size)` into slices of at most `block`."""
    block = max(1, block)
    return [slice(start, min(start + block, size)) for start in range(0, size, block)]


@contextmanager
def _pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    with _one_pool_at_a_time, _blas().limit(limits=1):
        pool = ThreadPoolExecutor(threads)
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)  # so that Ctrl-C waits for the running blocks only


def in_threads(function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    """Apply a function that releases the GIL to each item, in order."""
    if len(items) < 2:
        return [function(item) for item in items]
    with _pool(thread_count()) as pool:
        return list(pool.map(function, items))
