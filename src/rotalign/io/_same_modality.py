"""Which parts of several inputs are the same modality."""

from dataclasses import dataclass
from itertools import count

import pandas as pd

from .._read._modality import Modality
from .._read.links._positions import feature_positions
from ._read import KIND_NAMES

#: Parts are one modality if this share of the narrower one's features is in the other.
_SHARED_FEATURES = 0.1
#: A matrix that is wider than this, and says nothing of itself, holds genes.
_WIDEST_PANEL = 500


@dataclass
class _Group:
    """The parts that are one modality."""

    kind: str | None
    features: pd.Index
    has_peaks: bool

    @classmethod
    def of(cls, side: Modality) -> "_Group":
        kind = side.kind or ("rna" if side.adata.n_vars > _WIDEST_PANEL else None)
        has_peaks = kind == "atac" and 2 * len(feature_positions(side.adata.var[[]])) > side.adata.n_vars
        return cls(kind, side.adata.var_names.unique(), has_peaks)

    def likeness(self, other: "_Group") -> float:
        if self.kind and other.kind and self.kind != other.kind:  # the gene CD4 is not the antibody CD4
            return 0
        fewest = min(len(self.features), len(other.features))
        # Peaks that were called for each sample share no name, and an embedding comes with none.
        if (self.has_peaks and other.has_peaks) or not fewest:
            return 1
        return float(other.features.isin(self.features).sum() / fewest)

    def add(self, other: "_Group") -> None:
        self.kind = self.kind or other.kind
        if not self.has_peaks:
            self.features = self.features.union(other.features, sort=False)


def sort_into_modalities(inputs: list[list[Modality]]) -> list[list[str]]:
    """Name each input's parts. A part goes by its own name if another has that, and else by its features."""
    groups: dict[str, _Group] = {}
    names: list[list[str]] = [[] for _ in inputs]
    # A MuData names its modalities, so those come first.
    for index in sorted(range(len(inputs)), key=lambda index: inputs[index][0].mdata is None):
        own_names = [side.name for side in inputs[index] if side.mdata is not None]
        for side in inputs[index]:
            part = _Group.of(side)
            if side.mdata is not None and side.name in groups:
                name = side.name
            else:
                name = _likest(part, groups, taken=own_names + names[index]) or _new_name(side, part, groups)
            groups.setdefault(name, part).add(part)
            names[index].append(name)
    return names


def _likest(part: _Group, groups: dict[str, _Group], taken: list[str]) -> str | None:
    scores = {name: group.likeness(part) for name, group in groups.items() if name not in taken}
    return max((name for name in scores if scores[name] >= _SHARED_FEATURES), key=scores.__getitem__, default=None)


def _new_name(side: Modality, part: _Group, groups: dict[str, _Group]) -> str:
    stem = side.name if side.mdata is not None else KIND_NAMES.get(part.kind or "", "features")
    names = (f"{stem}{number}" if number > 1 else stem for number in count(1))
    return next(name for name in names if name not in groups)
