"""Placing any number of source cells by a fit that saw a sample of them.

Within a fit, most of a cell's cost is interpolated from a few thousand reference cells, and the rest comes from its own
linked features. Further cells get theirs in the same way. Only the target's potential is left as the sample set it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._utils._sketch import interpolate, nearest_weights, view_of
from ..._utils._types import Array, Operator, Sides
from ...core._cost import Cost
from ...core._coupling import Coupling
from ._alignment import Alignment, Setup
from ._knowledge import LinkReader


@dataclass(frozen=True)
class Placer:
    """What takes further source cells to their rows of the plan."""

    alignment: Alignment
    #: The fitted cells that others are interpolated from, and their columns of the terms that are.
    reference_rows: Array
    interpolated: Array
    #: The length of the rows of the term for fine types, whose columns come last.
    detail_scale: float

    @classmethod
    def of(cls, alignment: Alignment, read_fitted: LinkReader) -> Self:
        """`read_fitted` reads the links of the cells that the fit saw."""
        setup, rows = alignment.setup, alignment.setup.reference_rows
        assert setup.extension is not None
        assert rows is not None
        detail = _detail(setup, read_fitted, rows)
        columns = setup.extension.columns
        interpolated, scaled_detail = np.split(columns, [columns.shape[1] - detail.shape[1]], axis=1)
        return cls(alignment, rows, interpolated, float(np.linalg.norm(scaled_detail) / (np.linalg.norm(detail) or 1)))

    def __call__(
        self, values: Operator, read: LinkReader, cells: Array, weight: float, carried: Array
    ) -> tuple[Coupling, dict[str, Array]]:
        """Return the plan of a block of `cells`, each of whose rows sums to `weight`, and what else is known of them.

        That is the mean of the target's `carried` values over a cell's matches, its coordinates among the links, its
        mass, and the nearest fitted cell.
        """
        setup, finished = self.alignment.setup, self.alignment.finished
        scaling, extension = setup.scalings.source, setup.extension
        fitted = finished.matching.coupling
        assert extension is not None
        view = view_of(values, scaling, extension.view)
        nearest = nearest_weights(view, extension.reference)
        detail = self.detail_scale * _detail(setup, read, cells)
        learned = scaling(values) @ (finished.solution.transform.axes.source * np.sqrt(finished.problem.gain))
        terms = learned, interpolate(self.interpolated, extension.reference, view, nearest), detail

        cost = Cost(np.hstack(terms, dtype=np.float32), fitted.cost.target)
        weights = Sides(np.full(len(cells), weight), fitted.weights.target)
        plan = Coupling(cost, weights, np.zeros(len(cells)), fitted.g, fitted.epsilon)
        log_sums, means = plan.backend.average(plan.epsilon, plan.column_offsets, carried)
        plan.f, plan.row_sums = -plan.epsilon * log_sums, weights.source
        found = {
            "carried": means,
            "mass": nearest @ self.alignment.mass.source[self.reference_rows],
            "nearest": self.reference_rows[nearest.indices[nearest.indptr[:-1]]],
        }
        if setup.linked:
            found["linked"] = nearest @ setup.linked.coordinates.source[self.reference_rows]
        return plan, found


def _detail(setup: Setup, read: LinkReader, cells: Array) -> Array:
    """Return cells along the axes of fine types, if the fit has any."""
    return setup.detail_factor(read, cells) if setup.detail_factor else np.empty((len(cells), 0), np.float32)
