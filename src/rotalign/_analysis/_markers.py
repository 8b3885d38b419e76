"""Linked features' means by group on two sides, and the choice of those worth drawing."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._model._labels import FEWEST_CELLS
from .._model.pair._matching import Matching
from .._read._modality import column, find_column, label_sizes, labels, one_hot
from .._read.links._symbols import all_names, bare
from .._results._pair import Pair
from .._results._result import Direction, Part, Result
from .._utils._checks import counted
from .._utils._sampling import thin
from .._utils._threads import with_serial_blas
from .._utils._types import Array, Side, Sides
from ._feature_links import correlations
from ._labels import transfer
from ._measured import Measured, UnseenLinks, linked_features, measure_both, paired

#: A feature seen in fewer cells has too few counts in each group to show a pattern.
_WELL_DETECTED = 100
#: Links are chosen and checked on so many cells a side. The means that are drawn are of all.
_MOST_CELLS = 5000
#: More columns than this can't be read. The largest groups stay.
_MOST_GROUPS = 40
#: Links are learned among so many features a side, which keeps the plot quick on wide data.
_CANDIDATES = 500
#: Two right plans give a link correlations that differ by up to this much.
_BY_CHANCE = 0.1
_LONGEST_NAME = 30
#: As RPL13A, Rps4x or RPLP0, but not the kinase RPS6KA1.
_RIBOSOMAL = re.compile(r"(?i)rp([ls]\d+([alxy]|al|[lyp]\d+)?|lp\d|sa)(-ps\d*)?")


@dataclass(frozen=True)
class MarkerTable:
    """What `pl.markers` draws."""

    names: Sides[str]
    #: Links by groups, as z-scores across groups. A group with too few cells is NaN.
    scores: Sides[pd.DataFrame]
    #: The number of cells in each group.
    sizes: Sides[Array]
    #: Each link's correlation between the sides across groups, or that under a plan without it if clearly lower.
    agreement: Array
    #: The side that has the labels.
    labelled: Side
    #: Which links these are, and what is left out.
    notes: list[str]


@with_serial_blas
def marker_table(result: Result, groupby: str, n_links: int) -> MarkerTable:
    """Group both sides' cells, choose the links, and compare them."""
    giver = _labelled_part(result, groupby)
    parts, names, links, origin = result.comparison(giver, labels(giver.modality, groupby).codes[giver.rows] >= 0)
    labelled = Side.SOURCE if parts.source is giver else Side.TARGET
    groups, group_note = _groups(result, groupby, parts.seen_from(labelled.other))
    groups = groups.seen_from(labelled.other)
    measured = measure_both(result, parts)
    if links is None:
        assert isinstance(result, Pair)  # only a plan can learn links
        telling = Sides(*(side.take(_without_ribosomal(side.features, side)) for side in measured))
        linked = _learned_links(result, telling, groups, n_links)
    else:
        source, target = (_without_ribosomal(pd.Index(links[side.word]), measured[side]) for side in Side)
        rows = np.intersect1d(source, target)
        linked = linked_features(result, parts, measured, links.iloc[rows] if len(rows) else links)
    count = len(linked.source.features)
    cells = Sides(*(result.sizes[part.cells] for part in parts))
    shown = _chosen(linked.seen_from(labelled), groups[labelled], cells[labelled], n_links)
    if not len(shown):
        raise ValueError(f"No linked feature of {giver.modality.place} varies. Fit again with other `links`.")

    linked = Sides(linked.source.take(shown), linked.target.take(shown))
    scores, agreement = _compared(Sides(*map(_group_means, linked, groups, cells)))
    if links is not None and isinstance(result, Pair):
        # A fit makes even false links agree, and a plan without them can't show that the fit went wrong. So a link
        # must agree under both.
        by_votes, without = _with_and_without(result, measured, linked, groups[labelled], labelled)
        agreement = np.where(without < by_votes - _BY_CHANCE, without, agreement)
    titles = groups.source.categories
    tables = [pd.DataFrame(values, side.features, titles) for values, side in zip(scores, linked, strict=True)]

    if links is None:
        note = "No links came with the result. These are the strongest learned ones, so their agreement is no check."
    elif len(shown) < count:
        note = f"{len(shown)} of {count:,} links: the groups' best markers in {names[labelled][:_LONGEST_NAME]} alone."
    else:
        note = f"{counted(count, 'link')}."
    return MarkerTable(
        names, Sides(*tables), Sides(*map(label_sizes, groups, cells)), agreement, labelled, [note, origin, group_note]
    )


def _compared(means: Sides[Array]) -> tuple[Sides[Array], Array]:
    """Return both sides' z-scores across groups, and each link's correlation between them."""
    on_both = ~np.isnan(means.source[0] + means.target[0])
    scores = Sides(*(_z_scores(side, on_both) for side in means))
    if on_both.sum() < 2:
        return scores, np.full(len(means.source), np.nan)
    return scores, (scores.source * scores.target)[:, on_both].mean(axis=1)


def _chosen(linked: Sides[Measured], groups: pd.Categorical, cells: Array, n_links: int) -> Array:
    """Return the links that best mark the groups of the first side, among those that the second detects well.

    The choice never sees the transferred labels, so it can't favour links that agree.
    """
    labelled, other = linked
    detected = _well_detected(other.among(np.sort(thin(len(other.rows), _MOST_CELLS, rng=0))), n_links)
    some = np.sort(thin(len(groups), _MOST_CELLS, rng=0, groups=groups.codes + 1))
    labelled = labelled.among(some).take(detected).loaded()
    return np.asarray(detected[_best_markers(labelled, _group_means(labelled, groups[some], cells[some]), n_links)])


def _with_and_without(
    result: Pair, measured: Sides[Measured], linked: Sides[Measured], groups: pd.Categorical, labelled: Side
) -> tuple[Array, Array]:
    """Return each link's agreement if `groups` are transferred by the fit's votes, and by a plan without the link."""
    rows = Sides(*(np.sort(thin(len(side), _MOST_CELLS, rng=0)) for side in result.rows))
    cells = Sides(*(result.sizes_of(side)[rows[side]] for side in Side))
    if max(map(len, result.rows)) > _MOST_CELLS:
        result = result.among(Sides(*(result.rows[side][rows[side]] for side in Side)))
    assert linked.target.sums is not None
    # Of a gene's peaks, any one stands for the link.
    names = measured.target.features[np.ravel(abs(linked.target.sums).argmax(axis=0))]
    plans = UnseenLinks.of(result, Sides(*map(Measured.among, measured, rows)), names)

    receiver = labelled.other
    groups = groups[rows[labelled]]
    given = _group_means(linked[labelled].among(rows[labelled]), groups, cells[labelled])
    values = linked[receiver].among(rows[receiver]).loaded()
    voted = _group_means(values, _transferred(result.matching, groups, receiver), cells[receiver])
    unseen = voted.copy()
    for served, plan in plans.plans_for(names):
        if plan is not plans.fitted:
            again = _group_means(values.take(served), _transferred(plan, groups, receiver), cells[receiver])
            # The groups that are compared stay the same.
            unseen[served] = np.where(np.isnan(again + voted[served]), voted[served], again)
    return _compared(Sides(given, voted))[1], _compared(Sides(given, unseen))[1]


def _transferred(plan: Matching, groups: pd.Categorical, receiver: Side) -> pd.Categorical:
    votes = plan.carry(one_hot(groups), to=receiver, among=groups.codes >= 0)
    return pd.Categorical.from_codes(votes.argmax(axis=1), groups.categories)


def _without_ribosomal(names: pd.Index, side: Measured) -> Array:
    """Return the places of the names that are no ribosomal genes. Those follow a cell's size and not its type."""
    var = pd.DataFrame(index=side.features) if side.matrix.var is None else side.matrix.var
    # A quick look spares most genes the search for their other names.
    texts = var.select_dtypes(exclude="number").assign(name=var.index).astype(str)
    var = var[np.any([column.str.contains("(?i)rp", na=False) for _, column in texts.items()], axis=0)]
    symbols = zip(var.index.tolist(), *all_names(var), strict=True)
    ribosomal = [name for name, *spellings in symbols if any(_RIBOSOMAL.fullmatch(bare(text)) for text in spellings)]
    is_kept = ~names.isin(ribosomal)
    return np.flatnonzero(is_kept | ~is_kept.any())


def _labelled_part(result: Result, groupby: str) -> Part:
    """Return the first modality with groups to compare. Those that give labels by default are tried first."""
    parts = [*result.direction().givers, *result.parts]
    present = [part for part in parts if find_column(part.modality, groupby) is not None]
    if not present:
        column(parts[0].modality, groupby)  # which says what there is instead
    for part in present:
        sizes = label_sizes(labels(part.modality, groupby)[part.rows], result.sizes[part.cells])
        if (sizes >= FEWEST_CELLS).sum() > 1:
            return part
    raise ValueError(
        f"{present[0].modality.place}.obs[{groupby!r}] has no two groups of {FEWEST_CELLS} cells or more to "
        "compare. Pass a column of cell types or clusters as `groupby`."
    )


def _groups(result: Result, groupby: str, parts: Sides[Part]) -> tuple[Sides[pd.Categorical], str]:
    """Return the labels that the first cells receive and those that the second have, with a note on any left out."""
    receiver, giver = parts
    found = transfer(result, Direction([receiver], [giver], ""), [groupby])[groupby]
    given = found.known[giver.cells]
    sizes = label_sizes(given, result.sizes[giver.cells])
    largest = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_GROUPS])
    kept = given.categories[largest[sizes[largest] >= FEWEST_CELLS]]
    note = f"The {len(kept)} largest of {len(sizes):,} groups." if len(kept) < len(sizes) else ""
    return Sides(found.labels_of(receiver).set_categories(kept), given.set_categories(kept)), note


def _learned_links(
    result: Pair, measured: Sides[Measured], groups: Sides[pd.Categorical], n_links: int
) -> Sides[Measured]:
    """Pair the features that correlate most under the plan, each at most once."""
    candidates = Sides(*map(_candidates, measured, groups))
    scores = np.empty((len(candidates.target.features), len(candidates.source.features)))
    for columns, block in correlations(result, candidates, UnseenLinks(result.smoothed_matching, [])):
        scores[columns] = block
    pairs: list[tuple[np.intp, np.intp, float]] = []
    while len(pairs) < n_links and scores.any():
        target, source = np.unravel_index(np.abs(scores).argmax(), scores.shape)
        pairs.append((source, target, scores[target, source]))
        scores[target] = 0
        scores[:, source] = 0
    if not pairs:
        raise ValueError(
            f"No features vary together under the result {result.key!r}. Fit again with a lower `epsilon`."
        )
    links = pd.DataFrame(pairs, columns=["source_column", "target_column", "weight"])
    return paired(links, candidates)


def _candidates(side: Measured, groups: pd.Categorical) -> Measured:
    if len(side.features) <= _CANDIDATES:
        return side
    return side.take(_best_markers(side, _group_means(side, groups), _CANDIDATES))


def _well_detected(side: Measured, n_links: int) -> Array:
    """Drop rarely detected features, but never more than half, nor so many that under `n_links` remain."""
    cells = side.detections()
    best = np.sort(cells)[-n_links:]
    return np.flatnonzero(cells >= min(_WELL_DETECTED, np.median(cells), best[0]))


def _group_means(side: Measured, groups: pd.Categorical, cells: Array | None = None) -> Array:
    """Return features by groups, with NaN for groups of too few cells."""
    sizes = label_sizes(groups, cells)
    return np.asarray(side.totals(one_hot(groups, cells)) / np.where(sizes >= FEWEST_CELLS, sizes, np.nan))


def _best_markers(side: Measured, means: Array, count: int) -> Array:
    """Let the groups take turns to pick the feature that marks them best. Return the picks, group by group."""
    deviations = side.deviations(np.full(len(side.rows), 1 / len(side.rows)))
    varying = np.flatnonzero(deviations)
    means = means[varying][:, ~np.isnan(means[0])]
    if not means.size:
        return varying[:count]
    # The typical spread is added, or a feature seen in one cell of a small group would be its best marker.
    effects = (means - means.mean(axis=1, keepdims=True)) / (deviations + np.median(deviations[varying]))[varying, None]
    turns = np.argsort(-effects.max(axis=0), kind="stable")
    picks = pd.unique(np.argsort(-effects, axis=0, kind="stable")[:count, turns].ravel())[:count]
    return np.asarray(varying[picks[np.argsort(effects[picks].argmax(axis=1), kind="stable")]])


def _z_scores(means: Array, on_both: Array) -> Array:
    """Standardise each row over the groups that both sides have, so that equal patterns get equal colours."""
    reference = means[:, on_both if on_both.sum() > 1 else ~np.isnan(means[0])]
    if not reference.size:
        return means
    centres = reference.mean(axis=1, keepdims=True)
    spreads = reference.std(axis=1, keepdims=True)
    is_flat = spreads <= 1e-9 * np.abs(centres)
    return np.asarray((means - centres) / np.where(is_flat, np.inf, spreads))
