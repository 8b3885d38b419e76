"""Finding the batches of a modality where the user named none, and telling them from samples of unlike types."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._utils._caller import setting
from .._utils._checks import preview
from .._utils._components import N_COMPS, pca
from .._utils._logging import alert
from .._utils._neighbours import NEIGHBOURS, neighbours
from .._utils._sampling import thin
from .._utils._scaling import dense, squared
from .._utils._types import Array, Operator
from ._assay import Representation, sort_barcodes
from ._features import Kind
from ._matrix import Matrix, row_sums, without_nan
from ._modality import Modality, one_hot
from ._recipe import VARIABLE_GENES, Recipe
from ._samples import MANY_UNMEASURED, NO_BATCHES, batch_like_columns, measured_features, with_gaps_filled

#: Batches are sought in this many cells.
_CELLS = 1500
#: Batches split the cells if neighbours are of one batch this much of the way from chance to always.
_SPLIT = 0.6
#: Cell types are looked for along so many axes of the other side, and along at most a third of all.
_TYPE_AXES = 10
#: Runs and studies explain under this share of the variance between cell types, and sorted fractions more.
_MIXED_TYPES = 0.2
#: Only samples that are sorted this well lack many features by nature.
_SORTED_TYPES = 0.5
#: Under this share of a difference between runs or studies lies along the axes of cell types.
_ALONG_TYPES = 0.5


@dataclass(frozen=True)
class Glance:
    """Some cells that have counts, from all over a modality."""

    rows: Array
    #: Their features, with NaN as 0.
    matrix: Matrix
    kind: Kind | None

    @classmethod
    def of(cls, side: Modality) -> Self | None:
        """Draw them, if there are any."""
        if side.source is None:
            return None
        rows = thin(side.adata.n_obs, _CELLS)
        matrix = side.matrix.amended(without_nan).take(rows)
        kept = np.flatnonzero((row_sums(matrix.data != 0) > 0) & ~sort_barcodes(matrix)[1])
        return cls(rows[kept], matrix.take(kept), side.kind) if len(kept) > 1 else None

    def normalised(self, features: Array) -> Operator:
        """Return the cells as if only the marked features had been measured."""
        matrix = self.matrix.amended(lambda block: block @ sp.diags(features.astype(block.dtype), format="csr"))
        return matrix.read(step=Recipe.normalising(matrix, self.kind).normalise)

    def components(self) -> Operator:
        """Return the cells' leading components."""
        return self.matrix.read(step=Recipe.normalising(self.matrix, self.kind).reducing(self.matrix, N_COMPS))


class Confounding(NamedTuple):
    """How far some batches coincide with cell types."""

    #: The share of the variance between types that lies between the batches.
    of_types: float
    #: The share of the batches' difference that lies along the axes of the types.
    of_batches: float = 0.0


#: A modality alone can't tell two runs from two cell lines, so this brings outside knowledge of cell types.
#: It takes some cells, their batches and the features that all batches measured, and returns `None` if it can't tell.
TypeCheck: TypeAlias = Callable[[Glance, Array, Array], Confounding | None]


def check_by_labels(labels: pd.Categorical) -> TypeCheck:
    """Return the check for a modality whose rows have these labels."""

    def check(cells: Glance, batches: Array, _common: Array) -> Confounding:
        found = labels[cells.rows]
        is_known = found.codes >= 0
        if len(np.unique(found.codes[is_known])) < 2:
            return Confounding(0)
        members = dense(one_hot(found[is_known].remove_unused_categories()))
        return Confounding(_variance(_batch_means(members, batches[is_known])) / _variance(members))

    return check


def check_by_links(other: Modality, sums: sp.csr_matrix, other_sums: sp.csr_matrix) -> TypeCheck:
    """Return the check that looks at the cells along the other side's leading axes, in the linked features."""

    def check(cells: Glance, batches: Array, common: Array) -> Confounding | None:
        models = Glance.of(other)
        links = np.flatnonzero(common @ abs(sums))
        if models is None or len(links) < 3:
            return None
        known = models.normalised(np.ones(other_sums.shape[0], bool)) @ other_sums[:, links]
        strongest = np.argsort(-row_sums(squared(known).T), kind="stable")[:VARIABLE_GENES]
        known = _without_depth(dense(known[:, strongest]))
        values = _without_depth(dense(cells.normalised(common) @ sums[:, links[strongest]]))
        axes = pca(known, min(_TYPE_AXES, len(strongest) // 3)).axes
        means = _batch_means(values, batches)
        weighted_axes = axes * (known @ axes).std(axis=0)
        of_types = _variance(means @ weighted_axes) / _variance(values @ weighted_axes)
        return Confounding(of_types, _variance(means @ axes) / _variance(means))

    return check


class Suspects(NamedTuple):
    """Columns of `obs` that behave as batches."""

    columns: list[str]
    is_padded: bool = False
    #: Whether they are known to be no cell types.
    is_checked: bool = True

    def announce(self, side: Modality) -> None:
        """Say that they are corrected."""
        sign = "did not all measure the same features" if self.is_padded else "set the cells apart"
        alert(
            f"The batches of {side.place}.obs[{preview(self.columns)}] {sign}, so they are corrected. "
            f"To leave them as they are, pass {setting('batch_key', NO_BATCHES)}."
        )

    def acquit(self, side: Modality) -> None:
        """Say that they are not."""
        alert(
            f"The samples of {side.place}.obs[{preview(self.columns)}] differ as cell types do, so they are left as "
            f"they are. If they are batches of like cells, pass {setting('batch_key', self.columns[0])}."
        )


def find_batches(
    side: Modality, check: TypeCheck | None, represent: Callable[[], Representation] | None = None
) -> Suspects:
    """Return the columns whose batches are padded, or else split the cells, unless they hold unlike cell types.

    `represent` gives the values in which cells may be split. By default those are the features' components.
    """
    columns = batch_like_columns(side)
    cells = Glance.of(side) if columns else None
    if not columns or not (cells or represent):
        return Suspects([])
    common = {} if cells is None else {name: _common_features(cells, batches) for name, batches in columns.items()}
    padded = _padded(side.matrix, columns, common) if cells else []
    found = Suspects(padded or _splitting(columns, cells, represent), is_padded=bool(padded))
    if not found.columns or cells is None or check is None:
        return found._replace(is_checked=found.is_padded)

    judged = {name: check(cells, columns[name].codes[cells.rows], common[name]) for name in found.columns}
    batches = [name for name, confounding in judged.items() if not (confounding and _are_types(confounding, found))]
    if not batches:
        found.acquit(side)
    return found._replace(columns=batches, is_checked=found.is_padded or all(judged.values()))


def _are_types(confounding: Confounding, suspects: Suspects) -> bool:
    if suspects.is_padded:
        return confounding.of_types > _SORTED_TYPES
    return confounding.of_types > _MIXED_TYPES or confounding.of_batches > _ALONG_TYPES


def _common_features(cells: Glance, batches: pd.Categorical) -> Array:
    return np.asarray(measured_features(cells.matrix.data, one_hot(batches[cells.rows])).all(axis=0))


def _padded(matrix: Matrix, columns: dict[str, pd.Categorical], common: dict[str, Array]) -> list[str]:
    """Return the column that accounts for all NaN, or else for most features that are zero in whole batches."""
    if matrix.gaps(sp.csr_matrix(np.ones((len(matrix.cells), 1)))).any():
        return [name for name, batches in columns.items() if not with_gaps_filled(matrix, batches)[1].all()][:1]
    narrowest = min(common, key=lambda name: common[name].sum())
    return [narrowest] if 1 - common[narrowest].mean() > MANY_UNMEASURED else []


def _splitting(
    columns: dict[str, pd.Categorical], cells: Glance | None, represent: Callable[[], Representation] | None
) -> list[str]:
    if represent:
        whole = represent()
        some = thin(len(whole.rows), _CELLS)
        rows, values = whole.rows[some], whole.values[some]
    else:
        assert cells is not None
        rows, values = cells.rows, cells.components()
    points = dense(pca(values, N_COMPS)(values) if values.shape[1] > N_COMPS else values)
    nearest = neighbours(points, points, 1 + NEIGHBOURS).rows[:, 1:]
    return [name for name, batches in columns.items() if _split(batches.codes[rows], nearest) > _SPLIT]


def _split(codes: Array, nearest: Array) -> float:
    """Return Cohen's κ for how often a cell's `nearest` (cells, k) are of its batch: 0 by chance, and 1 if always."""
    chance = np.sum((np.unique(codes, return_counts=True)[1] / len(codes)) ** 2)
    return float((np.mean(codes[nearest] == codes[:, None]) - chance) / max(1 - chance, 1e-9))


def _without_depth(values: Array) -> Array:
    """Take out what follows a cell's depth: the mean profile, and a constant."""
    basis = np.linalg.qr(np.c_[values.mean(axis=0), np.ones(values.shape[1])]).Q
    return np.asarray(values - values @ basis @ basis.T)


def _batch_means(values: Array, batches: Array) -> Array:
    """Return each cell's batch's mean."""
    return np.asarray(pd.DataFrame(values).groupby(batches).transform("mean"))


def _variance(values: Array) -> float:
    return float(values.var(axis=0).sum() + 1e-30)
