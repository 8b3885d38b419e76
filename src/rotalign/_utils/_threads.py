"""Spreading blocks of work over the threads that the job is allowed."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import joblib
import scipy.linalg  # noqa: F401  # numba multiplies with SciPy's BLAS, so the controller must see it
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Arguments = ParamSpec("Arguments")

#: A step that reads or copies cells takes this many at a time.
CELLS_PER_BLOCK = 20_000
#: A thread takes this many entries of a table at a time, so copies reuse their memory and Ctrl-C is soon answered.
ENTRIES_PER_BLOCK = 1_000_000
#: A tile of a product stays in the processor's cache while it is worked on.
_ENTRIES_PER_TILE = 200_000
#: With fewer rows, BLAS spends longer packing the other factor than multiplying.
_FEWEST_ROWS = 48
_LIMITS = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "SLURM_CPUS_PER_TASK")
_WORKER = "rotalign-worker"
_cores = cache(joblib.cpu_count)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _blas_threads() -> list[int]:
    return [library["num_threads"] for library in _blas().info()]


class _SerialBlas:
    """Holds BLAS to one thread. The limit is global, so the first to enter sets it and the last to leave lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limit: Any = None
        self._before: list[int] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._before = _blas_threads()
                self._limit = _blas().limit(limits=1)
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.restore_original_limits()

    def allowed(self) -> list[int]:
        """Return the limits as the user left them."""
        with self._lock:
            return self._before if self._holders else _blas_threads()


serial_blas = _SerialBlas()


def with_serial_blas(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """Leave the cores to our own threads, in a job of many small products.

    NumPy, SciPy and scikit-learn each have a pool of threads that spin after a product, and so hold up the next pool.
    A study of 10,000 cells then takes twice as long, and a logistic regression ten times.
    """

    @wraps(function)
    def held(*arguments: Arguments.args, **options: Arguments.kwargs) -> Outcome:
        with serial_blas:
            return function(*arguments, **options)

    return held


def thread_count() -> int:
    """Return the tightest of the limits set by the machine, the environment and threadpoolctl."""
    limits = [_cores(), *serial_blas.allowed()]
    for name in _LIMITS:
        value = os.environ.get(name, "")
        if value.isdigit():
            limits.append(int(value))
    return max(1, int(min(limits)))


def blocks(size: int, block: int = CELLS_PER_BLOCK) -> list[slice]:
    """Cut `range(size)` into slices of at most `block`."""
    block = max(1, block)
    return [slice(start, min(start + block, size)) for start in range(0, size, block)]


def row_blocks(rows: int, columns: int) -> list[slice]:
    """Cut a table into blocks of rows whose copies are small."""
    return blocks(rows, ENTRIES_PER_BLOCK // max(columns, 1))


def tiles(rows: int, columns: int) -> list[slice]:
    """Cut a product of two matrices into blocks of rows that fit the processor's cache."""
    return blocks(rows, max(_FEWEST_ROWS, _ENTRIES_PER_TILE // columns))


def in_threads(function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    """Apply a function that releases the GIL to each item, in order. Calls within it start no further threads."""
    if len(items) < 2 or threading.current_thread().name.startswith(_WORKER):
        return [function(item) for item in items]
    with serial_blas:
        pool = ThreadPoolExecutor(thread_count(), _WORKER)
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(cancel_futures=True)  # so that Ctrl-C waits for the running blocks only
