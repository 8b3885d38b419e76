"""Scanorama with its defaults, on normalised values."""

import numpy as np
import scanorama
from exchange import serve


def integrate(values, samples):
    groups = [np.flatnonzero(samples == sample) for sample in np.unique(samples)]
    genes = [f"gene{column}" for column in range(values.shape[1])]
    parts, _ = scanorama.integrate([values[rows] for rows in groups], [genes] * len(groups), seed=0, verbose=0)
    return {"embedding": np.vstack(parts)[np.argsort(np.concatenate(groups))]}


serve(integrate)
