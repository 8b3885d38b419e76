"""A whole alignment, from its setup."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._spaces._scaling import Projection, dense
from .._types import Array, Operator, Sides
from ..core._cost import Cost, join
from ._settings import Settings
from ._setup import Setup, set_up
from .knowledge._knowledge import Knowledge
from .solving._finish import Finished, Task, finish
from .solving._joint import joint_space

#: A wider target is shown in principal components, since every source cell gets a dense row in its space.
_WIDEST_DISPLAY = 100
#: As many as scanpy keeps.
_DISPLAY_COMPONENTS = 50
#: The components are fitted on this many cells, so that their cost does not grow with the data.
_DISPLAY_SAMPLE = 20_000
#: Links place a cell among its type, and give the proportions only roughly.
#: A sharp plan would meet those proportions to the letter, by matching across types.
_BLUR_WITH_LINKS = 2.5
#: Within one type, most of what sets cells apart is noise, and the cost's spread is made of it.
_BLUR_WHEN_NARROW = 8


@dataclass(frozen=True)
class Alignment:
    """Everything that is stored."""

    setup: Setup
    finished: Finished
    #: Both sides in the target's space, and the projection into that space if the target is wide.
    embeddings: Sides[Array]
    display: Projection | None
    #: Both sides in the few dimensions of a low-rank M.
    latent: Sides[Array] | None
    #: Whether the plan was sharpened by the linked features of all cells.
    is_refined: bool = False

    @cached_property
    def mass(self) -> Sides[Array]:
        """How much of a counterpart each cell found."""
        if self.setup.composition:
            return self.setup.composition.mass
        matching = self.finished.matching
        marginals = matching.coupling.marginals
        weights = matching.coupling.weights
        group_mass = marginals.target / weights.target
        return Sides(marginals.source / weights.source, group_mass[matching.groups.members])

    def joint(self) -> Sides[Array]:
        """Compute one space for both sides."""
        problem = self.setup.problem
        marginals = problem.weights
        if not self.setup.composition:
            marginals = Sides(*map(np.multiply, problem.weights, self.mass))
        return joint_space(self._cost_between_cells(), marginals, self.mass)

    def _cost_between_cells(self) -> Cost:
        """Return the final cost in single precision, as its factors are among the largest arrays of a fit."""
        # The finished problem may hold landmarks in place of the target's cells, so the setup's gives the cost.
        problem = self.setup.problem
        learned = problem.learned(self.finished.solution.transform).in_single_precision()
        for factor in learned:
            factor *= float(np.sqrt(self.finished.problem.gain))
        return join(learned, problem.fused.in_single_precision() if problem.fused else None)


def align(
    values: Sides[Operator], weights: Sides[Array], knowledge: Knowledge, settings: Settings, rng: np.random.Generator
) -> Alignment:
    """Make the whole fit. Nothing here keeps the setup, so its arrays are freed as soon as they have served."""
    return solve_alignment(set_up(values, weights, knowledge, settings, rng), values.target, settings, rng)


def solve_alignment(setup: Setup, target: Operator, settings: Settings, rng: np.random.Generator) -> Alignment:
    """Finish the fit, and map the source into the space of `target`, the target's representation."""
    display = None
    if target.shape[1] > _WIDEST_DISPLAY:
        sample = rng.permutation(target.shape[0])[:_DISPLAY_SAMPLE]
        display = Projection.principal(target[sample], _DISPLAY_COMPONENTS)
    shown = dense(target) if display is None else display(target).astype(np.float32)
    detail, weight = setup.detail or (None, 0.0)
    sharpness = weight * settings.prior_weight / settings.epsilon
    if setup.composition and (setup.priors.are_strong or setup.composition.part is not None):
        factor = _BLUR_WITH_LINKS + (_BLUR_WHEN_NARROW - _BLUR_WITH_LINKS) * setup.composition.narrowness**2
        settings = replace(settings, epsilon=factor * settings.epsilon)
    assert setup.views is not None
    task = Task(setup.problem, setup.initial, setup.views, shown, detail.target if detail else None)
    finished = finish(task, settings, rng)
    transform = finished.solution.transform
    # The start and the views have served, and are as large as the result.
    del task
    setup = replace(setup, initial=transform, views=None)
    if setup.composition:
        matching = finished.matching.with_full_rows(setup.weights, setup.composition.mass.source)
        finished = replace(finished, matching=matching)
    if detail:
        setup, finished = _refined(setup, finished, detail.scaled(sharpness * finished.problem.epsilon))
    latent = None
    if settings.structure.is_low_rank:
        latent = Sides(*(side.astype(np.float32) for side in setup.problem.learned(transform)))
    # One pass maps the cells and finds what the rows of a refined plan sum to.
    mapped = finished.matching.carry(shown).astype(shown.dtype)
    if detail:
        finished = replace(finished, matching=finished.matching.with_rows_restored())
    return Alignment(replace(setup, detail=None), finished, Sides(mapped, shown), display, latent, detail is not None)


def _refined(setup: Setup, finished: Finished, term: Cost) -> tuple[Setup, Finished]:
    """Add a term to the finished plan. New cells interpolate it, as they do the other fixed terms."""
    extension = setup.extension
    assert extension is not None
    shared_width = 0 if extension.shared_centre is None else len(extension.shared_centre)
    position = finished.matching.coupling.cost.source.shape[1] - shared_width
    extension = replace(extension, columns=np.hstack([extension.columns, term.source[setup.reference_rows]]))
    setup = replace(setup, extension=extension)
    matching = finished.matching.refined(term, position)
    return setup, replace(finished, matching=matching, solution=finished.solution._replace(coupling=matching.coupling))
