"""A mosaic: corrected modalities joined one by one, through links or paired cells, into one space."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import eigh

from ..._read._features import SMALL_PANEL
from ..._read._matrix import Matrix
from ..._read._samples import draw
from ..._read._tables import Table
from ..._read.links._annotation import Annotation
from ..._read.links._find import LinkTable, are_listed, choose_links
from ..._utils._caller import option, setting
from ..._utils._checks import UnknownNameError, check_weights, counted, preview
from ..._utils._components import leading_components
from ..._utils._logging import log, warn
from ..._utils._sampling import by_group, thin
from ..._utils._scaling import unit_rows
from ..._utils._types import Array, Sides
from .._evidence import SUPPORTED, SUPPORTING, UNMATCHED, Evidence, Verdict, against_all_partners, split
from .._inputs import read_links
from ..pair._alignment import align
from ..pair._knowledge import Knowledge
from ..pair._linked_space import LinkedSpace
from ..pair._settings import Settings
from ..pair._weighing import judge
from ._assay import Assay, condition_codes
from ._prototypes import TINY, Barycentre, plan_to
from ._roles import Roles
from ._space import Space

#: What a later modality counts in a cell's place, beside the first. It has come through a map, with that map's errors.
_LATER_WEIGHT = 0.5
#: What its axes count beside the first's, if shared cells joined it. With 0, paired cells lose 1% of accuracy.
_BESIDE = 0.7
#: Fewer pairs can't teach a map between two spaces.
FEWEST_PAIRS = 20
#: More would not improve it.
_MOST_PAIRS = 20_000
#: The ridge, in cells. Each cell's predictors have a length of about 1.
_RIDGE = 1.0
#: Axes of which a smaller share is predicted are not stretched any further.
_LEAST_EXPLAINED = 1e-3
_FOLDS = 3
#: One sample's pairs are false if they agree less than this share as well as all do.
_FALSE_PAIRS = 0.25


class UnjoinedError(ValueError):
    """Nothing joins a modality to the others."""


class Placed(NamedTuple):
    """A modality in the shared space. Arrays have a row for each of its cells."""

    assay: Assay
    #: Each one's number among the study's cells. A cell of two modalities has one number.
    cells: Array
    places: Array
    #: How much of a counterpart each has among the cells that joined the modality.
    mass: Array
    #: Whether another cell, in an earlier modality, has the same name.
    is_namesake: Array
    #: On how it was joined. The first modality has none.
    verdict: Verdict | None = None
    #: If links joined it: the name of the modality at their other end, and both among the linked features.
    linked: tuple[str, LinkedSpace] | None = None

    @property
    def is_paired(self) -> bool:
        """Whether shared cells joined it."""
        return bool(self.verdict and self.verdict.evidence and self.verdict.evidence.kind == "pairs")


class Matches(NamedTuple):
    """Where each cell's matches lie, how much of a counterpart it has, and whether to trust them."""

    places: Array
    mass: Array
    verdict: Verdict
    linked: LinkedSpace | None


@dataclass(frozen=True)
class Linking:
    """What the user said about links, and the settings of a pairwise fit."""

    links: Table | None
    genes: Annotation | None
    settings: Settings

    def table(self, source: Assay, targets: list[Assay]) -> tuple[Assay, LinkTable] | None:
        """Return the first of the `targets` that has links with the source, and those."""
        refusal = None
        for target in targets:
            sides = Sides(source.modality, target.modality)
            has_peaks = (sides.source.kind == "atac") != (sides.target.kind == "atac")
            genes = self.genes if has_peaks else None
            try:
                found = choose_links(sides, self.links, genes)
            except UnknownNameError as error:  # a table speaks of two modalities, and these may be others
                if not are_listed(self.links) or len(source.modality.mdata.mod) == 2:  # type: ignore[union-attr]
                    raise
                refusal = error
                found = choose_links(sides, "auto", genes)
            if found and not found.table.empty:
                return target, found
        if refusal:
            raise refusal
        return None

    def matches(self, assays: Sides[Assay], table: LinkTable, places: Array, rng: np.random.Generator) -> Matches:
        """Align the source to the target's cells, which lie at `places`."""
        sides = Sides(*(assay.modality for assay in assays))
        rows = Sides(*(assay.rows for assay in assays))
        sources = Sides(*(assay.corrected_links for assay in assays))
        knowledge = Knowledge(read_links(table, sides, sources))
        weights = Sides(*(check_weights("weights", None, len(cells)) for cells in rows))
        alignment = align(Sides(assays.source.points, places), weights, knowledge, self.settings, rng)
        mass = alignment.mass
        verdict = judge(alignment.setup.priors, alignment.finished.matching.ratios, mass, links_are_listed=table.listed)
        return Matches(alignment.embeddings.source, np.minimum(mass.source, 1), verdict, alignment.setup.linked)

    def advice(self, source: Assay) -> str:
        """Say what would join a modality."""
        if self.links is None:
            return f"pass {setting('links', 'auto')}"
        if source.modality.kind == "atac" and self.genes is None:
            return f"pass a gene annotation as {option('genes')}"
        return f"list the features that go together in {option('links')}"


@dataclass
class Mosaic:
    """The modalities that have been placed so far."""

    placed: list[Placed] = field(default_factory=list)

    @classmethod
    def of(cls, assays: list[Assay], linking: Linking, rng: np.random.Generator) -> "Mosaic":
        """Join by shared cells wherever that can be done, and else by links."""
        first, *waiting = sorted(assays, key=_richness, reverse=True)
        count = len(first.rows)
        mosaic = cls([Placed(first, np.arange(count), first.points, np.ones(count), np.zeros(count, bool))])
        while waiting:
            attempts = (join(assay) for join in mosaic._ways(linking, rng) for assay in waiting)
            joined = next(filter(None, attempts), None)
            if joined is None:
                raise mosaic._unjoined(waiting[0], linking)
            mosaic.placed.append(joined)
            waiting = [assay for assay in waiting if assay is not joined.assay]
        return mosaic

    @property
    def size(self) -> int:
        """The number of cells."""
        return int(max(placed.cells.max() for placed in self.placed)) + 1

    @property
    def has_links(self) -> bool:
        """Whether links joined any modality."""
        return not all(placed.is_paired for placed in self.placed[1:])

    def places(self) -> Array:
        """Return each cell's weighted mean direction over its modalities."""
        sums = np.zeros((self.size, self.placed[0].places.shape[1]), np.float32)
        for placed in self.placed:
            sums[placed.cells] += placed.places * (_LATER_WEIGHT if placed.verdict else 1)
        return unit_rows(sums)

    def _ways(self, linking: Linking, rng: np.random.Generator) -> list[Callable[[Assay], Placed | None]]:
        return [lambda assay: self._by_pairs(assay, rng), lambda assay: self._by_links(assay, linking, rng)]

    def _by_pairs(self, assay: Assay, rng: np.random.Generator) -> Placed | None:
        cells = self._same_names(assay)
        named = np.flatnonzero(cells >= 0)
        places = self.places()
        evidence, is_true = tested_pairs(assay.space, named, places[cells[named]], rng)
        paired = named[is_true]
        if len(paired) < FEWEST_PAIRS:
            return None
        log(f"Joined {assay.modality.place} through {len(paired):,} cells that another modality measured too.")
        bridge = Bridge.fit(assay.space.prototypes, assay.points[paired], places[cells[paired]])
        mass = assay.space.mass_among(np.isin(np.arange(len(cells)), paired))
        verdict = Verdict(SUPPORTED, cause="passed", evidence=evidence)
        return self._numbered(assay, paired, bridge(assay.points), mass, verdict)

    def _by_links(self, assay: Assay, linking: Linking, rng: np.random.Generator) -> Placed | None:
        found = linking.table(assay, [earlier.assay for earlier in self.placed])
        if found is None:
            return None
        target, table = found
        log(f"Joining {assay.modality.place} to {target.modality.place} through linked features.")
        places = self.places()
        target_cells = next(earlier.cells for earlier in self.placed if earlier.assay is target)
        matches = linking.matches(Sides(assay, target), table, places[target_cells], rng)
        # A mean of matches is blurred. A map that is fitted to those keeps each cell's own variation.
        mapped = Bridge.fit(assay.space.prototypes, assay.points, matches.places)(assay.points)

        # Too few shared names to teach a map can still be tested against this one.
        cells = self._same_names(assay)
        paired = np.flatnonzero(cells >= 0)
        if len(paired):
            paired = paired[compared_pairs(mapped[paired], places[cells[paired]], assay.samples.codes[paired])[1]]
        placed = self._numbered(assay, paired, mapped, matches.mass, matches.verdict)
        return placed._replace(linked=matches.linked and (target.modality.name, matches.linked))

    def _same_names(self, assay: Assay) -> Array:
        """Return the number of the placed cell that has each cell's name, or -1."""
        names = _names(assay)
        cells = np.full(len(names), -1)
        for earlier in self.placed:
            rows = _names(earlier.assay).get_indexer(names)
            is_found = (rows >= 0) & ~earlier.is_namesake[rows]
            cells[is_found] = earlier.cells[rows[is_found]]
        return cells

    def _numbered(self, assay: Assay, paired: Array, places: Array, mass: Array, verdict: Verdict) -> Placed:
        """Give the `paired` cells their partners' numbers, and the rest new ones."""
        cells = self._same_names(assay)
        is_new = ~np.isin(np.arange(len(cells)), paired)
        is_namesake = is_new & (cells >= 0)
        if is_namesake.any():
            _warn_of_namesakes(assay, is_namesake)
        cells[is_new] = self.size + np.arange(is_new.sum())
        return Placed(assay, cells, places, mass, is_namesake, verdict)

    def _unjoined(self, assay: Assay, linking: Linking) -> ValueError:
        others = preview([earlier.assay.modality.name for earlier in self.placed])
        cause = "it shares no cell names"
        if shared := np.count_nonzero(self._same_names(assay) >= 0):
            flaw = "are too few" if shared < FEWEST_PAIRS else "do not behave as the same cells"
            cause = f"the {counted(shared, 'cell name')} that it shares {flaw}"
        return UnjoinedError(
            f"Nothing joins {assay.modality.place} to {others}: {cause}, and it has no linked features. "
            f"Give cells that were measured in both one name, {linking.advice(assay)}, or leave that modality out."
        )


def _richness(assay: Assay) -> tuple[bool, bool, int]:
    """RNA tells most types apart, and is what antibodies and peaks link to."""
    is_wide = len(assay.units.selected) > SMALL_PANEL and assay.modality.kind != "atac"
    return assay.modality.kind == "rna", is_wide, len(assay.rows)


def _names(assay: Assay) -> pd.Index:
    return assay.modality.adata.obs_names[assay.rows]


def _warn_of_namesakes(assay: Assay, is_namesake: Array) -> None:
    place = assay.modality.place
    warn(
        f"{place} shares the names of {counted(is_namesake.sum(), 'cell')} ({preview(_names(assay)[is_namesake], 3)}) "
        "with another modality, but nothing shows that they are the same cells: two runs can share barcodes by chance. "
        f"They are taken as different cells, and their own places are in {place}.obsm. "
        "Rename them, so that the MuData has a row for each."
    )


class Bridge(NamedTuple):
    """Takes cells from one modality's own space to the shared one."""

    prototypes: Array
    slopes: Array
    intercept: Array

    @classmethod
    def fit(cls, prototypes: Array, points: Array, places: Array) -> "Bridge":
        """Fit it on cells whose places are known."""
        some = thin(len(points), _MOST_PAIRS, by=points[:, 0])
        known = _predictors(prototypes, points[some]).astype(np.float64)
        wanted = places[some].astype(np.float64)
        means = known.mean(axis=0), wanted.mean(axis=0)
        known -= means[0]
        wanted -= means[1]
        slopes = np.linalg.solve(known.T @ known + _RIDGE * np.eye(known.shape[1]), known.T @ wanted)
        slopes = slopes @ _restored_spread(known @ slopes, wanted)
        return cls(prototypes, slopes.astype(np.float32), (means[1] - means[0] @ slopes).astype(np.float32))

    def __call__(self, points: Array) -> Array:
        """Return the cells' places."""
        parts = np.array_split(points, len(points) // _MOST_PAIRS + 1)
        return unit_rows(
            np.concatenate([_predictors(self.prototypes, part) @ self.slopes for part in parts]) + self.intercept
        )


def _restored_spread(predicted: Array, wanted: Array) -> Array:
    """Return the map that gives predictions the covariance of what they predict.

    A regression leaves its cells at the centres of the types, where they would be every other cell's neighbours.
    """
    total = wanted.T @ wanted + 1e-6 * len(wanted) * np.eye(wanted.shape[1])
    explained, axes = eigh(predicted.T @ predicted, total)
    return np.asarray(axes / np.sqrt(np.maximum(explained, _LEAST_EXPLAINED)) @ np.linalg.inv(axes))


def _predictors(prototypes: Array, points: Array) -> Array:
    """Add the plan, which lets each type have a map of its own."""
    return np.hstack([points, plan_to(prototypes, points)])


def tested_pairs(space: Space, cells: Array, places: Array, rng: np.random.Generator) -> tuple[Evidence, Array]:
    """Hold out a part of the `cells` in turn, and return the evidence and which of them are true pairs."""
    if len(cells) < FEWEST_PAIRS:
        return Evidence("pairs", len(cells), np.nan, np.nan), np.zeros(len(cells), bool)
    points = space.points[cells]
    predicted = np.empty_like(places)
    order = np.argsort(points[:, 0])
    for hidden in split(len(cells), _FOLDS, rng):
        seen, unseen = order[~hidden], order[hidden]
        predicted[unseen] = Bridge.fit(space.prototypes, points[seen], places[seen])(points[unseen])
    return compared_pairs(predicted, places, space.samples[cells])


def compared_pairs(predicted: Array, places: Array, samples: Array) -> tuple[Evidence, Array]:
    """Say whether cells of one name lie nearer each other than any two of their sample, and in which samples."""
    excess, variance, sizes = np.zeros((3, samples.max() + 1))
    for sample, rows in enumerate(by_group(samples)):
        if len(rows) > 1:
            _, excess[sample], variance[sample] = against_all_partners(predicted[rows], places[rows], rows >= 0)
            sizes[sample] = len(rows)
    agreement = excess.sum() / len(samples)
    z = excess.sum() / np.sqrt(variance.sum() + TINY)
    # Chance lifts a few pairs far more easily than many.
    is_true = (excess >= _FALSE_PAIRS * agreement * sizes) & (sizes > 0) & (z >= SUPPORTING)
    return Evidence("pairs", len(samples), float(agreement), float(z)), is_true[samples]


class Joint(NamedTuple):
    """All cells of a study, by their numbers in the mosaic."""

    space: Space
    samples: pd.Categorical
    mass: Array
    #: For each sample, whether it holds only a part of the others' types.
    is_sorted: Array
    #: Each sample's condition, by its name, if any were given.
    conditions: pd.Series | None


def joint_space(mosaic: Mosaic, rng: np.random.Generator, conditions: pd.Series | None = None) -> Joint:
    """Remove what still sets apart the cells that were measured in different ways."""
    if len(mosaic.placed) == 1:
        assay = mosaic.placed[0].assay
        return Joint(assay.space, assay.samples, assay.space.mass(), assay.correction.roles.is_sorted, conditions)

    samples = _samples(mosaic)
    groups, roles = _groups(mosaic, samples)
    points = _side_by_side(mosaic, rng)
    numbers = pd.RangeIndex(len(points))
    drawn = draw(
        Matrix(points, "", numbers, numbers[: points.shape[1]]), pd.Categorical(groups), int(rng.integers(2**31))
    )
    members = by_group(groups)
    peers = condition_codes(conditions, samples[[rows[0] for rows in members]])
    fitted = [points[drawn[rows]] for rows in by_group(groups[drawn])]
    barycentre, _ = Barycentre.fit(fitted, roles.is_movable, rng, peers)
    points = np.concatenate([barycentre.place(group, points[rows]) for group, rows in enumerate(members)])
    points = points[np.argsort(np.concatenate(members))]

    is_sorted = np.bincount(samples.codes, ~roles.is_sorted[groups]) == 0
    space = Space(points, samples.codes, barycentre.prototypes)
    joined = np.zeros(len(points), np.float32)
    for placed in mosaic.placed:
        joined[placed.cells] = np.maximum(joined[placed.cells], placed.mass)
    return Joint(space, samples, np.minimum(space.mass(), joined), is_sorted, conditions)


def _samples(mosaic: Mosaic) -> pd.Categorical:
    """Return each cell's sample, as the first modality that has the cell names it."""
    names = np.empty(mosaic.size, object)
    for placed in reversed(mosaic.placed):
        names[placed.cells] = np.asarray(placed.assay.samples)
    return pd.Categorical(names)


def _groups(mosaic: Mosaic, samples: pd.Categorical) -> tuple[Array, Roles]:
    """Split the samples by the modalities that measured each cell. A group has the roles that any of those gave it."""
    has = np.zeros((mosaic.size, len(mosaic.placed)), bool)
    by_cell = np.zeros((2, mosaic.size), bool)
    for index, placed in enumerate(mosaic.placed):
        has[placed.cells, index] = True
        by_cell[:, placed.cells] |= np.array(placed.assay.correction.roles)[:, placed.assay.samples.codes]
    groups = (
        pd.DataFrame(has).assign(sample=samples.codes).groupby(["sample", *range(has.shape[1])]).ngroup().to_numpy()
    )
    return groups, Roles(*(np.bincount(groups, role) > 0 for role in by_cell))


def _side_by_side(mosaic: Mosaic, rng: np.random.Generator) -> Array:
    """Set each later modality's axes beside the first's, for what it alone tells apart.

    Where shared cells joined it, the cells that lack it get predicted values. A type that the cells which joined it
    lack has no place in the first modality, so its axes count more there.
    """
    places = mosaic.places()
    columns = [places]
    for placed in mosaic.placed[1:]:
        points = unit_rows(placed.assay.points)
        block: Array = np.zeros((mosaic.size, points.shape[1]), np.float32)
        weights = np.maximum(1 - placed.mass / UNMATCHED, 0)
        if placed.is_paired:
            bridge = Bridge.fit(mosaic.placed[0].assay.space.prototypes, places[placed.cells], points)
            block = _BESIDE * bridge(places)
            weights = weights + _BESIDE
        block[placed.cells] = points * weights[:, None]
        columns.append(block)
    return leading_components(np.hstack(columns), max(one.assay.points.shape[1] for one in mosaic.placed), rng)
