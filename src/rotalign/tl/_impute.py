"""Imputing features for the cells that lack them."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._analysis._cell_table import joint_table
from .._analysis._imputation import carried_features
from .._analysis._spots import imputed_spots
from .._read._matrix import Matrix
from .._read.links._names import match_features
from .._results._derived import on_rows
from .._results._open import open_result
from .._results._reference import NOISE
from .._results._result import Direction, Part, Result, cells_of
from .._results._spots import Mixtures
from .._utils._checks import check_memory, preview, unknown
from .._utils._threads import with_serial_blas
from .._utils._types import Array


@with_serial_blas
def impute(
    mdata: MuData | AnnData,
    features: str | Sequence[str] | None = None,
    *,
    to: str | None = None,
    modality: str | None = None,
    layer: str | None = None,
    obsm: str | None = None,
    within: str | None = None,
    key: str = "rot",
) -> AnnData:
    """Give each cell the mean values of its matches in the other modality.

    Values are averaged as they are stored: counts give mean counts, within the measured range. Only the chosen features
    are made dense, a chunk at a time. An average varies less than a measurement, so don't test on it as if it were one.
    Source cells count by their ``rot_mass`` in what the target receives. A plan that many links have sharpened is taken
    at twice its ε, so that each mean is over enough cells.

    After :func:`integrate`, it returns all cells, or those of ``to``. Those that lack the features, as they lack the
    modality or had a smaller panel, get the mean of their 15 nearest cells that have them, and are marked
    in ``obs["imputed"]``. The others keep their measurements.

    After :func:`deconvolve`, each spot gets the counts that the reference predicts for its mean cell. With ``within``,
    the spots' own counts are split among their types, and each gets that type's counts per 10,000 molecules. They are
    NaN where its ``obs["share"]`` is under 5%. Spots get no ``reliability``.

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
        Read a layer or an ``obsm`` entry. By default it reads ``.X``, unless that is scaled and the counts were kept.
    within
        For spots, a label of the reference.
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
    result = open_result(mdata, key)
    if isinstance(result, Mixtures):
        if any(name is not None for name in (to, modality, layer, obsm)):
            raise ValueError("Spots get the genes of their reference. Leave `to`, `modality`, `layer` and `obsm` out.")
        return imputed_spots(result, wanted, within)
    if within is not None:
        raise ValueError(f"`within` is for spots, and the result {key!r} is not of ra.tl.deconvolve. Leave it out.")
    direction = result.direction(to, modality)
    giver = _giver(result, direction, wanted)
    source = giver.modality.with_layer(layer)
    if obsm is None:
        source.announce_source()
    matrix = source.matrix if obsm is None else Matrix.of(source.adata, source.place, obsm=obsm)
    columns = _columns(matrix, wanted)
    receivers = cells_of(direction.receivers)
    job = f"Imputing {len(columns):,} features for {len(receivers):,} cells"
    check_memory(job, 4 * len(receivers) * len(columns), "Pass fewer `features`.")

    values, is_imputed, reliability = carried_features(result, receivers, giver, matrix, columns)
    if len(direction.receivers) == 1:
        (part,) = direction.receivers
        adata = part.modality.adata
        among_receivers = part._replace(cells=np.searchsorted(receivers, part.cells))
        values, is_imputed = on_rows(values, among_receivers), on_rows(is_imputed, among_receivers)
        obs = adata.obs.copy()
        positions = {name: adata.obsm[name].copy() for name in filter(_holds_positions, adata.obsm)}
    else:
        obs, positions = joint_table(result), _positions(result)
    if result.KEEPS_MEASUREMENTS:
        obs["imputed"] = is_imputed
    var = source.var.iloc[columns] if obsm is None else pd.DataFrame(index=matrix.features[columns])
    var = var.drop(columns=NOISE, errors="ignore").assign(reliability=reliability)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of names that repeat
        return AnnData(values, obs=obs, var=var, obsm=positions)


def _giver(result: Result, direction: Direction, features: Sequence[str] | None) -> Part:
    """Return the only modality that can give: besides the receiver, with the features, and lacking some cells."""
    tests = (
        lambda part: all(part is not receiver for receiver in direction.receivers),
        lambda part: pd.Index(features or []).isin(part.modality.var.index).all(),
        lambda part: len(part.cells) < result.n_cells,
    )
    choices = direction.givers
    for test in tests:
        choices = list(filter(test, choices)) or choices
    if len(choices) > 1:
        names = preview([part.modality.name for part in choices])
        raise ValueError(f"The study has the modalities {names}. Name the one to fill in as `modality`.")
    return choices[0]


def _columns(matrix: Matrix, wanted: list[str] | None) -> Array:
    if wanted is None:
        return np.arange(len(matrix.features))
    var = pd.DataFrame(index=matrix.features) if matrix.var is None else matrix.var
    names = []
    for name, column in zip(wanted, match_features(pd.DataFrame(index=wanted), var, strict=True), strict=True):
        if column < 0 and name not in matrix.features:
            raise unknown(name, f"the features of {matrix.place}", matrix.features)
        names.append(name if column < 0 else matrix.features[column])
    return np.asarray(matrix.features.get_indexer_for(names))


def _holds_positions(name: str) -> bool:
    """Tell the entries of `obsm` that are kept, so that imputed values can be drawn on the tissue."""
    return name.removeprefix("X_").startswith("spatial")


def _positions(result: Result) -> dict[str, Array]:
    """Return all cells' positions, with NaN for those of a modality that has none."""
    found: dict[str, Array] = {}
    for side, rows, cells in result.parts:
        for name in filter(_holds_positions, side.adata.obsm):
            positions = np.asarray(side.adata.obsm[name], np.float64)
            whole = found.setdefault(name, np.full((result.n_cells, *positions.shape[1:]), np.nan))
            if whole.shape[1:] == positions.shape[1:]:
                whole[cells] = positions[rows]
    return found
