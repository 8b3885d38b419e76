"""One side's labels as the other receives them, and how sure each is."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn.metrics.pairwise import euclidean_distances

from .._align.knowledge._levels import less_baseline, marker_agreement, steadied
from .._evidence._verdict import FEWEST_ITEMS
from .._evidence._wording import KINDS
from .._logging import warn
from .._read._columns import labels, one_hot
from .._store._measured import Measured, linked_features, measure
from .._store._result import Result
from .._types import Array, Side, Sides

#: A plan that rests on links is blurred on purpose, which understates a label's lead. This power restores it.
_SHARPENING = 1.5
#: Trust is this power of the markers' agreement. It is low, as unlike assays never agree fully.
_AGREEMENT_EXPONENT = 0.15
#: The trust left to a match where the fit as a whole is doubtful.
TRUST_IN_DOUBT = 0.75
#: Older results have a mass that is relative to the median cell, and so is as often low through noise alone.
_RELATIVE_MASS_EXPONENT = 0.3
#: The mean of fewer cells is mostly noise.
FEWEST_CELLS = 5
#: More cells of one label would not move its means.
_MOST_CELLS = 500
#: Markers with a lower cosine than this disagree.
_LEAST_AGREEMENT = 0.5
#: Labels this many squared deviations apart, summed over the links, are mistaken at odds of 1 to e.
_TOLD_APART = 0.5
#: Smaller odds are dropped, so that thousands of labels cost little.
_NEGLIGIBLE_ODDS = 1e-3


@dataclass(frozen=True)
class LabelEvidence:
    """For each label of the side that gives them. What can't be measured is NaN."""

    #: The cosine between the label's profiles on the two sides, in its markers.
    agreement: Array
    #: Labels by labels: the squared distance of their linked features, in the cells' standard deviations.
    distances: Array

    @classmethod
    def of(cls, result: Result, giver: Side, groups: Sides[pd.Categorical]) -> Self:
        """Compare the giver's own labels with those that the other side received."""
        count = len(groups[giver].categories)
        unknown = cls(np.full(count, np.nan), np.full((count, count), np.nan))
        links = result.links
        if links is None:
            return unknown
        try:
            linked = linked_features(result, measure(result, links), links)
            means = Sides(*(_LabelMeans.of(linked[side], groups[side], _order(result, side)) for side in Side))
        except ValueError as error:
            warn(f"The labels' markers can't be checked, so their probabilities may be too high. {error}")
            return unknown
        if len(linked.source.features) < FEWEST_ITEMS:
            return unknown
        return cls(_agreement(means, giver, result.part), means[giver].distances())

    @property
    def disagrees(self) -> Array:
        """Which labels' markers look unlike on the two sides."""
        return self.agreement < _LEAST_AGREEMENT

    @property
    def confusion(self) -> sp.csr_matrix:
        """Labels by labels: the chance that a cell which is matched to one is of the other."""
        odds = np.nan_to_num(np.exp(-self.distances / _TOLD_APART))
        np.fill_diagonal(odds, 1)
        odds[odds < _NEGLIGIBLE_ODDS] = 0
        return sp.csr_matrix(odds / odds.sum(axis=1, keepdims=True), dtype=np.float32)


def _order(result: Result, side: Side) -> Array:
    """Return the cells in an order that the order of rows has no part in."""
    return np.argsort(result.per_cell(side, "embedding")[:, 0], kind="stable")


@dataclass(frozen=True)
class _LabelMeans:
    """One side's linked features, label by label."""

    #: Labels by links.
    means: Array
    sizes: Array
    #: Each link's standard deviation over the cells. It is infinite for a constant, which then counts as 0.
    deviations: Array

    @classmethod
    def of(cls, linked: Measured, groups: pd.Categorical, order: Array) -> Self:
        """Read an even sample of each label's cells."""
        codes = pd.Series(groups.codes[order], order)
        by_label = codes.groupby(codes)
        steps = np.ceil(by_label.transform("size") / _MOST_CELLS)
        cells = np.sort(codes.index[(by_label.cumcount() % steps == 0) & (codes >= 0)])
        sample = replace(linked, rows=linked.rows[cells])
        members = one_hot(groups[cells])
        sizes = members.getnnz(axis=0)
        deviations = sample.deviations(np.full(len(cells), 1 / len(cells)))
        means = sample.totals(members).T / np.maximum(sizes, 1)[:, None]
        return cls(means, sizes, np.where(deviations > 0, deviations, np.inf))

    @property
    def is_measured(self) -> Array:
        """Which labels have enough cells."""
        return self.sizes >= FEWEST_CELLS

    def distances(self) -> Array:
        """Return the squared distances between the labels."""
        squares = euclidean_distances(self.means / self.deviations, squared=True)
        return np.where(np.outer(self.is_measured, self.is_measured), squares, np.nan)


def _agreement(sides: Sides[_LabelMeans], giver: Side, part: Side | None) -> Array:
    """Return the cosine between each label's two profiles, seen from where the fit saw them."""
    on_both = sides.source.is_measured & sides.target.is_measured
    if part is not None:
        whole = sides[part.other]
        centre = np.average(steadied(whole.means), axis=0, weights=np.sqrt(whole.sizes))
        profiles = [less_baseline(steadied(side.means), [centre]) for side in sides]
    elif on_both.sum() > 1:
        profiles = [(side.means - side.means[on_both].mean(axis=0)) / side.deviations for side in sides]
    else:
        return np.full(len(on_both), np.nan)
    return np.where(on_both, marker_agreement(profiles[giver.other], profiles[giver]), np.nan)


@dataclass(frozen=True)
class Transfer:
    """Labels carried across a result's plan, between the cells that were fitted."""

    result: Result
    receiver: Side
    #: The other side's own labels.
    known: pd.Categorical
    #: Receiving cells by labels: each label's share among the cell's labelled matches.
    shares: Array

    @classmethod
    def of(cls, result: Result, label_key: str, receiver: Side) -> Self:
        """Read the labels, and let each cell's matches vote."""
        giver = result.sides[receiver.other]
        known = labels(giver, label_key)[result.rows[receiver.other]]
        if (known.codes < 0).all():
            raise ValueError(
                f"{giver.place} has no labels in {label_key!r}. To transfer the other way, pass to={giver.name!r}."
            )
        votes = np.maximum(result.matching.carry(one_hot(known), to=receiver, among=known.codes >= 0), 0)
        return cls(result, receiver, known, votes / votes.sum(axis=1, keepdims=True))

    @cached_property
    def evidence(self) -> LabelEvidence:
        """What the linked features say of each label."""
        voted = pd.Categorical.from_codes(self.shares.argmax(axis=1), self.known.categories)
        return LabelEvidence.of(self.result, self.receiver.other, Sides(voted, self.known).seen_from(self.receiver))

    @property
    def rests_on_links(self) -> bool:
        """Whether links are all that the fit went by. Pairs or labels can tell apart what links can't."""
        result = self.result
        others = (set(KINDS) - {"links"}) & set(result.params)
        return result.has_absolute_mass and not others

    def probabilities(self) -> Array:
        """Return the shares, spread over the labels that the evidence leaves open."""
        shares = self.shares
        trust = self._trust_in_matches()
        if self.rests_on_links:
            agreement = np.nan_to_num(self.evidence.agreement, nan=1).clip(0, 1)
            trust = trust * agreement[shares.argmax(axis=1)] ** _AGREEMENT_EXPONENT
            shares = shares**_SHARPENING
            shares /= shares.sum(axis=1, keepdims=True)
            shares = shares @ self.evidence.confusion
        # Matches that are not to be trusted say nothing of a cell's type. Beside a single label stands "another".
        return np.asarray(trust[:, None] * shares + (1 - trust[:, None]) / max(shares.shape[1], 2))

    def _trust_in_matches(self) -> Array:
        """Return each cell's chance of being matched to its own type, as far as the fit itself can tell."""
        result = self.result
        trust = np.full(len(self.shares), TRUST_IN_DOUBT if result.doubts_every_cell else 1, np.float32)
        if result.proportions_estimated:
            mass = np.minimum(result.per_cell(self.receiver, "mass"), 1)
            trust *= mass if result.has_absolute_mass else mass**_RELATIVE_MASS_EXPONENT
        if "composition" in result.candidates:
            trust *= result.per_cell(self.receiver, "stability")
        return trust
