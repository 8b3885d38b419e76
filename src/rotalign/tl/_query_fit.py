"""A query's fit to a reference: learned from a bounded sample of its cells, which then places them all."""

import warnings
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .._model._evidence import UNMATCHED, WORST_FIRST, Verdict
from .._model.pair._alignment import Alignment, align
from .._model.pair._further_cells import Placer
from .._model.pair._knowledge import Knowledge, Step, as_it_is
from .._model.study._reference import Reference
from .._read._assay import FEWEST_CELLS
from .._read._matrix import row_sums
from .._read._modality import Modality
from .._read._samples import found_samples, given_samples
from .._results._several_fits import as_one
from .._results._write import _MOST_ENTRIES, _ROW_MASS, Entries, entries_of
from .._utils._logging import log, progress
from .._utils._machine import release_memory
from .._utils._sampling import thin
from .._utils._scaling import unit_rows
from .._utils._threads import blocks
from .._utils._types import Array, Operator, Sides
from ._job import Job
from ._notices import log_verdict, report, with_judgement

#: A fit sees at most this many cells. Twice as many take a third longer, for the same accuracy and recall.
_FITTED_CELLS = 10_000
#: So many cells are placed at a time.
_CELLS_PER_BLOCK = 8000
#: A smaller sample says too little of where it lies to be fitted alone.
_FEWEST_ALONE = 50


def fit_query(job: Job, reference: Reference, rng: np.random.Generator) -> Entries:
    """Return the result, with per-cell entries for the query's rows that take part."""
    fit = _Fit.of(job, np.arange(len(job.weights.source)), rng)
    if parts := _parts_to_fit_alone(job, pd.Series(fit.alignment.mass.source, fit.drawn)):
        return _fitted_alone(job, parts, reference, rng)
    return fit.laid_out(reference)


class _Fit(NamedTuple):
    """The fit of some `cells` of a job. It saw those `drawn` from them, which are the `sample`."""

    whole: Job
    cells: Array
    drawn: Array
    sample: Job
    alignment: Alignment

    @classmethod
    def of(cls, job: Job, cells: Array, rng: np.random.Generator) -> Self:
        source, prototypes = job.data
        drawn, sample = cells, job
        if len(cells) > _FITTED_CELLS:
            drawn = np.sort(thin(cells, _FITTED_CELLS, rng=rng, by=row_sums(source.values)))
        if len(drawn) < len(source.rows):
            links = job.knowledge.links
            assert links is not None

            def read_drawn(cells: Array, columns: Array | None = None, step: Step = as_it_is) -> Operator:
                return links.readers.source(drawn[cells], columns, step)

            sample = replace(
                job,
                data=Sides(replace(source, rows=source.rows[drawn], values=source.values[drawn]), prototypes),
                weights=Sides(np.full(len(drawn), 1 / len(drawn)), job.weights.target),
                knowledge=Knowledge(links._replace(readers=Sides(read_drawn, links.readers.target))),
            )
            if sample.solver == "landmark":  # further cells and fits are set against each prototype
                sample = replace(sample, settings=replace(job.settings, solver="stream"))
        alignment = align(sample.values, sample.weights, sample.knowledge, sample.settings, rng)
        return cls(job, cells, drawn, sample, alignment)

    def laid_out(self, reference: Reference) -> Entries:
        """Report the fit, and lay its cells out in the reference's space."""
        job, alignment = self.sample, self.alignment
        source, prototypes = job.data
        report(alignment, job.settings, job.knowledge.links)
        places = Sides(unit_rows(alignment.finished.matching.carry(reference.places)), reference.places)
        alone = Modality("query", AnnData(obs=pd.DataFrame(index=source.modality.adata.obs_names[source.rows])))
        data = Sides(replace(source, modality=alone, rows=np.arange(len(source.rows))), prototypes)
        entries = with_judgement(entries_of(alignment, data, job.knowledge, job.params, places), alignment, job)
        entries.uns["readings"]["source"] = source.reading
        return entries if len(self.drawn) == len(self.cells) else self._with_all_cells(entries, reference)

    def _with_all_cells(self, entries: Entries, reference: Reference) -> Entries:
        """Put all cells in the place of the sample's. The verdict, M and the prototypes' entries stay."""
        source, links, count = self.whole.data.source, self.whole.knowledge.links, len(self.cells)
        assert links is not None
        assert self.sample.knowledge.links is not None
        fitted, prototypes = entries.cells.values()
        place = Placer.of(self.alignment, self.sample.knowledge.links.readers.source)
        carried = np.hstack([reference.places, prototypes["embedding"]])
        cells = {role: np.empty((count, *values.shape[1:]), values.dtype) for role, values in fitted.items()}
        listed = []
        release_memory()
        for block in progress("Placing cells", blocks(count, _CELLS_PER_BLOCK)):
            some = self.cells[block]
            plan, found = place(source.values[some], links.readers.source, some, 1 / count, carried)
            places, embedding = np.split(found["carried"], [reference.places.shape[1]], axis=1)
            found |= {"joint": unit_rows(places), "embedding": embedding}
            found |= {"factors": plan.cost.source, "potential": plan.f, "weight": plan.weights.source}
            for role, values in fitted.items():  # what rivals would do to a cell is read off the nearest fitted one
                cells[role][block] = found[role] if role in found else values[found["nearest"]]
            listed.append(plan.largest_entries(_ROW_MASS, _MOST_ENTRIES // count))
        largest = sp.vstack(listed, "csr")
        uns = entries.uns | {"coupling": largest, "coupling_mass": float(largest.data.sum(dtype=np.float64))}
        uns["source_cells"] = source.modality.adata.obs_names[source.rows[self.cells]].to_numpy(object)
        return Entries(uns, entries.cells | {"query": cells})


def _parts_to_fit_alone(job: Job, mass: pd.Series) -> dict[str, Array]:
    """Return the cells of each sample that a joint fit left unmatched, and then the rest, if that makes several parts.

    Samples that are too unlike to be corrected towards each other may each be like the reference.
    `mass` is that of the cells that were drawn.
    """
    source = job.data.source
    if not source.batches:
        return {}
    (given,) = given_samples([source.modality], job.options.call.arguments["batch_key"])
    samples = (found_samples(source.modality, list(source.found_batches)) if given is None else given)[source.rows]
    by_sample = mass.reindex(range(len(samples))).groupby(samples, observed=True)
    is_unmatched = (by_sample.median() < UNMATCHED) & (by_sample.count() >= FEWEST_CELLS)
    parts = {
        f"Sample {name!r}": cells
        for name, cells in by_sample.indices.items()
        if len(cells) >= _FEWEST_ALONE and is_unmatched.loc[name]
    }
    if not parts:
        return {}
    rest = np.setdiff1d(np.arange(len(samples)), np.concatenate(list(parts.values())))
    if len(rest) >= FEWEST_CELLS:
        parts["The other samples"] = rest
    else:
        name, cells = parts.popitem()
        parts[name] = np.union1d(cells, rest)
    return parts if len(parts) > 1 else {}


def _fitted_alone(job: Job, parts: dict[str, Array], reference: Reference, rng: np.random.Generator) -> Entries:
    """Fit each part, and give the whole the worst verdict."""
    fits = {}
    for name, cells in parts.items():
        log(f"{name}: {len(cells):,} cells get a fit of their own, as a joint fit left a sample unmatched.")
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # one verdict speaks for all, by name
            fits[name] = _Fit.of(job, cells, rng).laid_out(reference)

    names = sorted(fits, key=lambda name: WORST_FIRST.index(fits[name].uns["verdict"]))
    entries = as_one([fits[name] for name in names], [parts[name] for name in names])
    word = entries.uns["verdict"]
    worst = (f"{name}: {fits[name].uns['verdict_reason']}" for name in names if fits[name].uns["verdict"] == word)
    entries.uns["verdict_reason"] = " ".join(worst)
    log_verdict(Verdict(word, entries.uns["verdict_reason"], entries.uns["verdict_advice"]))
    return entries
