"""A result's links, as features that match one to one."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._read.links._features import Features, has_peaks
from .._types import Array, Sides
from ._measured import Measured
from ._result import Result


def linked_features(result: Result, measured: Sides[Measured], links: pd.DataFrame) -> Sides[Measured]:
    """Return the links as matching features, with the peaks of a gene summed."""
    for role, side in measured._asdict().items():
        links = links.merge(pd.DataFrame({role: side.features, f"{role}_column": np.arange(len(side.features))}))
    if links.empty:
        raise ValueError(
            f"None of the features that the result {result.key!r} linked is left in both modalities. "
            "Do this before removing or renaming features, or run ra.tl.rot_align again."
        )
    source, target = map(Features.of, result.sides)
    if has_peaks(source, target):
        return paired(links, measured, pd.factorize(links["target_column"])[0], weighted="source")
    if has_peaks(target, source):
        return paired(links, measured, pd.factorize(links["source_column"])[0], weighted="target")
    return paired(links, measured, np.arange(len(links)), weighted="source")


def paired(links: pd.DataFrame, measured: Sides[Measured], rows: Array, *, weighted: str) -> Sides[Measured]:
    """Give both sides a feature for each of the `rows`. One side takes the links' weights, and so their signs."""
    links = links.assign(row=rows, reversed=links["weight"] < 0)
    sides = []
    for role, side in measured._asdict().items():
        used = links if role == weighted else links.drop_duplicates("row").assign(weight=1.0, reversed=False)
        columns = used[f"{role}_column"]
        sums = sp.csr_matrix((used["weight"], (columns, used["row"])), (len(side.features), rows.max() + 1))
        by_row = used.assign(name=side.features[columns]).groupby("row")
        names = map(_row_name, by_row["name"].first(), by_row.size(), by_row["reversed"].sum())
        sides.append(side.summed(sums, pd.Index(list(names))))
    return Sides(*sides)


def _row_name(first: str, count: int, negative: int) -> str:
    name = first if count == 1 else f"{count:,} peaks"
    if negative == count:
        return f"(−) {name}"
    return f"(±) {name}" if negative else name
