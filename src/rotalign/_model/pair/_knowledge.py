"""What the user knows beforehand, as arrays."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from ..._utils._scaling import stack
from ..._utils._threads import in_threads, row_blocks
from ..._utils._types import Array, Operator, Side, Sides

#: What is made of a block of cells, row by row. It may run on another machine, so it writes to nothing.
Step: TypeAlias = Callable[[Operator], Operator]


def as_it_is(values: Operator) -> Operator:
    """Take no step."""
    return values


class LinkReader(Protocol):
    """Reads one side's linked features."""

    def __call__(self, cells: Array, columns: Array | None = None, step: Step = as_it_is) -> Operator:
        """Return a `step` on some cells' columns, from one pass. It gets blocks, as sparse as they are stored."""


class Pooling(NamedTuple):
    """What was averaged away, where the target's rows are prototypes."""

    #: The mean number of cells in one.
    cells: float
    #: Each link's variance among the cells of one.
    noise: Array


class Links(NamedTuple):
    """Features that go together, column by column, and each column's weight."""

    readers: Sides[LinkReader]
    weights: Array
    #: Whether the user listed them, and so must hear if they count for little.
    listed: bool = False
    #: Whether they may as well link opposites, as equal names do between methylation and expression.
    sign_is_open: bool = False
    #: Where they join open chromatin to another assay, how many peaks each column sums.
    peaks: Array | None = None
    #: The side whose rows are mean profiles, one for each type, if either's are.
    profiles: Side | None = None
    pooling: Pooling | None = None
    #: Their numbers among the links that were given, if only some were kept.
    origin: Array | None = None

    @property
    def cells_per_row(self) -> Sides[float]:
        """How many cells a row of each side stands for."""
        return Sides(1.0, self.pooling.cells if self.pooling else 1.0)

    @property
    def noise(self) -> Sides[Array]:
        """The variance of each link that each side's rows don't show."""
        none = np.zeros(len(self.weights))
        return Sides(none, self.pooling.noise if self.pooling else none)

    @classmethod
    def of(cls, values: Sides[Operator], weights: Array) -> "Links":
        """Serve values that are in memory."""
        return cls(Sides(*map(in_memory, values)), weights)

    def signed(self, sign: int) -> "Links":
        """Settle the sign, by multiplying all weights."""
        return self._replace(weights=sign * self.weights, sign_is_open=False)

    def take(self, columns: Array) -> "Links":
        """Keep some of the links."""
        return self._replace(
            readers=Sides(*(partial(_among_columns, read, columns) for read in self.readers)),
            weights=self.weights[columns],
            origin=columns if self.origin is None else self.origin[columns],
            peaks=None if self.peaks is None else self.peaks[columns],
            pooling=self.pooling and self.pooling._replace(noise=self.pooling.noise[columns]),
        )

    def among(self, rows: Sides[Array]) -> "Links":
        """Keep some cells, in memory."""
        return self._replace(readers=Sides(*map(in_memory, self.read(rows))))

    def read(self, rows: Sides[Array]) -> Sides[Operator]:
        """Return the linked features of some cells."""
        return Sides(self.readers.source(rows.source), self.readers.target(rows.target))


def in_memory(values: Operator) -> LinkReader:
    """Return the reader of cells by links that are in memory."""
    return partial(_part_of, values)


def _part_of(values: Operator, cells: Array, columns: Array | None = None, step: Step = as_it_is) -> Operator:
    def read(rows: slice) -> Operator:
        block = values[cells[rows]]
        return step(block if columns is None else block[:, columns])

    return stack(in_threads(read, row_blocks(len(cells), values.size // values.shape[0])))


def _among_columns(
    read: LinkReader, kept: Array, cells: Array, columns: Array | None = None, step: Step = as_it_is
) -> Operator:
    return read(cells, kept if columns is None else kept[columns], step)


class Knowledge(NamedTuple):
    """Each kind of prior knowledge, if there is any."""

    links: Links | None = None
    #: Coordinates in a space that both sides share.
    shared: Sides[Array] | None = None
    #: The rows of cells measured on both sides.
    pairs: Sides[Array] | None = None
    #: Class numbers that both sides share, with -1 for unknown.
    labels: Sides[Array] | None = None

    def among(self, rows: Sides[Array]) -> "Knowledge":
        """Keep what is known of some cells, given in rising order."""
        links = self.links and self.links.among(rows)
        pairs = self.pairs
        if pairs:
            both = np.isin(pairs.source, rows.source) & np.isin(pairs.target, rows.target)
            source = np.searchsorted(rows.source, pairs.source[both])
            target = np.searchsorted(rows.target, pairs.target[both])
            pairs = Sides(source, target)
        return Knowledge(links, self.shared and self.shared.take(rows), pairs, self.labels and self.labels.take(rows))
