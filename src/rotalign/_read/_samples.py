"""The samples within one modality: which cells are whose, and which features each one measured."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._utils._caller import option
from .._utils._checks import counted, preview
from .._utils._logging import alert, warn
from .._utils._sampling import by_group
from .._utils._scaling import dense, stack
from .._utils._threads import in_threads, row_blocks
from .._utils._types import Array, Operator
from ._matrix import Matrix
from ._matrix import without_nan as without_nan
from ._modality import Modality, as_texts, column, find_column, groups, one_hot
from .links._positions import OVERLAPPING, feature_positions

BatchKey: TypeAlias = str | Sequence[str] | None
#: The `batch_key` under which no batches are sought.
NO_BATCHES = "none"
#: What stands for a missing value, so that such cells still form a sample.
UNNAMED = "unnamed"
#: Samples that have fewer cells than this on average are not samples, but a measurement or a name.
_FEWEST_CELLS = 5
#: A sample that never shows a feature, where the others' rate predicts this many cells, did not lack it by chance.
_SURELY_SEEN = 10
#: A sorted sample lacks the markers of other types. One that lacks this share of the common features is padded.
_PADDED = 0.1
#: From this share of the features on, padding spoils a fit. A few, such as those of the Y chromosome, do no harm.
MANY_UNMEASURED = 0.05
#: Everything is fitted on about this many cells, in equal shares, but on no fewer than so many of a sample.
_FITTED_CELLS = 30_000
_FITTED_OF_A_SAMPLE = 300
_BATCH = re.compile(
    r"(?i)batch|sample|donor|patient|subject|individual|replicate|orig.ident|library(?!.?size)|chemistry|dataset"
    r"|platform|protocol|experiment|(?<![a-z])(run|lane|plate|pool|slide|site|study|tech|technology|assay)(?![a-z])"
)
_FEWEST_CELLS_OF_A_BATCH = 10


def batch_columns(batch_key: BatchKey) -> list[str]:
    """Return the argument as a list of names."""
    if batch_key is None:
        return []
    names = list(batch_key) if isinstance(batch_key, list | tuple | pd.Index | np.ndarray) else [batch_key]
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f"{option('batch_key')} takes the name of a column of obs, or a list of names.")
    return [name for name in dict.fromkeys(map(str, names)) if name != NO_BATCHES]


def given_samples(sides: Sequence[Modality], batch_key: BatchKey) -> list[pd.Categorical | None]:
    """Name each cell's sample in each modality, or return `None` for a modality that `batch_key` says nothing of."""
    columns = batch_columns(batch_key)
    is_off = batch_key is not None and not columns
    return [
        samples if is_off or any(find_column(side, name) is not None for name in columns) else None
        for side, samples in zip(sides, sample_names(sides, columns), strict=True)
    ]


def batch_like_columns(side: Modality) -> dict[str, pd.Categorical]:
    """Return the columns that are named as batches are, and cut the cells into a few groups."""
    shared = [] if side.mdata is None else [str(name).removeprefix(f"{side.name}:") for name in side.mdata.obs]
    names = [name for name in dict.fromkeys([*side.adata.obs, *shared]) if _BATCH.search(str(name))]
    found = {name: groups(side, name) for name in names if isinstance(name, str) and not name.endswith("rot_sample")}
    most = side.adata.n_obs / _FEWEST_CELLS_OF_A_BATCH
    return {name: batches for name, batches in found.items() if 1 < len(batches.categories) <= most}


def found_samples(side: Modality, columns: list[str]) -> pd.Categorical:
    """Name the samples by columns that the user did not choose, so that they give no cause for a refusal."""
    samples = _names_in(side, columns[:1])
    with contextlib.suppress(ValueError):  # their combinations may be too many
        samples = _names_in(side, columns) if len(columns) > 1 else samples
    if columns and side.source:
        # A whole sample may lack this modality. Its cells are left out, so their sample is of no account.
        is_empty = empty_cells(side)
        samples[is_empty] = samples[np.argmin(is_empty)]
    return samples.remove_unused_categories()


def empty_cells(side: Modality) -> Array:
    """Mark the cells whose values are all zero, whatever else the matrix holds."""
    with contextlib.suppress(ValueError):  # it has no numbers, which is reported if it is used
        return np.asarray(side.matrix.survey.keys == 0)
    return np.zeros(side.adata.n_obs, bool)


def sample_names(sides: Sequence[Modality], columns: list[str]) -> list[pd.Categorical]:
    """Name each cell's sample in each modality. One that has none of the columns is a sample, named after itself."""
    for name in columns:
        if all(find_column(side, name) is None for side in sides):
            column(sides[0], name)
    return [_names_in(side, columns) for side in sides]


def _names_in(side: Modality, columns: list[str]) -> pd.Categorical:
    parts = {name: as_texts(groups(side, name)) for name in columns if find_column(side, name) is not None}
    table = pd.DataFrame(parts).dropna(axis=1, how="all")
    if table.empty:
        return pd.Categorical.from_codes(np.zeros(side.adata.n_obs, int), [side.name])
    place = f"{side.place}.obs[{preview(table.columns)}]"
    if unnamed := table.isna().any(axis=1).sum():
        warn(
            f"{place} has no value for {counted(unnamed, 'cell')}, which count as one sample, {UNNAMED!r}. "
            "Fill it in if they come from several."
        )
    grouped = table.fillna(UNNAMED).groupby(list(table))
    codes = grouped.ngroup().to_numpy()
    combinations = grouped.size().index.to_frame().to_numpy()
    if len(codes) < _FEWEST_CELLS * len(combinations):
        raise ValueError(
            f"{place} has {counted(len(combinations), 'value')} for {counted(len(codes), 'cell')}, which is too many "
            f"to be samples. Name the column of donors or runs in {option('batch_key')}."
        )
    names, distinct = pd.factorize(np.array([" | ".join(values) for values in combinations], object))
    return pd.Categorical.from_codes(names[codes], distinct)


def with_gaps_filled(matrix: Matrix, samples: pd.Categorical) -> tuple[Matrix, Array]:
    """Read NaN as 0 where whole samples lack a feature, and return samples by features: which are not gaps."""
    everything = np.ones((len(samples.categories), len(matrix.features)), bool)
    if len(everything) == 1 or matrix.var is None:
        return matrix, everything
    members = one_hot(samples)
    gaps = matrix.gaps(members)
    is_gap = gaps > 0
    if not is_gap.any() or (gaps != is_gap * members.getnnz(axis=0)[:, None]).any():
        return matrix, everything  # any other NaN is refused when it is read
    return matrix.amended(without_nan), ~is_gap


def detected(values: Operator, members: sp.csr_matrix) -> Array:
    """Return samples by features: the number of cells that are not 0. `members` is cells by samples."""
    pieces = row_blocks(values.shape[0], values.size // values.shape[0])
    return dense(sum(in_threads(lambda rows: members[rows].T.tocsr() @ (values[rows] != 0), pieces)))


def measured_features(values: Operator, members: sp.csr_matrix) -> Array:
    """Return samples by features: false where a sample's zeros are padding. `members` is cells by samples."""
    sizes = members.getnnz(axis=0)[:, None]
    detections = detected(values, members)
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
    if peaks.empty or np.mean(np.bincount(regions)[regions] > 1) < OVERLAPPING:
        return None
    spans = peaks.groupby(regions).agg({"chrom": "first", "start": "min", "end": "max"})
    names = pd.Index([f"chr{chrom}:{start}-{end}" for chrom, start, end in spans.itertuples(index=False)])
    sums = sp.csr_matrix((np.ones(len(peaks), np.float32), (peaks["column"], regions)), (len(var), len(names)))
    return sums, names


def with_peaks_merged(matrix: Matrix) -> Matrix:
    """Sum overlapping peaks into regions, where each sample had its own peaks called."""
    regions = None if matrix.var is None else peak_regions(matrix.var)
    if regions is None:
        return matrix
    sums, names = regions
    alert(
        f"The peaks of {matrix.place} overlap each other, as if they were called for each sample. "
        f"Its {len(matrix.features):,} peaks were summed into {len(names):,} regions."
    )
    return replace(matrix.amended(lambda block: block @ sums), features=names, var=pd.DataFrame(index=names))


def draw(matrix: Matrix, samples: pd.Categorical, seed: int, rows: Array | None = None) -> Array:
    """Return some rows of each sample, or some of the given `rows`, one sample after the other."""
    # Cells are put in an order that their values decide, so that the order of rows can't reach a result.
    keys = matrix.checked_survey().keys
    order = np.argsort(keys.astype(np.float32), kind="stable")[np.random.default_rng(seed).permutation(len(keys))]
    if rows is not None:
        order = order[np.isin(order, rows)]
    most = max(_FITTED_CELLS // len(samples.categories), _FITTED_OF_A_SAMPLE)
    return np.concatenate([order[members[:most]] for members in by_group(samples.codes[order])])
