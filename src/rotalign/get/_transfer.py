"""One side's labels as the other receives them, and how sure each is."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn.metrics.pairwise import euclidean_distances
from sklearn.preprocessing import normalize

from .._align.knowledge._levels import less_baseline, marker_agreement, steadied
from .._align.solving._matching import row_blocks
from .._caller import option
from .._checks import check_memory
from .._evidence._verdict import FEWEST_ITEMS
from .._evidence._wording import KINDS
from .._logging import warn
from .._read._columns import labels, one_hot
from .._store._measured import Measured, linked_features, measure
from .._store._result import Result
from .._threads import blocks, in_threads
from .._types import Array, Side, Sides
from ._nesting import Nesting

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
#: Labels are compared with all others this many at a time, as a table of all pairs can outgrow that of the cells.
_LABELS_PER_BLOCK = 128


@dataclass(frozen=True)
class LabelEvidence:
    """For each label of the side that gives them. What can't be measured is NaN."""

    #: The cosine between the label's profiles on the two sides, in its markers.
    agreement: Array
    #: The labels that have enough cells, and their linked features in the cells' standard deviations.
    measured: Array
    places: Array

    @classmethod
    def of(cls, result: Result, giver: Side, groups: Sides[pd.Categorical]) -> Self:
        """Compare the giver's own labels with those that the other side received."""
        count = len(groups[giver].categories)
        unknown = cls(np.full(count, np.nan), np.empty(0, int), np.empty((0, 0)))
        links = result.links
        if links is None:
            return unknown
        try:
            linked = linked_features(result, measure(result, links), links)
            by_side = in_threads(lambda side: _LabelMeans.of(result, side, linked[side], groups[side]), list(Side))
        except ValueError as error:
            warn(f"The labels' markers can't be checked, so their probabilities may be too high. {error}")
            return unknown
        if len(linked.source.features) < FEWEST_ITEMS:
            return unknown
        means = Sides(*by_side)
        own = means[giver]
        measured = np.flatnonzero(own.is_measured)
        return cls(_agreement(means, giver, result.part), measured, own.means[measured] / own.deviations)

    @property
    def disagrees(self) -> Array:
        """Which labels' markers look unlike on the two sides."""
        return self.agreement < _LEAST_AGREEMENT

    def nearest(self) -> tuple[Array, Array]:
        """Return each label's nearest other one and the distance to it, or -1 and NaN."""
        nearest = np.full(len(self.agreement), -1)
        distances = np.full(len(self.agreement), np.nan)
        if len(self.measured) > 1:
            for own, squares in self._squared_distances():
                nearest[own] = self.measured[squares.argmin(axis=1)]
                distances[own] = np.sqrt(squares.min(axis=1))
        return nearest, distances

    @cached_property
    def confusion(self) -> sp.csr_matrix:
        """Labels by labels: the chance that a cell which is matched to one is of the other."""
        count = len(self.agreement)
        others = [sp.csr_matrix((0, len(self.measured)), dtype=np.float32)]
        for _, squares in self._squared_distances():
            block = np.exp(-squares / _TOLD_APART)
            others.append(sp.csr_matrix(block * (block >= _NEGLIGIBLE_ODDS), dtype=np.float32))
        itself = sp.eye(count, dtype=np.float32, format="csr")
        odds = itself + itself[:, self.measured] @ sp.vstack(others) @ itself[self.measured]
        return normalize(odds, "l1", copy=False)

    def _squared_distances(self) -> Iterator[tuple[Array, Array]]:
        """Yield a few labels, and their squared distances to all that are measured. That to itself is infinite."""
        for rows in blocks(len(self.measured), _LABELS_PER_BLOCK):
            squares = euclidean_distances(self.places[rows], self.places, squared=True)
            np.fill_diagonal(squares[:, rows], np.inf)
            yield self.measured[rows], squares


@dataclass(frozen=True)
class _LabelMeans:
    """One side's linked features, label by label."""

    #: Labels by links.
    means: Array
    sizes: Array
    #: Each link's standard deviation over the cells. It is infinite for a constant, which then counts as 0.
    deviations: Array

    @classmethod
    def of(cls, result: Result, side: Side, linked: Measured, groups: pd.Categorical) -> Self:
        """Read an even sample of each label's cells, which the order of rows has no part in."""
        order = np.argsort(result.per_cell(side, "embedding")[:, 0], kind="stable")
        codes = pd.Series(groups.codes[order], order)
        by_label = codes.groupby(codes)
        steps = np.ceil(by_label.transform("size") / _MOST_CELLS)
        cells = np.sort(codes.index[(by_label.cumcount() % steps == 0) & (codes >= 0)])
        sample = replace(linked, rows=linked.rows[cells])
        members = one_hot(groups[cells], result.cells(side)[cells])
        sizes = np.ravel(members.sum(axis=0))
        totals, deviations = sample.totals_and_deviations(members)
        means = totals.T / np.maximum(sizes, 1)[:, None]
        return cls(means, sizes, np.where(deviations > 0, deviations, np.inf))

    @property
    def is_measured(self) -> Array:
        """Which labels have enough cells."""
        return self.sizes >= FEWEST_CELLS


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
    evidence: LabelEvidence
    #: Receiving cells by labels, in single precision.
    probabilities: Array
    #: The label that each receives.
    labels: pd.Categorical

    @property
    def certainty(self) -> Array:
        """The probability of each cell's label."""
        own = self.probabilities[np.arange(len(self.labels)), self.labels.codes]
        return np.where(self.labels.codes >= 0, own, 0)

    @classmethod
    def of(cls, result: Result, label_key: str, receiver: Side) -> "Transfer":
        """Read the labels, and let each cell's matches vote."""
        if not result.is_annotation:
            return cls._voted(result, label_key, receiver)
        if receiver is Side.TARGET:
            raise ValueError("A reference gives labels, and never changes. Leave `to` out.")
        return cls.of_levels(result, [label_key])[label_key]

    @classmethod
    def of_levels(cls, result: Result, label_keys: list[str]) -> dict[str, "Transfer"]:
        """Transfer some of a reference's levels of labels, each so that it agrees with the next coarser one."""
        found: dict[str, Transfer] = {}

        def level(name: str) -> Transfer:
            if name not in found:
                found[name] = own = cls._voted(result, name, Side.SOURCE)
                if nesting := Nesting.of(name, result.reference):
                    coarse = level(nesting.coarser)
                    codes = nesting.bring_in_line(own.probabilities, coarse.probabilities, coarse.labels.codes)
                    found[name] = replace(own, labels=pd.Categorical.from_codes(codes, own.known.categories))
            return found[name]

        return {name: level(name) for name in label_keys}

    @classmethod
    def _voted(cls, result: Result, label_key: str, receiver: Side) -> Self:
        giver = result.sides[receiver.other]
        known = labels(giver, label_key)[result.rows[receiver.other]]
        if (known.codes < 0).all():
            raise ValueError(
                f"{giver.place} has no labels in {label_key!r}. To transfer the other way, pass to={giver.name!r}."
            )
        cells = result.sides[receiver].adata.n_obs
        # Cells outside the fit get rows too, in a second table.
        tables = 1 if len(result.rows[receiver]) == cells else 2
        check_table_fits(cells, len(known.categories), tables)
        shares = result.matching.votes(one_hot(known), to=receiver)
        voted = pd.Categorical.from_codes(shares.argmax(axis=1), known.categories)
        evidence = LabelEvidence.of(result, receiver.other, Sides(voted, known).seen_from(receiver))
        _spread(shares, _trust_in_matches(result, receiver), evidence if rests_on_links(result) else None)
        likeliest = pd.Categorical.from_codes(shares.argmax(axis=1), known.categories)
        return cls(result, receiver, known, evidence, shares, likeliest)


def check_table_fits(cells: int, labels: int, tables: int = 1) -> None:
    """Refuse probabilities that memory can't hold."""
    advice = f"Pass a coarser {option('label_key')}, or a part of the cells at a time."
    check_memory(f"A table of {cells:,} cells by {labels:,} labels", 4 * tables * cells * labels, advice)


def rests_on_links(result: Result) -> bool:
    """Say whether links are all that a fit went by. Pairs or labels can tell apart what links can't."""
    others = (set(KINDS) - {"links"}) & set(result.params)
    return result.has_absolute_mass and not others


def _spread(table: Array, trust_in_matches: Array, evidence: LabelEvidence | None) -> None:
    """Turn shares of votes into probabilities in place, spread over the labels that the evidence leaves open."""
    for rows in row_blocks(table):
        shares = table[rows].astype(np.float64)
        trust = trust_in_matches[rows]
        if evidence is not None:
            agreement = np.nan_to_num(evidence.agreement, nan=1).clip(0, 1)
            trust = trust * agreement[shares.argmax(axis=1)] ** _AGREEMENT_EXPONENT
            shares **= _SHARPENING
            shares /= shares.sum(axis=1, keepdims=True)
            shares = shares @ evidence.confusion
        # Matches that are not to be trusted say nothing of a cell's type. Beside a single label stands "another".
        table[rows] = trust[:, None] * shares + (1 - trust[:, None]) / max(shares.shape[1], 2)


def _trust_in_matches(result: Result, receiver: Side) -> Array:
    """Return each cell's chance of being matched to its own type, as far as the fit itself can tell."""
    trust = np.full(len(result.rows[receiver]), TRUST_IN_DOUBT if result.doubts_every_cell else 1, np.float32)
    if result.proportions_estimated:
        mass = np.minimum(result.per_cell(receiver, "mass"), 1)
        trust *= mass if result.has_absolute_mass else mass**_RELATIVE_MASS_EXPONENT
    if "composition" in result.candidates:
        trust *= result.per_cell(receiver, "stability")
    return trust
