"""Sinkhorn by POT, on the dense cost."""

import warnings

import numpy as np

from ..._types import Array
from .._dual import Dual, Point
from ._in_memory import InMemory
from ._tiles import FLOOR

#: About a second of iterations between our own checks.
_PAIRS_PER_RUN = 2_000_000_000
#: Plain Sinkhorn that has not converged after this many iterations gives way to the accelerated one.
#: At the default ε, a plan between clusters of cells takes up to 300.
_STALLED_AFTER = 800


class Pot(InMemory):
    """POT's plain Sinkhorn, in runs between which the potentials are folded into the cost.

    Folding keeps the fast plain method as safe as the log one. POT can return a wrong plan with
    only a warning, so we take nothing from it but a potential, and evaluate that ourselves.
    """

    tables = 5

    def iterate(self, dual: Dual, point: Point, *, max_iter: int, tol: float) -> tuple[Point, int]:
        """Run POT until our own check passes. Where it fails or stalls, the log-domain iteration takes over."""
        longest = max(10, _PAIRS_PER_RUN // int(np.prod(self.cost.shape)))
        budget = min(max_iter, _STALLED_AFTER)
        used = 0
        # POT takes even a start that is good enough, so that every plan is of its making.
        while (point.error > tol or not self.iterated_by) and used < budget:
            potential, taken = self._run(dual, point, max_iter=min(longest, budget - used), tol=tol)
            used += taken
            self.iterated_by.add("POT")
            trial = dual.at(potential) if np.isfinite(potential).all() else point
            if trial.value <= point.value and trial.error >= point.error:
                break
            point = trial
        point, more = super().iterate(dual, point, max_iter=max_iter - used, tol=tol)
        return point, used + more

    def _run(self, dual: Dual, point: Point, *, max_iter: int, tol: float) -> tuple[Array, int]:
        import ot

        source, target = self.cost
        epsilon = dual.epsilon
        balance = dual.balance
        f = point.f / epsilon
        g = (point.g + point.step) / epsilon
        log_a = np.log(dual.weights.source)
        log_b = np.log(dual.weights.target)
        # Masses are raised to about 1 a cell, which leaves float32 room on both sides.
        lift = np.log(max(self.cost.shape))
        left = np.c_[source / epsilon, f + log_a + lift, np.ones(len(f))]
        right = np.c_[target, np.ones(len(g)), g + log_b]
        folded = (-left).astype(source.dtype) @ right.astype(source.dtype).T
        np.minimum(folded, -FLOOR, out=folded)

        def masses(log_weights: Array, potential: Array) -> Array:
            # In the unbalanced problem, folded potentials tilt the weights that the marginals are held to.
            tilted = log_weights - potential * (1 - balance) / balance
            lifted = tilted - np.logaddexp.reduce(tilted) + lift
            return np.asarray(np.exp(np.maximum(lifted, FLOOR)), source.dtype)

        a = masses(log_a, f)
        b = masses(log_b, g)
        options = {"numItermax": max_iter, "log": True, "warmstart": (np.zeros_like(a), np.zeros_like(b))}
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            if balance == 1:
                # POT bounds an L2 error, which bounds ours by Cauchy-Schwarz.
                log = ot.sinkhorn(a, b, folded, 1.0, stopThr=tol * b.sum() / np.sqrt(len(b)), **options)[1]
                return epsilon * (g + np.log(log["v"])), log["niter"] + 1
            rho = float(balance / (1 - balance))
            options |= {"reg_type": "kl", "c": np.ones((1, 1), source.dtype), "stopThr": tol / 2}
            log = ot.unbalanced.sinkhorn_knopp_unbalanced(a, b, folded, 1.0, rho, **options)[1]
            return epsilon * (g + log["logv"]), max(1, len(log["err"]))
