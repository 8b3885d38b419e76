"""Peaks summed by gene."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from mudata import MuData

from .._checks import preview
from .._read._intervals import UPSTREAM, Annotation, feature_intervals, peaks_of_genes, read_annotation
from .._read._matrix import Matrix
from .._read._modality import Modality, modality


def gene_activity(
    data: MuData | AnnData, genes: Annotation | None = None, *, upstream: int = UPSTREAM, layer: str | None = None
) -> AnnData:
    """Sum each cell's counts over the peaks that overlap a gene or its promoter.

    Parameters
    ----------
    data
        The peaks, named like ``"chr1:100-200"`` or placed by ``var["interval"]``; or a MuData with one such modality.
    genes
        A GTF, GFF or BED file, gzipped or not, or a table with the columns ``chrom``, ``start``, ``end``, ``name``
        and optionally ``strand``. By default, the intervals that 10x files carry in the RNA modality's ``var``.
    upstream
        The promoter's length in bases. A gene with no strand gets it at both ends.
    layer
        The layer that holds the counts.

    Returns
    -------
    A sparse AnnData of the same cells by the genes that have a peak, with ``var["n_peaks"]``.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from anndata import AnnData
    >>> import rotalign as ra
    >>> atac = AnnData(np.array([[1, 2, 4]]))
    >>> atac.var_names = ["chr1:100-200", "chr1:900-950", "chr2:100-200"]
    >>> genes = pd.DataFrame({"chrom": ["chr1"], "start": [150], "end": [1000], "name": ["CD2"]})
    >>> ra.pp.gene_activity(atac, genes).to_df()
       CD2
    0  3.0
    """
    atac = _only(data, "atac") if isinstance(data, MuData) else Modality("adata", data)
    peaks = feature_intervals(atac)
    if peaks.empty:
        raise ValueError(f"{atac.place} has no peak positions. Name its features like 'chr1:100-200'.")
    if genes is not None:
        places = read_annotation(genes)
    elif not isinstance(data, MuData) or (places := feature_intervals(_only(data, "rna"))).empty:
        raise ValueError("The genes' positions are not in var['interval']. Pass a GTF or BED file as `genes`.")
    found = peaks_of_genes(peaks, places, upstream)
    if found.empty:
        raise ValueError(
            f"No peak of {atac.place} overlaps a gene. The peaks are on {preview(peaks['chrom'].unique(), 3)} and the "
            f"genes on {preview(places['chrom'].unique(), 3)}: check that both are of one genome."
        )
    columns, names = pd.factorize(found["gene"], sort=True)
    sums = sp.csr_matrix((np.ones(len(found), np.float32), (found["column"], columns)), (atac.adata.n_vars, len(names)))
    counts = Matrix.of(atac.adata, atac.place, layer=layer).read(step=lambda block: sp.csr_matrix(block) @ sums)
    return AnnData(counts, obs=atac.adata.obs.copy(), var=pd.DataFrame({"n_peaks": np.bincount(columns)}, names))


def _only(mdata: MuData, kind: str) -> Modality:
    found = [side for name in mdata.mod if (side := modality(mdata, name)).kind == kind]
    if len(found) != 1:
        raise ValueError(f"mdata has {len(found)} {kind.upper()} modalities. Pass the peaks' AnnData and `genes`.")
    return found[0]
