"""Holding out a part of what is known, so that it can judge a fit on the rest."""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from .._types import Array

Seen = TypeVar("Seen")


class Fold(NamedTuple, Generic[Seen]):
    """What a fit may see, and the judge of that fit by the rest."""

    seen: Seen
    judge: Callable[[Any], Any]


def hold_out(
    size: int, count: int, rng: np.random.Generator, keep: Callable[[Array], Seen], judge: Callable[[Array, Any], Any]
) -> list[Fold[Seen]]:
    """Hold out each of `count` parts of `size` items. `keep` and `judge` each take a mask of their items."""
    return [Fold(keep(~hidden), partial(judge, hidden)) for hidden in split(size, count, rng)]


def split(size: int, count: int, rng: np.random.Generator) -> list[Array]:
    """Return masks that cut `size` items at random into `count` parts."""
    parts = rng.permutation(size) % count
    return [parts == part for part in range(min(count, size))]


def against_all_partners(carried: Array, partners: Array, held_out: Array) -> tuple[Array, float, float]:
    """Return each held-out feature's product with its own partner, and their sum's excess and variance by chance."""
    own = (carried * partners[held_out]).sum(axis=1)
    # The mean and variance over all partners come from their moments, with no table of links by links.
    mean = carried @ partners.mean(axis=0)
    scatter = np.atleast_2d(np.cov(partners.T, bias=True))
    return own, float((own - mean).sum()), float(((carried @ scatter) * carried).sum())
