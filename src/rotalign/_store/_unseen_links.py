"""Plans that never saw a feature's links, for a stored result. A fit makes its links agree, even false ones."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from .._align.knowledge._knowledge import Knowledge, Links, Pooling
from .._align.knowledge._rematch import Rematcher
from .._align.solving._matching import Matching
from .._read._knowledge import link_sums
from .._read._recipe import N_COMPS
from .._spaces._scaling import leading_components
from .._types import Array, Operator, Side, Sides
from ._measured import Measured, measure
from ._result import Result


@dataclass(frozen=True)
class UnseenLinks:
    """For each of the target's features, a plan that owes nothing to its links."""

    #: The fit's own plan, which serves the features that had none.
    fitted: Matching
    #: Groups of linked features, each with a plan that was made from the other links.
    refitted: list[tuple[pd.Index, Matching]]

    @classmethod
    def of(cls, result: Result) -> Self:
        """Match the cells again. That is needless where the fit had no links."""
        links = result.links
        fitted = result.blurred_matching
        if links is None or result.aligns_sections:
            return cls(fitted, [])
        measured = measure(result, links)
        links = links[links["source"].isin(measured.source.features) & links["target"].isin(measured.target.features)]
        if links.empty:  # they have been removed since
            return cls(fitted, [])
        names, sums = link_sums(links, Sides(measured.source.features, measured.target.features))
        linked = Sides(*(measured[side].summed(sums[side], names) for side in Side))
        pooling = None
        if (noise := linked.target.feature_noise) is not None:
            pooling = Pooling(float(result.cells(Side.TARGET).mean()), noise)
        knowledge = Knowledge(Links(Sides(*map(_Reader, linked)), np.ones(len(names)), pooling=pooling))

        rng = np.random.default_rng(0)
        spaces = result.learned_coordinates, result.per_cell(Side.TARGET, "embedding")
        components = Sides(*(leading_components(space, N_COMPS, rng) for space in spaces))
        rematcher = Rematcher.of(components, _matched_weights(result), knowledge, rng)
        plans = rematcher.without_links(sums.target, rng)
        return cls(fitted, [(measured.target.features[columns], plan) for columns, plan in plans])

    def plans_for(self, features: pd.Index) -> Iterator[tuple[Array, Matching]]:
        """Yield masks that cover some of the target's features, each with their plan."""
        is_left = np.ones(len(features), bool)
        for names, plan in self.refitted:
            is_served = features.isin(names) & is_left
            is_left &= ~is_served
            if is_served.any():
                yield is_served, plan
        if is_left.any():
            yield is_left, self.fitted

    def carry(self, values: Array, features: pd.Index) -> Array:
        """Give each source cell its matches' mean `values`, whose columns are those `features` of the target."""
        carried = np.empty((self.fitted.coupling.shape[0], len(features)))
        for columns, plan in self.plans_for(features):
            carried[:, columns] = plan.carry(values[:, columns])
        return carried


@dataclass(frozen=True)
class _Reader:
    """Reads the linked features of some cells."""

    linked: Measured

    def __call__(self, cells: Array, columns: Array | None = None) -> Operator:
        some = replace(self.linked, rows=self.linked.rows[cells])
        return (some if columns is None else some.take(columns)).loaded().matrix.data


def _matched_weights(result: Result) -> Sides[Array]:
    """Return weights under which both sides have the composition that the fit found."""
    matching = result.matching
    kept = np.ones(matching.coupling.shape[0]) if matching.source_mass is None else np.sqrt(matching.source_mass)
    sides = kept * matching.coupling.row_sums, matching.operator.T @ kept
    # Each cell needs a potential, and so some weight.
    return Sides(*(np.maximum(side / side.sum(), 1e-12) for side in sides))
