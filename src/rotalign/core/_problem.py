"""The Prox-ROT problem: its cost for a given M, its M for a given plan, and its objective."""

from dataclasses import dataclass

from scipy.sparse.linalg import aslinearoperator

from .._types import Array, Operator, Sides
from ._cost import Cost, join
from ._coupling import Coupling
from ._penalties import Penalty
from ._sinkhorn import solve
from ._transform import Transform, squared_norm


@dataclass(frozen=True)
class Problem:
    """min over plans and M of ⟨plan, −gain X Mᵀ Yᵀ + fused⟩ + ε KL + gain (½‖M‖² + penalty(M))."""

    features: Sides[Operator]
    weights: Sides[Array]
    epsilon: float
    penalty: Penalty | None = None
    fused: Cost | None = None
    gain: float = 1.0
    balance: float = 1.0
    #: Whether the factors lie in one frame as they are, so that distances between them have a meaning.
    common_frame: bool = False
    backend: str | None = None

    def learned(self, transform: Transform) -> Cost:
        """Return the cost −⟨Mx, y⟩, before the gain."""
        return Cost(*(side @ axes for side, axes in zip(self.features, transform.axes, strict=True)))

    def cost(self, transform: Transform) -> Cost:
        """Return the whole cost."""
        whole = join(self.learned(transform).scaled(self.gain), self.fused)
        if self.balance == 1:
            return whole
        # An inner product has no natural zero, and unbalanced transport needs one: complete the square.
        return join(whole, (whole if self.common_frame else whole.equalised(self.weights)).squared_offsets())

    def plan(self, transform: Transform, start: Array | None, *, tol: float, max_iter: int = 10_000) -> Coupling:
        """Solve for the plan of an M, from the target potential `start`."""
        return solve(
            self.cost(transform),
            self.weights,
            self.epsilon,
            balance=self.balance,
            backend=self.backend,
            start=start,
            max_iter=max_iter,
            tol=tol,
        )

    def moment(self, plan: Operator) -> Operator:
        """Return the plan's cross-covariance Yᵀ Pᵀ X, which the prox receives."""
        source, target = map(aslinearoperator, self.features)
        return target.T @ aslinearoperator(plan).T @ source

    def regulariser(self, transform: Transform) -> float:
        """Return ½‖M‖² + penalty(M)."""
        return squared_norm(transform) / 2 + (self.penalty(transform.essence) if self.penalty else 0)

    def objective(self, transform: Transform, transport_cost: float) -> float:
        """Return the objective, given the entropic transport cost for this M."""
        return transport_cost + self.gain * self.regulariser(transform)
