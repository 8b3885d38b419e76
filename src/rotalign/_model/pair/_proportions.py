"""The one estimate of the composition: from the best placement, through the Prox-ROT loop, to all cells."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from ..._utils._sketch import Sketch
from ..._utils._types import Array, Side, Sides
from ...core._cost import Cost, join
from ...core._sinkhorn import solve
from ._counterparts import masses
from ._geometry import DISTINCT, Rivals
from ._levels import OPEN_SHARE, pooling
from ._placement import NARROW, Placement
from ._population import GROUP_COUNTS, Population
from ._prior import Estimate, LearnedMap, Prior, as_directions, mean_term

#: The `balance` of the plans that estimate proportions. Anything from 0.3 to 0.7 scores alike.
_BALANCE = 0.5
#: Trial fits take few rounds. With so few, the estimate would confuse close types beside labels or in a small sample.
_TRIAL_ROUNDS = 3
_ROUNDS = 7
#: Geometry's share of each round. It was aligned under equal proportions and pulls back to them, so two go without.
_GEOMETRY_SHARES = (0.5, 0.5, 0.5, 0.5, 0.5, 0, 0)
#: ε over the cost's spread. At much more, the plan no longer tells the types apart.
_EPSILON = 0.15
#: In cosines. A pure sample's cost has next to no spread, and ε would fall until the plan is all on one cell.
_LEAST_SPREAD = 0.08
#: Between these distances of the two compositions, the search's comes to be believed. Halves of one sample reach the
#: first by chance, and lose 0.02 on fine types if it is believed. Samples that lack a type gain 0.015.
_UNLIKE = (0.25, 0.4)
#: No cell's weight falls below this share of what was given: it still needs a potential.
_LEAST_SHARE = 1e-4


class Composition(NamedTuple):
    """What the estimate says of all cells."""

    #: Weights under which both sides hold the same types in the same shares: the source's, where they have a match.
    weights: Sides[Array]
    #: How much of a counterpart each cell has, from 0 to 1.
    mass: Sides[Array]
    #: The side that is only a part of the other, if either is.
    part: Side | None
    #: How little of the other side it covers: 0 for a whole sample, and near 1 for a single type.
    narrowness: float = 0.0
    #: The wide and the narrow composition of the reference cells, where the data allow both.
    rivals: Rivals | None = None


def estimate_proportions(
    priors: Sequence[Prior],
    populations: Sides[Population],
    fixed: Cost | None = None,
    shares: Sequence[float] = (0,) * _TRIAL_ROUNDS,
    balance: float = _BALANCE,
) -> Estimate:
    """Alternate an unbalanced plan with M, centring and scaling each time under the weights of the last plan.

    There is a round for each of the `shares` s. Its cost is s `fixed` + (1 − s) (the priors' term + M's) / 2.
    """
    first_weights = Sides(*(side.weights for side in populations))
    components = Sides(*(side.components for side in populations))
    estimate = Estimate(first_weights)
    for share in shares:
        cost = mean_term(priors, [prior.term(estimate) for prior in priors])
        if estimate.learned:
            cost = join(cost, estimate.learned.term()).scaled(0.5)
        held = fixed.scaled(share) if fixed and share else None
        cost = join(cost.scaled(1 - share), held)
        epsilon = _EPSILON * max(cost.spread(estimate.weights), _LEAST_SPREAD)
        # Each plan starts from the first weights. Carrying the new ones over would collapse it onto a few types.
        plan = solve(cost, first_weights, epsilon, balance=balance, tol=0.02, max_iter=50)
        weights = Sides(*map(Population.reweighed, populations, plan.marginals))
        estimate = Estimate(weights, plan, LearnedMap.of(plan, components, weights), held)
    return estimate


def estimate_composition(
    priors: Sequence[Prior],
    placements: Sequence[Placement],
    populations: Sides[Population],
    sketches: Sides[Sketch],
    given: Sides[Array],
    geometry: Cost | None,
    candidate: int,
) -> tuple[Estimate, Composition]:
    """Run the loop from the best placement, or for `candidate=1` its rival. `given` are the weights of all cells."""
    rivals = _rivals(placements[0], placements[1], candidate) if len(placements) == 2 and candidate <= 1 else None
    placement = placements[candidate if rivals else 0] if placements else None
    narrow = placement if placement and placement.is_narrow else None
    if geometry and not narrow:  # it assumes equal proportions, which a narrow side is far from
        geometry = as_directions(geometry, Sides(*(side.weights for side in populations)))
        estimate = estimate_proportions(priors, populations, geometry, _GEOMETRY_SHARES)
    else:
        estimate = _from_placement(priors, placement) if placement else estimate_proportions(priors, populations)

    found = masses([prior for prior in priors if prior.is_strong] or priors, populations, estimate, narrow)
    mass = Sides(*(np.maximum(sketches[side].nearest @ found[side], _LEAST_SHARE) for side in Side))
    weights = _weights(estimate, mass, narrow.part if narrow else Side.SOURCE, populations, sketches, given)
    narrowness = placement.narrowness if placement else 0.0
    return estimate, Composition(weights, mass, narrow.part if narrow else None, narrowness, rivals)


def _rivals(best: Placement, other: Placement, chosen: int) -> Rivals | None:
    """Return two placements as rivals, if they differ on enough cells and the narrow one is best or close."""
    moves = best.moves(other)
    rivals = Rivals.of_compositions(best.score, other.score, moves, chosen, best_is_narrow=best.is_narrow)
    are_distinct = moves[best.part] @ best.populations.source.given >= DISTINCT
    return rivals if are_distinct and (best.is_narrow or rivals.are_close) else None


def _from_placement(priors: Sequence[Prior], placement: Placement) -> Estimate:
    """Run the loop. Within one type all else is mostly noise, so the narrower the part, the more its levels count."""
    part, whole = placement.populations
    share = float(np.interp(placement.narrowness, (NARROW / 2, NARROW), (0, 1)))
    # Single cells tell fine types apart better than groups do, so like groups share their weight.
    enrichment = pooling(placement.levels.whole, whole.group_weights()) @ placement.enrichment + OPEN_SHARE
    distance = whole.group_weights() @ np.abs(enrichment - 1) / 2
    # A whole of a few hundred cells has fewer and noisier groups, and the search then strays further by chance.
    distance *= len(enrichment) / GROUP_COUNTS[0]
    belief = max(share, np.interp(distance, _UNLIKE, (0, 1)))
    weights = whole.weights * enrichment[whole.groups.members] ** belief
    tilted = Sides(part, replace(whole, weights=weights / weights.sum())).seen_from(placement.part)
    return estimate_proportions(priors, tilted, placement.term, (share,) * _ROUNDS)


def _weights(
    estimate: Estimate,
    mass: Sides[Array],
    sender: Side,
    populations: Sides[Population],
    sketches: Sides[Sketch],
    given: Sides[Array],
) -> Sides[Array]:
    """Weigh all cells: the `sender` keeps its composition, and the other side takes the one that it receives."""
    # All cells by reference cells: the average over the neighbourhood of each cell's nearest reference cells.
    # Pooling and spreading by the same smoother keeps each type's total, whichever cells were drawn for reference.
    sending, receiving = (
        aslinearoperator(sketches[side].nearest) @ aslinearoperator(populations[side].neighbours)
        for side in (sender, sender.other)
    )
    plan, offered = estimate.plan_from(sender), given[sender.other]
    kept = given[sender] * np.sqrt(mass[sender])  # by the root, cells that are only noisy keep some weight
    kept /= kept.sum()
    row_weights = plan.weights.source * np.maximum(sending.T @ kept, 1e-300) / plan.marginals.source
    received = replace(plan, weights=Sides(row_weights, plan.weights.target)).marginals.target
    taken = offered * np.maximum(receiving @ (received / np.maximum(receiving.T @ offered, 1e-300)), _LEAST_SHARE)
    return Sides(kept, taken / taken.sum()).seen_from(sender)
