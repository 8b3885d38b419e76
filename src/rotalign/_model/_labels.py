"""The one model of labels, for a fit of two sides, for a reference and for a study.

A cell's probabilities are p = t q + (1 − t) / K over the K labels, where

- q ∝ votes^(1 − w) classifier^w joins two opinions. The votes are those of the cell's matches. The classifier learns
  from the labelled cells' linked features, and reads the cell as it was measured. Its weight w falls as the gap widens.
  Labels that the links can't tell apart then share their probability.
- t, the trust, is the chance that q is about the cell's own type at all. `stated` has its formula.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, logit, softmax
from sklearn.linear_model import LogisticRegression
from sklearn.metrics.pairwise import euclidean_distances
from sklearn.preprocessing import normalize

from .._utils._neighbours import NEIGHBOURS
from .._utils._sampling import thin
from .._utils._scaling import unit_rows
from .._utils._threads import blocks, row_blocks
from .._utils._types import Array
from ._evidence import UNMATCHED
from .pair._linked_space import WIDEST_GAP, LinkedSpace

#: The mean of fewer cells is mostly noise.
FEWEST_CELLS = 5
#: Labels are learned and tested on about this many cells.
TAUGHT_CELLS = 5000
#: The trust left to a match where the fit as a whole is doubtful.
TRUST_IN_DOUBT = 0.85
#: The classifier's weight where there is no gap, and the inverse of its penalty.
_CLASSIFIER_WEIGHT = 0.9
_INVERSE_PENALTY = 5
#: In a sample of this many cells, the votes count half as much.
_FEW_CELLS = 20
#: Neither opinion can rule a label out by more than this.
_LEAST_CHANCE = 1e-3
#: Labels this many squared deviations apart are mistaken at odds of 1 to e.
_TOLD_APART = 0.35
#: The axes may lack the markers of a type under this share of the cells, so it is left to the votes.
_RARE = 0.005
#: A close relative of a known type lowers the mass only a little. While one is possible, no label passes this.
_NOT_SURE = 0.89
#: The log-odds of trust, and of having no such relative: see `stated`. `benchmarks/calibration.py` fits them.
_TRUST_WEIGHTS = (2.0, 4.8, -1.0)
_SURE_WEIGHTS = (-8.2, 6.1)


class Matches(NamedTuple):
    """What a result says of the cells that receive labels."""

    #: Cells by labels: each label's share among a cell's matches. It becomes the probabilities, in place.
    votes: Array
    #: How much of a counterpart each has among the labelled cells.
    mass: Array
    #: The trust that the fit's verdict and its rivals leave to each.
    trust: Array
    #: Which were paired or labelled by the user.
    is_given: Array
    #: Their coordinates, and then those of the cells that give labels.
    linked: LinkedSpace | None


class Labelling(NamedTuple):
    """The model's answer."""

    probabilities: Array
    #: Each cell's likeliest label. It is chosen before the trust comes in, which would leave some with equal chances.
    codes: Array
    #: For each label: the share of its probability that it keeps from the like ones, its cosine with the mean of
    #: the cells that received it, and the nearest other label with the distance to that.
    kept: Array
    agreement: Array
    nearest: Array
    separation: Array


class Signs(NamedTuple):
    """What tells whether each cell's label is right."""

    #: The label's probability under full trust, and under none.
    top: Array
    chance: float | Array
    mass: Array
    trust: Array
    #: The cosine with the label's mean of the cell, and of all cells that received it.
    likeness: Array
    agreement: Array
    #: Whether the sample had to be moved.
    is_moved: bool | Array


def infer(matches: Matches, known: Array, cells: Array) -> Labelling:
    """Label the cells. `known` numbers each giver's label, or is -1, and `cells` says how many cells it stands for."""
    table, linked = matches.votes, matches.linked
    count = table.shape[1]
    profiles = LabelProfiles.of(linked and linked.coordinates.target, known, cells, count)
    likeness, agreement, kept = np.ones(len(table)), np.full(count, np.nan), np.ones(count)
    codes = table.argmax(axis=1)
    is_moved = linked is not None and linked.gap >= WIDEST_GAP
    if linked is not None:
        points, givers = linked.coordinates
        if len(profiles.measured) > 1:
            # A few cells can't show where their sample lies, which the plan depends on.
            left_to_votes = (1 - _CLASSIFIER_WEIGHT / (1 + linked.gap)) * len(table) / (len(table) + _FEW_CELLS)
            classifier = _Classifier.fit(givers, known, cells, profiles)
            classifier.join(table, points, (1 - left_to_votes) * ~matches.is_given, is_moved=is_moved)
        confusion = profiles.confusion(np.bincount(codes, matches.is_given, count))
        for rows in row_blocks(*table.shape):
            table[rows] = table[rows] @ confusion
        codes, kept = table.argmax(axis=1), confusion.diagonal()
        likeness, agreement = profiles.cosines(points, codes)

    chance = 1 / max(count, 2)  # beside a single label stands "another"
    by_cell = np.where(np.isnan(agreement[codes]), likeness, agreement[codes])
    signs = Signs(table.max(axis=1), chance, matches.mass, matches.trust, likeness, by_cell, is_moved)
    # The least trust keeps the label the likeliest.
    trust = np.clip((stated(signs) - chance) / np.maximum(signs.top - chance, _LEAST_CHANCE), _LEAST_CHANCE, 1)
    table *= trust[:, None]
    table += (1 - trust[:, None]) * chance
    return Labelling(table, codes, kept, agreement, *profiles.nearest())


def stated(signs: Signs, trust: Sequence[float] = _TRUST_WEIGHTS, sure: Sequence[float] = _SURE_WEIGHTS) -> Array:
    """Return the probability of each cell's label: chance + t (top − chance), under a ceiling.

    t is a logistic function of the cell's likeness and of whether it was moved, and falls for unmatched cells. The
    ceiling lifts as the mass and the label's agreement rule out a relative that the givers lack.
    """
    # The root allows for the mass's own mistakes.
    left = signs.trust * np.sqrt(np.minimum(signs.mass / UNMATCHED, 1))
    left = left * expit(trust[0] + trust[1] * signs.likeness + trust[2] * signs.is_moved)
    no_relative = logit(np.minimum(signs.mass, 1)) + sure[0] + sure[1] * signs.agreement
    ceiling = np.interp(no_relative, (0, 1), (_NOT_SURE, 1))
    return np.asarray(np.minimum(signs.chance + left * (signs.top - signs.chance), ceiling))


@dataclass(frozen=True)
class LabelProfiles:
    """Each label's mean in the linked space, seen from the centre of all."""

    means: Array
    centre: Array
    sizes: Array

    @classmethod
    def of(cls, givers: Array | None, known: Array, cells: Array, count: int) -> Self:
        """Average the givers. Without coordinates, the means have no columns."""
        rows = np.flatnonzero(known >= 0)
        members = sp.csr_matrix((cells[rows].astype(float), (known[rows], rows)), (count, len(known)))
        sizes = np.ravel(members.sum(axis=1))
        means = np.empty((count, 0)) if givers is None else normalize(members, "l1") @ givers
        # By the root of their size, rare labels count for more than their cells, and a few stray cells for little.
        centre = np.average(means, axis=0, weights=np.sqrt(sizes))
        return cls(means - centre, centre.astype(np.float32), sizes)

    @cached_property
    def measured(self) -> Array:
        """The labels that have coordinates, and enough cells."""
        return np.flatnonzero((self.sizes >= FEWEST_CELLS) & (self.means.shape[1] > 0))

    @property
    def is_rare(self) -> Array:
        """Which labels had too few cells to shape the axes."""
        return np.asarray(self.sizes < _RARE * self.sizes.sum())

    def directions(self, points: Array) -> Array:
        """Return cells at unit length, seen from the centre."""
        return unit_rows(points - self.centre)

    def cosines(self, points: Array, codes: Array) -> tuple[Array, Array]:
        """Return each cell's cosine with its label's mean, and that of the mean of each label's cells, or NaN."""
        means = unit_rows(self.means)
        pieces = row_blocks(*points.shape)
        likeness = [(self.directions(points[rows]) * means[codes[rows]]).sum(axis=1) for rows in pieces]
        received = sp.eye(len(means), dtype=np.float32, format="csr")[codes].T
        agreement = (self.directions(normalize(received, "l1") @ points) * means).sum(axis=1)
        is_measured = np.minimum(received.getnnz(axis=1), self.sizes) >= FEWEST_CELLS
        return np.concatenate(likeness), np.where(is_measured & (len(self.measured) > 1), agreement, np.nan)

    def nearest(self) -> tuple[Array, Array]:
        """Return each label's nearest other one and the distance to it, or -1 and NaN."""
        nearest, distances = np.full(len(self.sizes), -1), np.full(len(self.sizes), np.nan)
        for labels, squares in self._squared_distances():
            nearest[labels] = self.measured[squares.argmin(axis=1)]
            distances[labels] = np.sqrt(squares.min(axis=1))
        return nearest, distances

    def confusion(self, given: Array) -> sp.csr_matrix:
        """Return labels by labels: the chance that a cell which is matched to one is of the other.

        `given` counts each label's cells that the user paired or labelled. Enough of them tell apart what links can't.
        """
        left_open = np.exp(-given / (2 * FEWEST_CELLS))
        left_open[self.is_rare] = 0
        others = [sp.csr_matrix((0, len(self.measured)), dtype=np.float32)]
        for labels, squares in self._squared_distances():
            odds = np.exp(-squares / _TOLD_APART) * np.outer(left_open[labels], left_open[self.measured])
            # A cell is seldom of a label that is rarer than its own.
            odds *= np.sqrt(np.minimum(self.sizes[self.measured] / self.sizes[labels, None], 1))
            others.append(sp.csr_matrix(odds * (odds >= _LEAST_CHANCE), dtype=np.float32))
        itself = sp.eye(len(self.sizes), dtype=np.float32, format="csr")
        if len(others) == 1:
            return itself
        return normalize(itself + itself[:, self.measured] @ sp.vstack(others) @ itself[self.measured], "l1")

    def _squared_distances(self) -> Iterator[tuple[Array, Array]]:
        """Yield a few labels at a time, and their squared distances to the others, as all pairs may be too many."""
        means = self.means[self.measured]
        for rows in blocks(len(means), 128) if len(means) > 1 else ():
            squares = euclidean_distances(means[rows], means, squared=True)
            np.fill_diagonal(squares[:, rows], np.inf)
            yield self.measured[rows], squares


@dataclass(frozen=True)
class _Classifier:
    """A logistic regression on the cells' directions."""

    model: LogisticRegression
    profiles: LabelProfiles

    @classmethod
    def fit(cls, givers: Array, known: Array, cells: Array, profiles: LabelProfiles) -> Self:
        """Learn the labels that have enough cells. Each counts by the root of its size."""
        rows = np.flatnonzero(np.isin(known, profiles.measured))
        rows = thin(rows, TAUGHT_CELLS, by=givers[:, 0], groups=known, each=NEIGHBOURS)
        points, classes = profiles.directions(givers[rows]), np.searchsorted(profiles.measured, known[rows])
        sizes = profiles.sizes[profiles.measured]
        weights = cells[rows] * (np.sqrt(sizes) / np.bincount(classes, cells[rows]))[classes]
        weights *= _INVERSE_PENALTY * min(cells[rows].sum(), TAUGHT_CELLS) / weights.sum()
        model = LogisticRegression(tol=1e-3)
        with warnings.catch_warnings(action="ignore"):  # of many classes, and of the last digits
            model.fit(points.astype(np.float64), classes, weights)
        return cls(model, profiles)

    def join(self, votes: Array, points: Array, weights: Array, *, is_moved: bool) -> None:
        """Replace the votes by their weighted geometric mean with its own probabilities."""
        learned = self.profiles.measured
        sizes = self.profiles.sizes[learned]
        pieces = row_blocks(*max(votes.shape, points.shape))
        if is_moved:  # under the plan's proportions, which the votes hold already: so all labels count alike here
            prior = sizes**-0.5
        else:
            prior = _presence(np.sum([self._predict(points[rows]).sum(axis=0) for rows in pieces], axis=0), sizes)
        is_judged = (self.profiles.sizes >= FEWEST_CELLS) & ~self.profiles.is_rare
        for rows in pieces:
            opinion = np.zeros(votes[rows].shape, np.float32)
            opinion[:, learned] = normalize(self._predict(points[rows]) * prior, "l1")
            # A type that is too rare for its axes is left to the votes.
            weight = (weights[rows] * (votes[rows] @ is_judged)).astype(np.float32)[:, None]
            logits = weight * np.log(opinion + _LEAST_CHANCE) + (1 - weight) * np.log(votes[rows] + _LEAST_CHANCE)
            votes[rows] = softmax(logits, axis=1)

    def _predict(self, points: Array) -> Array:
        return np.asarray(self.model.predict_proba(self.profiles.directions(points)))


def _presence(counts: Array, sizes: Array) -> Array:
    """Return what is left of each class's odds in a sample that has fewer of it, as a sorted one has."""
    return np.asarray(np.minimum((counts + 1) / counts.sum() * sizes.sum() / sizes, 1))
