"""How much each gene varies, for its mean."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._threads import blocks, in_threads
from .._types import Array, Operator

#: Genes' moments are summed over blocks of this many cells, so that their float64 copies stay small.
_CELLS_PER_BLOCK = 1000
#: Genes are compared within this many bins of their mean, as in scanpy.
_MEAN_BINS = 20


def dispersion_scores(logs: Operator) -> pd.Series:
    """Return each gene's dispersion as a z-score among genes of like mean, by scanpy's "seurat" flavour.

    scanpy's own function compiles for longer than a whole small fit takes, in every new process.
    """
    cells = logs.shape[0]
    sums, squares = np.sum(in_threads(lambda rows: _moments(logs[rows]), blocks(cells, _CELLS_PER_BLOCK)), axis=0)
    means = sums / cells
    variances = (squares - cells * means**2) / (cells - 1)
    dispersions = pd.Series(np.log(np.maximum(variances, 1e-300) / means))
    bins = dispersions.groupby(pd.cut(np.log1p(means), _MEAN_BINS), observed=True)
    # A gene that is alone in its bin has nothing to be compared with, and counts as one deviation above.
    return ((dispersions - bins.transform("mean")) / bins.transform("std")).fillna(1)


def _moments(logs: Operator) -> Array:
    """Return each gene's sum and sum of squares, with the logarithm undone."""
    stored = sp.csr_matrix(logs)
    amounts = np.expm1(stored.data, dtype=np.float64)
    return np.array([np.bincount(stored.indices, power, stored.shape[1]) for power in (amounts, amounts**2)])
