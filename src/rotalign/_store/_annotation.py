"""Writing an alignment to a reference. The query keeps the reference too, so that later calls need nothing else."""

import numpy as np
from anndata import AnnData

from .._study.reference._reference import Reference
from .._types import Array
from ._earlier import clear
from ._reference import UMAP, embedded
from ._slots import Slots
from ._writable import writable
from ._write import Entries, put_cells


def write_annotation(
    query: AnnData, key: str, entries: Entries, reference: Reference, modality: str, umap: Array | None, *, copy: bool
) -> AnnData:
    """Replace whatever `key` held, and return the object written to. `modality` is the one that was aligned to."""
    cells, prototypes = entries.cells.values()
    record = embedded(reference) | {"modality": modality, "fitted": prototypes}
    query = writable(query, copy=copy)
    entry = entries.uns | {"reference": record}
    clear(query, key, entry)
    put_cells(query, key, cells)
    query.uns[key] = entry
    _put_umap(query, Slots(key)["umap"], umap)
    return query


def _put_umap(query: AnnData, slot: str, umap: Array | None) -> None:
    """Store it under scanpy's name too, unless that holds a UMAP of the user's own."""
    earlier = query.obsm.pop(slot, None)
    if earlier is not None and UMAP in query.obsm and np.array_equal(earlier, query.obsm[UMAP], equal_nan=True):
        del query.obsm[UMAP]
    if umap is not None:
        query.obsm[slot] = umap
        if UMAP not in query.obsm:
            query.obsm[UMAP] = umap.copy()
