"""Telling the cells of one fit from those of several, as after concatenating two results."""

import numpy as np
from scipy.special import logsumexp

from .._types import Array
from ..core._coupling import Coupling

#: Foreign or repeated cells shift the mass of most rows, so a few rows are enough to see it.
_PROBED_ROWS = 16
#: The relative change of a row's mass that rounding and Sinkhorn's own tolerance may explain.
_MASS_TOLERANCE = 0.02
#: Smaller masses are compared as if they were this large, since their relative error is noise.
_LEAST_MASS = 1e-3
#: One fit's weights sum to 1. Only added cells take them further above it than this.
_WEIGHT_TOLERANCE = 1e-4
#: Weights that miss 1 by less than this have lost no cell.
_ROUNDING = 1e-13


class SeveralFitsError(ValueError):
    """Cells of separate fits that were joined under the `uns` of one."""


def fingerprints(points: Array) -> Array:
    """Return a number for each row, by which it is known again after any subsetting, reordering or saving."""
    return np.asarray(np.ascontiguousarray(points, np.float32).view(np.uint32).sum(axis=1, dtype=np.uint32))


def is_one_fit(coupling: Coupling, fitted_masses: Array) -> bool:
    """Say whether a few rows still have the masses that they were fitted with, or less if target cells were dropped."""
    source_total, target_total = (side.sum() for side in coupling.weights)
    if max(source_total, target_total) > 1 + _WEIGHT_TOLERANCE:
        return False
    rows = np.linspace(0, coupling.shape[0] - 1, _PROBED_ROWS).astype(int)
    source, target = coupling.cost
    logits = source[rows] @ target.T / coupling.epsilon + coupling.column_offsets
    with np.errstate(over="ignore"):
        masses = np.exp(logsumexp(logits, axis=1) + coupling.f[rows] / coupling.epsilon)
    fitted = fitted_masses[rows]
    excess = (masses - fitted) / np.maximum(fitted, _LEAST_MASS)
    if abs(target_total - 1) < _ROUNDING:  # no target cell was dropped, so mass can't have been lost either
        excess = np.abs(excess)
    return not excess.max() > _MASS_TOLERANCE
