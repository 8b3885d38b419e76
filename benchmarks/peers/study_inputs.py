"""Samples of a study as the other tools expect them: normalised as their field would, and cut to variable features."""

import numpy as np
from sklearn.decomposition import PCA
from sklearn.preprocessing import minmax_scale, normalize, scale

from .inputs import COMPONENTS, PEAKS, embedding, highest, normalised

#: The sets that were published as logarithms only, and the base of those.
LOG_BASES = {"dendritic_plates": np.e, "pancreas_studies": 2}
#: The total of each cell's counts, where they are rebuilt from logarithms.
REBUILT_DEPTH = 10_000
#: scMoMaT gets this many of the commonest peaks, since its time grows with the square of their number.
SCMOMAT_PEAKS = 10_000


def variable_features(values, samples):
    """Return the columns whose variance within the samples is highest, for their mean."""
    groups = [values[samples == sample] for sample in np.unique(samples)]
    within = sum(len(group) * group.var(axis=0) for group in groups) / len(values)
    return highest(within / np.maximum(values.mean(axis=0), 1e-12))


def variable_values(adata, kind):
    """Return the normalised values of the variable features."""
    values = normalised(adata, kind)
    return values[:, variable_features(values, adata.obs["batch"].to_numpy(str))]


def components(adata, kind):
    """Return the principal components of the variable features' z-scores, or the LSI of peaks."""
    if kind in PEAKS:
        return embedding(normalised(adata, kind), kind)
    scores = scale(variable_values(adata, kind))
    return PCA(min(COMPONENTS, scores.shape[1]), random_state=0).fit_transform(scores)


def variable_counts(adata, kind, log_base=None):
    """Return the counts of the variable features. Logarithms are undone, brought to one depth and rounded."""
    counts = adata.X.toarray()
    if log_base is not None:
        counts = np.round(normalize(log_base**counts - 1, "l1") * REBUILT_DEPTH)
    kept = variable_features(normalised(adata, kind), adata.obs["batch"].to_numpy(str))
    return counts[:, kept].astype(np.float32)


def scmomat_values(adata, kind):
    """Return values that are not negative, for scMoMaT to normalise in its own way."""
    if kind in PEAKS:
        commonest = np.argsort(-adata.X.getnnz(axis=0), kind="stable")[:SCMOMAT_PEAKS]
        return adata.X[:, commonest].toarray()
    if kind == "electrical features":
        return minmax_scale(adata.X.toarray())
    return variable_counts(adata, kind)
