"""How well each imputed feature would correlate with a measurement of it in the receiving cells."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._evidence._verdict import MANY, SUPPORTED, SUPPORTING
from .._spaces._scaling import dense
from .._store._measured import Measured, linked_features, measure
from .._store._result import Result
from .._types import Array, Side
from ..get._correlations import inverse

#: So many links tell how much noisier the receiving side is.
_MOST_LINKS = 200
#: The fit made its links agree. Features that it never saw reach about this share of their correlation.
_UNSEEN_SHARE = 0.85
#: A fit that nothing checked may be right or at chance. Its features keep their order, and none passes for reliable.
UNCHECKED_TRUST = 0.4


@dataclass(frozen=True)
class Reliability:
    """What sets a cell apart from the others among its matches is lost in their mean, and the rest can be right."""

    result: Result
    receiver: Side
    #: Each giving cell's share in what is received.
    weights: Array

    @classmethod
    def of(cls, result: Result, receiver: Side) -> Self:
        """Find the giving cells' weights."""
        if receiver is Side.SOURCE:
            weights = result.matching.operator.T @ np.ones(len(result.rows.source))
        else:
            weights = result.per_cell(Side.SOURCE, "weight") * result.per_cell(Side.SOURCE, "mass")
        return cls(result, receiver, weights / weights.sum())

    def surviving(self, given: Measured, imputed: Array | None = None) -> tuple[Array, Array]:
        """Return the normalised features as they are imputed, and the share of their spread that survives.

        Means of counts also follow the cells' depth. So if `imputed` holds those, only their common part counts.
        """
        received = self.result.blurred_matching.carry(given.read(), to=self.receiver)
        shares = np.minimum(received.std(axis=0) * inverse(given.deviations(self.weights)), 1)
        return received, shares if imputed is None else shares * np.maximum(_correlations(received, imputed), 0)

    def scale(self) -> float:
        """Return what the surviving share counts for in this fit."""
        result = self.result
        # Any plan leaves some spread, even a wrong one.
        z = result.evidence["z"].max() if result.is_tested else np.nan
        trust = float(np.clip(z / SUPPORTING, 0, 1))
        if np.isnan(z):  # sections have a verdict, but no table of evidence
            trust = 1.0 if result.verdict.word == SUPPORTED else UNCHECKED_TRUST
        return trust * self._by_links()

    def _by_links(self) -> float:
        """Compare the estimate with the real accuracy of linked features, where both sides measure the same thing."""
        result = self.result
        links = result.links
        kinds = {side.kind or "rna" for side in result.sides}
        if links is None or len(links) <= MANY or len(kinds) > 1:
            return 1.0
        some = links.iloc[:: math.ceil(len(links) / _MOST_LINKS)]
        try:
            linked = linked_features(result, measure(result, some), some)
            own, given = (side.loaded() for side in linked.seen_from(self.receiver))
        except ValueError:  # they have been removed since
            return 1.0
        received, shares = self.surviving(given)
        accuracies = _correlations(received, dense(own.matrix.data))
        return max(_UNSEEN_SHARE * float(accuracies @ shares) / (float(shares @ shares) or 1), 0)


def _correlations(first: Array, second: Array) -> Array:
    """Correlate column with column."""
    first, second = (own - own.mean(axis=0, dtype=np.float64) for own in (first, second))
    return np.asarray((first * second).mean(axis=0) * inverse(first.std(axis=0) * second.std(axis=0)))
