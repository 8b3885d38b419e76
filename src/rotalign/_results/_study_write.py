"""Writing an integrated study. Everything is computed first, so that a failure leaves nothing half written."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._model._evidence import Verdict
from .._model.study._mosaic import Joint, Mosaic, Placed
from .._model.study._space import Space
from .._utils._types import Array
from ._derived import put_entries, put_on_top
from ._result import Part
from ._slots import VERSION, Slots, fingerprints
from ._writable import writable
from ._write import clear, spread_out


def study_entry(
    mosaic: Mosaic, joint: Joint, evidence: pd.DataFrame, verdict: Verdict, params: dict[str, object]
) -> dict[str, Any]:
    """Lay out what goes into `uns`."""
    assays = [placed.assay for placed in mosaic.placed]
    samples = {"name": joint.samples.categories.to_numpy(object), "is_sorted": joint.is_sorted}
    if joint.conditions is not None:
        samples["condition"] = joint.conditions[samples["name"]].to_numpy(object)
    return {
        "version": VERSION,
        "params": params,
        "verdict": verdict.word,
        "verdict_reason": verdict.reason,
        "verdict_advice": verdict.advice,
        "verdict_cause": verdict.cause,
        "evidence": {name: _column(values) for name, values in evidence.items()},
        "samples": samples,
        "prototypes": joint.space.prototypes,
        "fingerprints": fingerprints(joint.space.points),
        "order": np.array([assay.modality.name for assay in assays], object),
        "modalities": {placed.assay.modality.name: _modality_entry(placed, joint.space) for placed in mosaic.placed},
        "joins": _joins(mosaic)[0],
    }


def _joins(mosaic: Mosaic) -> tuple[dict[str, Any], dict[str, list[Array]]]:
    """Return a record of each join by links, and each modality's coordinates in all of its joins, side by side."""
    records = {}
    blocks = defaultdict[str, list[Array]](list)
    for placed in mosaic.placed:
        if placed.linked:
            other, linked = placed.linked
            names = (placed.assay.modality.name, other)
            columns = []
            for name, coordinates in zip(names, linked.coordinates, strict=True):
                start = sum(block.shape[1] for block in blocks[name])
                columns.append((start, start + coordinates.shape[1]))
                blocks[name].append(coordinates)
            records[names[0]] = {"modalities": np.array(names, object), "columns": np.array(columns), "gap": linked.gap}
    return records, blocks


def _column(values: pd.Series) -> Array:
    return np.asarray(values.to_numpy() if pd.api.types.is_numeric_dtype(values) else values.to_numpy(object))


def _modality_entry(placed: Placed, space: Space) -> dict[str, Any]:
    assay = placed.assay
    reader = assay.reader
    local, loadings = assay.local_changes(space.groups[placed.cells], len(space.prototypes))
    gains, shifts = assay.changes()
    is_partial = ~reader.measured.all(axis=0)
    return {
        "reading": assay.reading,
        "samples": reader.samples.categories.to_numpy(object),
        "features": reader.matrix.features[assay.units.selected].to_numpy(object),
        "gains": gains.astype(np.float32),
        "shifts": shifts.astype(np.float32),
        "local_shifts": local.astype(np.float32),
        "loadings": loadings.astype(np.float32),
        "partial_features": reader.matrix.features[is_partial].to_numpy(object),
        "unmeasured": ~reader.measured[:, is_partial],
    }


def write_study(
    data: AnnData | MuData, key: str, entry: dict[str, Any], mosaic: Mosaic, joint: Joint, *, copy: bool
) -> AnnData | MuData:
    """Replace whatever `key` held, and return the object written to."""
    slots = Slots(key)
    found = {"joint": joint.space.points, "mass": joint.mass.astype(np.float32), "sample": joint.samples}
    by_modality = {}
    _, linked = _joins(mosaic)
    for placed in mosaic.placed:
        cells = placed.cells if len(mosaic.placed) > 1 else slice(None)  # a lone modality needs no copy
        entries = {slots[role]: values[cells] for role, values in found.items()}
        if blocks := linked.get(placed.assay.modality.name):
            entries[slots["linked"]] = np.hstack(blocks)
        if placed.is_namesake.any():
            entries[slots["namesake"]] = placed.is_namesake
        size = placed.assay.modality.adata.n_obs
        by_modality[placed.assay.modality.name] = {
            name: spread_out(entries[name], placed.assay.rows, size) for name in entries
        }

    data = writable(data, copy=copy)
    clear(data, key, entry)
    data.uns[key] = entry
    for name, entries in by_modality.items():
        put_entries(data.mod[name] if isinstance(data, MuData) else data, entries)
    if isinstance(data, MuData):
        parts = [Part(placed.assay.modality, placed.assay.rows, placed.cells) for placed in mosaic.placed]
        put_on_top(data, parts, {slots[role]: values for role, values in found.items()})
    return data
