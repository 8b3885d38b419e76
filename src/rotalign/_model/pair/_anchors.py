"""Known pairs and known labels as priors: what is known of a few cells, spread to the rest by ridge regression."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from scipy.special import gammaincc

from ..._utils._sampling import thin
from ..._utils._scaling import unit_rows
from ..._utils._sketch import Sketch
from ..._utils._types import Array, Operator, Side, Sides
from ...core._cost import Cost
from .._evidence import Fold, split
from ._levels import Levels, pooling
from ._matching import Groups
from ._placement import NARROW
from ._population import FINEST, Population
from ._prior import Agreement, Estimate, Prior, as_directions, extended

#: Few known cells fit mostly the graph coordinates; with many, the finer principal components count too.
_RIDGE = 10.0
_COMPONENTS_WEIGHT = 0.5
#: So many known cells earn half of the full trust.
_CELLS_FOR_HALF_TRUST = 5
#: Known cells place a side only if they speak for this share of it. The rest would be drawn to their counterparts.
_LEAST_COVERED = 0.85
#: The held-out test takes at most this many known cells a side, so that its time does not grow with the data.
_MOST_TESTED = 2000
#: More labels than this share as many columns of the cost. With fewer, unlike labels would overlap.
_MOST_COLUMNS = 64
#: Their term then grows by at most this factor, so that other knowledge keeps some weight.
_MOST_EMPHASIS = 3
#: A label is contradicted if, on each side, another one is more alike to it by this much in cosine, beyond noise.
_CONTRADICTION = 0.15
#: If more than this share of the labels is, the two sides don't speak one language, as with numbers of clusters.
_MOST_CONTRADICTED = 0.3


class _Regression(NamedTuple):
    """The reference cells by labels, as `reference @ slopes`. With many labels the product is never formed."""

    reference: Array
    slopes: Array

    def along(self, axes: Array) -> Array:
        """Return the cells' values for some mixes of the labels."""
        return np.asarray(self.reference @ (self.slopes @ axes))


@dataclass(frozen=True)
class Anchors:
    """One side's known cells."""

    rows: Array
    #: For each of them, a number that its counterparts on the other side share: that of its pair, or its label's.
    classes: Array
    components: Array
    #: What the regression sees of the known cells, and of the reference cells.
    predictors: Array
    reference: Array
    #: The known cells by the reference cells that each is interpolated from.
    nearest: sp.csr_matrix
    #: For each reference cell, how far cells of its type are among the known ones, from 0 to 1.
    coverage: Array

    @classmethod
    def of(cls, rows: Array, classes: Array, sketch: Sketch, graph: Array, population: Population) -> Self:
        """Look the known cells up. `graph` holds the reference cells' graph coordinates."""
        components = sketch.view[rows]
        predictors = np.c_[sketch.extend(graph, rows), _COMPONENTS_WEIGHT * components]
        reference = np.c_[graph, _COMPONENTS_WEIGHT * sketch.reference]
        nearest = sketch.nearest[rows]
        coverage = _coverage(np.ravel(nearest.sum(axis=0)), np.ravel(sketch.nearest.sum(axis=0)), population)
        return cls(rows, classes, components, predictors, reference, nearest, coverage)

    def take(self, known: Array, cells: int | None = None) -> Self:
        """Keep some of the known cells, and the first reference cells."""
        return type(self)(
            self.rows[known],
            self.classes[known],
            self.components[known],
            self.predictors[known],
            self.reference[:cells],
            self.nearest[known],
            self.coverage[:cells],
        )

    def reach(self, other: "Anchors") -> Array:
        """Return, for each reference cell, how far the known cells that have counterparts speak for it, from 0 to 1.

        The other side may hold the cells of a label that it lacks, under another name or none. So those stay free.
        """
        has_counterparts = np.isin(self.classes, other.classes).astype(np.float32)
        return np.asarray(self.predict(has_counterparts, self.reference).clip(0, 1) * self.coverage, np.float32)

    def ridge(self, weights: Array) -> tuple[Array, Array]:
        """Return the centred reference cells, and the matrix that fits them to values given on the known cells."""
        centre = weights @ self.reference
        return self.reference - centre, _ridge_fit(self.predictors - centre)

    def counterparts(self, other: "Anchors") -> tuple[Self, Operator]:
        """Keep the cells that have counterparts among `other`, and return for each the average over those."""
        kept = self.take(np.isin(self.classes, other.classes))
        classes, members = np.unique(other.classes, return_inverse=True)
        of_class = sp.eye(len(classes), format="csr")[np.searchsorted(classes, kept.classes)]
        class_means = Groups(members, np.ones(len(members))).shares
        # The product is never formed: a large label has as many entries as pairs of its cells.
        return kept, aslinearoperator(of_class) @ aslinearoperator(class_means)

    def counterpart_components(self, other: "Anchors", predictors: Array) -> Array:
        """Predict, for cells of this side, the components of their counterparts."""
        kept, averages = self.counterparts(other)
        return kept.predict(averages @ other.components, predictors)

    def members(self, classes: Array) -> sp.csr_matrix:
        """Return the known cells by some classes, which are in rising order."""
        cells = np.flatnonzero(np.isin(self.classes, classes))
        columns = np.searchsorted(classes, self.classes[cells])
        return sp.csr_matrix((np.ones(len(cells)), (cells, columns)), (len(self.classes), len(classes)))

    def regression(self, values: sp.csr_matrix) -> _Regression:
        """Predict how far the reference cells' values lie from the known cells' mean."""
        centre = self.predictors.mean(axis=0)
        return _Regression(self.reference - centre, _ridge_fit(self.predictors - centre) @ values)

    def predict(self, values: Array, predictors: Array) -> Array:
        """Fit values of the known cells by a ridge regression with an intercept, and apply it to other cells."""
        centre = self.predictors.mean(axis=0)
        mean = values.mean(axis=0)
        return np.asarray(mean + (predictors - centre) @ (_ridge_fit(self.predictors - centre) @ (values - mean)))


def _coverage(known: Array, cells: Array, population: Population) -> Array:
    """Return about 0 for reference cells whose type was left out of what is known, and else 1.

    Each reference cell stands for so many `cells`, of which so many are `known`. A group was left out if it has too few
    known cells for chance, at half of the rate in the nearest groups that have any. Types may differ in their rates.
    But where most types are known nearly whole, the unknown cells of a mixed group are of another type.
    """
    is_unknown = 1 - known / np.maximum(cells, 1e-9)
    coverages = []
    for groups in population.groupings:
        counts, sizes = (np.bincount(groups.members, numbers) for numbers in (known, cells))
        # Weighing by counts takes the rate around a known cell, which is itself left out.
        rates = np.maximum(counts - 1, 0) / np.maximum(sizes - 1, 1)
        profiles = groups.mean(population.components) - population.weights @ population.components
        expected = sizes * (pooling(profiles, counts + 1e-9) @ rates)
        chance = gammaincc(counts + 1, expected / 2)  # of so few or fewer, under Poisson's law

        usual_rate = np.quantile(rates, 0.5, weights=counts, method="inverted_cdf")
        missed = (1 - usual_rate) * sizes + 1
        of_other_types = 1 - np.minimum(2 * missed / (sizes - counts + 1), 1)
        coverages.append(np.minimum(2 * chance, 1)[groups.members] * (1 - is_unknown * of_other_types[groups.members]))
    return np.asarray(np.mean(coverages, axis=0), np.float32)


def _ridge_fit(predictors: Array) -> Array:
    return np.linalg.solve(predictors.T @ predictors + _RIDGE * np.eye(predictors.shape[1]), predictors.T)


@dataclass
class AnchorPrior(Prior):
    """What pairs and labels share: their trust, and how they are held out."""

    anchors: Sides[Anchors]
    is_strong = False

    def __post_init__(self) -> None:
        self.count = min(len(side.rows) for side in self.anchors)
        self.trust = self.count / (self.count + _CELLS_FOR_HALF_TRUST)

    def can_place(self, populations: Sides[Population], part: Side) -> bool:
        """Say whether the known cells speak for nearly all of the side `part`, and have narrow counterparts.

        A weak regression predicts its mean for every group, so wrong known cells would make any side look sorted.
        """
        known, others = self.anchors.seen_from(part)
        if populations[part].given @ known.reach(others) < _LEAST_COVERED:
            return False
        groups = populations[part.other].groups
        _, averages = known.counterparts(others)
        reached = np.bincount(groups.members, averages.T @ np.ones(averages.shape[0]) @ others.nearest)
        return bool(self.levels(populations, part).narrowness(reached / reached.sum(), groups.weights) >= NARROW)

    def levels(self, populations: Sides[Population], part: Side, cuts: Sides[int] = FINEST) -> Levels:
        """Return the whole's components, and for the part those that its known cells' counterparts have."""
        whole = populations[part.other]
        part_groups, whole_groups = populations[part].groupings[cuts.source], whole.groupings[cuts.target]
        centre = whole.given @ whole.components
        known, others = self.anchors.seen_from(part)
        predicted = known.counterpart_components(others, part_groups.mean(known.reference))
        return Levels(predicted - centre, whole_groups.mean(whole.components) - centre)

    def held_out_levels(
        self, populations: Sides[Population], part: Side, count: int, rng: np.random.Generator
    ) -> Iterator[Agreement]:
        """Set the counterparts of held-out cells of the part against any cells of the whole."""
        whole = populations[part.other]
        centre = whole.given @ whole.components
        scatter = np.atleast_2d(np.cov(whole.components.T, aweights=whole.given, bias=True))
        for seen, hidden in self._held_out(count, None, rng):
            known, others = seen.seen_from(part)
            if not all(np.isin(sides.source.classes, sides.target.classes).any() for sides in (seen, hidden)):
                yield Agreement(0, 0.0, 0.0, 0.0)
                continue
            tested, averages = hidden[part].counterparts(hidden[part.other])
            predicted = unit_rows(known.counterpart_components(others, tested.predictors) - centre)
            true = averages @ (hidden[part.other].components - centre)
            # Cells of one label share their counterparts, so chance acts on those.
            pulls = averages.T @ predicted
            cosines = float(np.sum(predicted * unit_rows(true)))
            yield Agreement(len(true), cosines, float(np.sum(predicted * true)), float(np.sum(pulls @ scatter * pulls)))

    def folds(self, count: int, cells: int, rng: np.random.Generator) -> Iterator[Fold[Prior]]:
        """Hold out known cells of both sides."""
        for seen, hidden in self._held_out(count, cells, rng):
            yield Fold(replace(self, anchors=seen), partial(_agreement, hidden))

    def _where_covered(self, term: Cost) -> Cost:
        """Leave the types that have no known cells free. A regression would take them for the nearest known one."""
        return Cost(*(rows * side.coverage[:, None] for rows, side in zip(term, self.anchors, strict=True)))

    def _held_out(
        self, count: int, cells: int | None, rng: np.random.Generator
    ) -> Iterator[tuple[Sides[Anchors], Sides[Anchors]]]:
        """Yield the known cells that each fold sees, and those that it holds out."""
        source, target = self.anchors
        for (source_in, source_out), (target_in, target_out) in zip(*self._parts(count, rng), strict=False):
            seen = Sides(source.take(source_in, cells), target.take(target_in, cells))
            yield seen, Sides(source.take(source_out), target.take(target_out))

    def _parts(self, count: int, rng: np.random.Generator) -> Sides[list[tuple[Array, Array]]]:
        """Cut each side's known cells into parts."""
        return Sides(*(_parts(len(side.rows), count, rng) for side in self.anchors))


@dataclass
class PairPrior(AnchorPrior):
    """Expresses every cell as a mix of the paired ones, and rewards equal mixes."""

    kind: str = "pairs"

    def term(self, estimate: Estimate) -> Cost:
        """Return the cost between the reference cells."""
        return self._where_covered(as_directions(self._mixes(estimate.weights), estimate.weights))

    def for_all_cells(self, estimate: Estimate, sketches: Sides[Sketch]) -> Cost:
        """Return the cost between all cells. Rows keep their length, so cells far from any pair are left free."""
        weights = estimate.weights
        return extended(self._where_covered(self._mixes(weights).centred(weights).equalised(weights)), sketches)

    def _parts(self, count: int, rng: np.random.Generator) -> Sides[list[tuple[Array, Array]]]:
        """Hold out both cells of a pair together."""
        parts = _parts(self.count, count, rng)
        return Sides(parts, parts)

    def _mixes(self, weights: Sides[Array]) -> Cost:
        source, source_fit = self.anchors.source.ridge(weights.source)
        target, target_fit = self.anchors.target.ridge(weights.target)
        return Cost(source @ (source_fit @ target_fit.T), target)


@dataclass
class LabelPrior(AnchorPrior):
    """Scores every cell for each label that both sides have, and rewards equal scores."""

    kind: str = "label_key"

    def __post_init__(self) -> None:
        super().__post_init__()
        # Labels that share columns are less far apart. A stronger term makes up for that.
        labels = self._members().source.shape[1]
        self.trust *= float(np.clip(labels / _MOST_COLUMNS, 1, _MOST_EMPHASIS))

    def term(self, estimate: Estimate) -> Cost:
        """Return the cost between the reference cells."""
        return Cost(*(predicted for predicted, _ in self._scores(estimate)))

    def for_all_cells(self, estimate: Estimate, sketches: Sides[Sketch]) -> Cost:
        """Return the cost between all cells. Known labels stand."""
        factors = []
        for (predicted, known), anchors, sketch in zip(self._scores(estimate), self.anchors, sketches, strict=True):
            scores = sketch.extend(predicted)
            scores[anchors.rows] = known
            factors.append(scores)
        return Cost(*factors)

    def likeness(self, weights: Sides[Array]) -> Cost:
        """Return the cosine between the chances of each label, which unlike the scores ignore how common it is."""
        members = self._members()
        fits = [side.regression(labels) for side, labels in zip(self.anchors, members, strict=True)]
        axes = _label_axes(fits)
        chances = [fit.along(axes) for fit in fits]
        if len(axes) > 1:
            chances = [side - shares @ side for side, shares in zip(chances, weights, strict=True)]
        else:  # a single label has a direction only beside "another"
            chances = [side + known.nnz / known.shape[0] for side, known in zip(chances, members, strict=True)]
            chances = [np.c_[side, 1 - side] for side in chances]
        return Cost(*map(unit_rows, chances))

    def contradicted_by(self, likeness: Cost) -> Array:
        """Return the labels that another kind of knowledge, with this term, pairs with other labels than themselves."""
        members = self._members()
        means = []
        for anchors, cells, rows in zip(self.anchors, members, likeness, strict=True):
            by_label = cells.T @ anchors.nearest @ rows / cells.getnnz(axis=0)[:, None]
            # Seen from the mean label, both sides have one centre whatever their proportions.
            means.append(unit_rows(by_label - by_label.mean(axis=0)))
        cosines = means[0] @ means[1].T
        shortfalls = np.minimum(cosines.max(axis=0), cosines.max(axis=1)) - cosines.diagonal()
        noise = np.minimum(*(cells.getnnz(axis=0) for cells in members)) ** -0.5
        is_contradicted = shortfalls > _CONTRADICTION + noise
        classes = self._shared_classes()
        return np.asarray(classes if is_contradicted.mean() > _MOST_CONTRADICTED else classes[is_contradicted])

    def without(self, classes: Array) -> Self | None:
        """Leave the cells of some labels free, as are those of a label that only one side has, unless none is left."""
        source, target = self.anchors
        renamed = np.where(np.isin(target.classes, classes), -1 - target.classes, target.classes)
        kept = replace(self, anchors=Sides(source, replace(target, classes=renamed)))
        return kept if len(kept._shared_classes()) else None

    def balanced(self, weights: Sides[Array]) -> Sides[Array]:
        """Give each label the share of the target that it has of the source, as far as the labelled cells prove it.

        The estimate finds those shares only roughly, and the surplus of a label would be pushed onto other ones.
        """
        members = self._members()
        rows = Sides(self.anchors.source.rows, self.anchors.target.rows)
        known = weights.take(rows)
        sent, held = (members[side].T @ known[side] for side in Side)
        # Any of the unlabelled cells may be of any label.
        wanted = np.clip(held, sent - (1 - known.target.sum()), sent + (1 - known.source.sum()))
        target = weights.target.copy()
        target[rows.target] *= np.exp(members.target @ np.log(wanted / held))
        return Sides(weights.source, target / target.sum())

    def _members(self) -> Sides[sp.csr_matrix]:
        """Return each side's known cells by the labels that both sides have."""
        classes = self._shared_classes()
        return Sides(*(side.members(classes) for side in self.anchors))

    def _shared_classes(self) -> Array:
        return np.intersect1d(self.anchors.source.classes, self.anchors.target.classes)

    def _scores(self, estimate: Estimate) -> Iterator[tuple[Array, Array]]:
        """Yield each side's scores: those predicted for the reference cells, and those of the known cells."""
        contrasts = list(map(_Contrasts.of, self._members()))
        fits = list(map(_Contrasts.fit, contrasts, self.anchors, estimate.weights))
        axes = _label_axes(fits)
        for side, contrast, fit in zip(Side, contrasts, fits, strict=True):
            predicted = unit_rows(fit.along(axes)) * self.anchors[side].reach(self.anchors[side.other])[:, None]
            is_shared = contrast.members.getnnz(axis=1)[:, None].astype(np.float32)
            yield predicted, unit_rows(contrast.members @ axes - contrast.centre @ axes) * is_shared


class _Contrasts(NamedTuple):
    """The known cells' scores for each label, as `members - centre`, so that they stay sparse."""

    members: sp.csr_matrix
    centre: Array

    @classmethod
    def of(cls, members: sp.csr_matrix) -> Self:
        """Weigh rare labels more. With one label and no other to set it against, the contrast is with all cells."""
        shares = members.getnnz(axis=0) / members.shape[0]
        roots = np.sqrt(shares)
        return cls(members @ sp.diags(1 / roots), roots * (shares < 1))

    def fit(self, anchors: Anchors, weights: Array) -> _Regression:
        """Predict the scores for the reference cells."""
        reference, fit = anchors.ridge(weights)
        return _Regression(reference, fit @ self.members - np.outer(fit.sum(axis=1), self.centre))


def _label_axes(fits: list[_Regression]) -> Array:
    """Return labels by columns: one column for each of a few, and for many the mixes that the cells show best."""
    labels = fits[0].slopes.shape[1]
    if labels <= _MOST_COLUMNS:
        return np.eye(labels)
    # These few rows have the same scatter as the predictions for all cells.
    rows = np.vstack([np.linalg.qr(fit.reference, mode="r") @ fit.slopes for fit in fits])
    _, mixes = np.linalg.eigh(rows @ rows.T)
    return np.asarray(np.linalg.qr(rows.T @ mixes[:, ::-1][:, :_MOST_COLUMNS]).Q)


def _parts(size: int, count: int, rng: np.random.Generator) -> list[tuple[Array, Array]]:
    """Return the known cells that each fold sees, and those that it holds out."""
    tested = thin(size, _MOST_TESTED, rng=rng)
    return [(tested[~held_out], tested[held_out]) for held_out in split(len(tested), count, rng)]


def _agreement(hidden: Sides[Anchors], estimate: Estimate) -> Agreement:
    """Set the cosine between held-out counterparts against that with any other cell in a counterpart's place."""
    assert estimate.learned is not None
    source, target = hidden
    known = estimate.learned.term(Sides(source.components, target.components))
    same = sp.csr_matrix(source.classes[:, None] == target.classes, dtype=float)
    if not same.nnz:
        return Agreement(0, 0.0, 0.0, 0.0)
    # Each cell spreads one vote over its counterparts, and a large class weighs no more than its cells.
    votes = sp.diags(1 / np.sqrt(np.maximum(same.getnnz(axis=1), 1))) @ same
    votes = votes @ sp.diags(1 / np.sqrt(np.maximum(same.getnnz(axis=0), 1)))
    everyone = estimate.learned.term()
    centred = Cost(known.source - everyone.source.mean(axis=0), known.target - everyone.target.mean(axis=0))
    partners = Sides(votes @ centred.target, votes.T @ centred.source)
    excess = np.vdot(centred.source, partners.source)
    # Either side's names may be the wrong ones, so the test must hold against mismatching each.
    variance = max(
        np.vdot(pulls @ np.atleast_2d(np.cov(cells.T)), pulls) for pulls, cells in zip(partners, everyone, strict=True)
    )
    items = int(np.count_nonzero(same.getnnz(axis=1)))
    cosine = np.vdot(known.source, votes @ known.target) / votes.sum()
    return Agreement(items, items * cosine, excess, variance)
