"""What a matrix holds, judged from the values of a sample of its cells."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from .._utils._scaling import FEWEST_FOR_UNIT_ROWS, canonical, dense, entries, in_double
from .._utils._types import Array, Operator
from ._features import SMALL_PANEL, Kind
from ._matrix import row_sums

Holds: TypeAlias = Literal["counts", "amounts", "intensities", "logs", "tfidf", "centred", "other"]

DESCRIPTIONS: dict[Holds, str] = {
    "counts": "raw counts",
    "amounts": "corrected or depth-scaled counts with no logarithm",
    "intensities": "untransformed intensities",
    "logs": "logarithms or other transformed values",
    "tfidf": "TF-IDF, of which only the open peaks count",
    "centred": "centred or transformed values",
    "other": "measurements of their own kind",
}
#: What is proportional to a number of molecules, and so still needs a logarithm.
LINEAR = ("counts", "amounts", "intensities")

#: log2 of a million is 20, so larger values are on a linear scale.
_LARGEST_LOGARITHM = 20
#: Z-scores and denoised antibody counts stay below this. Intensities less their background do not.
_LARGEST_SCORE = 100
#: The top thousandth of the values over their top tenth: up to 3 for logarithms, and 7 or more for counts.
_LONG_TAIL = 4.5
#: The skewness of a typical feature, above which a logarithm makes it more symmetric.
_SKEWED = 1
#: How far rounding in a file moves a value, relative to its size.
_ROUNDING = 0.01
#: Counts of one to this many molecules are the ones that show a cell's step.
_FEW_MOLECULES = 10
#: Removing ambient RNA leaves most counts this near a whole number. By chance 40% would be.
_NEARLY_WHOLE = 0.2
_MOST = 0.7
#: The deepest that cells are taken to be. Denoised values have no smallest step to go by.
_DEEPEST = 1e5
#: A typical antibody count, beside which the logarithm's offset of 1 damps only the background.
_TYPICAL_SIGNAL = 10
#: Scaling cells to more than this multiple of their depth makes one molecule look like strong expression.
_OVERSCALED = 1.5
_BASES = (np.e, 2, 10)
#: A median cell this far outside the fitted cells' range is on another scale.
_SCALE_MARGIN = 0.1
#: This many cells tell whether a sample holds counts or logarithms.
JUDGED_CELLS = 100
#: More rows than this are not taken for mean profiles.
MOST_PROFILES = 1000
#: The largest spread of a feature over a small one. Among components it is up to 15.
_UNLIKE_UNITS = 30
#: The spreads of molecules differ as much, but none is as steady as this, relative to its mean.
_STEADY = 0.2


def judge(sample: Operator, kind: Kind | None, *, has_few_rows: bool = False) -> Holds:
    """Say what the values are. `kind` only settles what the values leave open."""
    values = _stored(sample)
    has_zeros = values.nnz < values.shape[0] * values.shape[1]
    if values.data.min(initial=0) < 0:
        is_raw = kind == "protein" and np.quantile(values.data, 0.999) > _LARGEST_SCORE
        return "intensities" if is_raw else "centred"
    if (values.data == np.rint(values.data)).all():
        # Other whole numbers, such as topic scores, lack the zeros that all counts but antibodies' have.
        return "counts" if has_zeros or kind == "protein" else "other"
    # Denoised cells are full too, but have no zeros at all.
    are_means = has_few_rows and has_zeros and values.shape[1] > SMALL_PANEL and are_full(values)
    if not _is_linear(values, are_means=are_means):
        # Every flavour of TF-IDF weighs each peak on its own, which leaves no logarithm that could be undone.
        return "tfidf" if kind == "atac" and is_mostly_zero(values) and not logarithm_base(values) else "logs"
    if kind == "protein":
        return "intensities"
    if has_zeros:
        return "amounts"
    if kind == "atac" or not _is_skewed(values.toarray()):
        return "other"
    return "amounts" if kind == "rna" else "intensities"


def have_unlike_units(sample: Operator, holds: Holds) -> bool:
    """Say whether features are measurements of different quantities, such as millivolts beside ratios."""
    if holds == "counts" or sample.shape[1] > SMALL_PANEL:
        return False
    values = dense(sample)
    # A rare molecule has a tiny spread too, but is mostly zero.
    values = values[:, np.mean(values != 0, axis=0) > _MOST]
    spreads = values.std(axis=0)
    if holds in LINEAR and not np.any(spreads < _STEADY * values.mean(axis=0)):
        return False
    return len(spreads) > 1 and bool(spreads.max() > _UNLIKE_UNITS * np.quantile(spreads, 0.1))


def is_mostly_zero(values: Operator) -> bool:
    """Tell single cells' genes or peaks from dense values, such as methylation or means."""
    return bool(np.count_nonzero(entries(values)) < values.shape[0] * values.shape[1] / 2)


def are_full(rows: Operator) -> bool:
    """Say whether the fuller rows are mostly non-zero, as means over many cells are. Rare types' means are not."""
    return bool(np.quantile(row_sums(rows != 0), 0.75) > rows.shape[1] / 2)


def counted_depth(sample: Operator) -> float:
    """Estimate how many molecules a typical cell had before it was scaled. Its low values stand for one each."""
    values = _stored(sample)
    # Without even steps the very lowest are leftovers of a correction.
    low = 0 if _has_even_steps(values) else 0.25
    depths = [cell.sum() / np.sort(cell)[int(low * (len(cell) - 1))] for cell in _cells(values)]
    return float(min(np.median(depths), _DEEPEST))


def logarithm_base(logs: Operator) -> float | None:
    """Return b if the values are log_b(1 + x) of counts x, which may have been scaled in each cell."""
    for base in _BASES:
        amounts = undo_logarithm(logs, base)
        if _has_even_steps(amounts) or _has_equal_totals(amounts) or are_whole(amounts):
            return float(base)
    return None


def overscaled_base(logs: Operator) -> float | None:
    """Return the base of logarithms that were taken of counts scaled far beyond their depth, as to 10,000 or more."""
    if (base := logarithm_base(logs)) is None:
        return None
    amounts = undo_logarithm(logs, base)
    is_overscaled = np.median(row_sums(amounts)) > _OVERSCALED * counted_depth(amounts)
    return base if is_overscaled and not are_whole(amounts) else None


class Scale(NamedTuple):
    """The scale of one sample's values, by which it is compared with others."""

    #: Both are false where its values leave that open.
    is_linear: bool = False
    is_transformed: bool = False
    #: The base of its logarithm, if that can be undone, and the typical cell's sum once it is.
    base: float | None = None
    total: float = 0.0

    @classmethod
    def of(cls, sample: Operator, kind: Kind | None) -> "Scale":
        """Judge some of its cells."""
        if sample.shape[1] < FEWEST_FOR_UNIT_ROWS or not entries(sample).any():
            return cls()
        holds = judge(sample, kind)
        if holds == "logs" and kind != "protein" and (base := logarithm_base(sample)):
            return cls(is_transformed=True, base=base, total=np.median(row_sums(undo_logarithm(sample, base))))
        # A long tail alone, which the logarithms of a few cells may have, sets no sample apart.
        is_sure = holds == "counts" or entries(sample).max() > _LARGEST_LOGARITHM or _has_even_steps(_stored(sample))
        return cls(holds in LINEAR and bool(is_sure), holds in ("logs", "tfidf", "centred"))


def need_one_scale(scales: Sequence[Scale]) -> bool:
    """Say whether samples are on unlike scales, all of which lead back to their counts."""
    if not all(scale.is_linear or scale.base for scale in scales):
        return False
    totals = [scale.total for scale in scales]
    return len({scale.base for scale in scales}) > 1 or max(totals) > _OVERSCALED * min(totals)


def are_whole(amounts: sp.csr_matrix) -> bool:
    """Say whether values are whole numbers, but for the rounding of a logarithm that was undone."""
    nearest = np.maximum(np.rint(amounts.data), 1)
    return bool(np.count_nonzero(np.abs(amounts.data - nearest) < _ROUNDING) > 0.9 * amounts.nnz)


def amounts_of(values: Operator, base: float | None) -> Operator:
    """Undo the logarithm, if the values have one."""
    return values if base is None else undo_logarithm(values, base)


def binarised(values: Operator) -> sp.csr_matrix:
    """Return 1 for each value that is not 0."""
    return sp.csr_matrix(values != 0, dtype=np.float32)


def undo_logarithm(logs: Operator, base: float) -> sp.csr_matrix:
    """Return x for values of log(1 + x)."""
    values = _stored(logs)
    values.data = np.expm1(np.minimum(values.data, _LARGEST_SCORE) * np.log(base))
    return values


def intensity_unit(sample: Operator) -> float:
    """Return the intensity below which differences are background. Negative values show how wide that is."""
    values = _stored(sample).data
    noise = -np.quantile(values[values < 0], 0.05) if values.min() < 0 else 0
    return float(max(np.median(values[values > 0]) / _TYPICAL_SIGNAL, noise))


def size_range(sample: Operator) -> Array:
    """Return the least and the greatest of each of `_sizes`, to check new cells against."""
    sizes = _sizes(sample)
    return np.quantile(sizes, [0.002, 0.998], axis=0) if len(sizes) else np.zeros((2, 2))


def is_within(sample: Operator, fitted_range: Array) -> bool:
    """Say whether the typical cell has the size of some fitted cells."""
    sizes = _sizes(sample)
    if not len(sizes):
        return True
    typical = np.median(sizes, axis=0)
    least, greatest = fitted_range
    return bool(((typical >= least * (1 - _SCALE_MARGIN)) & (typical <= greatest * (1 + _SCALE_MARGIN))).all())


def _sizes(sample: Operator) -> Array:
    """Measure each cell that is not empty by its length, and by its log depth if its values were logarithms."""
    values = _stored(sample)
    lengths = np.sqrt(row_sums(values.power(2)))
    values.data = np.expm1(np.minimum(np.abs(values.data), _LARGEST_SCORE))
    return np.column_stack([lengths, np.log1p(row_sums(values))])[lengths > 0]


def _stored(sample: Operator) -> sp.csr_matrix:
    values = in_double(canonical(sample).copy())
    values.eliminate_zeros()
    return values


def _cells(values: sp.csr_matrix) -> list[Array]:
    """Return the non-zero values of each cell that has some."""
    return [cell for cell in np.split(values.data, values.indptr[1:-1]) if len(cell)]


def _is_linear(values: sp.csr_matrix, *, are_means: bool = False) -> bool:
    """Tell fractions that are proportional to amounts from logarithms, whatever their unit."""
    if values.data.max() > _LARGEST_LOGARITHM or _is_nearly_whole(values.data) or _has_even_steps(values):
        return True
    if are_means:
        return _has_equal_totals(values)  # means of logarithms have a long tail too, as most are near 0
    high, highest = np.quantile(values.data, [0.9, 0.999])
    return bool(highest > _LONG_TAIL * high or _has_equal_totals(values))


def _is_nearly_whole(values: Array) -> bool:
    """Say whether values gather at each of 1, 2 and 3, as counts do after a small correction."""
    nearest = np.rint(values)
    offsets = [np.abs(values[nearest == count] - count) for count in (1, 2, 3)]
    return all(len(offset) >= _FEW_MOLECULES and (offset < _NEARLY_WHOLE).mean() > _MOST for offset in offsets)


def _has_even_steps(values: sp.csr_matrix) -> bool:
    """Say whether each cell's values are whole multiples of its smallest, as counts over any size factor are."""
    multiples = np.concatenate([cell / cell.min() for cell in _cells(values)])
    multiples = multiples[(multiples > 1 + _ROUNDING) & (multiples < _FEW_MOLECULES)]
    is_whole = np.abs(multiples - np.rint(multiples)) < _ROUNDING * multiples
    return len(multiples) >= _FEW_MOLECULES and bool(is_whole.mean() > 0.9)


def _has_equal_totals(values: sp.csr_matrix) -> bool:
    totals = row_sums(values)
    totals = totals[totals > 0]
    return len(totals) >= _FEW_MOLECULES and bool(np.ptp(totals) < _ROUNDING * totals.mean())


def _is_skewed(values: Array) -> bool:
    centred = values - values.mean(axis=0)
    skewness = (centred**3).mean(axis=0) / np.maximum(centred.std(axis=0) ** 3, 1e-300)
    return bool(np.median(skewness) > _SKEWED)
