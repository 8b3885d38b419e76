"""The part of a report that says which features go together."""

import numpy as np
import pandas as pd

from .. import pl
from .._evidence._verdict import SUPPORTED
from .._store._feature_map import STABLE, FeatureMap, is_linked
from .._store._result import Result
from ._page import figure, folded, note, paragraph, table

_PARTNERS = 3
#: The table is open up to the first number of rows, and ends at the second.
_OPEN_ROWS = 15
_MOST_ROWS = 300


def feature_map(result: Result) -> str:
    """Return the plot of M, and the table of each feature's strongest partners."""
    found = FeatureMap.of(result, loadings=True)
    text = paragraph(
        f"Red entries join features that rise together, and blue ones opposites. Their units: {found.units}. "
        "The markers of one cell type all go together, so an entry does not show that one feature acts on the other."
    )
    if result.verdict.word != SUPPORTED:
        text += note(f"The alignment is {result.verdict.word}, and these partners can be no more right than it is.")
    drawn = pl.sparsity(result.mdata, key=result.key, return_fig=True)
    partners = _partners(result, found)
    tables = table(partners[:_OPEN_ROWS], "Each feature's strongest partners")
    if len(partners) > _OPEN_ROWS:
        tables += folded(f"The next {len(partners) - _OPEN_ROWS} features", table(partners[_OPEN_ROWS:]))
    return text + figure(drawn, "How the source's features (columns) go with the target's (rows)") + tables


def _partners(result: Result, found: FeatureMap) -> pd.DataFrame:
    """Return a row for each feature of the narrower side that M uses, the strongest first."""
    is_swapped = len(found.names.source) > len(found.names.target)
    if is_swapped:
        found = found.T
    partners, entries = found.strongest_partners(_PARTNERS)
    strengths = np.abs(entries[:, 0])
    features = np.argsort(-strengths, kind="stable")[: min(np.count_nonzero(strengths), _MOST_ROWS)]
    names = found.names.source[features]
    columns = {f"in {names.name}": list(names)}
    for place, (chosen, weights) in enumerate(zip(partners[features].T, entries[features].T, strict=True)):
        others = found.names.target[chosen]
        is_given = is_linked(result, others, names) if is_swapped else is_linked(result, names, others)
        is_unstable = (
            np.zeros(len(names), bool) if found.stability is None else found.stability[chosen, features] < STABLE
        )
        columns[f"partner {place + 1} in {others.name}"] = list(map(_described, others, weights, is_given, is_unstable))
    return pd.DataFrame(columns)


def _described(name: str, weight: float, is_given: np.bool_, is_unstable: np.bool_) -> str:
    remarks = [f"{weight:+.2g}", "given" if is_given else "", "unstable" if is_unstable else ""]
    return f"{name} ({', '.join(filter(None, remarks))})" if weight else ""
