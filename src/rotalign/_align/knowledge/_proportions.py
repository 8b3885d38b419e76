"""The proportions of cell types, estimated inside the Prox-ROT loop."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import expit
from sklearn.neighbors import NearestNeighbors

from ..._spaces._scaling import unit_rows
from ..._spaces._sketch import Sketch
from ..._types import Array, Sides
from ...core._cost import Cost, join
from ...core._coupling import Coupling
from ...core._sinkhorn import solve
from ._population import Population, whitening
from ._prior import Estimate, LearnedMap, Prior, as_directions

#: The exponent of the unbalanced plans. Anything from 0.3 to 0.7 scores alike.
LOOSE = 0.5
ROUNDS = 7
#: Geometry was aligned under equal proportions and pulls the estimate back to them, so the last rounds go without.
_ROUNDS_WITHOUT_GEOMETRY = 2
#: ε over the cost's spread. Much more blur and the plan no longer tells the types apart.
_EPSILON = 0.15
#: The marginals are smoothed afterwards, so they need not be exact.
_TOLERANCE = 0.02
#: A cell's counterpart is judged by this many of its nearest cells on the other side.
_MATCHES = 15
#: A cosine that is this much under the median about halves a cell's mass.
_MASS_SCALE = 0.08
#: No cell's weight falls below this share of what was given: it still needs a potential.
_LEAST_SHARE = 1e-4


class Composition(NamedTuple):
    """What the estimate says of all cells."""

    #: Weights under which both sides hold the same types in the same shares: the source's, where they have a match.
    weights: Sides[Array]
    #: How much of a counterpart each cell has, with 1 for a typical cell.
    mass: Sides[Array]


def estimate_proportions(
    priors: Sequence[Prior],
    populations: Sides[Population],
    *,
    rounds: int,
    geometry: Cost | None = None,
    balance: float = LOOSE,
) -> Estimate:
    """Alternate an unbalanced plan with M, centring and scaling each time under the weights of the last plan.

    `geometry` is an alignment of the neighbourhood graphs, which then takes half of the cost.
    """
    first_weights = Sides(populations.source.weights, populations.target.weights)
    estimate = Estimate(first_weights)
    for number in range(rounds):
        cost = _knowledge_cost(priors, estimate)
        if estimate.learned is not None:
            cost = _mean(cost, estimate.learned.term())
        if geometry is not None and number < rounds - _ROUNDS_WITHOUT_GEOMETRY:
            cost = _mean(cost, as_directions(geometry, estimate.weights))
        epsilon = _EPSILON * (cost.spread(estimate.weights) or 1)
        # Each plan starts from the first weights. Carrying the new ones over would collapse it onto a few types.
        plan = solve(cost, first_weights, epsilon, balance=balance, tol=_TOLERANCE, max_iter=50)
        weights = Sides(*map(Population.reweighed, populations, plan.marginals))
        estimate = Estimate(weights, plan, _learn(plan, populations, weights))
    return estimate


def composition_of(
    estimate: Estimate,
    priors: Sequence[Prior],
    populations: Sides[Population],
    sketches: Sides[Sketch],
    given: Sides[Array],
) -> Composition:
    """Carry the estimate over from the reference cells to all cells, whose weights are `given`."""
    plan = estimate.plan
    assert plan is not None
    # All cells by reference cells: the average over the neighbourhood of each cell's nearest reference cells.
    source_smoother = sketches.source.nearest @ populations.source.neighbours
    target_smoother = sketches.target.nearest @ populations.target.neighbours
    # Counterparts are judged by the knowledge alone. M, and links weighed by the plan, have learned to make
    # any match look good, even that of a type which the other side lacks.
    knowledge = _knowledge_cost(priors, Estimate(estimate.weights))
    # Means over neighbourhoods, since among noisy single cells any cell finds a few that look like it.
    source_profiles = unit_rows(populations.source.neighbours @ knowledge.source)
    target_profiles = unit_rows(populations.target.neighbours @ knowledge.target)
    mass = Sides(
        _mass(source_profiles, target_profiles, source_smoother),
        _mass(target_profiles, source_profiles, target_smoother),
    )
    # The root keeps a say for cells that are only noisy.
    source = given.source * np.sqrt(mass.source)
    source /= source.sum()
    # Pooling and spreading by the same smoother keeps each type's total, whichever cells were drawn for reference.
    sent = np.maximum(source_smoother.T @ source, 1e-300)
    row_weights = plan.weights.source * sent / plan.marginals.source
    received = replace(plan, weights=Sides(row_weights, plan.weights.target)).marginals.target
    shares = target_smoother @ (received / np.maximum(target_smoother.T @ given.target, 1e-300))
    target = given.target * np.maximum(shares, _LEAST_SHARE)
    return Composition(Sides(source, target / target.sum()), mass)


def _knowledge_cost(priors: Sequence[Prior], estimate: Estimate) -> Cost:
    """Return the mean of the priors' terms, each weighed by its trust."""
    trust = sum(prior.trust for prior in priors)
    return join(*(prior.term(estimate).scaled(prior.trust / trust) for prior in priors))


def _mean(first: Cost, second: Cost) -> Cost:
    return join(first.scaled(0.5), second.scaled(0.5))


def _learn(plan: Coupling, populations: Sides[Population], weights: Sides[Array]) -> LearnedMap:
    """Return M, the plan's cross-covariance, between whitened components."""
    components = Sides(populations.source.components, populations.target.components)
    whitenings = Sides(*map(whitening, components, weights))
    source = unit_rows(whitenings.source(components.source))
    target = unit_rows(whitenings.target(components.target))
    u, singular_values, vt = np.linalg.svd(source.T @ (plan @ target), full_matrices=False)
    roots = np.sqrt(singular_values)
    return LearnedMap(whitenings, Sides(u * roots, vt.T * roots), components)


def _mass(own: Array, other: Array, smoother: sp.csr_matrix) -> Array:
    """Judge each cell by how near the other side comes to it. Unlike a marginal, that does not punish being common."""
    search = NearestNeighbors(n_neighbors=min(_MATCHES, len(other)), algorithm="brute").fit(other)
    distances, _ = search.kneighbors(own)
    cosines = smoother @ (1 - (distances**2).mean(axis=1, dtype=np.float64) / 2)
    # It levels off at 2: a type that is easy to recognise has no more of a counterpart for that.
    mass = 2 * expit((cosines - np.median(cosines)) / _MASS_SCALE)
    return np.asarray(np.maximum(mass, _LEAST_SHARE))
