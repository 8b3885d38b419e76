"""Filling in features for the cells of a study that lack them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._checks import preview
from .._evidence._verdict import SUPPORTED
from .._read._matrix import Matrix
from .._read._modality import Modality
from .._spaces._scaling import dense
from .._spaces._thinning import thinned
from .._store._study import Study
from .._study._neighbours import neighbour_weights
from .._threads import blocks
from .._types import Array
from ..get._correlations import inverse
from ..get._study import study_joint
from ._reliability import UNCHECKED_TRUST


class Imputed(NamedTuple):
    """Cells by features, with what is kept of the cells, and how far each feature can be trusted."""

    values: Array
    obs: pd.DataFrame
    obsm: dict[str, Array]
    reliability: Array


def holds_positions(name: str) -> bool:
    """Tell the entries of `obsm` that the result keeps, so that it can be drawn on the tissue."""
    return name.removeprefix("X_").startswith("spatial")


def choose_giver(study: Study, modality: str | None, to: str | None, features: Sequence[str] | None) -> Modality:
    """Return the modality that was named, else the only one that has the features, else the only incomplete one."""
    if modality is not None:
        return study.modality(modality)
    receiver = None if to is None else study.modality(to)
    choices = [side for side in study.modalities if side is not receiver] or study.modalities
    if features is not None:
        choices = [side for side in choices if pd.Index(features).isin(side.adata.var_names).all()] or choices
    if len(choices) > 1:
        sizes = {side.name: (cells >= 0).sum() for side, cells in zip(study.modalities, study.cells, strict=True)}
        choices = [side for side in choices if sizes[side.name] < len(study.names)] or choices
    if len(choices) > 1:
        names = preview([side.name for side in choices])
        raise ValueError(f"The study has the modalities {names}. Name the one to fill in as `modality`.")
    return choices[0]


def filled_in(
    study: Study, giver: Modality, to: str | None, matrix: Matrix, columns: Array, entries_per_chunk: int
) -> Imputed:
    """Return the cells' values and their table. A value is as measured, or the mean of the nearest that were."""
    cells = study.cells[study.modalities.index(giver)]
    points = study.space.points
    values = np.empty((len(points), len(columns)), np.float32)
    is_imputed = np.zeros(len(points), bool)
    reliability = np.ones(len(columns))
    is_supported = (study.sample_verdicts["verdict"] == SUPPORTED).reindex(study.samples).to_numpy(bool)
    trust = np.where(is_supported, 1, UNCHECKED_TRUST)
    for group, has_them in _by_who_measured(study, giver, matrix.features[columns]):
        rows = np.flatnonzero(has_them)
        lacking = np.setdiff1d(np.arange(len(points)), cells[rows])
        some = thinned(points[cells[rows]], study.samples.codes[cells[rows]])
        weights = neighbour_weights(points[lacking], points[cells[rows[some]]])
        for chunk in blocks(len(group), entries_per_chunk // len(points)):
            measured = dense(matrix.read(rows, columns=columns[group[chunk]]))
            values[np.ix_(cells[rows], group[chunk])] = measured
            values[np.ix_(lacking, group[chunk])] = weights @ measured[some]
            if len(lacking):
                least_trust = min(trust[lacking].mean(), trust[cells[rows]].mean())
                reliability[group[chunk]] = least_trust * _surviving(weights, measured[some])
        is_imputed[lacking] = True
    obs = study_joint(study).obs.assign(imputed=is_imputed)
    positions = _positions(study)
    if to is None:
        return Imputed(values, obs, positions, reliability)
    wanted = study.cells[study.modalities.index(study.modality(to))]
    kept = wanted[wanted >= 0]
    return Imputed(values[kept], obs.iloc[kept], {name: own[kept] for name, own in positions.items()}, reliability)


def _surviving(weights: sp.csr_matrix, measured: Array) -> Array:
    """Return the share of each feature's spread that is left in the means, beyond what noise alone would leave."""
    shares = np.ravel(weights.mean(axis=0))
    variances = shares @ (measured - shares @ measured) ** 2
    by_chance = min(weights.power(2).sum() / weights.shape[0], 0.99)
    left = (weights @ measured).var(axis=0) * inverse(variances)
    return np.asarray(np.sqrt(np.clip((left - by_chance) / (1 - by_chance), 0, 1)))


def _positions(study: Study) -> dict[str, Array]:
    """Return the cells' positions, with NaN for those of a modality that has none."""
    found: dict[str, Array] = {}
    for side, cells in zip(study.modalities, study.cells, strict=True):
        for name in filter(holds_positions, side.adata.obsm):
            own = np.asarray(side.adata.obsm[name], np.float64)
            whole = found.setdefault(name, np.full((len(study.names), *own.shape[1:]), np.nan))
            if whole.shape[1:] == own.shape[1:]:
                whole[cells[cells >= 0]] = own[cells >= 0]
    return found


def _by_who_measured(study: Study, giver: Modality, features: pd.Index) -> Iterator[tuple[Array, Array]]:
    """Yield groups of features, each with the giver's rows that measured them."""
    cells = study.cells[study.modalities.index(giver)]
    samples = pd.Index(study.of_modality(giver, "samples"))
    partial = pd.Index(study.of_modality(giver, "partial_features"))
    by_feature = pd.DataFrame(study.of_modality(giver, "unmeasured").T, partial)
    unmeasured = by_feature[~partial.duplicated()].reindex(features, fill_value=False).to_numpy(bool)
    patterns, pattern_of = np.unique(unmeasured, axis=0, return_inverse=True)
    for index, lacks_them in enumerate(patterns):
        has_them = (cells >= 0) & ~study.samples.isin(samples[lacks_them])[cells]
        group = np.flatnonzero(np.ravel(pattern_of) == index)
        if not has_them.any():
            raise ValueError(
                f"No cell of {giver.place} that measured {preview(features[group], 3)} is left. Keep some."
            )
        yield group, has_them
