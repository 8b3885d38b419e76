"""Both sides' linked features on the target's axes, which a fit keeps so that labels can be learned from them.

The plan is free to move a sample, and does so even where nothing calls for it. Here a sample stays as it was measured,
unless the gap between the two is too wide for their values to be compared.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls
from sklearn.preprocessing import normalize

from ..._utils._components import ROUGH, pca
from ..._utils._scaling import Projection, dense, entries, squared, varying_columns
from ..._utils._sketch import Sketch
from ..._utils._types import Array, Operator, Side, Sides
from .._evidence import FEWEST_ITEMS, MANY
from ._knowledge import Links
from ._population import Population

#: From this gap on, levels say more of the assay than of the cell, so the source is moved onto the target.
WIDEST_GAP = 3.0
_MOST_LINKS = 1000
_AXES = 50
#: A link's unexplained difference counts this many times in its spread.
_DIFFERENCE_WEIGHT = 4
#: The share of a source cell's coordinates that is its neighbourhood's, which fills in dropouts.
_NEIGHBOURS_SHARE = 0.3
#: Larger values are no logarithms of counts, or a correction of batches has stretched them.
_LARGEST_LOGARITHM = 12
#: Between real samples of RNA, the target's types show up to about this many times as clearly as the source's.
_MOST_FADING = 1.25


class LinkedSpace(NamedTuple):
    """All cells' coordinates, in about the standard deviations of like cells."""

    coordinates: Sides[Array]
    #: How unlike the two were measured, from 0 for halves of one sample to `WIDEST_GAP`.
    gap: float


def linked_space(
    links: Links, populations: Sides[Population], sketches: Sides[Sketch], weights: Sides[Array], *, are_used: bool
) -> LinkedSpace | None:
    """Place all cells, if the fit uses the links or their levels show that they are true.

    `weights` are those of the reference cells under which both sides have one composition.
    """
    values = links.read(Sides(*(sketch.rows for sketch in sketches)))
    noise = links.noise.target
    are_logs = [entries(side).max(initial=0) < _LARGEST_LOGARITHM for side in values]
    are_alike = links.peaks is None and links.weights.min() > 0 and are_logs[0] == are_logs[1]
    level = _leveller(values, are_logs=all(are_logs)) if are_alike else None
    if level:
        before = _means(values.target)
        values = Sides(*map(level, values))
        noise = noise * (_means(values.target) / np.maximum(before, 1e-30)) ** 2

    columns = _most_telling(values.target, populations.target, noise)
    if len(columns) < FEWEST_ITEMS:
        return None
    signs = np.sign(links.weights[columns])
    source, target = (dense(side[:, columns]).astype(np.float32) for side in values)
    groups = _GroupProfiles.of(target, populations.target, noise[columns])
    gap, spreads = WIDEST_GAP, groups.spreads
    if len(columns) > MANY and are_alike:  # some mixture explains any few features
        gap, spreads = groups.gap_to(source)
    if not are_used and not (level and gap < WIDEST_GAP):
        return None

    gains, centre = signs, groups.centre
    if gap >= WIDEST_GAP:
        spreads = groups.spreads
        source_mean, source_scale = _moments(source, weights.source, 0)
        target_mean, target_scale = _moments(target, weights.target, noise[columns])
        gains = signs * target_scale / source_scale
        centre = centre + gains * source_mean - target_mean

    scaled = ((target - groups.centre) / spreads).astype(np.float32)
    axes = pca(scaled, _AXES, weights=groups.cell_weights, centre=False, iterations=ROUGH).axes
    axes = (axes / spreads[:, None]).astype(np.float32)
    source_axes = (gains[:, None] * axes).astype(np.float32)
    projections = Sides(Projection(source_axes, centre @ axes), Projection(axes, groups.centre @ axes))

    def placed(side: Side) -> Array:
        project = projections[side]

        def step(block: Operator) -> Array:
            return project((level(block) if level else block)[:, columns]).astype(np.float32)

        return np.asarray(links.readers[side](np.arange(len(sketches[side].view)), step=step))

    cells, givers = placed(Side.SOURCE), placed(Side.TARGET)
    # Links that were picked from many faint ones fit the target's noise, and show far less of the source's types.
    # Without this, the labels of very shallow cells can fall from 0.95 to 0.53. A source with few types to show,
    # such as a sorted one, can't tell.
    has_types = populations.source.clustered_share > 0.8 * populations.target.clustered_share
    if gap < WIDEST_GAP and len(columns) == _MOST_LINKS and has_types and not links.pooling:
        in_source = _coherence(cells[sketches.source.rows], populations.source)
        in_target = _coherence(givers[sketches.target.rows], populations.target)
        gap = min(gap + max(in_target / in_source - _MOST_FADING, 0), 0.99 * WIDEST_GAP)
    neighbourhoods = sketches.source.nearest @ (populations.source.neighbours @ cells[sketches.source.rows])
    cells += _NEIGHBOURS_SHARE * (neighbourhoods - cells)
    return LinkedSpace(Sides(cells, givers), min(gap, WIDEST_GAP))


def _coherence(coordinates: Array, population: Population) -> float:
    """Return the share of the variance that a cell has in common with its neighbours."""
    centred = coordinates - coordinates.mean(axis=0)
    others = population.neighbours @ centred - population.neighbours.diagonal()[:, None] * centred
    return max(float(np.vdot(centred, others) / (np.vdot(centred, centred) + 1e-30)), 1e-3)


def _leveller(values: Sides[Operator], *, are_logs: bool) -> Callable[[Operator], sp.csr_matrix] | None:
    """Return what puts cells of both sides on one scale, unless their values are centred and have none."""
    if min(entries(side).min(initial=0) for side in values) < 0:
        return None
    # A logarithm bends deep counts more, so both sides are taken at the shallower one's depth.
    depth = min(np.median(_amounts(side).sum(axis=1).A1) for side in values) if are_logs else 0
    return partial(_levelled, np.float32(depth))


def _amounts(logs: Operator) -> sp.csr_matrix:
    amounts = sp.csr_matrix(logs, dtype=np.float32, copy=True)
    np.expm1(np.minimum(amounts.data, _LARGEST_LOGARITHM), out=amounts.data)
    return amounts


def _levelled(depth: np.float32, cells: Operator) -> sp.csr_matrix:
    if depth:
        cells = normalize(_amounts(cells), "l1", copy=False)
        np.log1p(depth * cells.data, out=cells.data)
    # One sum for all cells, which a few abundant genes or the pooling of cells would else shift.
    return normalize(sp.csr_matrix(cells, dtype=np.float32), "l1", copy=not depth)


def _means(values: Operator) -> Array:
    return np.ravel(np.full(values.shape[0], 1 / values.shape[0], np.float32) @ values)  # SciPy's `mean` copies twice


def _moments(values: Array, weights: Array, noise: Array | float) -> tuple[Array, Array]:
    """Return each column's mean and its standard deviation, with a floor for those that are seldom seen."""
    means = weights @ values
    deviations = np.sqrt(weights @ (values - means) ** 2 + noise)
    return means, deviations + 0.1 * (deviations.mean() or 1)


def _most_telling(values: Operator, population: Population, noise: Array) -> Array:
    """Return the columns that differ most between groups of cells, beyond what their noise would give."""
    usable = np.flatnonzero(varying_columns(values))
    if len(usable) <= _MOST_LINKS:
        return usable
    groups = population.groups
    weights = _group_weights(population)
    means = dense(groups.mean(values))
    between = weights @ (means - weights @ means) ** 2
    total = _means(squared(values)) - _means(values) ** 2
    by_chance = total * (weights / np.bincount(groups.members)).sum()
    merit = (between - by_chance)[usable] / ((total + noise)[usable] + 0.1 * np.median((total + noise)[usable]))
    return np.sort(usable[np.argsort(-merit, kind="stable")[:_MOST_LINKS]])


def _group_weights(population: Population) -> Array:
    """Weigh groups by the root of their size, so that rare types count for more than their cells."""
    roots = np.sqrt(np.bincount(population.groups.members))
    return np.asarray(roots / roots.sum())


class _GroupProfiles(NamedTuple):
    """The target's groups of cells, by links."""

    #: Less the `centre`.
    means: Array
    centre: Array
    #: Each link's variance between the groups, and the unit that it is measured in.
    between: Array
    spreads: Array
    cell_weights: Array

    @classmethod
    def of(cls, values: Array, population: Population, noise: Array) -> "_GroupProfiles":
        members = population.groups.members
        weights = _group_weights(population)
        means = population.groups.mean(values)
        centre = weights @ means
        between = weights @ (means - centre) ** 2
        within = np.sqrt((values - means[members].astype(np.float32)).var(axis=0) + noise)
        # The floors keep a gene that is seldom seen, or one that is all or nothing, from deciding alone.
        spreads = within + 0.5 * np.median(within) + 0.25 * np.sqrt(between) + 1e-12
        return cls(means - centre, centre, between, spreads, (weights / np.bincount(members))[members])

    def gap_to(self, source: Array) -> tuple[float, Array]:
        """Return the gap, whatever the source's composition, and spreads under which its worst links count little.

        With r what no mixture of the groups explains of the source's mean, and e its standard error, the gap is
        Σ (r² − e²) / s² over Σ between / s², for the spreads s. A link's spread then becomes √(s² + 16 (r² − e²)).
        """
        mean = source.mean(axis=0) - self.centre
        chance = source.var(axis=0) / len(source)
        spreads = self.spreads
        excesses = []
        for _ in range(3):  # a few links that are far off would bend the first mixture
            # The last row holds the shares' sum at 1.
            design = np.vstack([(self.means / spreads).T, np.full(len(self.means), 1e3)])
            shares, _ = nnls(design, np.r_[mean / spreads, 1e3], maxiter=100 * len(self.means))
            excesses.append((mean - shares @ self.means) ** 2 - chance)
            spreads = np.sqrt(self.spreads**2 + _DIFFERENCE_WEIGHT**2 * np.maximum(excesses[-1], 0))
        gap = excesses[0] @ self.spreads**-2 / (self.between @ self.spreads**-2 + 1e-30)
        return max(float(gap), 0), spreads
