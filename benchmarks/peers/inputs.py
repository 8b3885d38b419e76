"""Separate experiments as the other tools expect them: normalised as their field would, and cut to linked features."""

import numpy as np
import scipy.sparse as sp
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.preprocessing import normalize, scale

FEATURES = 2000
COMPONENTS = 30
PEAKS = ("binary", "peak counts")


def log_counts(counts):
    depth = np.median(np.asarray(counts.sum(axis=1)))
    return (normalize(counts, "l1") * depth).log1p().toarray()


def tf_idf(peaks):
    rarity = peaks.shape[0] / np.maximum(peaks.getnnz(axis=0), 1)
    return (normalize(peaks, "l1") @ sp.diags(rarity) * 1e4).log1p()


def centred_log_ratio(counts):
    logs = np.log1p(counts.toarray())
    return logs - logs.mean(axis=1, keepdims=True)


def normalised(adata, kind):
    """Return a side's values, where `kind` says what `.X` holds. Peaks stay sparse."""
    values = sp.csr_matrix(adata.X, dtype=float)
    if kind in PEAKS:
        return tf_idf(values)
    if kind == "antibody counts":
        return centred_log_ratio(values)
    if kind in ("counts", "counts per volume"):
        return log_counts(values)
    if kind in ("arcsinh", "log-normalised", "electrical features"):
        return values.toarray()
    raise ValueError(f"No normalisation is known for {kind!r}. Add one to benchmarks/peers/inputs.py.")


def highest(scores):
    """Return the columns with the highest scores, in their own order."""
    return np.sort(np.argsort(-scores)[:FEATURES])


def embedding(values, kind):
    """Return a side's own components."""
    if kind in PEAKS:
        lsi = TruncatedSVD(COMPONENTS + 1, random_state=0).fit_transform(values)
        return scale(lsi[:, 1:])  # the first component follows depth
    variable = scale(values[:, highest(values.var(axis=0))])
    return PCA(min(COMPONENTS, variable.shape[1]), random_state=0).fit_transform(variable)


def link_columns(task):
    """Return each link's column in the source, and in the target."""
    source, target = task.sides
    return source.var_names.get_indexer(task.links["source"]), target.var_names.get_indexer(task.links["target"])


def linked_features(task, source, target):
    """Sum source features into their linked target features, and return the most dispersed in matching columns."""
    rows, columns = link_columns(task)
    links = sp.csc_matrix((np.ones(len(rows)), (rows, columns)), shape=(source.shape[1], target.shape[1]))
    linked = np.unique(columns)
    dispersion = target[:, linked].var(axis=0) / np.maximum(target[:, linked].mean(axis=0), 1e-12)
    kept = linked[highest(dispersion)]
    summed = source @ links[:, kept]
    return summed.toarray() if sp.issparse(summed) else summed, target[:, kept]


def transfer_inputs(task):
    """Return the arguments of a peer's `transfer` job."""
    source_kind, target_kind = task.kinds
    source, target = map(normalised, task.sides, task.kinds)
    source_linked, target_linked = linked_features(task, source, target)
    return {
        "source": embedding(source, source_kind),
        "target": embedding(target, target_kind),
        "source_linked": source_linked,
        "target_linked": target_linked,
        "labels": task.target_labels,
    }


def atlas_inputs(task):
    """Return two samples of one assay as CellTypist and Symphony want them: logarithms of counts per 10,000."""
    sides = {}
    for name, adata, kind in zip(("query", "atlas"), task.sides, task.kinds, strict=True):
        values = sp.csr_matrix(adata.X, dtype=float)
        amounts = values.expm1() if kind == "log-normalised" else values
        sides[name] = (normalize(amounts, "l1") * 1e4).log1p().toarray()
    return sides | {"labels": task.target_labels}


def glue_inputs(task):
    """Return the arguments of GLUE's job. It models raw counts, and takes the links as a graph."""
    source, target = task.sides
    rows, columns = link_columns(task)
    variable = highest(normalised(target, task.kinds[1]).var(axis=0))
    kept = np.union1d(variable, columns)
    common = transfer_inputs(task)
    return {
        "source": common["source"],
        "target": common["target"],
        "source_counts": source.X.toarray(),
        "target_counts": target.X[:, kept].toarray(),
        "links": np.c_[rows, np.searchsorted(kept, columns)],
        "labels": common["labels"],
    }
