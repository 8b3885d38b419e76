"""The whole correction of one modality, as a list of steps."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._types import Array, Operator
from ._barycentre import Barycentre, Roles
from ._maps import Sample, centred, components, filled_in, matched, standardised
from ._roles import find_roles

#: The first plan rests on the features that all samples have, unless they are fewer than this.
_FEWEST_COMMON = 10
#: It then rests on all, with the gaps filled in from ever more axes. Many at once would give each panel its own.
_RANKS = (2, 3, 4, 6, 8, 12)


@dataclass(frozen=True)
class Correction:
    """All that was fitted to the samples of one modality."""

    #: The fitted cells under their last M, and their plans.
    samples: list[Sample]
    plans: list[Array]
    roles: Roles
    axes: Array
    barycentre: Barycentre

    @classmethod
    def fit(cls, samples: list[Sample], rng: np.random.Generator) -> Self:
        """Fit it on some cells of each sample, whose features are on one scale."""
        measured = np.stack([sample.measured for sample in samples])
        common = measured.all(axis=0) if measured.all(axis=0).sum() >= _FEWEST_COMMON else None

        # 1. Tell whole samples from sorted ones.
        roles = find_roles(samples, common, rng)

        # 2. Start from the M that makes whole samples alike, and find a first plan.
        first = standardised(samples, roles.is_whole)
        if common is None and not measured.all():
            for rank in _RANKS:
                first = filled_in(first, first, components(first, rng)[0][:, :rank])
        axes, scores = components(first, rng, common)
        _, plans = Barycentre.fit(scores, roles, rng)

        # 3. Fit M to that plan, which allows for each sample's proportions, and the plan to that M.
        second = centred(matched(samples, plans, roles.is_movable))
        if not measured.all():
            second = filled_in(second, first, axes)
        axes, scores = components(second, rng)
        barycentre, plans = Barycentre.fit(scores, roles, rng, plans)
        return cls(second, plans, roles, axes, barycentre)

    def widened(self, further: Array, rng: np.random.Generator) -> Self:
        """Return it with further axes."""
        axes = np.hstack([self.axes, further])
        barycentre, plans = Barycentre.fit([own.scores(axes) for own in self.samples], self.roles, rng, self.plans)
        return replace(self, plans=plans, axes=axes, barycentre=barycentre)

    def place(self, sample: int, values: Operator) -> Array:
        """Return where any cells of a sample lie in the shared space."""
        return self.barycentre.place(sample, self.samples[sample].through(self.axes)(values))
