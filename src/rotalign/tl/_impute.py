"""Carrying features across the coupling."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._checks import check_memory, unknown
from .._logging import progress
from .._read._matrix import Matrix
from .._read._modality import Modality
from .._read.samples._panels import without_nan
from .._spaces._scaling import dense
from .._store._measured import Measured
from .._store._reference import NOISE, as_modality
from .._store._result import Result
from .._store._slots import is_study
from .._store._study import Study
from .._threads import blocks
from .._types import Array, Side
from ._impute_study import Imputed, choose_giver, filled_in, holds_positions
from ._reliability import Reliability

#: Features are carried over a chunk at a time, which bounds the memory beside the result.
_ENTRIES_PER_CHUNK = 20_000_000


def impute(
    mdata: MuData | AnnData,
    features: str | Sequence[str] | None = None,
    *,
    to: str | None = None,
    modality: str | None = None,
    layer: str | None = None,
    obsm: str | None = None,
    key: str = "rot",
) -> AnnData:
    """Give each cell the mean values of its matches in the other modality.

    Values are averaged as they are stored: counts give mean counts, within the measured range. Only the chosen features
    are made dense, a chunk at a time. An average varies less than a measurement, so don't test on it as if it were one.
    Source cells count by their ``rot_mass`` in what the target receives. A plan that many links have sharpened is taken
    at twice its blur, so that each mean is over enough cells.

    After :func:`integrate`, it returns all cells, or those of ``to``. Those that lack the features, as they lack the
    modality or had a smaller panel, get the mean of their 15 nearest cells that have them, and are marked
    in ``obs["imputed"]``. The others keep their measurements.

    Parameters
    ----------
    mdata
        An aligned MuData, an integrated study, or an annotated query, which gets the reference's normalised values.
    features
        The other modality's features to impute. By default, all.
    to
        The modality whose cells receive values. By default, the source.
    modality
        The modality that gives them. It is needed only in a study that leaves a choice, or for another
        modality of a reference than the one that was aligned to.
    layer, obsm
        Read a layer or an ``obsm`` entry instead of ``.X``.
    key
        The result's key.

    Returns
    -------
    The receiving cells by the features, with NaN for cells that were not fitted. ``mdata`` is not changed.

    ``var["reliability"]``
        An estimate of each feature's correlation with a measurement of it in these cells, from 0 to 1. It is the share
        of the feature's spread that survives the averaging, lowered if the fit failed its test, and at most 0.4 if
        nothing tested it. Over 30 links between like assays set its scale. Without those, trust its order more.
    ``obsm["spatial"]``
        The cells' positions, if they have any, as is every entry whose name begins so.

    Examples
    --------
    >>> import rotalign as ra
    >>> mdata = ra.datasets.simulate(200)
    >>> ra.tl.rot_align(mdata)
    >>> ra.tl.impute(mdata, ["t0", "t3"]).shape
    (200, 2)
    """
    if layer is not None and obsm is not None:
        raise ValueError("`layer` and `obsm` each name what to impute. Pass only one of them.")
    wanted = None if features is None else [features] if isinstance(features, str) else list(features)
    if is_study(mdata, key):
        study = Study(mdata, key)
        giver = choose_giver(study, modality, to, wanted)
        size = len(study.names)
    else:
        result = Result(mdata, key)
        side, giver = _receiver_and_giver(result, to, modality)
        size = result.sides[side].adata.n_obs

    matrix = Matrix.of(giver.adata, giver.place, layer=layer, obsm=obsm, instead="obsm")
    columns = _columns(matrix, wanted)
    check_memory(
        f"Imputing {len(columns):,} features for {size:,} cells", 4 * size * len(columns), "Pass fewer `features`."
    )
    if is_study(mdata, key):
        imputed = filled_in(study, giver, to, matrix, columns, _ENTRIES_PER_CHUNK)
    else:
        imputed = _carried(result, side, giver, matrix, columns)
    var = giver.adata.var.iloc[columns] if obsm is None else pd.DataFrame(index=matrix.features[columns])
    var = var.drop(columns=NOISE, errors="ignore").assign(reliability=imputed.reliability)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of names that repeat
        return AnnData(imputed.values, obs=imputed.obs, var=var, obsm=imputed.obsm)


def _receiver_and_giver(result: Result, to: str | None, modality: str | None) -> tuple[Side, Modality]:
    if result.is_annotation and modality not in (None, *(side.name for side in result.sides)):
        return Side.SOURCE, as_modality(result.reference, result.reference.modality(str(modality)))
    side = _receiving_side(result, to, modality)
    return side, result.sides[side.other]


def _receiving_side(result: Result, to: str | None, modality: str | None) -> Side:
    if modality is None:
        return result.side_of(to, "to")
    side = result.side_of(modality, "modality").other
    if to is not None and result.side_of(to, "to") is not side:
        raise ValueError(f"`to` and `modality` both name {modality!r}. Pass only one of them.")
    return side


def _columns(matrix: Matrix, wanted: list[str] | None) -> Array:
    if wanted is None:
        return np.arange(len(matrix.features))
    for name in wanted:
        if name not in matrix.features:
            raise unknown(name, f"the features of {matrix.place}", matrix.features)
    return np.asarray(matrix.features.get_indexer_for(wanted))


def _carried(result: Result, side: Side, giver: Modality, matrix: Matrix, columns: Array) -> Imputed:
    receiver = result.sides[side].adata
    rows = result.rows[side.other]
    imputed = np.full((receiver.n_obs, len(columns)), np.nan, np.float32)
    shares = np.empty(len(columns))
    reliability = Reliability.of(result, side)
    # Features that were not asked for may have gaps, and count only towards each cell's depth.
    normalised = Measured.of(matrix.amended(without_nan), giver, rows).take(columns).loaded()
    for chunk in progress("Imputing", blocks(len(columns), _ENTRIES_PER_CHUNK // max(map(len, result.rows)))):
        values = matrix.read(rows, columns=columns[chunk])
        means = result.blurred_matching.carry(values, to=side)
        # Rounding can push a mean outside the range of its values, and so a count below zero.
        lowest = dense(values.min(axis=0))
        highest = dense(values.max(axis=0))
        imputed[result.rows[side], chunk] = np.clip(means, lowest, highest)
        shares[chunk] = reliability.surviving(normalised.take(chunk), means)[1] * np.ravel(highest > lowest)
    positions = {name: values.copy() for name, values in receiver.obsm.items() if holds_positions(name)}
    return Imputed(imputed, receiver.obs.copy(), positions, np.minimum(reliability.scale() * shares, 1))
