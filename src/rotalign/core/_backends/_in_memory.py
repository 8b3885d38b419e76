"""Sinkhorn for problems small enough to keep their kernel."""

from typing import NamedTuple

import numpy as np

from ..._caller import setting
from ..._checks import check_memory
from ..._threads import in_threads, thread_count
from ..._types import Array
from ._base import Backend
from ._tiles import FLOOR, exponentials

#: How far the offsets may drift apart before the kernel's floor would start to show.
_DRIFT = 18


class _Kernel(NamedTuple):
    epsilon: float
    offsets: Array
    #: exp(logits − tops), where `tops` are the rows' largest logits.
    entries: Array
    tops: Array


class InMemory(Backend):
    """Keeps the exponentials, so that a pass is two matrix-vector products until the potential has moved far."""

    #: The tables of all pairs of cells that a solve holds at once.
    tables = 2
    _kernel: _Kernel | None = None

    @classmethod
    def check(cls, rows: int, columns: int) -> None:
        """Refuse a problem whose dense matrices can't fit."""
        check_memory(
            f"A dense solve on {rows:,} by {columns:,} cells",
            cls.tables * 8 * rows * columns,
            f"Pass {setting('solver', 'auto')}, "
            '"stream" or "landmark" (backend="stream" in ra.core), which need no dense matrix.',
        )

    def margins(self, epsilon: float, offsets: Array, log_weights: Array, slack: float) -> tuple[Array, Array]:
        """Take both of Sinkhorn's half-steps."""
        entries, scales, sums, log_sums = self._rows(epsilon, offsets)
        logs = log_weights + slack * log_sums - np.log(sums)
        row_scales = np.exp(np.maximum(logs - logs.max(), FLOOR)).astype(entries.dtype)
        columns = scales * (row_scales @ entries).astype(float)
        return log_sums, columns / columns.sum()

    def average(self, epsilon: float, offsets: Array, values: Array) -> tuple[Array, Array]:
        """Return each row's log-sum-exp, and its softmax average of `values`."""
        if not self._fits(epsilon, offsets):
            return super().average(epsilon, offsets, values)
        entries, scales, sums, log_sums = self._rows(epsilon, offsets)
        centre = values.mean(axis=0, dtype=np.float64)
        scaled = (scales[:, None] * (values - centre)).astype(entries.dtype)
        totals = np.concatenate(in_threads(lambda rows: entries[rows] @ scaled, self.row_blocks(thread_count())))
        return log_sums, totals / sums[:, None] + centre

    def _fits(self, epsilon: float, offsets: Array) -> bool:
        """Say whether the kept kernel can serve these offsets."""
        kernel = self._kernel
        if kernel is None or kernel.epsilon != epsilon:
            return False
        return bool(np.ptp(offsets - kernel.offsets) < _DRIFT)

    def _rows(self, epsilon: float, offsets: Array) -> tuple[Array, Array, Array, Array]:
        """Return the kernel, its columns' scales, and its scaled rows' sums and log-sum-exps."""
        if self._kernel is None or not self._fits(epsilon, offsets):
            self._kernel = None  # frees the old one before the new one is made
            source, target = self.cost
            entries = np.empty(self.cost.shape, source.dtype)
            tops = in_threads(
                lambda rows: exponentials(source[rows], target, epsilon, offsets, out=entries[rows]),
                self.row_blocks(thread_count()),
            )
            self._kernel = _Kernel(epsilon, offsets, entries, np.concatenate(tops))
        _, built_at, entries, row_tops = self._kernel
        drift = offsets - built_at
        scales = np.exp(drift - drift.max()).astype(entries.dtype)
        sums = (entries @ scales).astype(np.float64)
        return entries, scales, sums, row_tops + drift.max() + np.log(sums)
