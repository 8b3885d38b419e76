"""Labels as the cells of any result receive them: what the model of labels is told, and the verdict on each type."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn.preprocessing import normalize

from .._model._evidence import DOUBTFUL, SUPPORTED, UNCHECKED, UNMATCHED
from .._model._labels import FEWEST_CELLS, Labelling, infer
from .._read._modality import label_sizes, one_hot
from .._results._derived import Received
from .._results._result import Direction, Part, Result, cells_of
from .._utils._caller import option
from .._utils._checks import check_memory
from .._utils._threads import row_blocks, with_serial_blas
from .._utils._types import Array

#: A type is supported if its cells' mean probability, times their mean mass, is at least this.
_SUPPORTED_FROM = 0.6
#: A type is ambiguous if it gives this share of its probability to like ones, or if that of its held-out cells is lost.
_SHARED = 0.2
_LOST = 0.35


@dataclass(frozen=True)
class Transfer:
    """The labels that some of a result's cells receive."""

    #: The givers' labels, on all cells of the result.
    known: pd.Categorical
    #: The receivers' numbers, and their labels.
    cells: Array
    labels: pd.Categorical
    #: Cells by labels, in single precision.
    probabilities: Array
    #: How much of a counterpart each cell has among the labelled ones.
    mass: Array
    #: A row for each label, with the columns of `get.composition` that follow the shares.
    types: pd.DataFrame

    @property
    def certainty(self) -> Array:
        """The probability of each cell's label."""
        return _certainty(self.probabilities, self.labels.codes)

    def labels_of(self, part: Part) -> pd.Categorical:
        """Return the labels of some of the receivers."""
        return self.labels[np.searchsorted(self.cells, part.cells)]

    def where_sure(self, min_probability: float, min_mass: float = 0.0) -> Received:
        """Return what is stored, with no label for the cells that are not sure."""
        is_sure = (self.certainty >= min_probability) & (self.mass >= min_mass)
        labels = pd.Categorical.from_codes(np.where(is_sure, self.labels.codes, -1), self.labels.categories)
        return Received(labels, self.certainty, self.probabilities, self.types["verdict"].to_numpy(object))


@with_serial_blas
def transfer(result: Result, direction: Direction, label_keys: Sequence[str]) -> dict[str, Transfer]:
    """Transfer some columns of labels. Each of a reference's levels is made to agree with the next coarser one."""
    if result.atlas and direction.receivers[0] is result.atlas:
        raise ValueError("A reference gives labels, and never changes. Leave `to` out.")

    @cache
    def level(name: str) -> Transfer:
        nesting = result.levels and Nesting.of(name, *result.levels)
        return _transfer(result, direction, name, (nesting, level(nesting.coarser)) if nesting else None)

    return {name: level(name) for name in label_keys}


def _transfer(
    result: Result, direction: Direction, label_key: str, within: "tuple[Nesting, Transfer] | None"
) -> Transfer:
    known = _given_labels(result, direction, label_key)
    receivers = cells_of(direction.receivers)
    rows = sum(part.modality.adata.n_obs for part in direction.receivers)
    # Cells outside the fit, or with labels of their own, get their rows in a second table.
    keeps_label = known.codes[receivers] >= 0
    tables = 1 if rows == len(receivers) and not keeps_label.any() else 2
    check_table_fits(max(rows, len(receivers)), len(known.categories), tables)

    found, mass = _labelled(result, direction, known, receivers)
    if within:
        nesting, coarse = within
        found = found._replace(
            codes=nesting.bring_in_line(found.probabilities, coarse.probabilities, coarse.labels.codes)
        )

    # A type is judged by the cells that received it.
    judged = found._replace(codes=np.where(keeps_label, -1, found.codes))
    recall = result.recall(direction, label_key, known)
    is_checked, is_doubted = result.has_tested_types, result.doubts_every_cell
    types = _types(judged, mass, known, result.sizes, recall, is_checked, is_doubted=is_doubted)
    received = pd.Categorical.from_codes(found.codes, known.categories)
    return Transfer(known, receivers, received, found.probabilities, mass, types)


def _given_labels(result: Result, direction: Direction, label_key: str) -> pd.Categorical:
    if result.measurements(label_key, direction.givers) is not None:
        raise ValueError(
            f"{label_key!r} holds measurements, not labels. Turn it into categories, or name another column."
        )
    known = result.labels(label_key, direction.givers)
    if known.categories.empty:
        giver = direction.givers[0].modality
        other_way = f" To transfer the other way, pass to={giver.name!r}." * (len(direction.givers) < len(result.parts))
        raise ValueError(f"{giver.place} has no labels in {label_key!r}. Pass a column that has some.{other_way}")
    return known


def _labelled(result: Result, direction: Direction, known: pd.Categorical, receivers: Array) -> tuple[Labelling, Array]:
    """Return the receivers' labels and masses. Those that have a label keep it, surely."""
    answers = [
        (
            np.searchsorted(receivers, cells.source),
            infer(matches, known.codes[cells.target], result.sizes[cells.target]),
            matches.mass,
        )
        for cells, matches in result.matches(direction, known)
    ]
    if answers and np.array_equal(answers[0][0], np.arange(len(receivers))):
        return answers[0][1:]

    count = len(known.categories)
    probabilities = one_hot(known[receivers]).astype(np.float32).toarray()
    codes = known.codes[receivers].astype(np.intp)
    mass = np.ones(len(receivers), np.float32)
    unknown = np.full(count, np.nan)
    whole = Labelling(probabilities, codes, np.ones(count), unknown, np.full(count, -1), unknown)
    # The largest group of cells comes last, and so describes the types.
    for rows, found, found_mass in sorted(answers, key=lambda answer: len(answer[0])):
        probabilities[rows], codes[rows], mass[rows] = found.probabilities, found.codes, found_mass
        whole = found._replace(probabilities=probabilities, codes=codes, kept=np.minimum(whole.kept, found.kept))
    return whole, mass


def check_table_fits(cells: int, labels: int, tables: int = 1) -> None:
    """Refuse probabilities that memory can't hold."""
    advice = f"Pass a coarser {option('label_key')}, or a part of the cells at a time."
    check_memory(f"A table of {cells:,} cells by {labels:,} labels", 4 * tables * cells * labels, advice)


def _certainty(probabilities: Array, codes: Array) -> Array:
    return np.where(codes >= 0, probabilities[np.arange(len(codes)), codes], 0)


def _types(
    found: Labelling,
    mass: Array,
    known: pd.Categorical,
    sizes: Array,
    recall: pd.DataFrame,
    is_checked: bool,
    *,
    is_doubted: bool,
) -> pd.DataFrame:
    """Give each label the first verdict that applies to it. `recall` is that of the givers' own held-out cells."""
    names = known.categories
    by_cell = pd.DataFrame({"unmatched": mass < UNMATCHED, "probability": _certainty(found.probabilities, found.codes)})
    by_cell["mass"] = np.minimum(mass, 1)
    means = by_cell.groupby(found.codes).mean().reindex(range(len(names)))
    mistaken_for = _mistaken_for(recall, names)
    is_small = label_sizes(known, sizes) < FEWEST_CELLS
    rules = {
        "absent": means["unmatched"].isna(),
        "unmatched": means["unmatched"] > 0.5,
        "ambiguous": (found.kept < 1 - _SHARED) | (mistaken_for >= 0),
        DOUBTFUL: (means["probability"] * means["mass"] < _SUPPORTED_FROM) | is_doubted,
        UNCHECKED: is_small | (not is_checked),
    }
    table = {
        "unmatched": means["unmatched"].to_numpy(),
        "agreement": found.agreement,
        "nearest": pd.Categorical.from_codes(np.where(found.nearest >= 0, found.nearest, mistaken_for), names),
        "separation": found.separation,
        "verdict": np.select(list(rules.values()), list(rules), SUPPORTED).astype(object),
    }
    return pd.DataFrame(table, names)


def _mistaken_for(recall: pd.DataFrame, names: pd.Index) -> Array:
    """Return the label that the givers themselves can't tell each one from, or -1."""
    texts = pd.Index(list(map(str, names)), dtype=object)
    rows = recall.set_index("label").reindex(texts)
    others = texts.get_indexer(rows["taken_for"].astype(object))
    cells, lost = rows["cells"].to_numpy(float), 1 - rows["recall"].to_numpy(float)
    is_lost = (lost > _LOST) & (cells >= FEWEST_CELLS) & (others >= 0)
    mistaken_for = np.where(is_lost, others, -1)
    # The larger of two such labels wins most cells of both, and so has a good recall itself.
    is_swelled = is_lost & (lost > 1 - _LOST) & (lost * cells > _SHARED * cells[others])
    mistaken_for[others[is_swelled]] = np.flatnonzero(is_swelled)
    return mistaken_for


class Nesting(NamedTuple):
    """How one level's labels fall under those of a coarser one."""

    coarser: str
    #: Fine labels by coarse ones: the share of each one's cells. If the levels are nested, each row holds one 1.
    shares: sp.csr_matrix

    @classmethod
    def of(cls, level: str, table: pd.DataFrame, sizes: Array) -> "Nesting | None":
        """Take the coarser level that this one predicts best, and of equals the finest."""
        in_order = sorted(table, key=lambda name: len(table[name].cat.categories))
        members = one_hot(table[level].array, sizes)
        coarser = reversed(in_order[: in_order.index(level)])
        choices = [cls(name, normalize((members.T @ one_hot(table[name].array)).tocsr(), "l1")) for name in coarser]
        return max(choices, key=lambda one: round(one.shares.max(axis=1).mean(), 6), default=None)

    def bring_in_line(self, fine: Array, coarse: Array, coarse_codes: Array) -> Array:
        """Rescale the `fine` probabilities in place to sum to the coarse ones, and return the likeliest that agree."""
        # A label that has no coarser one goes with any, and so does a cell.
        is_free = self.shares.getnnz(axis=1) == 0
        allowed = np.vstack([self.shares.T.toarray() > 0, np.ones(len(is_free), bool)]) | is_free
        codes = np.empty(len(fine), np.intp)
        for rows in row_blocks(*fine.shape):
            shares = fine[rows].astype(np.float64) + 1e-30
            room = 1 - shares[:, is_free].sum(axis=1, keepdims=True)
            ratios = room * coarse[rows] / np.maximum(shares @ self.shares, 1e-300)
            shares *= ratios @ self.shares.T + is_free
            choices = allowed[coarse_codes[rows]]
            codes[rows] = np.where(choices.any(axis=1), np.where(choices, shares, -1).argmax(axis=1), -1)
            fine[rows] = np.minimum(shares, 1)
        return codes
