"""What the aligning tools share: reading a request, and reporting and storing its outcome."""

import logging
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from numbers import Integral
from os import PathLike, fspath
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData

from .._align._alignment import Alignment
from .._align._settings import Settings
from .._align._structure import Structure
from .._align.geometry._rivals import Rivals
from .._align.knowledge._knowledge import Knowledge, Links
from .._checks import check_matrix, check_name, counted
from .._logging import log, warn
from .._read._columns import weights
from .._read._knowledge import choose_links, read_knowledge
from .._read._modality import choose_modalities
from .._read._representation import Representation, represent
from .._read.links._find import LinkTable
from .._store._prepared import read_prepared
from .._store._slots import check_free
from .._threads import serial_blas
from .._types import Array, Operator, Sides
from ._knowledge_report import report_knowledge
from ._verdict_text import further_knowledge

#: A close rival that would move this share of the cells is another alignment, which the user must hear of.
_MANY_CELLS = 0.1
#: Up to so many features a side, products with M are too small to gain from BLAS's threads.
_WIDEST_FOR_SERIAL_BLAS = 300
#: These say where a result goes, and not how it was fitted.
_NOT_STORED = ("key_added", "copy")


@dataclass(frozen=True)
class Job:
    """A checked request, as arrays."""

    data: Sides[Representation]
    weights: Sides[Array]
    knowledge: Knowledge
    settings: Settings
    #: The links by name, with a sentence on where they came from, if any were sought.
    link_table: LinkTable | None = None

    @property
    def values(self) -> Sides[Operator]:
        """Both representations."""
        return Sides(*(side.values for side in self.data))

    @property
    def solver(self) -> str:
        """The solver that runs, with "auto" settled."""
        return self.settings.solver_for(len(self.weights.source), len(self.weights.target))

    def threads(self) -> AbstractContextManager[None]:
        """Leave the cores to our own threads, unless M is wide enough to need those of BLAS.

        They spin for a while after each small product, which costs a narrow fit a quarter of its time.
        """
        width = max(side.shape[1] for side in self.values)
        return serial_blas if width <= _WIDEST_FOR_SERIAL_BLAS else nullcontext()


def read_settings(options: Mapping[str, Any]) -> Settings:
    """Check the numerical options among the arguments of `rot_align`."""
    structure = Structure(options["penalty"], options["strength"], options["sparsity"], options["rank"])
    init = options["init"]
    if not isinstance(init, str):
        init = check_matrix("init", init).astype(np.float64)
    return Settings(
        structure,
        epsilon=options["epsilon"],
        guide=options["guide"],
        init=init,
        candidate=options["candidate"],
        prior_weight=options["prior_weight"],
        balance=options["balance"],
        solver=options["solver"],
        max_iter=options["max_iter"],
        tol=options["tol"],
    )


def read_job(mdata: MuData, options: Mapping[str, Any]) -> Job:
    """Check all arguments of `rot_align` and read the data, the cheapest checks first."""
    sides = choose_modalities(mdata, options["source"], options["target"])
    settings = read_settings(options)
    check_seed(options["rng"])
    use_reps = Sides(*(side.option("use_rep", options["use_rep"]) for side in sides))
    layers = Sides(*(side.option("layer", options["layer"]) for side in sides))
    check_name("shared_rep", options["shared_rep"])
    check_free(mdata, options["key_added"], {*use_reps, options["shared_rep"]}, copy=options["copy"])
    if options["links"] is None:
        _check_layer_is_read(use_reps, layers)
    n_cells = [side.adata.n_obs for side in sides]
    settings.solver_for(*n_cells)  # which refuses a solver that can't take so many
    if use_reps == ("X", "X"):
        settings.check_widths(sum(n_cells), *(side.adata.n_vars for side in sides))

    links = choose_links(sides, layers, options["links"], options["genes"])
    prepared = (read_prepared(side.adata) for side in sides)
    data = Sides(*map(represent, sides, use_reps, layers, prepared))
    check_free(mdata, options["key_added"], {side.recipe.obsm for side in data}, copy=options["copy"])
    rows = Sides(*(side.rows for side in data))
    settings.check_widths(sum(map(len, rows)), *(side.values.shape[1] for side in data))
    if isinstance(init := options["init"], pd.DataFrame):
        settings = read_settings({**options, "init": _by_name(init, data)})
    priors = {name: options[name] for name in ("shared_rep", "pairs", "label_key")}
    knowledge = read_knowledge(sides, rows, layers, links=links, **priors)
    masses = Sides(*weights(sides, options["weights_key"], rows))
    return Job(data, masses, knowledge, settings, links)


def _check_layer_is_read(use_reps: Sides[str | None], layers: Sides[str | None]) -> None:
    """Refuse a `layer` that a fit without links would never read."""
    reads_features = [use_rep in (None, "X") for use_rep, layer in zip(use_reps, layers, strict=True) if layer]
    if any(layers) and not any(reads_features):
        raise ValueError("`layer` has no use here, as `use_rep` names embeddings and there are no links. Leave it out.")


def check_seed(rng: object) -> None:
    """Refuse what can't seed NumPy."""
    if not (rng is None or isinstance(rng, np.random.Generator) or (isinstance(rng, Integral) and int(rng) >= 0)):
        raise ValueError(f"rng={rng!r} is not a seed. Pass a non-negative whole number or a NumPy Generator.")


def describe(job: Job, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments in a form that can be saved, with what was chosen for those left open."""

    def saved(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, PathLike):
            return fspath(value)
        if isinstance(value, Mapping) and set(value) <= {side.modality.name for side in job.data}:
            return {name: entry for name, entry in value.items() if entry is not None}
        return value if isinstance(value, str | int | float) else "given"

    params = {name: saved(value) for name, value in options.items() if value is not None and name not in _NOT_STORED}
    if job.link_table:
        params["links_summary"] = job.link_table.summary
    params["source"] = job.data.source.modality.name
    params["target"] = job.data.target.modality.name
    params["solver"] = job.solver
    return params


def announce(job: Job, noun: str = "cells") -> None:
    """Say what is about to run."""
    source, target = (side.modality.place for side in job.data)
    n_source, n_target = map(len, job.weights)
    log(f"Aligning {n_source:,} {noun} of {source} to {n_target:,} of {target} with solver={job.solver!r}.")


def report(alignment: Alignment, settings: Settings, links: Links | None = None) -> None:
    """Say what the user must know about a fit, before anything is written."""
    report_knowledge(alignment.setup, settings, links)
    solution = alignment.finished.solution
    if not solution.coupling.converged:
        warn(
            f"Sinkhorn did not converge: the plan's marginals are off by {solution.coupling.marginal_error:.2g}. "
            f"Raise `epsilon` (now {settings.epsilon})."
        )
    elif not solution.converged:
        warn(
            f"Prox-ROT did not converge in {counted(settings.max_iter, 'step')}: "
            f"M still changed by {solution.change[-1]:.2g}. Raise `max_iter`, or `tol` (now {settings.tol})."
        )
    elif not settings.structure.holds_for(solution.transform.reduced_matrix):
        warn("M missed the `sparsity` or `rank` asked for, as parts of it tie or vanish. Pass `strength` instead.")
    if alignment.setup.rivals:
        _report_rivals(alignment.setup.rivals, [evidence.kind for evidence in alignment.setup.priors.evidence])


def _report_rivals(rivals: Rivals, kinds: list[str]) -> None:
    moved = rivals.moves.source[:, rivals.close].mean(axis=0).max()
    if moved < _MANY_CELLS:
        return
    if rivals.compositions:
        other = 1 - rivals.chosen
        log(
            "The data allow both a wide and a narrow composition: one side may be sorted or enriched for a few of the "
            f"other's types. The {rivals.compositions[rivals.chosen]} one was taken, and the {moved:.0%} of the cells "
            f"that the {rivals.compositions[other]} one would move get lower probabilities. If you know that one to be "
            f"right, pass candidate={other}. If a sample was sorted, you can also keep only its types in the other.",
            level=logging.WARNING,
        )
    else:
        log(
            f"The data allow several alignments: a rival fits about as well and would move {moved:.0%} of the cells. "
            f"See ra.pl.candidates; to settle it, add {further_knowledge(kinds)}.",
            level=logging.WARNING,
        )


def _by_name(init: pd.DataFrame, data: Sides[Representation]) -> Array:
    """Put a labelled M in the order of the features, where its labels are theirs."""
    columns, rows = (pd.Index(side.recipe.columns) for side in data)
    names_rows = rows.is_unique and set(rows) == set(init.index)
    names_columns = columns.is_unique and set(columns) == set(init.columns)
    return np.asarray(init.loc[rows, columns] if names_rows and names_columns else init)
