"""Plots of a stored result. Each takes `ax`, `show` and `return_fig`, as scanpy's do."""

from ._candidates import candidates
from ._convergence import convergence
from ._coupling import coupling
from ._embedding import embedding
from ._foscttm import foscttm
from ._label_transfer import label_transfer
from ._markers import markers
from ._panel import panel
from ._path import path
from ._sparsity import sparsity
from ._spatial import spatial

__all__ = [
    "candidates",
    "convergence",
    "coupling",
    "embedding",
    "foscttm",
    "label_transfer",
    "markers",
    "panel",
    "path",
    "sparsity",
    "spatial",
]
