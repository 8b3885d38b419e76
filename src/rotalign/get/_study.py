"""What the getters return for an integrated study."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from mudata import MuData

from .._checks import check_memory
from .._evidence._verdict import DOUBTFUL, UNMATCHED
from .._read._columns import one_hot
from .._store._study import Study
from .._study._neighbours import neighbour_weights, thinned
from .._types import Array
from ._cell_tables import cell_table, colours, stacked
from ._transfer import TRUST_IN_DOUBT

#: So that the nearest label is still the likeliest.
_LEAST_TRUST = 1e-3


class Named(NamedTuple):
    """The user's labels, and cells by labels: the chance of each. A labelled cell is sure of its own."""

    known: pd.Categorical
    probabilities: Array
    #: How much of a counterpart each cell has among the labelled ones.
    mass: Array


def check_no_receiver(to: str | None) -> None:
    """Refuse `to`, which picks one of two sides."""
    if to is not None:
        raise ValueError("In a study every unlabelled cell receives a label, so `to` has no use. Leave it out.")


def name_cells(study: Study, label_key: str) -> Named:
    """Let each unlabelled cell's nearest labelled ones vote."""
    known = study.labels(label_key)
    is_known = known.codes >= 0
    if not is_known.any():
        raise ValueError(f"No cell has a label in {label_key!r}. Pass a column that some cells have values for.")
    count = len(known.categories)
    check_memory(f"A table of {len(known):,} cells by {count:,} labels", 4 * len(known) * count, "Pass coarser labels.")
    space = study.space
    givers = np.flatnonzero(is_known)
    givers = givers[thinned(space.points[givers], known.codes[givers])]
    mass = space.mass_among(is_known)

    # A doubt about a sample that is not about its cells' counterparts falls on all of them.
    verdicts = study.sample_verdicts
    is_doubted = ((verdicts["verdict"] == DOUBTFUL) & (verdicts["cause"] != "unmatched")).to_numpy()
    votes = neighbour_weights(space.points[~is_known], space.points[givers])
    in_doubt = np.maximum(is_doubted[space.samples[~is_known]], votes @ is_doubted[space.samples[givers]])
    trust = np.ones(len(known), np.float32)
    trust[~is_known] = mass[~is_known] * (1 - (1 - TRUST_IN_DOUBT) * in_doubt)
    trust = np.maximum(trust, _LEAST_TRUST)

    shares = sp.vstack([votes @ one_hot(known[givers]), one_hot(known[is_known])], format="csr", dtype=np.float32)
    probabilities = shares[np.argsort(np.argsort(is_known, kind="stable"))].toarray()
    probabilities *= trust[:, None]
    probabilities += (1 - trust[:, None]) / max(count, 2)
    return Named(known, probabilities, mass)


def study_composition(study: Study, label_key: str) -> pd.DataFrame:
    """Return labels by samples, and what is known of each label."""
    named = name_cells(study, label_key)
    labels = pd.Categorical.from_codes(named.probabilities.argmax(axis=1), named.known.categories)
    counts = pd.crosstab(labels, study.samples.remove_unused_categories(), dropna=False)
    shares = (counts / counts.sum()).rename(columns=lambda name: f"{name}_share")
    is_unmatched = pd.Series(np.minimum(study.mass, named.mass) < UNMATCHED)
    table = pd.DataFrame(shares.to_numpy(), named.known.categories.rename(label_key), list(shares))
    return table.assign(unmatched=is_unmatched.groupby(labels, observed=False).mean().to_numpy())


def study_transform(study: Study) -> pd.DataFrame:
    """Return a row for each sample and feature."""
    tables = []
    for side in study.modalities:
        samples, features, gains, shifts = (
            study.of_modality(side, name) for name in ("samples", "features", "gains", "shifts")
        )
        names = {
            "sample": np.repeat(samples, len(features)),
            "modality": side.name,
            "feature": np.tile(features, len(samples)),
        }
        tables.append(pd.DataFrame(names | {"gain": gains.ravel(), "shift": shifts.ravel()}))
    return _without_lone_modality(study, pd.concat(tables, ignore_index=True))


def study_evidence(study: Study) -> pd.DataFrame:
    """Return a row for each test that a sample rests on."""
    return _without_lone_modality(study, study.evidence)


def _without_lone_modality(study: Study, table: pd.DataFrame) -> pd.DataFrame:
    return table if isinstance(study.data, MuData) else table.drop(columns="modality")


def study_joint(study: Study) -> AnnData:
    """Return the cells in the shared space, with the columns of every modality."""
    tables = []
    for side, cells in zip(study.modalities, study.cells, strict=True):
        tables.append(cell_table(side, np.flatnonzero(cells >= 0)).set_axis(cells[cells >= 0]))
    columns = {}
    for name in dict.fromkeys(name for table in tables for name in table):
        values = stacked(name, tables)
        values.index = np.concatenate([table.index for table in tables])
        # A cell of several modalities takes the first value that any has.
        values = values.iloc[np.argsort(values.isna().to_numpy(), kind="stable")]
        columns[name] = values[~values.index.duplicated()].sort_index()
    obs = pd.DataFrame(columns, range(len(study.names))).set_axis(study.names.rename(None))
    if isinstance(study.data, MuData):
        obs["modality"] = _modalities(study)
    points = study.space.points
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of names that repeat
        return AnnData(points.copy(), obs=obs, obsm={study.slots["joint"]: points}, uns=colours(study.modalities, obs))


def _modalities(study: Study) -> pd.Categorical:
    """Say how each cell was measured, as in "rna + adt"."""
    has = np.zeros((len(study.names), len(study.modalities)), bool)
    for index, cells in enumerate(study.cells):
        has[cells[cells >= 0], index] = True
    patterns, codes = np.unique(has, axis=0, return_inverse=True)
    names = np.array([side.name for side in study.modalities])
    return pd.Categorical.from_codes(np.ravel(codes), [" + ".join(names[pattern]) for pattern in patterns])
