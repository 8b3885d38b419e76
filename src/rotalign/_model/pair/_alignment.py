"""A whole alignment of two sides: the steps that set it up, and its solve."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._utils._components import pca
from ..._utils._sampling import thin
from ..._utils._scaling import Projection, Scaling, dense
from ..._utils._sketch import Sketch
from ..._utils._types import Array, Operator, Sides
from ...core._cost import Cost, join
from ...core._problem import Problem
from ...core._transform import Dense, Transform
from .._evidence import MANY
from ._anchors import LabelPrior
from ._detail import DetailFactor, detail_of, detail_weight, informative
from ._finish import Finished, Task, finish
from ._geometry import Rivals, Shape, find_guide, graph_coordinates, graph_problem
from ._joint import Extension, joint_space
from ._knowledge import Knowledge, Links
from ._linked_space import LinkedSpace, linked_space
from ._links import SharedPrior
from ._population import Population
from ._prior import Estimate, extended
from ._profiles import match_profiles
from ._proportions import Composition, estimate_composition, estimate_proportions
from ._settings import Settings
from ._weighing import Priors, TestedKnowledge

#: A wider target is shown in principal components, since every source cell gets a dense row in its space.
_WIDEST_DISPLAY = 100
#: As many as scanpy keeps.
_DISPLAY_COMPONENTS = 50
#: The components are fitted on this many cells, so that their cost does not grow with the data.
_DISPLAY_SAMPLE = 20_000
#: Links place a cell among its type, and give the proportions only roughly.
#: A sharp plan would meet those proportions to the letter, by matching across types.
_EPSILON_WITH_LINKS = 2.5
#: Within one type, most of what sets cells apart is noise, and the cost's spread is made of it.
_EPSILON_WHEN_NARROW = 8
#: A prior's spread in the final cost, where the learned term and the guide share 1.
_PRIOR_SHARE = 0.5
#: A rival moves a cell if it moves most of the reference cells around it.
_MAJORITY = 0.5


@dataclass(frozen=True)
class Setup:
    """A problem that lacks only its penalty and scales, with where to start it."""

    problem: Problem
    #: A cost whose plan starts the loop, or a first M.
    initial: Cost | Transform
    scalings: Sides[Scaling]
    #: Thin coordinates of all cells. A finished fit has dropped them.
    views: Sides[Array] | None
    #: The cells' weights as they were given. The problem's differ where proportions were estimated.
    weights: Sides[Array]
    rivals: Rivals | None = None
    extension: Extension | None = None
    priors: Priors = field(default_factory=Priors)
    composition: Composition | None = None
    #: The source's reference cells, which `extension` interpolates from.
    reference_rows: Array | None = None
    #: The cosine of the cells' linked features, by which the plan is refined, and what it counts for.
    detail: tuple[Cost, float] | None = None
    #: All cells among the linked features, from which labels are learned.
    linked: LinkedSpace | None = None
    #: What extends the detail to further source cells.
    detail_factor: DetailFactor | None = None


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
        sample = thin(target.shape[0], _DISPLAY_SAMPLE, rng=rng)
        display = pca(target[sample], _DISPLAY_COMPONENTS).projection()
    shown = dense(target) if display is None else display(target).astype(np.float32)
    detail, weight = setup.detail or (None, 0.0)
    sharpness = weight * settings.prior_weight / settings.epsilon
    if setup.composition and (setup.priors.strong or setup.composition.part is not None):
        factor = _EPSILON_WITH_LINKS + (_EPSILON_WHEN_NARROW - _EPSILON_WITH_LINKS) * setup.composition.narrowness**2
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


@dataclass(frozen=True)
class _Reference:
    """Both sides' reference cells, drawn and scaled under the weights that were given."""

    values: Sides[Operator]
    #: The weights of all cells.
    weights: Sides[Array]
    scalings: Sides[Scaling]
    sketches: Sides[Sketch]

    @classmethod
    def draw(cls, values: Sides[Operator], weights: Sides[Array], rng: np.random.Generator) -> "_Reference":
        """Scale each side, and draw its reference cells."""
        scalings = Sides(*map(Scaling.fit, values, weights))
        source = Sketch.of(values.source, scalings.source, weights.source, rng)
        target = Sketch.of(values.target, scalings.target, weights.target, rng)
        return cls(values, weights, scalings, Sides(source, target))

    @cached_property
    def graphs(self) -> Sides[Array]:
        """The graph coordinates. They are slow to compute, and a fit with strong knowledge never asks for them."""
        return graph_coordinates(Sides(*map(_shape, self.values, self.scalings, self.sketches)))

    def restrict(self, term: Cost) -> Cost:
        """Return the part of a cost between all cells that lies between the reference cells."""
        return term.take(Sides(self.sketches.source.rows, self.sketches.target.rows))


def set_up(
    values: Sides[Operator], weights: Sides[Array], knowledge: Knowledge, settings: Settings, rng: np.random.Generator
) -> Setup:
    """Turn two representations and what is known of them into a problem for the loop."""
    # 1. Draw reference cells, on which all of the next steps run.
    reference = _Reference.draw(values, weights, rng)
    sketches = reference.sketches

    # 2. Test the knowledge, and estimate the proportions from what holds.
    views = Sides(sketches.source.view, sketches.target.view)
    if knowledge.links and knowledge.links.profiles is None and settings.prior_weight:
        knowledge = knowledge._replace(links=informative(knowledge.links, views))
    tested = _test_knowledge(knowledge, reference, settings, rng)
    linked, detail, detail_factor = _from_all_cells(knowledge.links, tested, reference)
    del knowledge  # it may hold all cells' links

    # 3. Centre and scale under those proportions.
    solved_weights = weights
    scalings = reference.scalings
    if tested.composition:
        solved_weights = tested.composition.weights
        scalings = Sides(*map(Scaling.fit, values, solved_weights))
    features = Sides(scalings.source(values.source), scalings.target(values.target))
    problem = Problem(features, solved_weights, settings.epsilon, balance=settings.plan_balance)

    # 4. Turn the knowledge into a fixed term of the cost.
    terms = _prior_terms(tested, reference, settings)
    prior = _summed(terms)
    fused = {kind: term.cost.scaled(_PRIOR_SHARE) for kind, term in terms.items()}
    factors = {kind: term.factor for kind, term in terms.items()}
    del terms  # each term is among the largest arrays of a fit, so none outlives its use

    # 5. Find the guide, which is the other fixed term, and where to start.
    given_map = Dense(settings.init) if isinstance(settings.init, np.ndarray) else None
    initial_cost = problem.learned(given_map) if given_map else _random_cost(sketches, rng)
    rivals = None
    compositions = tested.composition and tested.composition.rivals
    if settings.guide or settings.searches:
        # `candidate` picks among compositions where there are two, and else among the alignments of a search.
        candidate = 0 if compositions else settings.candidate
        is_aligned = tested.priors.strong or (tested.composition and tested.composition.part is not None)
        if is_aligned and settings.searches and not candidate:
            # A search could only mislead here, and the estimate has aligned the cells already.
            guide, rivals = _guide_from_estimate(tested.estimate, sketches)
        else:
            start = None if settings.searches else reference.restrict(initial_cost)
            guide, rivals = _guide_from_graphs(reference, tested, prior, start, candidate, rng)
            rivals = rivals and _for_all_cells(rivals, sketches)
        guide = extended(guide, sketches)
        initial_cost = join(guide, prior)
        if settings.guide:
            fused = {"guide": guide.scaled(settings.guide)} | fused
        del guide
    has_prior = prior is not None
    del prior

    # 6. Join the fixed terms, and keep what new cells will need of them.
    shared = fused.pop(SharedPrior.kind, None)
    if fused or shared:
        problem = replace(problem, fused=join(*fused.values(), shared))
    if problem.fused and settings.guide and not has_prior:
        initial_cost = problem.fused  # the guide at another scale, which a start ignores: so one copy will do
    view = _rescaled(sketches.source.projection, scalings.source.scale / reference.scalings.source.scale)
    extension = Extension.of(view, sketches.source, fused.values(), offsets=problem.balance < 1)
    for known in (test.prior for test in tested.priors.tests):
        if isinstance(known, SharedPrior):
            scale = float(np.sqrt(factors[known.kind] * _PRIOR_SHARE))
            extension = replace(extension, shared_centre=known.centres(tested.estimate).source, shared_scale=scale)
    return Setup(
        problem=problem,
        initial=given_map or initial_cost,
        scalings=scalings,
        views=views,
        weights=weights,
        rivals=_for_all_cells(compositions, sketches) if compositions else rivals,
        extension=extension,
        priors=tested.priors,
        composition=tested.composition,
        reference_rows=sketches.source.rows,
        detail=detail,
        linked=linked,
        detail_factor=detail_factor,
    )


def _from_all_cells(
    links: Links | None, tested: TestedKnowledge, reference: _Reference
) -> tuple[LinkedSpace | None, tuple[Cost, float] | None, DetailFactor | None]:
    """Return what labels will be learned from, and the term for fine and rare types with its weight."""
    if links is None or links.profiles is not None or tested.populations is None:
        return None, None, None
    links = links.signed(tested.priors.sign)
    prior = tested.priors.in_use("links")
    linked = linked_space(links, tested.populations, reference.sketches, tested.estimate.weights, are_used=bool(prior))
    # Refining moves mass between target cells, which a balanced plan forbids.
    if tested.composition is None or prior is None or prior.count <= MANY:
        return linked, None, None
    views = Sides(reference.sketches.source.view, reference.sketches.target.view)
    weight = detail_weight(len(views.target) * links.cells_per_row.target)
    weight *= 1 - tested.composition.narrowness**2  # within one type it follows noise
    if not weight:
        return linked, None, None
    term, factor = detail_of(links, views, tested.composition.weights)
    return linked, (term, weight), factor


def _shape(values: Operator, scaling: Scaling, sketch: Sketch) -> Shape:
    scaled = scaling.uncentred(values[sketch.rows])
    return Shape.of(scaled, sketch.reference, by_direction=scaling.unit_rows)


def _test_knowledge(
    knowledge: Knowledge, reference: _Reference, settings: Settings, rng: np.random.Generator
) -> TestedKnowledge:
    """Test each kind of knowledge, and estimate the proportions if what holds is enough for that."""
    sketches = reference.sketches
    as_given = Estimate(Sides(sketches.source.weights, sketches.target.weights))
    if not settings.prior_weight or not any(knowledge):
        return TestedKnowledge(Priors(), None, as_given)

    automatic = settings.balance == "auto"
    cells_per_row = knowledge.links.cells_per_row if knowledge.links else Sides(1.0, 1.0)
    source, target = (
        Population.of(side.reference, side.weights, favour_rare=automatic, cells_per_row=cells)
        for side, cells in zip(sketches, cells_per_row, strict=True)
    )
    populations = Sides(source, target)
    if knowledge.links and knowledge.links.profiles is not None:
        rest = knowledge._replace(links=None)
        others = Priors.of(rest, sketches, populations, lambda: reference.graphs, rng, may_narrow=False)
        if matched := match_profiles(knowledge.links, others, populations, sketches, reference.weights, rng):
            return matched
    priors = Priors.of(knowledge, sketches, populations, lambda: reference.graphs, rng, may_narrow=automatic)
    tested = TestedKnowledge(priors, populations, as_given)
    if priors.strong and not automatic:
        return replace(tested, estimate=estimate_proportions(priors.used, populations, balance=settings.plan_balance))
    if not (automatic and priors.used):
        return tested

    geometry = None
    if not priors.strong:
        # A few pairs or labels say nothing of most cells, so the neighbourhood graphs fill in.
        prior = _summed(_prior_terms(tested, reference, settings))
        geometry, _ = _guide_from_graphs(reference, tested, prior, start=None, candidate=0, rng=rng)
    placements = priors.placing.placements if priors.placing else ()
    estimate, composition = estimate_composition(
        priors.used, placements, populations, sketches, reference.weights, geometry, settings.candidate
    )
    if isinstance(labels := priors.in_use("label_key"), LabelPrior):
        composition = composition._replace(weights=labels.balanced(composition.weights))
    priors = priors if composition.part is None else priors.for_narrow_fit()
    return TestedKnowledge(priors, populations, estimate, composition)


class _Term(NamedTuple):
    """A prior's cost between all cells, and the factor that it was scaled by."""

    cost: Cost
    factor: float


def _prior_terms(tested: TestedKnowledge, reference: _Reference, settings: Settings) -> dict[str, _Term]:
    """Return each kind of knowledge as a term of the cost."""
    terms = {}
    for prior in (test.prior for test in tested.priors.tests):
        term = prior.for_all_cells(tested.estimate, reference.sketches)
        spread = reference.restrict(term).spread(tested.estimate.weights)
        factor = settings.prior_weight * prior.trust / (spread or 1)
        terms[prior.kind] = _Term(term.scaled(factor), factor)
    return terms


def _summed(terms: dict[str, _Term]) -> Cost | None:
    return join(*(term.cost for term in terms.values())) if terms else None


def _guide_from_estimate(estimate: Estimate, sketches: Sides[Sketch]) -> tuple[Cost, Rivals]:
    """Return the estimate's alignment as a guide for the reference cells, with a spread of 1. It has no rivals."""
    assert estimate.learned is not None
    assert estimate.plan is not None
    # M keeps its half: the levels of a pure sample are all alike, and have no spread to scale by.
    guide = join(estimate.learned.term(), estimate.fixed)
    guide = guide.scaled(1 / (guide.spread(estimate.weights) or 1))
    cells = Sides(len(sketches.source.view), len(sketches.target.view))
    return guide, Rivals.none(estimate.plan.objective, cells)


def _guide_from_graphs(
    reference: _Reference,
    tested: TestedKnowledge,
    prior: Cost | None,
    start: Cost | None,
    candidate: int,
    rng: np.random.Generator,
) -> tuple[Cost, Rivals | None]:
    """Return the graphs' alignment as a guide for the reference cells, with a spread of 1, and a search's rivals."""
    problem = graph_problem(reference.graphs, tested.estimate.weights)
    reference_prior = reference.restrict(prior) if prior else None
    return find_guide(problem, reference_prior, start, candidate, rng, any_gap=bool(tested.priors.strong))


def _for_all_cells(rivals: Rivals, sketches: Sides[Sketch]) -> Rivals:
    """Carry the rivals' moves over from the reference cells."""
    source_moves = sketches.source.extend(rivals.moves.source) > _MAJORITY
    target_moves = sketches.target.extend(rivals.moves.target) > _MAJORITY
    return replace(rivals, moves=Sides(source_moves, target_moves))


def _rescaled(projection: Projection, factor: float) -> Projection:
    """Return the projection that gives the same coordinates to values divided by `factor`."""
    return replace(projection, axes=projection.axes * factor)


def _random_cost(sketches: Sides[Sketch], rng: np.random.Generator) -> Cost:
    """Return the cost of a random M between the principal components, which a wide M would not fit in memory."""
    source = sketches.source.view
    target = sketches.target.view
    random_map = rng.standard_normal((source.shape[1], target.shape[1]), np.float32)
    return Cost(source @ random_map, target)
