"""Sinkhorn in memory linear in cells, on this machine's threads."""

from types import ModuleType

from ._base import Backend


class Stream(Backend):
    """Forms each tile of the cost in cache and reduces it at once."""

    double_up_to = 0

    @property
    def kernels(self) -> ModuleType:
        """The compiled kernels. numba is slow to import, so it waits until here."""
        from . import _compiled

        return _compiled
