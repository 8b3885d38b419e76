"""Two tissue sections as a Prox-ROT problem: M acts on coordinates, and expression is the fused term."""

from dataclasses import dataclass, field, replace

import numpy as np
from sklearn.neighbors import kneighbors_graph
from sklearn.preprocessing import normalize

from .._types import Array, Sides
from ..core._cost import Cost
from ..core._penalties import Penalty
from ..core._problem import Problem
from ..core._transform import Dense
from ._groundwork import Groundwork
from ._pose import Pose, find_pose
from ._scaling import Scaling
from ._settings import Settings
from ._structure import Structure

_NEIGHBOURS, _NICHE_WEIGHT = 20, 1.5
#: The spread of the expression term: over that of the spatial one, and over ε while the pose is sought.
_EXPRESSION_SHARE, _EXPRESSION_SHARPNESS = 1.375, 5.5


@dataclass(frozen=True)
class _Held(Structure):
    """The constraint that M stays as it is, which is its own penalty."""

    matrix: Array = field(kw_only=True)

    def penalty_for(self, moment: Array) -> Penalty:  # noqa: ARG002
        return self

    def __call__(self, transform: Array) -> float:
        return 0.0 if np.allclose(transform, self.matrix) else np.inf

    def prox(self, moment: Array) -> Array:  # noqa: ARG002
        return self.matrix


def lay_sections(
    points: Sides[Array],
    shared: Sides[Array],
    weights: Sides[Array],
    settings: Settings,
    rng: np.random.Generator,
    *,
    affine: bool,
) -> tuple[Groundwork, Settings, Pose]:
    """Find the source's pose, and set the problem up in the frame that it gives."""
    deviations = np.concatenate(shared).std(axis=0, dtype=np.float64)
    expression = Cost(*(_profile(*side, deviations) for side in zip(points, shared, strict=True))).with_spread(1)
    pose = find_pose(points, expression.scaled(_EXPRESSION_SHARPNESS), weights, settings.balance, rng, affine=affine)

    source = Scaling.fit(points.source, weights.source, unit_rows=False)
    source = replace(source, varying=np.ones_like(source.varying), mean=weights.source @ points.source)
    scalings = Sides(source, replace(source, mean=pose(source.mean), scale=source.scale * pose.scale))
    features = Sides(*(scaling(side) for scaling, side in zip(scalings, points, strict=True)))
    fused = expression.scaled(_EXPRESSION_SHARE * settings.prior_weight)
    problem = Problem(features, weights, settings.epsilon, fused=fused, balance=settings.balance, common_frame=True)
    turn = pose.linear / pose.scale
    if settings.balance < 1:  # such a plan would drag a part of a section towards the whole
        settings = replace(settings, structure=_Held(matrix=turn))
    return Groundwork(problem, Dense(turn), scalings, features), settings, pose


def _profile(points: Array, shared: Array, deviations: Array) -> Array:
    """Describe each spot by its own expression and by its neighbourhood's, with small components raised."""
    own, deviations = (shared - shared.mean(axis=0))[:, deviations > 0], deviations[deviations > 0]
    count = max(1, min(_NEIGHBOURS, len(points) // 8))
    niche = kneighbors_graph(points, count, include_self=True) @ own / count
    own, niche = (
        part / deviations**power / np.linalg.norm(deviations ** (1 - power))
        for part, power in ((own, 0.25), (niche, 0.5))
    )
    return np.asarray(normalize(np.c_[own, _NICHE_WEIGHT * niche]), np.float32)
