"""How much of a counterpart each cell has, on a scale that does not move with the share of cells that have none."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from ..._spaces._scaling import unit_rows
from ..._threads import blocks
from ..._types import Array, Side, Sides
from ...core._cost import Cost
from ._levels import Levels, marker_agreement, pooling
from ._placement import Placement
from ._population import Population, rows_for
from ._prior import Estimate, Prior, mean_term

#: A cell's counterpart is judged by this many of its nearest cells on the other side.
_MATCHES = 15
_ROWS_PER_TILE = 100
#: The cells at this quantile of nearness show what a true match scores at the data's noise.
_TRUE_MATCH = 0.9
#: Lineages differ along about this many axes. Beyond them, profiles differ as much by their assays.
_LINEAGE_AXES = 5
#: Even the profiles of one type miss a cosine of 1 by about this much.
_LEAST_MISFIT = 0.03
#: What a profile's misfit, as a logarithm, counts beside the cosine of single neighbourhoods.
_PROFILE_WEIGHT = 0.12
#: The score at which a cell has half a counterpart, and the width of the step from none to a whole one.
_HALF_MASS = 0.09
_MASS_SCALE = 0.035
#: A type is fully present in the part from this multiple of its share of the whole.
_PRESENT = 0.3
#: Markers that agree by this cosine are those of one type, as far as two assays can show it.
_CLEAR_MARKERS = 0.6


def masses(
    priors: Sequence[Prior], populations: Sides[Population], estimate: Estimate, narrow: Placement | None
) -> Sides[Array]:
    """Judge the reference cells, from 0 to 1. `narrow` is the narrow composition, if the fit takes it."""
    # Counterparts are judged by the knowledge alone. M, and links weighed by the plan, have learned to make
    # any match look good, even that of a type which the other side lacks. So has a narrow composition.
    weights = estimate.weights
    knowledge = mean_term(priors, [prior.likeness(weights) for prior in priors])
    # Means over neighbourhoods, since among noisy single cells any cell finds a few that look like it.
    neighbourhoods = Sides(*(unit_rows(populations[side].neighbours @ knowledge[side]) for side in Side))
    if narrow:
        profiles = Sides(*narrow.levels).seen_from(narrow.part)
    else:
        profiles = _joined([prior.profiles(weights, populations) for prior in priors])
    leeway = np.mean([prior.leeway for prior in priors])

    def judge(side: Side) -> Array:
        population = populations[side]
        groups = population.groups
        matches = rows_for(_MATCHES, populations[side.other].cells_per_row)
        nearness = population.neighbours @ _nearness(*neighbourhoods.seen_from(side), matches)
        shortfall = np.quantile(nearness, _TRUE_MATCH) - groups.mean(nearness)
        whole = narrow.part.other if narrow else side.other
        axes = _leading_axes(profiles[whole], populations[whole].group_weights)
        misfit = _misfit(profiles[side] @ axes, profiles[side.other] @ axes)
        pooled = pooling(profiles[side], groups.weights)
        scores = pooled @ (leeway - shortfall - _PROFILE_WEIGHT * np.log(misfit))
        mass = expit((scores - _HALF_MASS) / _MASS_SCALE)
        if narrow and side is not narrow.part:
            # The composition says itself which types of the whole the part lacks.
            mass *= np.minimum(pooled @ narrow.enrichment / _PRESENT, 1)
        elif narrow and all(prior.shows_markers for prior in priors):
            mass *= marker_limit(narrow.levels, narrow.plan, pooled)
        return np.asarray(population.neighbours @ mass[groups.members])

    return Sides(*map(judge, Side))


def marker_limit(levels: Levels, plan: Array, pooled: Array) -> Array:
    """Return the most mass that its markers allow each group of the part."""
    # Another tissue is narrow too: it gathers on the type that it is least unlike, without having its markers.
    agreement = marker_agreement(pooled @ levels.part, pooled @ plan @ levels.whole)
    return np.asarray(np.clip(agreement / _CLEAR_MARKERS, 0, 1) ** 2)


def _joined(terms: Sequence[Cost]) -> Sides[Array]:
    """Set several kinds of profile side by side, each with the same say."""
    by_side = zip(*terms, strict=True)
    return Sides(*(np.hstack([rows / (np.linalg.norm(rows) or 1) for rows in side]) for side in by_side))


def _nearness(own: Array, other: Array, matches: int) -> Array:
    """Return each row's mean cosine with the nearest of the others. Unlike a marginal, it lets a type be common."""
    count = min(matches, len(other))
    parts = (np.partition(own[rows] @ other.T, -count)[:, -count:] for rows in blocks(len(own), _ROWS_PER_TILE))
    return np.asarray(np.concatenate(list(parts)).mean(axis=1, dtype=np.float64))


def _leading_axes(profiles: Array, weights: Array) -> Array:
    return np.asarray(np.linalg.svd(profiles * np.sqrt(weights)[:, None], full_matrices=False).Vh[:_LINEAGE_AXES].T)


def _misfit(own: Array, other: Array) -> Array:
    """Return by how much each profile's best cosine with any of the others misses 1."""
    best = (unit_rows(own) @ unit_rows(other).T).max(axis=1)
    return np.asarray(1 - best + _LEAST_MISFIT)
