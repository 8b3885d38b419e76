"""One side's labels as the other receives them, and how sure each is."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from .._read._columns import labels, one_hot
from .._store._result import Result
from .._types import Array, Side, Sides
from ._label_evidence import LabelEvidence

#: A plan that rests on links is blurred on purpose, which understates a label's lead. This power restores it.
_SHARPENING = 1.5
#: Trust is this power of the markers' agreement. It is low, as unlike assays never agree fully.
_AGREEMENT_EXPONENT = 0.15
#: The trust left to a match where the fit as a whole is doubtful.
_TRUST_IN_DOUBT = 0.75
#: Older results have a mass that is relative to the median cell, and so is as often low through noise alone.
_RELATIVE_MASS_EXPONENT = 0.3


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
        others = {"pairs", "label_key", "shared_rep"} & set(result.params)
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
        trust = np.full(len(self.shares), _TRUST_IN_DOUBT if result.doubts_every_cell else 1, np.float32)
        if result.proportions_estimated:
            mass = np.minimum(result.per_cell(self.receiver, "mass"), 1)
            trust *= mass if result.has_absolute_mass else mass**_RELATIVE_MASS_EXPONENT
        if "composition" in result.candidates:
            trust *= result.per_cell(self.receiver, "stability")
        return trust
