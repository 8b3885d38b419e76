"""The streaming kernels over blocks of rows on the current Dask client."""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from ..._logging import log
from ..._types import Array
from .._cost import Cost
from ._stream import Stream

_ATTEMPTS = 4
_START = "\n    from dask.distributed import Client\n    client = Client()"


def current_client() -> Any:
    """Return the current Dask client, or `None`."""
    try:
        from distributed import get_client

        return get_client()
    except (ImportError, ValueError):
        return None


class Dask(Stream):
    """Sends the factors once; each pass then moves only potentials and marginals."""

    def __init__(self, cost: Cost) -> None:
        self.check(*cost.shape)
        super().__init__(cost)
        self._client = current_client()
        self._placed: list[tuple[slice, Any, Any]] = []

    @classmethod
    def check(cls, rows: int, columns: int) -> None:  # noqa: ARG003
        """Refuse to run without a client."""
        if current_client() is None:
            raise RuntimeError(f'"dask" needs a running Dask client. Install the extra [dask], and start one:{_START}')

    def map_rows(self, kernel: Callable[..., Any], by_row: Sequence[Array], shared: Sequence[Any]) -> list[Any]:
        """Call the kernel on the workers. Dask can't recompute what we sent to a lost worker, so we send it again."""
        from distributed import KilledWorker

        for _ in range(_ATTEMPTS - 1):
            try:
                return self._pass(kernel, by_row, shared)
            except (CancelledError, KilledWorker, OSError):
                log("A Dask worker was lost; sending the factors again.")
                self._placed = []
        return self._pass(kernel, by_row, shared)

    def _pass(self, kernel: Callable[..., Any], by_row: Sequence[Array], shared: Sequence[Any]) -> list[Any]:
        client = self._client
        if not self._placed:
            row_blocks = self.row_blocks(max(1, sum(client.nthreads().values())))
            sources = client.scatter([self.cost.source[rows] for rows in row_blocks], hash=False)
            target = self._everywhere(self.cost.target)
            self._placed = [(rows, source, target) for rows, source in zip(row_blocks, sources, strict=True)]
        sent = [self._everywhere(item) if isinstance(item, np.ndarray) else item for item in shared]
        futures = [
            client.submit(kernel, source, target, *(part[rows] for part in by_row), *sent, pure=False)
            for rows, source, target in self._placed
        ]
        return list(client.gather(futures))

    def _everywhere(self, array: Array) -> Any:
        # Workers fetch it from one another as they need it; a broadcast would wait on a dead one.
        return self._client.scatter([array], hash=False)[0]
