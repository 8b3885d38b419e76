"""Labels within one assay, beside a classifier and CellTypist, and how far each label and type can be trusted."""

import warnings
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from mudata import MuData
from scipy.spatial.distance import cdist
from sklearn.preprocessing import normalize

import rotalign as ra
from rotalign._model import _labels

from . import across, references
from .harness import over, pair, peer, update_table, write_table
from .peers.classifier import classify, linked_counts
from .peers.inputs import normalised
from .samples import NOVEL_SHARE, OPEN_TWELVE, common_type, enriched, keeping, make_sample
from .separate import ENOUGH_CELLS, ONE_FILE, UNSEEN, make_task
from .trust import SURE

HALVES = ("blood_halves", "cortex_halves", "worm_halves")
SIX_FURTHER = ("malaria_species", *ONE_FILE)
ELEVEN = ("kang_to_3k", "nuclei_to_cells", "wang_to_baron", "pancreas_species", "cortex_fine", *SIX_FURTHER)
EIGHTEEN = (*OPEN_TWELVE, *SIX_FURTHER)
PLACES = across.PLACES | {
    "lineage": (0,),
    "missing": (0, 1),
    "novel": (0, 1),
    "pure": (1,),
    "foreign": (0,),
    "skewed": (0, 1),
}
#: In a "foreign" task, the source of one pair meets the target of another.
OTHER_TISSUE = {
    "kang_to_3k": "wang_to_baron",
    "wang_to_baron": "kang_to_3k",
    "celseq_to_dropseq": "kang_to_3k",
    "patient_to_patients": "wang_to_baron",
}
#: The cells that both sides must have of a lineage's two types, and of a missing one.
ENOUGH = {"lineage": 30, "missing": 20}
#: A missing type is under this share of the source.
MINOR = 0.3
#: A scarce type has this many cells for each other one.
SCARCE = 0.08
WITHIN = ("whole", "lineage", "sorted")
ACROSS = ("whole", "depleted")
#: What switches each stage of the model off, as replacements in `rotalign._model._labels`.
STAGES = {
    "the classifier": {"_CLASSIFIER_WEIGHT": 0},
    "the sample's own proportions": {"_presence": lambda *_: 1},
    "sharing between like labels": {"_TOLD_APART": 1e-9},
    "the signs of trust": {"stated": partial(_labels.stated, trust=(99, 0, 0))},
    "the ceiling": {"_NOT_SURE": 1},
    "the mass": {"_NOT_SURE": 1, "UNMATCHED": 1e-9},
}


def shared_types(task, fewest):
    """Return the source's share of each type that both sides have enough cells of, the commonest first."""
    in_source, in_target = (pd.Series(labels).value_counts() for labels in (task.source_labels, task.target_labels))
    is_shared = (in_source >= fewest) & (in_target.reindex(in_source.index) >= fewest)
    return in_source[is_shared] / in_source.sum()


def sample(name, kind, place, draw=0):
    """Return a task of `across`, or one whose source is a "lineage", or whose target has a type "missing" or "novel".

    In a "pure" one the source has only the novel type, and in a "foreign" one the target is another tissue.
    In a "skewed" one a common type is enriched in the source and scarce in the target.
    A pair that has no such type gives `None`.
    """
    if kind == "novel":
        return make_sample(name, draw, kind, place)
    if kind == "pure":
        task = make_sample(name, draw, "novel", place)
        return keeping(task, lost_their_type(task, name), slice(None))
    if kind == "skewed":
        task = make_task(name, draw)
        chosen = common_type(task, place)
        is_chosen = task.target_labels == chosen
        is_kept = ~is_chosen | (np.cumsum(is_chosen) <= SCARCE * np.sum(~is_chosen))
        return keeping(task, enriched(task.source_labels, chosen, NOVEL_SHARE), is_kept)
    if kind == "foreign":
        return against(make_task(name, draw), make_task(OTHER_TISSUE[name], draw))
    if kind not in ENOUGH:
        return across.sample(name, kind, place, draw)
    task = make_task(name, draw)
    shares = shared_types(task, ENOUGH[kind])
    if kind == "missing":
        minor = shares.index[shares < MINOR]
        return keeping(task, slice(None), task.target_labels != minor[place]) if place < len(minor) else None
    values = normalised(task.sides[1], task.kinds[1])
    means = [values[task.target_labels == label].mean(axis=0) for label in shares.index]
    distances = cdist(means, means) + np.diag(np.full(len(means), np.inf))
    nearest = shares.index[list(np.unravel_index(distances.argmin(), distances.shape))]
    return keeping(task, np.isin(task.source_labels, nearest), slice(None))


def against(task, other):
    """Return the task with another one's target, linked by the genes that both have."""
    genes = task.sides[0].var_names.intersection(other.sides[1].var_names)
    with warnings.catch_warnings(action="ignore"):
        mdata = MuData({task.source: task.sides[0], task.target: other.sides[1]})
    links = pd.DataFrame({"source": genes, "target": genes})
    return replace(task, mdata=mdata, links=links, target_labels=other.target_labels)


def lost_their_type(task, name):
    """Mark the source cells whose type the task took from the pair's target."""
    return np.isin(task.source_labels, list(set(make_task(name, 0).target_labels) - set(task.target_labels)))


def scores(task, predicted, probability):
    is_right = predicted == task.source_labels
    return task.score(predicted) | {
        "Brier score": np.mean((probability - is_right) ** 2),
        "sure and wrong": np.mean((probability >= SURE) & ~is_right),
        "miscalibration": abs(probability.mean() - is_right.mean()),
    }


def our_scores(task, data, obs, missing=()):
    """Score the labels in `obs`, the mass, and the verdicts on types. `missing` marks the cells of a missing type."""
    predicted = obs["cell_type_rot"].to_numpy(object)
    probability = obs["cell_type_rot_probability"].fillna(0).to_numpy()
    is_right, is_flagged = predicted == task.source_labels, obs["rot_mass"].to_numpy() < 0.5
    row = scores(task, predicted, probability) | {"false alarms": is_flagged[is_right].mean()}
    if np.any(missing):
        row |= {"flagged": is_flagged[missing].mean(), "missing but sure": np.mean(probability[missing] >= SURE)}
    by_label = pd.Series(is_right).groupby(predicted)
    types = by_label.mean()[by_label.size() >= ENOUGH_CELLS]
    is_supported = ra.get.composition(data, "cell_type")["verdict"][types.index] == "supported"
    counts = {"supported": is_supported, "misleading": is_supported & (types < 0.5), "good": types >= 0.9}
    return row | {name: marks.sum() for name, marks in (counts | {"vouched": counts["good"] & is_supported}).items()}


def direct(task, **options):
    task.align().transfer()
    return our_scores(task, task.mdata, task.sides[0].obs, **options)


def through_a_reference(task, **options):
    query = references.annotated(*task.sides, task.target_labels, links=task.links)
    return our_scores(task, query, query.obs, **options)


def integrated(task, **options):
    task.sides[1].obs["cell_type"] = pd.Categorical(task.target_labels)
    ra.tl.integrate(task.mdata, links=task.links)
    ra.tl.transfer_labels(task.mdata, "cell_type")
    return our_scores(task, task.mdata, task.sides[0].obs, **options)


def by_classifier(task, **_):
    return scores(task, *classify(task))


ROUTES = {
    "`rot_align`": direct,
    "`annotate`": through_a_reference,
    "`integrate`": integrated,
    "classifier": by_classifier,
}


def run(route, name, kind):
    rows = []
    for place in PLACES[kind]:
        if task := sample(name, kind, place):
            missing = lost_their_type(task, name) if kind == "missing" else ()
            with warnings.catch_warnings(action="ignore"):  # some of these fits are doubtful, and should be
                rows.append({"place": place} | ROUTES[route](task, missing=missing))
    return rows


@cache
def runs(route, names, kinds):
    return over(run, route=[route], name=names, kind=kinds)


def by_celltypist(name):
    """Train it once. It labels each cell on its own, so the tasks' labels are among those of the whole source."""
    task = make_task(name, 0)
    amounts = [
        side.expm1() if kind == "log-normalised" else side
        for side, kind in zip(linked_counts(task), task.kinds, strict=True)
    ]
    query, atlas = ((normalize(side, "l1") * 1e4).log1p().toarray() for side in amounts)
    found = peer("mappers", "run_celltypist", count=1, query_0=query, atlas_0=atlas, labels_0=task.target_labels)
    for kind in WITHIN:
        for place in PLACES[kind]:
            part = sample(name, kind, place)
            rows = task.sides[0].obs_names.get_indexer(part.sides[0].obs_names)
            found_here = scores(part, found["predicted_0"][rows], found["probability_0"][rows])
            yield {"route": "CellTypist", "name": name, "kind": kind, "place": place} | found_here


def by_kind(found, rows):
    """Tabulate accuracy and Brier score, with a column for each kind of task."""
    pairs = found.groupby([*rows, "kind"], sort=False).apply(pair, ("accuracy", "Brier score"), include_groups=False)
    table = pairs.unstack(sort=False)
    return table.set_axis([", ".join(np.atleast_1d(row)) for row in table.index]).rename_axis("accuracy / Brier score")


def one_assay():
    routes = ("classifier", "`rot_align`", "`annotate`")
    found = pd.concat([runs(route, ELEVEN, WITHIN) for route in routes])
    update_table("labels", by_kind(found, ["route"]))
    print(found.pivot_table("accuracy", "name", ["kind", "route"]).round(3).to_string())


def celltypist():
    peer("mappers", "run_celltypist", count=0)  # makes the environment, before two processes would try to at once
    update_table("labels", by_kind(over(lambda name: list(by_celltypist(name)), name=ELEVEN), ["route"]))


def trust_in(found):
    """Sum up runs. Scores of cells are means over pairs, and those of types are shares of all."""
    is_missing = found["kind"] == "missing"
    present = found[~is_missing]
    row = present[["accuracy", "Brier score", "sure and wrong", "miscalibration", "false alarms"]].mean().to_dict()
    totals = present[["supported", "misleading", "good", "vouched"]].sum()
    row |= {"misled": totals["misleading"] / totals["supported"], "vouched": totals["vouched"] / totals["good"]}
    if is_missing.any():
        row |= found[is_missing].groupby("name")[["flagged", "missing but sure"]].mean().mean().to_dict()
    return row


def trust():
    rows = {
        "the eighteen, whole and missing": trust_in(runs("`rot_align`", EIGHTEEN, ("whole", "missing"))),
        "eight unseen, whole and missing": trust_in(runs("`rot_align`", tuple(UNSEEN), ("whole", "missing"))),
    }
    rows |= {f"across assays, {route}": trust_in(runs(route, across.PAIRS, ACROSS)) for route in list(ROUTES)[:3]}
    write_table("labels_trust", pd.DataFrame(rows).T.rename_axis("pairs and tasks"))


def without_stages(name, kind):
    """Fit once, and label with each stage switched off in turn."""
    task = sample(name, kind, 0)
    with warnings.catch_warnings(action="ignore"):
        task.align()
    for stage, replacements in ({"nothing": {}} | STAGES).items():
        with ExitStack() as stack:
            for attribute, value in replacements.items():
                stack.enter_context(patch(f"rotalign._model._labels.{attribute}", value))
            predicted = task.transfer()
        yield {"without": stage} | scores(task, predicted, task.sides[0].obs["cell_type_rot_probability"].fillna(0))


def stages():
    def rows(name, kind):
        return list(without_stages(name, kind))

    within = over(rows, name=ELEVEN, kind=("whole", "lineage", "missing"))
    between = over(rows, name=across.PAIRS, kind=["whole"]).assign(kind="across assays")
    write_table("labels_stages", by_kind(pd.concat([within, between]), ["without"]).rename_axis("without"))


TABLES = [one_assay, celltypist, trust, stages]
