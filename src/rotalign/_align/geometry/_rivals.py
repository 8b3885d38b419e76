"""The near-best alignments, and the cells on which they disagree."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ..._caller import setting
from ..._types import Array, Sides
from ...core._transform import Dense
from .._settings import MAX_CANDIDATES
from ._search import Starts, Summary

#: Objectives within this share of the best can't be told from it.
CLOSE = 0.02
#: Compositions are compared on a few dozen groups of cells, which tells them apart far less sharply.
CLOSE_COMPOSITIONS = 0.05
#: Maps within this share of the best are still offered as candidates.
_LISTED = 0.1
#: A cell has moved if its match lies this far off in graph coordinates, where two cells lie about 1.4 apart.
_MOVE = 0.5
#: Maps that move a smaller share of the source are one alignment.
DISTINCT = 0.03


@dataclass(frozen=True)
class Rivals:
    """Candidates in order of their objective."""

    objectives: Array
    chosen: int
    #: Cells by candidates: whether that candidate matches the cell elsewhere than the chosen one does.
    moves: Sides[Array]
    #: Each candidate's "wide" or "narrow", where they are rival compositions.
    compositions: tuple[str, ...] = ()

    @classmethod
    def none(cls, objective: float, cells: Sides[int]) -> "Rivals":
        """Return the one candidate of a fit that needed no search."""
        moves = Sides(np.zeros((cells.source, 1), bool), np.zeros((cells.target, 1), bool))
        return cls(np.array([objective]), 0, moves)

    @classmethod
    def of_compositions(
        cls, best: float, other: float, moves: Sides[Array], chosen: int, *, best_is_narrow: bool
    ) -> "Rivals":
        """Return a wide and a narrow composition, by their scores. `moves` marks the cells on which they differ."""
        is_rival = np.arange(2) != chosen
        names = ("narrow", "wide") if best_is_narrow else ("wide", "narrow")
        return cls(-np.array([best, other]), chosen, Sides(*(side[:, None] & is_rival for side in moves)), names)

    @property
    def are_close(self) -> bool:
        """Whether the second fits about as well as the best."""
        return bool(self.gaps[1] <= self._margin)

    @property
    def _margin(self) -> float:
        return CLOSE_COMPOSITIONS if self.compositions else CLOSE

    @property
    def gaps(self) -> Array:
        """How much worse each objective is than the best, as a share of it."""
        return _gaps(self.objectives)

    @property
    def close(self) -> Array:
        """Which candidates fit about as well as the chosen one, or better."""
        return np.asarray(self.gaps <= self.gaps[self.chosen] + self._margin)

    @property
    def stability(self) -> Sides[Array]:
        """For each cell, the share of close candidates that agree with the chosen one."""
        return Sides(*(1 - moves[:, self.close].mean(axis=1) for moves in self.moves))


def compare(summary: Summary, stack: Starts, chosen: int, *, any_gap: bool) -> tuple[Array, Rivals]:
    """Keep the near-best maps that differ on enough cells. Returns the chosen map, and the reference cells' moves.

    With `any_gap`, maps are kept however much worse they are: strong knowledge leaves no rival close.
    """
    images = [_images(summary, transform, g) for transform, g in zip(stack.maps, stack.potentials, strict=True)]

    def moves(one: int, other: int) -> Sides[Array]:
        return Sides(*map(_far_apart, images[one], images[other]))

    kept: list[int] = []
    for index in np.flatnonzero(any_gap | (_gaps(stack.objectives) <= _LISTED)).tolist():
        if all(moves(index, other).source @ summary.problem.weights.source >= DISTINCT for other in kept):
            kept.append(index)
    kept = kept[:MAX_CANDIDATES]
    if chosen >= len(kept):
        raise ValueError(
            f"{setting('candidate', chosen)}, but the search found {len(kept)}. "
            f"Pass a number from 0 to {len(kept) - 1}."
        )
    by_centre = [moves(index, kept[chosen]) for index in kept]
    columns = Sides(*map(np.column_stack, zip(*by_centre, strict=True)))
    by_cell = columns.take(Sides(summary.groups.source.members, summary.groups.target.members))
    return stack.maps[kept[chosen]], Rivals(stack.objectives[kept].astype(float), chosen, by_cell)


def _far_apart(one: Array, other: Array) -> Array:
    return np.asarray(np.linalg.norm(one - other, axis=1) > _MOVE)


def _gaps(objectives: Array) -> Array:
    return np.asarray((objectives - objectives[0]) / (abs(objectives[0]) or 1))


def _images(summary: Summary, transform: Array, g: Array) -> Sides[Array]:
    """Return where a map's plan sends each side's centres."""
    problem = summary.problem
    source, target = problem.features
    cost = problem.cost(Dense(transform))
    logits = (cost.source @ cost.target.T + g) / problem.epsilon + np.log(problem.weights.target)
    row_sums = problem.weights.source[:, None]
    plan = row_sums * softmax(logits, axis=1) + 1e-300  # no column may be empty
    return Sides(plan @ target / row_sums, plan.T @ source / plan.sum(axis=0)[:, None])
