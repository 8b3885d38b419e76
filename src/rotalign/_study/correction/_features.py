"""Correcting any features of a modality in their own units, given the plan of its cells."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from ..._spaces._scaling import dense
from ..._types import Array, Operator
from ._barycentre import local_shifts, prototype_means
from ._correction import Correction
from ._maps import Sample, matched, prototype_moments
from ._prototypes import TINY, Occupancy, at_cells

#: Added to mean amounts, as a share of the mean one, so that a gene seen in a few cells keeps its gain near 1.
_DAMPING = 0.05
#: Anything from 0.3 to 0.5 labels a padded panel about 1% better than 1 does.
_STAND_IN_WEIGHT = 0.4


@dataclass(frozen=True)
class FeatureCorrection:
    """Each sample's M on some features, and what stands in for those that it lacks."""

    samples: list[Sample]
    prototypes: Array
    #: Prototypes by features.
    profiles: Array
    #: Samples by prototypes by features, for dense values alone.
    shifts: Array | None

    @classmethod
    def fit(cls, samples: list[Sample], correction: Correction) -> Self:
        """Fit it on the cells that `correction` was fitted on."""
        plans = correction.plans
        is_movable = correction.roles.is_movable
        prototypes = correction.barycentre.prototypes
        profiles, _ = prototype_moments(samples, plans, is_movable)
        occupancy = Occupancy.of(plans)
        if sp.issparse(samples[0].values):
            shared = occupancy.among(is_movable).shared
            scaled = [_scaled(*own, profiles) for own in zip(samples, plans, shared, strict=True)]
            return cls(scaled, prototypes, profiles, shifts=None)
        mapped = matched(samples, plans, is_movable)
        values = [
            np.where(own.measured, own.values * own.gains + own.shifts, plan @ profiles)
            for own, plan in zip(mapped, plans, strict=True)
        ]
        return cls(mapped, prototypes, profiles, local_shifts(prototype_means(values, plans), occupancy))

    def for_links(self) -> Self:
        """Shrink the stand-ins. They only repeat what the measured features say, and would outweigh a small panel."""
        centre = self.profiles.mean(axis=0)
        return replace(self, profiles=centre + _STAND_IN_WEIGHT * (self.profiles - centre))

    def __call__(self, sample: int, values: Operator, points: Array) -> Operator:
        """Correct cells of one sample, which lie at `points` of the shared space."""
        own = self.samples[sample]
        lacking = np.flatnonzero(~own.measured)
        stand_ins = at_cells(self.profiles[:, lacking], self.prototypes, points)
        if self.shifts is None:
            places = sp.eye(len(own.measured), dtype=np.float32, format="csr")[lacking]
            return sp.csr_matrix(values @ sp.diags(own.gains) + sp.csr_matrix(stand_ins) @ places)
        corrected = (dense(values) * own.gains + own.shifts).astype(np.float32)
        corrected[:, lacking] = stand_ins
        return corrected - at_cells(self.shifts[sample], self.prototypes, points)


def _scaled(sample: Sample, plan: Array, shared: Array, profiles: Array) -> Sample:
    """Give sparse amounts the study's means by gains alone, as a shift would fill in their zeros."""
    own = sample.weighted_moments(plan @ (shared / (plan.sum(axis=0) + TINY)))[0]
    damping = _DAMPING * np.abs(profiles).mean() + TINY
    return sample.mapped((np.abs(shared @ profiles) + damping) / (np.abs(own) + damping), np.zeros(len(own)))
