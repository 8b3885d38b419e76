"""PASTE's pairwise alignment, on the same joint PCs as the other tools."""

import anndata
import paste
from exchange import serve


def sections(source, target, source_pcs, target_pcs, values):
    sides = [
        anndata.AnnData(pcs, obsm={"spatial": xy, "pcs": pcs})
        for xy, pcs in ((source, source_pcs), (target, target_pcs))
    ]
    plan = paste.pairwise_align(*sides, dissimilarity="euclidean", use_rep="pcs", norm=True, gpu_verbose=False)
    return {"carried": plan @ values / plan.sum(axis=1, keepdims=True)}


serve(sections)
