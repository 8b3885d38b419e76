"""How much each gene varies, for its mean."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._types import Operator

#: Genes are compared within this many bins of their mean, as in scanpy.
_MEAN_BINS = 20


def dispersion_scores(logs: Operator) -> pd.Series:
    """Return each gene's dispersion as a z-score among genes of like mean, by scanpy's "seurat" flavour.

    scanpy's own function compiles for longer than a whole small fit takes, in every new process.
    """
    values = sp.csr_matrix(logs, dtype=np.float64).expm1()
    cells = values.shape[0]
    means = np.ravel(values.sum(axis=0)) / cells
    variances = (np.ravel(values.power(2).sum(axis=0)) - cells * means**2) / (cells - 1)
    dispersions = pd.Series(np.log(np.maximum(variances, 1e-300) / means))
    bins = dispersions.groupby(pd.cut(np.log1p(means), _MEAN_BINS), observed=True)
    # A gene that is alone in its bin has nothing to be compared with, and counts as one deviation above.
    return ((dispersions - bins.transform("mean")) / bins.transform("std")).fillna(1)
