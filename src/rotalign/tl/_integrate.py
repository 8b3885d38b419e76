"""A whole study in one space."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._model.study._assay import Assay
from .._model.study._mosaic import Linking, Mosaic, joint_space
from .._model.study._verdicts import evidence_of, overall
from .._read._batches import find_batches
from .._read._modality import Modality, PerModality, as_texts, find_column, groups, label_sizes, labels, modalities_of
from .._read._orientation import check_orientation
from .._read._samples import UNNAMED, batch_columns, sample_names
from .._read._tables import Table
from .._read.links._annotation import Annotation
from .._read.links._find import are_listed
from .._results._slots import check_free
from .._results._study_write import study_entry, write_study
from .._utils._caller import echo, option
from .._utils._checks import check_seed, counted
from .._utils._logging import alert, log, progress, warn
from .._utils._threads import with_serial_blas
from .._utils._types import Seed
from ._job import check_layer_is_read
from ._notices import log_verdict
from ._options import CellOptions, savable
from ._rot_align import rot_align


@with_serial_blas
def integrate(
    data: AnnData | MuData,
    batch_key: str | Sequence[str] | None = None,
    *,
    condition_key: str | None = None,
    label_key: str | None = None,
    use_rep: PerModality = None,
    layer: PerModality = None,
    links: Literal["auto"] | Table | None = "auto",
    genes: Annotation | None = None,
    rng: Seed = 0,
    key_added: str = "rot",
    copy: bool = False,
) -> AnnData | MuData | None:
    """Put any number of samples and modalities in one space, and give each sample a verdict.

    What shifts all of a sample's types alike is removed, and what only one type needs is kept. So a type or a state
    that one sample has stays apart, and a sorted sample lands on its own type. The method is a shift of each feature,
    and then soft k-means with a shift at each centre, a close relative of Harmony (Korsunsky et al. 2019).
    Test differential expression on the measured counts.

    Samples need not share their features. Features that are zero or NaN throughout a sample, as an outer join leaves
    them, count as not measured there. Peaks that were called for each sample are summed where they overlap.

    Parameters
    ----------
    data
        Raw or normalised values. In a MuData, modalities are joined by the cells that have one name in both, if those
        prove to be the same cells, and else by linked features. Either may go through a third modality.
    batch_key
        The ``obs`` column that names each cell's sample, or several columns, whose combinations are then the samples.
        A modality that lacks it is one sample, so a MuData may go without. Its batches are then sought as in
        :func:`rot_align`, unless this is ``"none"``.
    condition_key
        The ``obs`` column of what you came to compare, such as a treatment. Samples then mix within each condition,
        and what differs between conditions stays, unless it runs through all types and is no more than chance gives
        these samples. A sample that holds several conditions is split by them.
    label_key
        The ``obs`` column of known cell types. The axes that tell them apart count more, and cells of unlike types are
        not merged. Most cells may have no label, and some a wrong one.
    use_rep
        An ``obsm`` key to correct in place of the features, or ``{modality: key}``. By default the features are read,
        or ``X_pca`` where there is no ``.X``.
    layer
        The layer to read features from in place of ``.X``, or ``{modality: layer}``.
    links, genes
        As in :func:`rot_align`, for modalities that share no cells.
    rng
        The seed.
    key_added
        Replaces ``rot`` in every name written.
    copy
        Return a copy instead of writing in place.

    Returns
    -------
    The copy, if ``copy``. It writes to ``data``, and to each modality of a MuData:

    ``obsm["X_rot_joint"]``
        One space for neighbours, clusters and UMAP. Cells with no counts have NaN.
    ``obs["rot_mass"]``
        How much of a counterpart each cell has in the other samples, with under 0.5 for unmatched.
    ``obs["rot_sample"]``
        Each cell's sample.
    ``data.uns["rot"]["verdict"]``
        That of the worst sample: ``"supported"``, ``"doubtful"`` or ``"unchecked"``.
        :func:`~rotalign.get.evidence` has each one's, and :func:`~rotalign.get.transform` what was changed in it.

    Examples
    --------
    >>> import rotalign as ra
    >>> adata = ra.datasets.simulate(400)["target"]
    >>> adata.obs["donor"] = ["a", "b"] * 200
    >>> ra.tl.integrate(adata, "donor")
    >>> ra.get.evidence(adata)[["sample", "verdict"]].to_dict("records")
    [{'sample': 'a', 'verdict': 'supported'}, {'sample': 'b', 'verdict': 'supported'}]
    """
    sides = [side.with_layer(layer) for side in modalities_of(data)]
    columns = batch_columns(batch_key)
    check_seed(rng)
    use_reps = [side.option("use_rep", use_rep) for side in sides]
    check_free(data, key_added, {*use_reps, *columns, condition_key, label_key}, copy=copy)
    if len(sides) == 1 or links is None:
        check_layer_is_read(sides, use_reps)
    if batch_key is None and len(sides) > 1:
        columns = _found_columns(sides)
    samples, conditions = _design(sides, columns, condition_key)
    known = _known_labels(sides, label_key)
    asks_for_links = genes is not None or are_listed(links)
    _check_request(sides, samples, columns, asks_for_links=asks_for_links)

    random = np.random.default_rng(rng)
    assays = [
        Assay.of(*request, rng=random, conditions=conditions, labels=types)
        for *request, types in progress("Modalities", list(zip(sides, samples, use_reps, known, strict=True)))
    ]
    if conditions is not None:
        _tell_of_chance(assays, conditions)
    mosaic = Mosaic.of(assays, Linking(links, genes, CellOptions.of(rot_align, {}).settings), random)
    if asks_for_links and not mosaic.has_links:
        alert(f"Shared cells join all modalities, so {option('links')} and {option('genes')} were not needed.")
    joint = joint_space(mosaic, random, conditions)
    log(f"Placed {counted(len(joint.mass), 'cell')} of {counted(len(joint.samples.categories), 'sample')}.")
    evidence = evidence_of(mosaic, joint, random)
    verdict = overall(evidence)
    log_verdict(verdict, "integration")

    given = {"use_rep": use_rep, "layer": layer, "links": links, "genes": genes, "rng": rng}
    given |= {"condition_key": condition_key, "label_key": label_key}
    names = [side.name for side in sides]
    params = {name: savable(value, names) for name, value in given.items() if value is not None}
    if columns:
        params["batch_key"] = np.array(columns, object)
    entry = study_entry(mosaic, joint, evidence, verdict, params)
    written = write_study(data, key_added, entry, mosaic, joint, copy=copy)
    return written if copy else None


def _design(
    sides: list[Modality], columns: list[str], condition_key: str | None
) -> tuple[list[pd.Categorical], pd.Series | None]:
    """Return each modality's samples, and each sample's condition by its name."""
    samples = sample_names(sides, columns)
    if condition_key is None:
        return samples, None
    by_cell = [groups(side, condition_key) for side in sides]
    names = [pd.Series(as_texts(cells)).fillna(UNNAMED) for cells in by_cell]
    if gaps := sum(cells.isna().sum() for cells in by_cell):
        warn(f"{counted(gaps, 'cell')} have no {condition_key!r}, and count as one more condition. Fill it in.")

    def combinations() -> pd.DataFrame:
        parts = (pd.DataFrame({"sample": one, "condition": other}) for one, other in zip(samples, names, strict=True))
        return pd.concat(part.drop_duplicates() for part in parts).astype(str).drop_duplicates()

    if combinations()["sample"].duplicated().any():
        log(f"Some samples hold several values of {condition_key!r}, and are split by them.")
        samples = sample_names(sides, [*columns, condition_key])
    conditions = combinations().set_index("sample")["condition"]
    if conditions.nunique() == 1:
        raise ValueError(
            f"All cells are {conditions.iloc[0]!r} under {echo('condition_key', condition_key)}, so there is no "
            "difference to keep. Name a column that tells the conditions apart, or leave it out."
        )
    return samples, conditions


def _known_labels(sides: list[Modality], label_key: str | None) -> list[pd.Categorical | None]:
    """Return each modality's labels, if it has the column."""
    if label_key is None:
        return [None] * len(sides)
    holders = [side for side in sides if find_column(side, label_key) is not None] or sides
    known = [labels(side, label_key) if any(side is holder for holder in holders) else None for side in sides]
    if not any(types is not None and np.count_nonzero(label_sizes(types) > 1) > 1 for types in known):
        raise ValueError(
            f"Under {echo('label_key', label_key)}, fewer than two labels have several cells, which tells no types "
            "apart. Name a column of cell types, or leave it out."
        )
    return known


def _tell_of_chance(assays: list[Assay], conditions: pd.Series) -> None:
    for assay in assays:
        if assay.correction.kept < 1 and conditions[assay.samples.categories].nunique() > 1:
            alert(
                f"Over all types of {assay.modality.place}, the conditions differ hardly more than their samples do by "
                f"chance, so {1 - assay.correction.kept:.0%} of that was removed. What single types differ in stays."
            )


def _found_columns(sides: list[Modality]) -> list[str]:
    """Return the first column of batches that any modality shows. The verdict tells if they are unlike types."""
    for side in sides:
        suspects = find_batches(side, None)
        if suspects.columns:
            suspects.announce(side)
            return suspects.columns[:1]
    return []


def _check_request(
    sides: list[Modality], samples: list[pd.Categorical], columns: list[str], *, asks_for_links: bool
) -> None:
    for side in sides:
        check_orientation(side, side)
    if len(sides) > 1:
        for side in sides:
            side.check_cell_names()
        return
    if not columns:
        raise ValueError(
            f"{sides[0].place} is one modality, so name the column of its samples in {option('batch_key')}."
        )
    if len(samples[0].categories) == 1:
        raise ValueError(
            f"All cells of {sides[0].place} are of one sample under {echo('batch_key', ', '.join(columns))}, so there "
            "is nothing to integrate. Name a column that tells the samples apart."
        )
    if asks_for_links:
        raise ValueError(
            f"{option('links')} and {option('genes')} join modalities, and {sides[0].place} is the only one. "
            "Leave them out."
        )
