"""The loop: transport every sample onto the same prototypes, and move it to where the others lie at each."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..._logging import progress
from ..._spaces._scaling import unit_rows
from ..._types import Array
from ._prototypes import TINY, Occupancy, at_cells, balanced, first_prototypes, plan_to

_ROUNDS = 6
#: A shift counts half where a sample has this share of its expected cells, or the others have of theirs.
#: So stray cells are not pulled in, and a type of one sample is not pulled away.
_FEW = 0.2


class Roles(NamedTuple):
    """What each sample is taken for."""

    #: Whether it spans the study's types, unlike a sorted sample.
    is_whole: Array
    #: Whether its types are in other samples. If not, its difference from them may be biology, and stays.
    is_movable: Array

    @property
    def is_sorted(self) -> Array:
        """Whether it holds a few of the others' types."""
        return np.asarray(self.is_movable & ~self.is_whole)


@dataclass(frozen=True)
class Barycentre:
    """Prototypes that all samples share, and each sample's way to them."""

    prototypes: Array
    #: What is taken from all of a sample's cells, and what from those at each prototype.
    offsets: Array
    shifts: Array

    @classmethod
    def fit(
        cls, samples: list[Array], roles: Roles, rng: np.random.Generator, plans: list[Array] | None = None
    ) -> tuple[Self, list[Array]]:
        """Return it with each sample's plan. Given `plans` only need refining, so they are not balanced again."""
        starts = [unit_rows(points) for points in samples]
        needs_balance = plans is None
        if plans is None:
            prototypes = first_prototypes(np.concatenate(starts), rng)
            plans = balanced([plan_to(prototypes, points) for points in starts], roles.is_whole)
        for _ in progress("Prototypes", range(_ROUNDS)):
            offsets, shifts = _moves(starts, plans, roles)
            moved = [start - offsets[own] - plans[own] @ shifts[own] for own, start in enumerate(starts)]
            # Directions are seen from the study's centre, so that must stay where it is.
            centre = np.concatenate(moved).mean(axis=0)
            moved = [unit_rows(points - centre) for points in moved]
            prototypes = unit_rows(np.concatenate(plans).T @ np.concatenate(moved))
            plans = [plan_to(prototypes, points) for points in moved]
            if needs_balance:
                plans = balanced(plans, roles.is_whole)
        return cls(prototypes, offsets + centre, shifts), plans

    def place(self, sample: int, points: Array) -> Array:
        """Return where any cells of a sample lie in the shared space."""
        moved = unit_rows(points) - self.offsets[sample]
        return unit_rows(moved - at_cells(self.shifts[sample], self.prototypes, moved))


def _moves(samples: list[Array], plans: list[Array], roles: Roles) -> tuple[Array, Array]:
    """Return each sample's offset, and its shift at each prototype."""
    occupancy = Occupancy.of(plans)
    means = prototype_means(samples, plans)
    offsets = np.einsum("sk,skd->sd", occupancy.among(roles.is_movable).shared, _departures(means, occupancy))
    return offsets.astype(np.float32), local_shifts(means - offsets[:, None], occupancy)


def prototype_means(samples: list[Array], plans: list[Array]) -> Array:
    """Return samples by prototypes by columns."""
    pairs = zip(samples, plans, strict=True)
    return np.stack([plan.T @ points / (plan.sum(axis=0)[:, None] + TINY) for points, plan in pairs])


def local_shifts(means: Array, occupancy: Occupancy) -> Array:
    """Return how far each sample lies from the study at each prototype, shrunk where either has few cells."""
    expected_of_others = occupancy.expected.sum(axis=0) - occupancy.expected
    company = _step(occupancy.others, _FEW * expected_of_others + TINY)
    trust = _presence(occupancy) * company
    return np.asarray(trust[..., None] * _departures(means, occupancy), np.float32)


def _presence(occupancy: Occupancy) -> Array:
    return _step(occupancy.observed, _FEW * occupancy.expected + 1)


def _step(counts: Array, halfway: Array) -> Array:
    """Rise from 0 to 1 as the counts pass `halfway`."""
    return np.asarray(counts**2 / (counts**2 + halfway**2))


def _departures(means: Array, occupancy: Occupancy) -> Array:
    """Return the means less the study's, in which a sample counts by its size wherever it is present."""
    say = _presence(occupancy) * occupancy.expected
    return np.asarray(means - np.einsum("sk,skd->kd", say, means) / (say.sum(axis=0)[:, None] + TINY))
