"""scMoMaT with its defaults. The embedding is its cell factors, without the graph that it can build from them."""

import numpy as np
import scmomat
from exchange import serve

#: The arguments of scMoMaT's own preprocessing, for each modality.
PREPROCESSING = {
    "rna": {"modality": "RNA", "log": False},
    "adt": {"modality": "protein", "log": True},
    "atac": {"modality": "ATAC"},
    "ephys": {"modality": "electrical", "log": False},
}


def block(modality, values):
    """Return one sample's matrix of a modality, or None if it was not measured there."""
    if np.isnan(values).all():
        return None
    return scmomat.preprocess(values, **PREPROCESSING[modality])


def integrate(samples, **modalities):
    """Each modality has a row for every cell, which holds NaN if the cell lacks it."""
    groups = [np.flatnonzero(samples == sample) for sample in np.unique(samples)]
    counts = {name: [block(name, values[rows]) for rows in groups] for name, values in modalities.items()}
    model = scmomat.scmomat_model(counts | {"nbatches": len(groups)})
    model.train_func()
    return {"embedding": np.vstack(model.extract_cell_factors())[np.argsort(np.concatenate(groups))]}


serve(integrate)
