"""Which features each sample measured, where joining them has padded the rest with zeros or NaN."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._spaces._scaling import dense
from ..._types import Array, Operator
from .._columns import one_hot
from .._matrix import Matrix, stack
from ..links._positions import feature_positions

#: A sample that never shows a feature, where the others' rate foretells this many cells, did not lack it by chance.
_SURELY_SEEN = 10
#: A sorted sample lacks the markers of other types. One that lacks this share of the common features is padded.
_PADDED = 0.1
#: From this share of the features on, padding spoils a fit. A few, such as those of the Y chromosome, do no harm.
MANY_UNMEASURED = 0.05
#: Peaks were called sample by sample if this share of them overlap another.
_OVERLAPPING = 0.2


def with_gaps_filled(matrix: Matrix, members: sp.csr_matrix) -> tuple[Matrix, Array]:
    """Read NaN as 0 where whole samples lack a feature, and return samples by features: which are not gaps."""
    gaps = matrix.gaps(members)
    is_gap = gaps > 0
    if not is_gap.any() or (gaps != is_gap * members.getnnz(axis=0)[:, None]).any():
        return matrix, np.ones(gaps.shape, bool)  # any other NaN is refused when it is read
    return matrix.amended(without_nan), ~is_gap


def without_nan(block: Operator) -> Operator:
    """Read NaN as 0."""
    if not sp.issparse(block):
        return np.where(np.isnan(block), 0, block)
    return sp.csr_matrix((without_nan(block.data), block.indices, block.indptr), block.shape)


def measured_features(values: Operator, members: sp.csr_matrix) -> Array:
    """Return samples by features: false where a sample's zeros are padding. `members` is cells by samples."""
    sizes = members.getnnz(axis=0)[:, None]
    detections = dense(members.T @ (values != 0))
    is_seen = detections > 0
    rates = detections.sum(axis=0) / np.maximum((is_seen * sizes).sum(axis=0), 1)
    # A shallow sample detects every feature less often.
    depths = detections.sum(axis=1, keepdims=True) / np.maximum(sizes * (is_seen @ rates)[:, None], 1)
    is_expected = sizes * np.minimum(depths, 1) * rates >= _SURELY_SEEN
    is_lacking = is_expected & ~is_seen
    is_padded = is_lacking.sum(axis=1) > _PADDED * is_expected.sum(axis=1)
    is_padding = np.where(is_padded[:, None], ~is_seen & (rates > 0), is_lacking & (rates > 0.5))
    return np.asarray(~is_padding)


def padding_beside(values: Operator, others: Operator) -> Array:
    """Mark the features in which the zeros of some cells are padding, as other cells show."""
    samples = pd.Categorical(np.repeat([0, 1], [values.shape[0], others.shape[0]]))
    is_padding = ~measured_features(stack([values, others]), one_hot(samples))[0]
    return np.asarray(is_padding & (is_padding.mean() > MANY_UNMEASURED))


def peak_regions(var: pd.DataFrame) -> tuple[sp.csr_matrix, pd.Index] | None:
    """Return peaks by regions, and the regions' names, if the peaks are several sets that overlap each other."""
    peaks = feature_positions(var).sort_values(["chrom", "start"])
    reach = peaks.groupby("chrom")["end"].cummax().groupby(peaks["chrom"]).shift()
    regions = (~(peaks["start"] < reach - 1)).cumsum().to_numpy() - 1  # tiles that only touch stay apart
    if peaks.empty or np.mean(np.bincount(regions)[regions] > 1) < _OVERLAPPING:
        return None
    spans = peaks.groupby(regions).agg({"chrom": "first", "start": "min", "end": "max"})
    names = pd.Index([f"chr{chrom}:{start}-{end}" for chrom, start, end in spans.itertuples(index=False)])
    sums = sp.csr_matrix((np.ones(len(peaks), np.float32), (peaks["column"], regions)), (len(var), len(names)))
    return sums, names


def summed(matrix: Matrix, sums: sp.csr_matrix, names: pd.Index) -> Matrix:
    """Return a matrix whose features are sums of another's."""
    return replace(matrix.amended(lambda block: block @ sums), features=names, var=pd.DataFrame(index=names))
