"""The largest entries in each row of a plan."""

import numpy as np
import scipy.sparse as sp

from ..._types import Array
from ._tiles import logits

#: Above any negated log share that can be kept, so that one sort by `row * _SPAN - log share` orders every row.
_SPAN = 64
#: NumPy vectorises the maxima of interleaved groups only if there are many.
_FEWEST_GROUPS = 200


def largest_entries(
    source: Array,
    target: Array,
    row_offsets: Array,
    log_masses: Array,
    epsilon: float,
    offsets: Array,
    share: float,
    per_row: int,
) -> sp.csr_matrix:
    """Return each row's largest entries of the plan, until they hold `share` of its mass or number `per_row`."""
    if per_row == 0:
        return sp.csr_matrix((len(source), len(target)), dtype=np.float32)
    parts = []
    for rows, tile in logits(source, target, epsilon, offsets):
        # Adding this turns a row's logits into log shares. Only the few entries above the cut get it.
        shifts = row_offsets[rows] - log_masses[rows]
        places = np.flatnonzero(tile >= _lowest_cut(tile, shifts, share, per_row))
        owners = places // len(target)
        logs = tile.ravel()[places] + shifts[owners]
        kept = _leading(owners, logs, share, per_row)
        owners = owners[kept]
        masses = np.exp(logs[kept] + log_masses[rows][owners]).astype(np.float32)
        columns = (places[kept] - owners * len(target)).astype(np.int32)
        counts = np.bincount(owners, minlength=len(tile))
        parts.append((masses, columns, counts))
    masses, columns, counts = map(np.concatenate, zip(*parts, strict=True))
    return sp.csr_matrix((masses, columns, np.r_[0, np.cumsum(counts)]), (len(source), len(target)))


def _lowest_cut(tile: Array, shifts: Array, share: float, per_row: int) -> Array:
    """Return a level that every entry to be kept reaches, so that few need sorting."""
    rows, columns = tile.shape
    cut = (np.log((1 - share) / columns) - shifts[:, None]).astype(tile.dtype)
    if (depth := columns // max(2 * per_row, _FEWEST_GROUPS)) > 1:
        # The k-th largest of some groups' maxima can't exceed the k-th largest entry.
        maxima = tile[:, : columns - columns % depth].reshape(rows, depth, -1).max(axis=1)
        cut = np.maximum(cut, np.partition(maxima, -per_row, axis=1)[:, -per_row, None])
    return np.asarray(cut)


def _leading(owners: Array, log_shares: Array, share: float, per_row: int) -> Array:
    """Mark the leading entries of each row. `owners` gives the entries' rows, in ascending order."""
    # Sort each row's entries in falling order, and sum the shares that come before each.
    keys = owners * _SPAN - log_shares
    ordered = np.sort(keys)
    firsts = np.searchsorted(owners, np.arange(owners.max(initial=-1) + 2))
    before = np.r_[0, np.cumsum(np.exp(owners * _SPAN - ordered))]
    # A row ends where it has enough mass, or enough entries.
    starts = firsts[:-1]
    ends_by_mass = np.searchsorted(before, before[starts] + share)
    ends_by_number = np.minimum(starts + per_row, firsts[1:])
    ends = np.minimum(ends_by_mass, ends_by_number)
    # Keep what reaches the row's last entry, in the order that it came in.
    cuts = ordered[ends - 1]
    kept: Array = keys <= cuts[owners]
    surplus = np.searchsorted(ordered, cuts, side="right") - ends
    for row in np.flatnonzero((surplus > 0) & (ends > starts)):  # ties at the cut
        tied = starts[row] + np.flatnonzero(keys[starts[row] : firsts[row + 1]] == cuts[row])
        kept[tied[-surplus[row] :]] = False
    return kept
