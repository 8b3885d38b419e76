"""Axes that the leading components miss: those of rare types, and those of known labels."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh

from ..._utils._components import ODD_CELLS, ROUGH, pca
from ..._utils._scaling import dense, noise_edge, squared, squared_lengths
from ..._utils._types import Array
from ._maps import Sample, variance_within

_MOST_AXES = 15
#: A class's mean counts in a feature by what it has beyond so many standard errors.
_NOISE = 1.0
#: Added to the variance within classes, as a share of the mean one.
_RIDGE = 0.7
#: An axis that tells no classes apart counts as if they lay this far apart on it, so what labels miss stays in sight.
_UNLABELLED = 0.1


def residuals(part: Sample, axes: Array, share: float) -> Array:
    """Return what the axes leave of the odd cells in a part that holds this `share` of the study."""
    values = part.values
    lengths = squared(values) @ part.gains**2 + values @ (2 * part.gains * part.shifts)
    scores = part.scores(axes)
    # A rare type may lie all in one part, so a part gives several times its share.
    count = int(ODD_CELLS * np.clip(5 * share, 0.1, 1))
    rows = np.argsort(squared_lengths(scores) - lengths, kind="stable")[:count]
    return np.asarray(dense(values[rows]) * part.gains + part.shifts - scores[rows] @ axes.T, np.float32)


def rare_axes(parts: Iterable[Array], axes: Array) -> Array:
    """Return the directions in which several of the largest `residuals` agree."""
    odd = np.empty((0, len(axes)), np.float32)
    for part in parts:
        bar = squared_lengths(odd[-1:])[0] if len(odd) == ODD_CELLS else 0
        odd = np.concatenate([odd, part[squared_lengths(part) > bar]])
        odd = odd[np.argsort(-squared_lengths(odd), kind="stable")[:ODD_CELLS]]
    count = min(_MOST_AXES, len(odd), len(axes) - axes.shape[1])
    if not count:
        return axes[:, :0]
    found = pca(odd, count, centre=False, iterations=ROUGH)
    return np.asarray(found.axes[:, found.variances > noise_edge(float(np.mean(odd**2)), odd.shape)])


def discriminant_axes(samples: list[Sample], labels: list[sp.csr_matrix], axes: Array) -> Array:
    """Add the classes' markers to the `axes` (features, k), and weigh all by how well they tell the classes apart.

    With B the covariance between classes and W that within them, axis v of Bv = λWv gets the weight (λ + λ₀)^¼. The map
    is linear and the same for all cells, so a wrong label moves no cell. `labels` are each sample's cells by classes.
    """
    classes = sp.vstack(labels, "csr")
    sizes = classes.getnnz(axis=0)
    if np.count_nonzero(sizes > 1) < 2:
        return axes
    # Shrunken centroids (Tibshirani et al. 2002), or the axes would fit the noise of the labelled cells.
    totals = sum(sample.totals(known) for sample, known in zip(samples, labels, strict=True)) / np.sqrt(sizes + 1)
    markers = np.sign(totals) * np.maximum(np.abs(totals) - _NOISE * np.sqrt(variance_within(samples))[:, None], 0)
    further, lengths, _ = np.linalg.svd(markers - axes @ (axes.T @ markers), full_matrices=False)
    axes = np.hstack([axes, further[:, lengths > 1][:, :_MOST_AXES]], dtype=np.float32)

    scores = np.concatenate([sample.scores(axes) for sample in samples]).astype(np.float64)
    means = classes.T @ scores / np.maximum(sizes, 1)[:, None]
    # A class counts by the root of its size, so that rare ones are heard.
    shares = np.sqrt(sizes) / np.sqrt(sizes).sum()
    weights = classes @ (shares / np.maximum(sizes, 1))
    within = np.cov(scores - classes @ means, rowvar=False, aweights=weights, bias=True)
    between = np.cov(means, rowvar=False, aweights=shares, bias=True)
    ratios, turn = eigh(between, within + _RIDGE * np.trace(within) / len(within) * np.eye(len(within)))
    return np.asarray(axes @ (turn * (np.maximum(ratios, 0) + _UNLABELLED) ** 0.25)[:, ::-1], np.float32)
