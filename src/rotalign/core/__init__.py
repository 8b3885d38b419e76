"""The mathematics of Prox-ROT on arrays, with no centring and no scaling."""

from ._coupling import Coupling
from ._penalties import L1, L12, MaxRank, Nuclear, Orthogonal, Rank
from ._prox_rot import prox_rot
from ._regression import regression_step
from ._sinkhorn import sinkhorn

__all__ = [
    "L1",
    "L12",
    "Coupling",
    "MaxRank",
    "Nuclear",
    "Orthogonal",
    "Rank",
    "prox_rot",
    "regression_step",
    "sinkhorn",
]
