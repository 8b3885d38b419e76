"""What the aligning tools share: reading a request into arrays."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from mudata import MuData

from .._model._inputs import LinkSource, read_knowledge, read_side, type_checks, with_profiles
from .._model.pair._knowledge import Knowledge
from .._model.pair._settings import Settings
from .._read._assay import Representation
from .._read._modality import Modality, choose_modalities, weights
from .._read._orientation import check_orientation
from .._read._samples import batch_columns, given_samples
from .._read.links._find import LinkTable, choose_links
from .._results._derived import read_prepared
from .._results._slots import check_free
from .._utils._caller import echo, option
from .._utils._choices import SolverName
from .._utils._logging import alert, log
from .._utils._threads import serial_blas, with_serial_blas
from .._utils._types import Array, Operator, Sides
from ._options import CellOptions, Options

#: Up to so many features a side, products with M are too small to gain from BLAS's threads.
_WIDEST_FOR_SERIAL_BLAS = 300


@dataclass(frozen=True)
class Job:
    """A checked request, as arrays."""

    data: Sides[Representation]
    weights: Sides[Array]
    knowledge: Knowledge
    options: Options
    #: Those of the options, with a labelled first M put in order.
    settings: Settings
    #: The links by name, with a sentence on where they came from, if any were sought.
    link_table: LinkTable | None

    @property
    def values(self) -> Sides[Operator]:
        """Both representations."""
        return Sides(*(side.values for side in self.data))

    @property
    def solver(self) -> SolverName:
        """The solver that runs, with "auto" settled."""
        return self.settings.solver_for(len(self.weights.source), len(self.weights.target))

    @property
    def params(self) -> dict[str, object]:
        """The arguments as they are stored, with what was chosen for those left open."""
        source, target = (side.modality.name for side in self.data)
        links = {"links_summary": self.link_table.summary} if self.link_table else {}
        saved = self.options.saved([source, target])
        if found := [name for side in self.data for name in side.found_batches]:
            given = batch_columns(self.options.call.arguments["batch_key"])
            saved["batch_key"] = np.array(list(dict.fromkeys(given + found)), object)
        return saved | links | {"source": source, "target": target, "solver": self.solver}

    def threads(self) -> AbstractContextManager[None]:
        """Leave the cores to our own threads, unless M is wide enough to need those of BLAS."""
        width = max(side.shape[1] for side in self.values)
        return serial_blas if width <= _WIDEST_FOR_SERIAL_BLAS else nullcontext()


@with_serial_blas
def read_job(mdata: MuData, options: CellOptions) -> Job:
    """Check the arguments of `rot_align` against the data and read them, the cheapest checks first."""
    chosen = choose_modalities(mdata, options.source, options.target)
    sides = Sides(*(side.with_layer(options.layer) for side in chosen))
    check_orientation(sides.source, sides.target)
    check_orientation(sides.target, sides.source)
    settings = options.settings
    use_reps = Sides(*(side.option("use_rep", options.use_rep) for side in sides))
    check_free(mdata, options.key_added, {*use_reps, options.shared_rep}, copy=options.copy)
    if options.links is None:
        check_layer_is_read(sides, use_reps)
    n_cells = [side.adata.n_obs for side in sides]
    settings.solver_for(*n_cells)  # which refuses a solver that can't take so many
    if use_reps == ("X", "X"):
        settings.check_widths(sum(n_cells), *(side.adata.n_vars for side in sides))

    links = choose_links(sides, options.links, options.genes)
    data, link_sources = _read_sides(sides, use_reps, links, options)
    check_free(mdata, options.key_added, {side.recipe.obsm for side in data}, copy=options.copy)
    rows = Sides(*(side.rows for side in data))
    settings.check_widths(sum(map(len, rows)), *(side.values.shape[1] for side in data))
    if isinstance(options.init, pd.DataFrame):
        settings = replace(settings, init=_by_name(options.init, data))
    knowledge = read_knowledge(
        sides,
        rows,
        links=links,
        shared_rep=options.shared_rep,
        pairs=options.pairs,
        label_key=options.label_key,
        link_sources=link_sources,
    )
    knowledge = with_profiles(knowledge, data, may_match=settings.balance == "auto" and settings.prior_weight > 0)
    masses = Sides(*weights(sides, options.weights_key, rows))
    return Job(data, masses, knowledge, options, settings, links)


def _read_sides(
    sides: Sides[Modality],
    use_reps: Sides[str | None],
    links: LinkTable | None,
    options: CellOptions,
) -> tuple[Sides[Representation], Sides[LinkSource]]:
    """Read each side, and correct it if it has several batches."""
    columns = batch_columns(options.batch_key)
    batches = given_samples(sides, options.batch_key)
    if columns and all(samples is None or len(samples.categories) == 1 for samples in batches):
        alert(f"Each side is a single batch under {echo('batch_key', ', '.join(columns))}, so that corrects nothing.")
    rng = np.random.default_rng(options.rng)
    prepared = [read_prepared(side.adata) for side in sides]
    requests = zip(sides, batches, use_reps, prepared, type_checks(sides, links), strict=True)
    source, target = (read_side(*request, rng) for request in requests)
    return Sides(source[0], target[0]), Sides(source[1], target[1])


def check_layer_is_read(sides: Sequence[Modality], use_reps: Sequence[str | None]) -> None:
    """Refuse a `layer` that a fit without links would never read."""
    reads_features = [use_rep in (None, "X") for side, use_rep in zip(sides, use_reps, strict=True) if side.layer]
    if reads_features and not any(reads_features):
        raise ValueError(
            f"{option('layer')} has no use here, as {option('use_rep')} names embeddings and there are no links. "
            "Leave it out."
        )


def announce(job: Job, noun: str = "cells") -> None:
    """Say what is about to run."""
    source, target = (side.modality.place for side in job.data)
    n_source, n_target = map(len, job.weights)
    log(f"Aligning {n_source:,} {noun} of {source} to {n_target:,} of {target} with {echo('solver', job.solver)}.")


def _by_name(init: pd.DataFrame, data: Sides[Representation]) -> Array:
    """Put a labelled M in the order of the features, where its labels are theirs."""
    columns, rows = (pd.Index(side.recipe.columns) for side in data)
    names_rows = rows.is_unique and set(rows) == set(init.index)
    names_columns = columns.is_unique and set(columns) == set(init.columns)
    return np.asarray(init.loc[rows if names_rows else slice(None), columns if names_columns else slice(None)], float)
