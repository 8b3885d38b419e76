"""Doing nothing: a classifier that learns on the target alone, and reads the source with no correction at all."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn.decomposition import TruncatedSVD
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import normalize

from .inputs import link_columns

GENES = 1000
COMPONENTS = 40
INVERSE_PENALTY = 20


def linked_counts(task):
    """Return both sides' linked features in matching columns, as they were published."""
    return [
        sp.csr_matrix(side.X, dtype=float)[:, kept] for side, kept in zip(task.sides, link_columns(task), strict=True)
    ]


def at_one_depth(sides):
    depth = min(np.median(side.sum(axis=1).A1) for side in sides)
    return [(normalize(side, "l1") * depth).log1p() for side in sides]


def classify(task):
    """Return each source cell's label and probability, by a logistic regression on components of marker genes."""
    source, target = at_one_depth(linked_counts(task))
    codes, names = pd.factorize(task.target_labels)
    sizes = np.bincount(codes)
    type_weights = np.sqrt(sizes) / np.sqrt(sizes).sum()
    cell_weights = (type_weights / sizes)[codes]

    profiles = np.stack([target[codes == code].mean(axis=0).A1 for code in range(len(names))])
    centre = type_weights @ profiles
    between = type_weights @ (profiles - centre) ** 2
    variance = target.power(2).mean(axis=0).A1 - target.mean(axis=0).A1 ** 2
    is_seen = target.getnnz(axis=0) >= 3
    merit = (between - variance * np.sum(type_weights / sizes)) / (variance + np.median(variance[is_seen]) / 10)
    markers = np.argsort(np.where(is_seen, -merit, np.inf))[: min(GENES, is_seen.sum())]

    source, target = (side[:, markers].toarray() - centre[markers] for side in (source, target))
    noise = np.std(target - (profiles - centre)[:, markers][codes], axis=0)
    scale = noise + np.median(noise) / 2 + np.sqrt(between[markers]) / 4
    svd = TruncatedSVD(min(COMPONENTS, len(markers) - 1), n_iter=3, random_state=0)
    svd.fit(target / scale * np.sqrt(cell_weights)[:, None])
    source, target = (normalize(svd.transform(side / scale)) for side in (source, target))
    chances = (
        LogisticRegression(max_iter=200)
        .fit(target, codes, INVERSE_PENALTY * len(codes) * cell_weights)
        .predict_proba(source)
    )
    return names[chances.argmax(axis=1)], chances.max(axis=1)
