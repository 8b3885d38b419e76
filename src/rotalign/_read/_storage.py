"""Getting rows out of whatever holds a matrix, and working on them where they are: in threads, or on Dask's workers."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._utils._logging import progress
from .._utils._scaling import stack
from .._utils._threads import Outcome, blocks, in_threads, serial_blas, thread_count
from .._utils._types import Array, Operator

#: Each thread gets this many blocks at a time. Their outcomes are all that a pass holds.
_BLOCKS_PER_THREAD = 16
#: No more rows of a file are read at once to pick a few of them.
_LONGEST_SPAN = 1000


def is_in_memory(data: Any) -> bool:
    """Tell arrays and tables from what stands for a file or a computation."""
    return isinstance(data, np.ndarray | pd.DataFrame) or sp.issparse(data)


def is_dask(data: Any) -> bool:
    """Tell a Dask array, without importing Dask."""
    return hasattr(data, "to_delayed")


def sparse_format(data: Any) -> str | None:
    """Return "csr" or the like for a sparse matrix in any container."""
    return getattr(getattr(data, "_meta", data), "format", None)


def with_rows_first(data: Any) -> Any:
    """Load and turn a sparse matrix that is stored by columns, as no row can be read from it alone."""
    if sparse_format(data) != "csc":
        return data
    whole = data if is_in_memory(data) else data.compute() if is_dask(data) else data.to_memory()
    return whole.tocsr()


def for_each_block(
    data: Any, work: Callable[[Any, Any], Outcome], jobs: Sequence[tuple[Array, Any]], task: str
) -> Iterator[Outcome]:
    """Yield `work(data[rows], tag)` for each job's rows and tag, in order. Rows rise, unless `data` is in memory."""
    client = None if is_in_memory(data) else _client()
    data = _for_workers(data) if client else _behind(data)
    threads = max(sum(client.nthreads().values()), 1) if client else thread_count()
    each = _BLOCKS_PER_THREAD
    if is_dask(data):
        data = data.rechunk({1: -1})
        each = max(each, math.ceil(data.chunksize[0] / len(jobs[0][0])))  # or a long chunk is made again and again
    else:
        read = _row_reader(data)
    for wave in progress(task, blocks(len(jobs), each * threads)):
        if is_dask(data):
            yield from _by_dask(data, work, jobs[wave])
        else:
            yield from in_threads(lambda job: work(read(job[0]), job[1]), jobs[wave])


def _client() -> Any:
    """Return the `distributed` client that is open, if any."""
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


def _for_workers(data: Any) -> Any:
    """Turn a backed matrix into a Dask array, whose tasks open the file themselves. HDF5 locks one that is writable."""
    node = getattr(data, "group", data)
    is_locked = isinstance(node, h5py.HLObject) and node.file.mode != "r"
    if is_locked or "encoding-type" not in getattr(node, "attrs", {}):
        return data
    return anndata.experimental.read_elem_lazy(node)


def _behind(data: Any) -> Any:
    """Return the sparse matrix on disk that anndata made a Dask array of, if nothing has been done to that since.

    Read directly, a pass takes a third of the time, and a few scattered cells take no pass.
    """
    if not is_dask(data) or len(data.dask.layers) > 1 or sparse_format(data) != "csr":
        return data
    for argument, _ in getattr(data.dask.layers[data.name], "indices", ()):
        if isinstance(argument, partial) and argument.func.__name__ == "make_dask_chunk":
            store, name = argument.args
            return anndata.io.sparse_dataset(h5py.File(store)[name]) if isinstance(store, Path) else store
    return data


def _by_dask(data: Any, work: Callable[[Any, Any], Outcome], jobs: Sequence[tuple[Array, Any]]) -> list[Outcome]:
    """Run one graph, in which each chunk is made once, and is dropped as soon as its rows are picked."""
    import dask

    starts = np.cumsum([0, *data.chunks[0]])
    picks = [_by_span(rows, starts) for rows, _ in jobs]
    needed = sorted({number for found in picks for number in found})
    chunks = dict(zip(needed, data.blocks[needed].to_delayed().ravel(), strict=True))
    shared = dask.delayed([work], traverse=False, pure=False)  # in a list it is data, which is sent only once
    tasks = []
    for found, (_, tag) in zip(picks, jobs, strict=True):
        parts = [dask.delayed(_picked)(chunks[number], rows - starts[number]) for number, rows in found.items()]
        tasks.append(dask.delayed(_joined)(shared, parts, tag))
    with serial_blas, dask.config.set(num_workers=thread_count()):
        return list(dask.compute(*tasks))


def _joined(work: list[Callable[[Any, Any], Outcome]], parts: list[Operator], tag: Any) -> Outcome:
    return work[0](stack(parts), tag)


def _by_span(rows: Array, starts: Array) -> dict[int, Array]:
    """Sort rising rows into the spans that begin at `starts`."""
    numbers, firsts = np.unique(np.searchsorted(starts, rows, "right") - 1, return_index=True)
    return dict(zip(numbers.tolist(), np.split(rows, firsts[1:]), strict=True))


def _row_reader(data: Any) -> Callable[[Array], Any]:
    if is_in_memory(data):
        return partial(_taken, data)
    if sparse_format(data) == "csr" and isinstance(data.group, h5py.Group):
        # HDF5 forgets where an array's chunks lie when it is closed, so each is opened once for the whole pass.
        return partial(_from_hdf5, dict(data.group), data.shape[1])
    return partial(_from_spans, data)


def _from_spans(data: Any, rows: Array) -> Any:
    """Read rows from a store that gives up a span of them far sooner than each."""
    spans = _by_span(rows, np.arange(rows[0], rows[-1] + 1, max(_LONGEST_SPAN, len(rows))))
    return stack([_picked(data[int(span[0]) : int(span[-1]) + 1], span - span[0]) for span in spans.values()])


def _from_hdf5(group: dict[str, h5py.Dataset], width: int, rows: Array) -> sp.csr_matrix:
    """Read each run of rows of a sparse matrix as it is stored. anndata's own slices are copied once more."""
    offsets = group["indptr"][rows[0] : rows[-1] + 2]
    starts, stops = offsets[rows - rows[0]], offsets[rows - rows[0] + 1]
    breaks = np.flatnonzero(np.diff(rows) > 1)
    runs = list(map(slice, starts[np.r_[0, breaks + 1]].tolist(), stops[np.r_[breaks, -1]].tolist()))
    arrays = (stack([stored[run] for run in runs]) for stored in (group["data"], group["indices"]))
    return _picked(sp.csr_matrix((*arrays, np.r_[0, np.cumsum(stops - starts)]), (len(rows), width)), rows)


def _picked(loaded: Any, rows: Array) -> Any:
    """Return rows of what came from a file. On entries outside a matrix's shape, SciPy would crash the process."""
    if sp.issparse(loaded):
        loaded = loaded.tocsr()
        try:
            loaded.check_format()
        except ValueError as error:
            raise OSError(f"A stored matrix contradicts its shape ({error}). Write or copy its file again.") from None
    return loaded if len(rows) == loaded.shape[0] else loaded[rows]


def _taken(data: Any, rows: Array) -> Any:
    """Return rows from memory. A run of them shares the matrix's arrays, as a copy costs more than most uses."""
    if isinstance(data, pd.DataFrame):
        return data.iloc[rows]
    if (np.diff(rows) != 1).any():
        return data[rows]
    # SciPy tidies a matrix that is not canonical in place, which must not happen to a part of the user's.
    if not (sp.issparse(data) and data.format == "csr" and data.has_canonical_format):
        return data[rows[0] : rows[-1] + 1]
    starts = data.indptr[rows[0] : rows[-1] + 2]
    stored = slice(starts[0], starts[-1])
    block = sp.csr_matrix((len(rows), data.shape[1]), dtype=data.dtype)
    block.data = data.data[stored]
    block.indices = data.indices[stored]
    block.indptr = starts - starts[0]
    block.has_canonical_format = True  # or SciPy would scan it to find out
    return block
