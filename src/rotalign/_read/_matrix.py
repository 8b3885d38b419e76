"""A matrix in any container, and the one routine that passes over its cells a block at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .._utils._checks import counted, preview, unknown
from .._utils._logging import warn
from .._utils._scaling import dense, entries, in_double, stack, varying_columns
from .._utils._threads import CELLS_PER_BLOCK, ENTRIES_PER_BLOCK, Outcome, blocks
from .._utils._types import Array, Operator
from ._features import is_left_out
from ._storage import for_each_block, is_in_memory, with_rows_first

#: anndata reads a file lazily in chunks of this many cells, so longer blocks hold whole chunks.
_CHUNK = 1000
#: A sample is a few runs of neighbouring cells, since a file is slow to give up scattered ones.
_SAMPLE_RUNS = 10
_SAMPLE_CELLS = 2000
#: Nobody would drop more than this share of their cells or features to be rid of missing values.
_MOST_TO_DROP = 0.2


class Survey(NamedTuple):
    """All that the checks need of a whole matrix, from one pass."""

    #: Each cell's sum over the features that are no controls.
    totals: Array
    #: Each cell's product with a fixed positive vector. It orders cells by their values, and is 0 for an empty one.
    keys: Array
    #: The first cell's values, and the features in which any cell differs from it.
    first: Array
    varying: Array
    is_signed: bool


class _NotFiniteError(Exception):
    """Stops a pass. The cells and features to blame are sought afterwards."""


@dataclass(frozen=True)
class Matrix:
    """A dense, sparse, backed or Dask matrix, with the names that an error needs."""

    data: Any
    place: str
    cells: pd.Index
    features: pd.Index
    #: What else is known of the features.
    var: pd.DataFrame | None = None
    #: What is done to each block as it is loaded, such as filling its gaps.
    amend: Callable[[Operator], Operator] | None = None
    #: The layer that it is, if it is not `.X`.
    layer: str | None = None
    #: A pass takes blocks this many times as long as usual.
    stride: int = 1

    @classmethod
    def of(cls, adata: AnnData, owner: str, *, obsm: str) -> Self:
        """Find an entry of `obsm`. `owner` is how the user would write `adata`."""
        if obsm not in adata.obsm:
            raise unknown(obsm, f"{owner}.obsm", adata.obsm)
        data = adata.obsm[obsm]
        if data.ndim == 1:
            data = data[:, None]
        numbered = [f"{obsm.removeprefix('X_')}_{column + 1}" for column in range(data.shape[1])]
        features = pd.Index(data.columns.astype(str) if isinstance(data, pd.DataFrame) else numbered)
        return cls.by_rows(data, f"{owner}.obsm[{obsm!r}]", adata.obs_names, features, None)

    @classmethod
    def by_rows(cls, data: Any, place: str, cells: pd.Index, features: pd.Index, var: pd.DataFrame | None) -> Self:
        """Check a container, and bring it into a form that gives up rows."""
        if len(data.shape) != 2 or 0 in data.shape:
            raise ValueError(f"{place} has shape {data.shape}. It needs at least one cell and one feature.")
        return cls(with_rows_first(data), place, cells, features, var)

    @cached_property
    def controls(self) -> Array:
        """Which features are controls, or count as such. A matrix of nothing else has none: it is aligned by them."""
        found = is_left_out(pd.DataFrame(index=self.features) if self.var is None else self.var)
        return found & ~found.all()

    def scan(
        self,
        step: Callable[[Operator, Any], Outcome],
        rows: Array | None = None,
        columns: Array | None = None,
        *,
        tags: Array | None = None,
    ) -> Iterator[Outcome]:
        """Pass over some `rows`, given in rising order, and yield `step(block, places)` for each block in turn.

        A block is a finite float array or CSR matrix, the same in every container. `places` is its slice of `rows`,
        or with `tags` its part of those. Steps run at once, in threads or on the workers of an open Dask client.
        So a step must write to nothing, and should refer to small arrays only.
        """
        try:
            yield from self._pass(partial(_checked, step, columns), rows, tags)
        except _NotFiniteError:
            raise self._not_finite() from None

    def _pass(
        self, step: Callable[[Operator, Any], Outcome], rows: Array | None = None, tags: Array | None = None
    ) -> Iterator[Outcome]:
        rows = np.arange(len(self.cells)) if rows is None else rows
        parts = blocks(len(rows), self.stride * self._block_size)
        jobs = [(rows[part], part if tags is None else tags[part]) for part in parts]
        return for_each_block(self.data, partial(_loaded, self.place, self.amend, step), jobs, f"Reading {self.place}")

    def blocks(self, rows: Array | None = None, columns: Array | None = None) -> Iterator[Operator]:
        """Yield the blocks themselves."""
        return self.scan(lambda block, _: block, rows, columns)

    def read(
        self,
        rows: Array | None = None,
        step: Callable[..., Operator] | None = None,
        *,
        columns: Array | None = None,
        tags: Array | None = None,
    ) -> Operator:
        """Return the given rows in their given order, each block passed through `step`, with its `tags` if any."""
        if rows is not None and not is_in_memory(self.data) and (np.diff(rows) <= 0).any():
            rising, firsts, given_order = np.unique(rows, return_index=True, return_inverse=True)
            return self.read(rising, step, columns=columns, tags=None if tags is None else tags[firsts])[given_order]
        made: Callable[..., Operator] = step or (lambda block: block)
        parts = self.scan((lambda block, _: made(block)) if tags is None else made, rows, columns, tags=tags)
        return _gathered(parts, len(self.cells if rows is None else rows))

    def take(self, rows: Array) -> Self:
        """Return some cells as a matrix of their own, in memory."""
        return self.with_same_features(data=self.read(rows), cells=self.cells[rows], amend=None)

    def amended(self, step: Callable[[Operator], Operator]) -> Self:
        """Return the matrix that results from a step on each block."""
        earlier = self.amend
        return self.with_same_features(amend=step if earlier is None else lambda block: step(earlier(block)))

    def with_same_features(self, **changes: Any) -> Self:
        """Return a changed matrix that need not seek its controls again."""
        changed = replace(self, **changes)
        if "controls" in vars(self):
            vars(changed)["controls"] = self.controls
        return changed

    def sample(self, size: int | None = None) -> Operator:
        """Return some cells from all over the matrix, without a pass over it."""
        return self.read(self._runs(size or min(_SAMPLE_CELLS, 2 * self._block_size)))

    def _runs(self, size: int) -> Array:
        if len(self.cells) <= size:
            return np.arange(len(self.cells))
        run = max(size // _SAMPLE_RUNS, 1)
        starts = np.linspace(0, len(self.cells) - run, _SAMPLE_RUNS).astype(int)
        return np.unique(starts[:, None] + np.arange(run))

    @cached_property
    def _block_size(self) -> int:
        """The number of cells in a block. A file does not always tell how full it is, so a few cells do."""
        rows = self._runs(10 * _SAMPLE_RUNS)
        (stored,) = for_each_block(self.data, lambda block, _: block.size, [(rows, None)], f"Opening {self.place}")
        cells = int(np.clip(ENTRIES_PER_BLOCK // (stored // len(rows) + 1), 1, CELLS_PER_BLOCK))
        return cells if cells < _CHUNK else cells - cells % _CHUNK

    @cached_property
    def survey(self) -> Survey:
        """What one pass shows. NaN and infinite values are not refused, and show in their cells' keys."""
        weights = np.stack([~self.controls, np.random.default_rng(0).random(len(self.features))])
        parts = self._pass(lambda block, _: _survey(block, weights))
        whole = next(parts)
        by_cell = [whole[:2]]
        for part in parts:
            by_cell.append(part[:2])
            varying = whole.varying | part.varying | (part.first != whole.first)
            whole = whole._replace(varying=varying, is_signed=whole.is_signed or part.is_signed)
        totals, keys = np.concatenate(by_cell, axis=1)
        return whole._replace(totals=totals, keys=keys)

    def checked_survey(self) -> Survey:
        """Return the survey, once all values are known to be finite."""
        if not np.isfinite(self.survey.keys).all():
            raise self._not_finite()
        return self.survey

    def gaps(self, members: sp.csr_matrix) -> Array:
        """Count the NaN of each feature in each group. `members` is cells by groups."""
        counts = np.zeros((members.shape[1], len(self.features)))
        if len(rows := np.flatnonzero(np.isnan(self.survey.keys))):
            for places, is_gap in self._pass(lambda block, places: (places, block != block), rows):
                counts += dense(members[rows[places]].T @ is_gap)
        return counts

    def _not_finite(self) -> ValueError:
        def blame(block: Operator, _: slice) -> tuple[Array, bool]:
            with np.errstate(invalid="ignore"):
                return np.isnan(block.T @ np.zeros(block.shape[0])), bool(np.isnan(entries(block[:1])).any())

        rows = np.flatnonzero(~np.isfinite(self.survey.keys))
        by_block, starts_with_nan = zip(*self._pass(blame, rows), strict=True)
        in_features = np.any(by_block, axis=0)
        kind = "NaN" if starts_with_nan[0] else "infinite values"
        advice = "Fill them in first, for example with each feature's mean over the cells in which it was measured."
        if len(rows) <= _MOST_TO_DROP * len(self.cells):
            advice = "Remove them or recompute it."
        elif in_features.mean() <= _MOST_TO_DROP:
            features = f"{counted(in_features.sum(), 'feature')} ({preview(self.features[in_features], 3)})"
            advice = f"Remove the {features} with such values, or fill them in."
        return ValueError(
            f"{self.place} has {kind} in {counted(len(rows), 'cell')} (first: {self.cells[rows[0]]!r}). {advice}"
        )


def _loaded(place: str, amend: Any, step: Callable[[Operator, Any], Outcome], stored: Any, tag: Any) -> Outcome:
    """Make floats of stored rows, amend them, and take the step."""
    try:
        block = stored.to_numpy(np.float64, na_value=np.nan) if isinstance(stored, pd.DataFrame) else stored
        dtype = np.float32 if block.dtype == np.float32 else np.float64
        if not (isinstance(block, sp.csr_matrix) and block.dtype == dtype):
            block = sp.csr_matrix(block, dtype=dtype) if sp.issparse(block) else np.asarray(block, dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{place} holds something other than numbers ({error}). Remove it.") from None
    return step(amend(block) if amend else block, tag)


def _checked(step: Callable[[Operator, Any], Outcome], columns: Array | None, block: Operator, tag: Any) -> Outcome:
    block = block if columns is None else block[:, columns]
    if not np.isfinite(entries(block)).all():
        raise _NotFiniteError
    return step(block, tag)


def _survey(block: Operator, weights: Array) -> Survey:
    values = in_double(block)
    with np.errstate(invalid="ignore"):
        totals, keys = (values @ vector for vector in weights)
        return Survey(totals, keys, dense(values[:1])[0], varying_columns(values), entries(block).min(initial=0) < 0)


def _gathered(parts: Iterator[Operator], cells: int) -> Operator:
    """Join blocks into a copy. Dense ones go to their places as they come, so that none is held twice."""
    first = next(parts)
    if sp.issparse(first):
        others = list(parts)
        return stack([first, *others]) if others else first.copy()
    whole = np.empty((cells, *first.shape[1:]), first.dtype)
    start = 0
    for part in chain([first], parts):
        whole[start : start + part.shape[0]] = dense(part)
        start += part.shape[0]
    return whole


def in_order_of(table: Matrix, model: Matrix) -> Matrix:
    """Put a DataFrame's columns in the order of another's. Arrays, and columns named quite otherwise, stay put."""
    given, wanted = table.features, model.features
    are_named = all(isinstance(side.data, pd.DataFrame) and side.features.is_unique for side in (table, model))
    if not are_named or not wanted.isin(given).any():
        return table
    columns = given.get_indexer(wanted)
    if (columns < 0).any():
        if len(given) != len(wanted):
            return table
        columns[columns < 0] = np.flatnonzero(~given.isin(wanted))
        warn(
            f"{table.place} lacks the columns {preview(wanted.difference(given))} of {model.place}, so its "
            f"{preview(given.difference(wanted))} stand in for them. If that is wrong, keep only those that both have."
        )
    return replace(table, data=table.data.iloc[:, columns], features=given[columns])


def without_nan(block: Operator) -> Operator:
    """Read NaN as 0."""
    if not sp.issparse(block):
        return np.where(np.isnan(block), 0, block)
    return sp.csr_matrix((without_nan(block.data), block.indices, block.indptr), block.shape)


def row_sums(values: Operator) -> Array:
    """Return each row's sum."""
    return np.asarray(values.sum(axis=1, dtype=np.float64)).ravel()
