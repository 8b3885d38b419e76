"""The options of a fit, checked once, and the solver that they imply."""

from dataclasses import dataclass

import numpy as np

from .._caller import option, setting
from .._checks import check_choice, check_memory, check_range
from .._choices import SOLVERS, SolverName
from .._types import Array
from ..core._backends import BACKENDS, DENSE_PAIRS
from ._structure import Structure

#: Beyond this, landmarks are over twice as fast as the exact plan, and score about the same.
STREAM_PAIRS = 400_000_000
#: The rivals that a search keeps. Each takes a stored column for every cell.
MAX_CANDIDATES = 8


@dataclass(frozen=True)
class Settings:
    """See `rot_align` for their meaning."""

    structure: Structure
    epsilon: float
    guide: float
    init: str | Array
    candidate: int
    prior_weight: float
    balance: float | str
    solver: SolverName
    max_iter: int
    tol: float

    def __post_init__(self) -> None:
        check_range("epsilon", self.epsilon, "(0, inf)")
        check_range("guide", self.guide, "[0, 1]")
        check_range("candidate", self.candidate, f"[0, {MAX_CANDIDATES})", whole=True)
        check_range("prior_weight", self.prior_weight, "[0, inf)")
        if not (isinstance(self.balance, str) and self.balance == "auto"):
            check_range("balance", self.balance, "(0, 1]", besides='"auto"')
        check_choice("solver", self.solver, ["auto", *SOLVERS])
        check_range("max_iter", self.max_iter, "[1, inf)", whole=True)
        check_range("tol", self.tol, "[0, inf)")
        if not isinstance(self.init, np.ndarray):
            check_choice("init", self.init, ["search", "random"])
        elif not self.init.any():
            raise ValueError('init is all zero, which is a fixed point of the loop. Pass another matrix, or "search".')
        if self.candidate and not self.searches:
            raise ValueError(
                f"{option('candidate')} picks among the rivals of a search. "
                f"Leave it out, or pass {setting('init', 'search')}."
            )

    @property
    def plan_balance(self) -> float:
        """The balance of the final plan. Estimated proportions are its weights, so under "auto" it is balanced."""
        return 1.0 if isinstance(self.balance, str) else self.balance

    @property
    def searches(self) -> bool:
        """Whether the start comes from the search."""
        return isinstance(self.init, str) and self.init == "search"

    def solver_for(self, rows: int, columns: int) -> SolverName:
        """Choose the solver for these numbers of cells, and refuse one that can't take them."""
        solver = _solver_by_size(rows * columns) if self.solver == "auto" else self.solver
        if backend := SOLVERS[solver]:
            BACKENDS[backend].check(rows, columns)
        return solver

    def check_widths(self, cells: int, source: int, target: int) -> None:
        """Refuse an M that can't fit in memory or can't have the shape or rank asked for."""
        if isinstance(self.init, np.ndarray) and self.init.shape != (target, source):
            raise ValueError(
                f"init has shape {self.init.shape}. Pass target features by source features: {(target, source)}."
            )
        if self.structure.rank is not None:
            check_range("rank", self.structure.rank, f"[1, {min(source, target)}]", whole=True)
        if width := self.structure.factored_width(source, target):
            check_memory(
                f"An M of rank {width:,} between {source:,} and {target:,} features",
                8 * width * (4 * (source + target) + 3 * cells),
                f"Pass a lower {option('rank')}.",
            )
        else:
            check_memory(
                f"A dense M of {target:,} by {source:,} features",
                8 * (5 * source * target + 3 * cells * min(source, target)),
                f"Pass {setting('penalty', 'rank')} with a {option('rank')}, which never forms M, "
                f"or a narrower {option('use_rep')}.",
            )


def _solver_by_size(pairs: int) -> SolverName:
    if pairs <= DENSE_PAIRS:
        return "dense"
    if pairs <= STREAM_PAIRS:
        return "stream"
    return "landmark"
