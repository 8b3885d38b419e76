"""The result of two sides with a plan between them: two modalities, or a query and its reference."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._model._evidence import DOUBTFUL, SUPPORTED, SUPPORTING, UNCHECKED, Verdict
from .._model._labels import TAUGHT_CELLS, TRUST_IN_DOUBT, Matches
from .._model.pair._joint import Extension
from .._model.pair._linked_space import LinkedSpace
from .._model.pair._matching import Groups, Matching
from .._model.study._reference import Reference, cross_validated
from .._model.study._space import mass_among
from .._read._embeddings import find_loadings, loadings_key
from .._read._encoder import Encoder, has_other_loadings
from .._read._modality import Modality, one_hot
from .._read._recipe import Recipe
from .._utils._checks import UnknownNameError
from .._utils._logging import warn
from .._utils._sampling import thin
from .._utils._scaling import Projection, Scaling, dense, unit_rows
from .._utils._types import Array, Operator, Side, Sides
from ..core._cost import Cost
from ..core._coupling import Coupling
from ._reference import as_modality, from_embedded
from ._result import UNCHECKED_TRUST, Carrier, Comparison, Direction, Part, Result, links_by_name
from ._slots import is_one_fit, is_result, plain, unpack
from ._writable import assemble, copied
from ._write import put_cells, spread_out

#: A larger ε would gain a little on common genes, and wash out the markers of rare types.
_SMOOTHING_OF_REFINED = 2
#: Joined queries are checked on so many cells, in runs of so many rows.
_CHECKED_CELLS = 2000
_RUN = 100
#: A query's median cell has a cosine of 0.9 with its nearest prototype, and under this with another reference's.
_AMONG_PROTOTYPES = 0.75
UNTESTED = Verdict(UNCHECKED, "This result is of a release that did not test its fits.", "Fit again to get a verdict.")


class Pair(Result):
    """Two modalities that `rot_align` aligned. It carries by its plan."""

    TOOL = "rot_align"
    REQUIRED = ("params", "M", "source_features", "target_features", "coupling", "history", "converged", "recipes")

    def __init__(self, data: MuData | AnnData, key: str) -> None:
        super().__init__(data, key)
        self.sides = self._find_sides([self.param(side.word) for side in Side])

    def _find_sides(self, names: list[str]) -> Sides[Modality]:
        if missing := [name for name in names if name not in self.data.mod]:
            raise ValueError(
                f"mdata.uns[{self.key!r}] aligns the modality {missing[0]!r}, which mdata lacks. Put it back."
            )
        return Sides(*(Modality(name, self.data.mod[name], self.data) for name in names))

    @cached_property
    def parts(self) -> list[Part]:
        """The source's fitted cells, and then the target's."""
        numbers = np.split(np.arange(sum(map(len, self.rows))), [len(self.rows.source)])
        return list(map(Part, self.sides, self.rows, numbers))

    @property
    def cells(self) -> pd.Index:
        """The cells' names, with their modality's appended if the sides share any."""
        source, target = (part.modality.adata.obs_names[part.rows] for part in self.parts)
        if self.sides.source.adata.obs_names.isin(self.sides.target.adata.obs_names).any():
            source, target = source + f"-{self.sides.source.name}", target + f"-{self.sides.target.name}"
        return source.append(target)

    @property
    def samples(self) -> pd.Categorical:
        """Each cell's side."""
        return pd.Categorical.from_codes(np.repeat(list(Side), list(map(len, self.rows))), [side.word for side in Side])

    @property
    def identities(self) -> dict[str, Any]:
        """Each cell's modality, and its name there."""
        names = np.concatenate([part.modality.adata.obs_names[part.rows] for part in self.parts])
        return super().identities | {"cell": names}

    def sizes_of(self, side: Side) -> Array:
        """Return how many cells each of a side's fitted rows stands for."""
        return np.asarray(self.sizes[self.parts[side].cells])

    def part(self, modality: str | None, argument: str) -> Part:
        """Look a side up; by default the source."""
        return self.parts[self.side_of(modality, argument)]

    @property
    def spaces(self) -> dict[str, Array]:
        """The cells in the target's space, in the joint one, and in that of a low-rank M."""
        self.check_one_space()
        has = {"embedding": True, "joint": self.has_joint, "latent": self.optional(Side.SOURCE, "latent") is not None}
        return {self.slots[role]: self._stacked(role) for role in has if has[role]}

    @cached_property
    def joint(self) -> Array:
        """The cells in the joint space. The oldest results have only the target's."""
        return self._stacked("joint" if self.has_joint else "embedding")

    def _stacked(self, role: str) -> Array:
        return np.concatenate([self.per_cell(side, role) for side in Side])

    def check_one_space(self) -> None:
        """Refuse the cells of several fits."""
        _ = self.matching  # which refuses them

    @property
    def details(self) -> dict[str, Any]:
        """The sides, and how the loop went."""
        return {
            "source": self.sides.source.name,
            "target": self.sides.target.name,
            "cells": {self.sides[side].name: int(self.sizes_of(side).sum()) for side in Side},
            "converged": self.converged,
            "proportions_estimated": self.proportions_estimated,
            "steps": len(self.history),
            "objective": float(self.history["objective"].iloc[-1]),
            "candidates": self.candidates.to_dict("records"),
        }

    def direction(self, to: str | None = None, giver: str | None = None) -> Direction:
        """Let one side receive from the other; by default the source."""
        side = self.side_of(to, "to") if giver is None else self.side_of(giver, "modality").other
        if to is not None and self.side_of(to, "to") is not side:
            raise ValueError(f"`to` and `modality` both name {giver!r}. Pass only one of them.")
        return Direction([self.parts[side]], [self.parts[side.other]], side.word)

    def side_with(self, cells: Array) -> Side:
        """Return the side that some cells are on."""
        return Side.SOURCE if cells[0] < len(self.rows.source) else Side.TARGET

    def carrier(self, receivers: Array, givers: Array) -> Carrier:
        """Carry from one side to the other."""
        side = self.side_with(receivers)
        return _ByPlan(self, side, receivers - self.parts[side].cells[0], np.isin(self.parts[side.other].cells, givers))

    def matches(self, direction: Direction, known: pd.Categorical) -> Iterator[tuple[Sides[Array], Matches]]:
        """Yield the whole of the receiving side, with the votes of the plan."""
        cells = Sides(direction.receivers[0].cells, direction.givers[0].cells)
        receiver = self.side_with(cells.source)
        known = known[cells.target]
        votes = self.matching.votes(one_hot(known), to=receiver)
        mass = self.per_cell(receiver, "mass") if self.leaves_cells_out else np.ones(len(votes))
        if (known.codes < 0).any() and self.has_joint:
            # The giver may hold a cell's type, and yet have no label for it.
            points = Sides(*(self.per_cell(side, "joint") for side in Side)).seen_from(receiver)
            is_known = known.codes >= 0
            groups = Sides(votes.argmax(axis=1), known.codes[is_known])
            mass = np.minimum(mass, mass_among(Sides(points.source, points.target[is_known]), groups))
        trust = np.full(len(votes), TRUST_IN_DOUBT if self.doubts_every_cell else 1.0)
        is_searched = len(self.candidates) and "composition" not in self.candidates
        if self.optional(receiver, "stability") is not None and not is_searched:
            trust *= self.per_cell(receiver, "stability")
        linked = self.linked
        if linked:
            linked = linked._replace(coordinates=linked.coordinates.seen_from(receiver))
        yield cells, Matches(votes, mass, trust, self.is_given(receiver), linked)

    def recall(self, direction: Direction, label_key: str, known: pd.Categorical) -> pd.DataFrame:  # noqa: ARG002
        """Test the givers' labels in their own space and among the linked features."""
        cells = direction.givers[0].cells
        side = self.side_with(cells)
        spaces = [self.per_cell(side, "embedding"), *([self.linked.coordinates[side]] if self.linked else [])]
        return cross_validated(np.hstack(list(map(unit_rows, spaces))), known[cells], TAUGHT_CELLS)

    def comparison(self, labelled: Part, is_labelled: Array) -> Comparison:  # noqa: ARG002
        """Set the two sides beside each other, with the fit's links."""
        both = Comparison(Sides(*self.parts), Sides(*(side.name for side in self.sides)), self.links)
        may_have_had_links = not self.is_tested and self.params.get("links") == "auto"
        if both.links is None and may_have_had_links and (found := links_by_name(self.sides)) is not None:
            return both._replace(links=found, origin="Found again by name, as this older result stores none.")
        return both

    def places_of_matches(self, part: Part) -> Array:
        """Return the mean place of each cell's matches."""
        side = self.side_with(part.cells)
        return self.matching.carry(self.joint[self.parts[side.other].cells], to=side)

    @property
    def has_tested_types(self) -> bool:
        """Whether links were tested."""
        return "links" in self.uns and super().has_tested_types

    def fitted_on(self, modality: Modality) -> tuple[str | None, str | None]:
        """Return the entry of `obsm` and the layer of a side's recipe."""
        recipe = self.recipe(self.side_of(modality.name, "modality"))
        return recipe.obsm, recipe.layer

    def normalising(self, modality: Modality) -> Recipe | None:
        """Return a side's recipe without its components."""
        if modality not in self.sides:  # another modality of a reference
            return None
        recipe = self._stored_recipe(Side(self.sides.index(modality)))
        return replace(recipe, selected=None, projection=None) if recipe.obsm is None else None

    def side_of(self, modality: str | None, argument: str) -> Side:
        """Return the side that a modality is on; by default the source. "source" and "target" serve as well."""
        for names in ([side.name for side in self.sides], [side.word for side in Side]):
            if modality in names:
                return Side(names.index(modality))
        if modality is not None:
            raise UnknownNameError(
                f"{argument}={modality!r} is not in the result {self.key!r}. "
                f"Pass {self.sides.source.name!r} or {self.sides.target.name!r}."
            )
        return Side.SOURCE

    def param(self, name: str) -> Any:
        """Return a setting that must be there."""
        with self._reading():
            return self.params[name]

    def optional(self, side: Side, role: str) -> Array | None:
        """Return a per-cell entry, if it is there."""
        adata = self.sides[side].adata
        name = self.slots[role]
        for holder in (adata.obsm, adata.obs):
            if name in holder:
                return np.asarray(holder[name])
        return None

    def per_cell(self, side: Side, role: str) -> Array:
        """Return a per-cell entry for the cells that were fitted, which are at `rows`."""
        values = self.optional(side, role)
        if values is None:
            raise self._damaged(f"{self.sides[side].place} lacks {self.slots[role]!r}")
        if len(self.rows[side]) != len(values):
            values = values[self.rows[side]]
        if values.dtype.kind not in "fib" or not np.isfinite(values.sum(dtype=np.float64)):
            raise self._damaged(f"{self.slots[role]!r} of {self.sides[side].place} is not all finite numbers")
        return values

    @cached_property
    def rows(self) -> Sides[Array]:
        """The rows of the cells that were fitted: not those left out, nor those added since."""
        return Sides(*map(self._fitted_rows, Side))

    def _fitted_rows(self, side: Side) -> Array:
        place = self.sides[side].place
        weights = self.optional(side, "weight")
        if weights is None:
            raise self._damaged(f"{place} lacks {self.slots['weight']!r}")
        rows = np.flatnonzero(~pd.isna(weights))
        if not len(rows):
            raise ValueError(f"{place} holds none of the cells of the result {self.key!r}. Keep some of each side.")
        return rows

    @cached_property
    def matching(self) -> Matching:
        """The plan between the cells at `rows`."""
        source = self.per_cell(Side.SOURCE, "factors")
        source_weights = self.per_cell(Side.SOURCE, "weight")
        f = self.per_cell(Side.SOURCE, "potential")
        groups = Groups.singletons(self.per_cell(Side.TARGET, "weight"))
        if "landmarks" in self.uns:
            used, members = np.unique(self.per_cell(Side.TARGET, "landmark").astype(int), return_inverse=True)
            groups = Groups(members, groups.cell_weights)
            with self._reading():
                target = self.uns["landmarks"]["factors"][used]
                g = self.uns["landmarks"]["potential"][used]
        else:
            target = self.per_cell(Side.TARGET, "factors")
            g = self.per_cell(Side.TARGET, "potential")
        if source.shape[1] != target.shape[1]:
            raise self._damaged(f"the two sides' {self.slots['factors']!r} differ in width")
        with self._reading():
            epsilon = float(self.params["absolute_epsilon"])
        coupling = Coupling(Cost(source, target), Sides(source_weights, groups.weights), f, g, epsilon)
        mass = self.per_cell(Side.SOURCE, "mass")
        row_masses = np.ones(len(mass)) if self.proportions_estimated else mass
        if not is_one_fit(coupling, row_masses):
            raise self._damaged("its cells come from different fits, or were repeated")
        return Matching(coupling, groups, mass if self.proportions_estimated else None)

    @cached_property
    def smoothed_matching(self) -> Matching:
        """The plan that values are imputed by. A refined one has only a dozen matches a cell, whose mean is noisy."""
        matching = self.matching
        if not self.uns.get("refined", False):
            return matching
        coupling = matching.coupling
        return replace(matching, coupling=replace(coupling, epsilon=_SMOOTHING_OF_REFINED * coupling.epsilon))

    @property
    def layers(self) -> Sides[str | None]:
        """The layer that each side's features were read from."""
        return Sides(*(self.setting("layer", side) for side in self.sides))

    @property
    def learned_coordinates(self) -> Array:
        """The source cells along the axes of M, which are linear in their representation, or else the whole cost's."""
        factors = self.per_cell(Side.SOURCE, "factors")
        with self._reading():
            learned = factors[:, : self.uns.get("axes", self.uns["M"])["source"].shape[1]]
        return learned if learned.any() and not self.aligns_sections else factors

    @property
    def is_tested(self) -> bool:
        """Whether it has a verdict and evidence of its own. The oldest results have neither."""
        return "verdict" in self.uns

    @property
    def verdict(self) -> Verdict:
        """The verdict, without its evidence."""
        return super().verdict if self.is_tested else UNTESTED

    @property
    def evidence(self) -> pd.DataFrame:
        """The table of evidence."""
        if "evidence" not in self.uns:
            raise ValueError(
                f"mdata.uns[{self.key!r}] comes from a release that did not test its fits, and lacks the knowledge "
                "that a test needs. Fit again with the same arguments to get a verdict and evidence."
            )
        return super().evidence

    @property
    def has_joint(self) -> bool:
        """Whether both sides have coordinates in the joint space. Older results have none."""
        if is_result(self.data.uns.get(f"{self.key}_joint")):  # the slot is then that result's embedding
            return False
        return all(self.optional(side, "joint") is not None for side in Side)

    @property
    def proportions_estimated(self) -> bool:
        """Whether the fit estimated the proportions. Its rows then sum to their weights, whatever their mass."""
        return bool(self.uns.get("proportions_estimated", False))

    @property
    def leaves_cells_out(self) -> bool:
        """Whether the fit could leave a cell unmatched, which a balanced one can't."""
        balance = self.params.get("balance", 1)
        return self.proportions_estimated or (balance != "auto" and balance < 1)

    @property
    def linked(self) -> LinkedSpace | None:
        """The fitted cells among the linked features, as they were at the time of the fit, if it kept them."""
        if "gap" not in self.uns:
            return None
        with self._reading():
            gap = float(self.uns["gap"])
        return LinkedSpace(Sides(*(self.per_cell(side, "linked") for side in Side)), gap)

    def is_given(self, side: Side) -> Array:
        """Say which fitted cells the fit held in place, by a pair or a label that the user gave."""
        marks = self.optional(side, "anchored")
        if marks is None:
            return np.zeros(len(self.rows[side]), bool)
        return np.asarray(pd.Series(marks).eq(True).to_numpy(bool)[self.rows[side]])

    @property
    def doubts_every_cell(self) -> bool:
        """Whether the verdict is "doubtful" for a cause that does not spare the cells with a counterpart."""
        return self.verdict.word == DOUBTFUL and self.verdict.cause not in ("", "unmatched")

    @property
    def narrow_side(self) -> Side | None:
        """The side that the fit took for only a part of the other, if either."""
        return Side[str(plain(self.uns["part"])).upper()] if "part" in self.uns else None

    @property
    def features(self) -> Sides[pd.Index]:
        """The names of M's columns and rows."""
        return Sides(*(pd.Index(plain(self.uns[f"{side.word}_features"])) for side in Side))

    @property
    def transform(self) -> Array | Sides[Array]:
        """M, or its two factors, whose product `target @ source.T` is M."""
        with self._reading():
            stored = self.uns["M"]
            columns, rows = map(len, self.features)
            found = Sides(**stored) if isinstance(stored, Mapping) else np.asarray(stored)
            shape = (len(found.target), len(found.source)) if isinstance(found, Sides) else found.shape
            whole = shape == (rows, columns) and all(np.isfinite(part).all() for part in found)
        if not whole:
            raise self._damaged("M is not a finite matrix of its features' size")
        return found

    @property
    def history(self) -> pd.DataFrame:
        """Each step's `objective` and relative `change` of M."""
        with self._reading():
            return pd.DataFrame({name: self.uns["history"][name] for name in ("objective", "change")})

    @property
    def trace(self) -> tuple[pd.Index, Array]:
        """A few source cells, and their embeddings after each step."""
        with self._reading():
            return pd.Index(plain(self.uns["trace"]["cells"])), self.uns["trace"]["embeddings"]

    @property
    def converged(self) -> bool:
        """Whether the fit did."""
        return bool(self.uns["converged"])

    @property
    def candidates(self) -> pd.DataFrame:
        """The search's candidates; empty if there was no search."""
        with self._reading():
            stored = {name: plain(values) for name, values in self.uns["candidates"].items()}
            columns = ["objective", "gap", "moved", *{"composition"} & set(stored)]
            return pd.DataFrame(stored, columns=columns)

    def recipe(self, side: Side) -> Recipe:
        """Return how a side's representation was made, and warn if the components in the data are others by now."""
        recipe = self._stored_recipe(side)
        modality = self.sides[side]
        if has_other_loadings(modality.adata, recipe):
            warn(
                f"{modality.place}.varm[{loadings_key(modality.adata, recipe.obsm)!r}] was recomputed after the fit, "
                f"so its components are not those of the result {self.key!r}. Run ra.tl.rot_align again."
            )
        return recipe

    def loadings(self, side: Side) -> tuple[pd.Index, Array] | None:
        """Return the features behind a side's components and their loadings at the time of the fit, if known."""
        recipe = self._stored_recipe(side)
        if recipe.projection is not None:
            return pd.Index(recipe.features[recipe.selected]), recipe.projection.axes
        if recipe.loadings is not None:
            return pd.Index(recipe.loaded_features), recipe.loadings
        if "readings" in self.uns:
            return None
        # Older results kept no loadings.
        return find_loadings(self.sides[side].adata, recipe.obsm, len(recipe.features))

    def _stored_recipe(self, side: Side) -> Recipe:
        with self._reading():
            return unpack(Recipe, self.uns["recipes"][side.word])

    def encoder(self, side: Side) -> Encoder:
        """Return all that was fitted to one side."""
        recipe = self.recipe(side)
        is_narrowed = side is Side.TARGET and self.per_cell(side, "embedding").shape[1] != len(self.features.target)
        with self._reading():
            scaling = unpack(Scaling, self.uns["scalings"][side.word])
            axes = self.uns.get("axes", self.uns["M"])[side.word]
            projection = unpack(Projection, self.uns["display"]) if is_narrowed else None
        return Encoder(self.sides[side].adata, recipe, scaling, axes, projection)

    @property
    def extension(self) -> Extension:
        """What new source cells need of the cost's other terms. Sections have none."""
        with self._reading():
            return unpack(Extension, self.uns["extension"])

    @property
    def readings(self) -> dict[str, str]:
        """A sentence on how each side's values were read. Older results have none."""
        return {
            self.sides[side].name: plain(self.uns["readings"][side.word]) for side in Side if "readings" in self.uns
        }

    def has_batches(self, side: Side) -> bool:
        """Say whether a side's batches were corrected, which only its reading records."""
        return self.readings.get(self.sides[side].name, "").endswith(" batches.")

    def among(self, rows: Sides[Array]) -> "Pair":
        """Return a copy with some of the cells, to which columns and labels can be added."""
        mdata = assemble({side.name: copied(side.adata[kept]) for side, kept in zip(self.sides, rows, strict=True)})
        # A query's prototypes are now a modality like any other.
        entry = {name: value for name, value in self.uns.items() if name != "reference"}
        mdata.uns[self.key] = entry | {"transfers": deepcopy(self.uns.get("transfers", {}))}
        return Pair(mdata, self.key)


class Query(Pair):
    """A sample that `annotate` labelled. It is the source, and the target is the prototypes of its reference."""

    TOOL = "annotate"

    @cached_property
    def reference(self) -> Reference:
        """The reference that the query keeps."""
        with self._reading():
            return from_embedded(self.uns["reference"])

    def _find_sides(self, names: list[str]) -> Sides[Modality]:
        reference = self.reference
        with self._reading():
            record = self.uns["reference"]
            prototypes = as_modality(reference, reference.modality(plain(record["modality"])))
            put_cells(prototypes.adata, self.key, record["fitted"])
        if reference.umap is not None:
            prototypes.adata.obsm[self.slots["umap"]] = reference.umap
        return Sides(Modality(names[0], self.data), prototypes)

    @cached_property
    def sizes(self) -> Array:
        """One for each cell of the query, and the number of cells in each prototype."""
        return np.concatenate([np.ones(len(self.rows.source), int), self.reference.sizes])

    @property
    def spaces(self) -> dict[str, Array]:
        """Those of any pair, and the reference's UMAP, which may have gaps."""
        has_umap = all(self.optional(side, "umap") is not None for side in Side)
        return super().spaces | ({self.slots["umap"]: self.gathered("umap")} if has_umap else {})

    @property
    def atlas(self) -> Part:
        """The prototypes."""
        return self.parts[Side.TARGET]

    def check_one_space(self) -> None:
        """Warn of queries from several references. Those of one may be joined, as they share its space."""
        if self.per_cell(Side.SOURCE, "weight").sum() < 1.001:  # one query's weights sum to 1
            return
        cells = self.per_cell(Side.SOURCE, "joint")
        cells = cells[thin(len(cells), _CHECKED_CELLS)]
        cosines = (cells @ self.per_cell(Side.TARGET, "joint").T).max(axis=1)
        if pd.Series(cosines).rolling(_RUN).median().min() < _AMONG_PROTOTYPES:
            warn(
                "Some of these concatenated samples lie far from all prototypes, as if another reference had labelled "
                "them. Each reference has a space of its own, so annotate all samples from the same one."
            )

    def direction(self, to: str | None = None, giver: str | None = None) -> Direction:
        """Let the query receive, also from a modality of the reference that it was not aligned to."""
        if giver in (None, *(side.name for side in self.sides)):
            return super().direction(to, giver)
        profiles = as_modality(self.reference, self.reference.modality(str(giver)))
        return super().direction()._replace(givers=[self.atlas._replace(modality=profiles)])

    def recall(self, direction: Direction, label_key: str, known: pd.Categorical) -> pd.DataFrame:  # noqa: ARG002
        """Return what the reference measured on its cells."""
        return self.reference.recall[self.reference.recall["level"] == label_key]

    @property
    def levels(self) -> tuple[pd.DataFrame, Array]:
        """The reference's levels."""
        return self.reference.labels, self.reference.sizes

    def setting(self, name: str, modality: Modality) -> str | None:
        """Return the query's setting. The reference has none."""
        return super().setting(name, modality) if modality is self.sides.source else None


@dataclass(frozen=True)
class _ByPlan(Carrier):
    pair: Pair
    receiver: Side
    #: The receivers' places among their side's cells.
    rows: Array
    #: Marks the other side's cells that give.
    among: Array

    def __call__(self, values: Operator) -> Array:
        if not self.among.all():
            values = np.nan_to_num(spread_out(dense(values), np.flatnonzero(self.among), len(self.among)))
        if self.receiver is Side.SOURCE:
            return self._for_rows(self.pair.smoothed_matching).carry(values, among=self.among)
        return np.asarray(self.pair.smoothed_matching.carry(values, to=Side.TARGET, among=self.among)[self.rows])

    def _for_rows(self, matching: Matching) -> Matching:
        coupling = matching.coupling
        if len(self.rows) == coupling.shape[0]:
            return matching
        cost = Cost(coupling.cost.source[self.rows], coupling.cost.target)
        weights = Sides(coupling.weights.source[self.rows], coupling.weights.target)
        return Matching(Coupling(cost, weights, coupling.f[self.rows], coupling.g, coupling.epsilon), matching.groups)

    @cached_property
    def weights(self) -> Array:
        if self.receiver is Side.SOURCE:
            weights = self._for_rows(self.pair.matching).operator.T @ np.ones(len(self.rows))
        else:
            weights = self.pair.per_cell(Side.SOURCE, "weight") * self.pair.per_cell(Side.SOURCE, "mass")
        return np.asarray(weights[self.among] / weights[self.among].sum())

    @property
    def mass(self) -> Array:
        return np.asarray(self.pair.per_cell(self.receiver, "mass")[self.rows])

    @property
    def trust(self) -> float:
        z = self.pair.evidence["z"].max() if self.pair.is_tested else np.nan
        if np.isnan(z):  # sections have a verdict, but no table of evidence
            return 1.0 if self.pair.verdict.word == SUPPORTED else UNCHECKED_TRUST
        return float(np.clip(z / SUPPORTING, 0, 1))
