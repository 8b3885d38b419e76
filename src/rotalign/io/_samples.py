"""Reading the samples of a study from several inputs, and joining them modality by modality."""

import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from itertools import combinations, count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._read._cell_table import BARCODE
from .._read._features import WIDEST_PANEL
from .._read._joining import append_to_names, input_labels, join_samples, storable
from .._read._modality import Modality, modalities_of
from .._read.links._names import match_features
from .._read.links._positions import feature_positions
from .._results._slots import is_result
from .._results._writable import assemble
from .._utils._caller import option
from .._utils._checks import counted, preview
from .._utils._logging import alert, log, warn
from .._utils._types import Array
from ._files import check_inputs, read_input
from ._folders import name_inputs
from ._lazy import park
from ._read import KIND_NAMES, as_modalities, mixed_types

#: Parts are one modality if this share of the narrower one's features is in the other.
_SHARED_FEATURES = 0.1


class Input(NamedTuple):
    """One file or folder."""

    path: Path
    name: str
    content: AnnData | MuData

    @property
    def sides(self) -> list[Modality]:
        """Its modalities. A lone one has the input's name."""
        if isinstance(self.content, AnnData):
            return [Modality(self.name, self.content)]
        return modalities_of(self.content)

    @property
    def cells(self) -> pd.Index:
        """The names in any of its modalities."""
        first, *others = (side.adata.obs_names for side in self.sides)
        return first.append(others).unique()


def read_inputs(paths: list[Path], named_embeddings: Collection[str], scratch: Path | None = None) -> list[Input]:
    """Read each input. Types of feature become modalities, unless all inputs have one type beside their controls.

    With a `scratch` folder, matrices stay on disk. Those of several inputs that can't be read in parts go there.
    """
    check_inputs(paths, "sample")
    contents = []
    for number, path in enumerate(paths, 1):
        contents.append(read_input(path, lazy=scratch is not None))
        if scratch and len(paths) > 1:
            park(contents[-1], scratch)
        log(f"Read {counted(contents[-1].n_obs, 'cell')} from {path} ({number} of {len(paths)}).")
    if any(isinstance(content, MuData) or mixed_types(content) is not None for content in contents):
        for index, path in enumerate(paths):  # one at a time, as splitting copies
            contents[index] = as_modalities([path], [contents[index]], named_embeddings)
    return list(map(Input, paths, name_inputs(paths, "sample"), contents))


def join_inputs(
    inputs: list[Input], batch_key: str, options_for: Callable[[list[str]], Mapping[str, Mapping[str, str | None]]]
) -> dict[str, AnnData]:
    """Return each modality, with the samples in `obs[batch_key]`. The inputs get changed.

    Given the modalities' names, `options_for` returns the `use_rep` and the `layer` of each.
    """
    inputs = _by_run(inputs)
    for sample in inputs:
        _hand_down_columns(sample, batch_key)
    parts = [[side.adata for side in sample.sides] for sample in inputs]
    labels = input_labels(parts, [sample.name for sample in inputs], batch_key)
    names = sort_into_modalities([sample.sides for sample in inputs])
    _make_cells_unique(inputs, names)

    members: dict[str, dict[str, tuple[AnnData, pd.Categorical]]] = {}
    for sample, *of_input in zip(inputs, names, parts, labels, strict=True):
        for name, part, samples in zip(*of_input, strict=True):
            place = str(sample.path) if len(sample.sides) == 1 else f"{name!r} of {sample.path}"
            members.setdefault(name, {})[place] = part, samples
    options = options_for(list(members))
    joined = {}
    for name, found in members.items():
        named = {argument: value for argument, values in options.items() if (value := values[name])}
        joined[name] = _join_modality(name, found, batch_key, named)
    return joined


def _by_run(inputs: list[Input]) -> list[Input]:
    """Make one input of those that hold different modalities of the same cells. It takes the name of the first."""
    runs: list[tuple[Input, dict[str, AnnData]]] = []
    merged: dict[str, Input] = {}
    for sample, names in zip(inputs, sort_into_modalities([sample.sides for sample in inputs]), strict=True):
        parts = {name: side.adata for name, side in zip(names, sample.sides, strict=True)}
        for first, found in runs:
            if found.keys().isdisjoint(parts) and _are_same_cells(first, sample):
                log(f"{sample.path} has the barcodes of {first.path} and another modality, so they are the same cells.")
                found |= parts
                merged[first.name] = first._replace(content=assemble(found))
                break
        else:
            runs.append((sample, parts))
    return [merged.get(first.name, first) for first, _ in runs]


def _are_same_cells(first: Input, second: Input) -> bool:
    """Numbered cells share their names in any case, but two runs share only a hundredth of their barcodes."""
    if not (isinstance(first.content, AnnData) and isinstance(second.content, AnnData)):
        return False
    shared = first.cells.intersection(second.cells)
    return 2 * len(shared) > max(len(first.cells), len(second.cells)) and bool(BARCODE.search(shared[0]))


def _join_modality(
    name: str, members: Mapping[str, tuple[AnnData, pd.Categorical]], batch_key: str, options: dict[str, str]
) -> AnnData:
    if options.get("use_rep") == "X":
        del options["use_rep"]
    parts = {place: part for place, (part, _) in members.items()}
    for part in parts.values():  # an input's own result does not describe the whole, unlike its labels
        part.uns = {key: entry for key, entry in part.uns.items() if len(parts) == 1 or not is_result(entry)}
    adata = join_samples(parts, [samples for _, samples in members.values()], batch_key, options)
    sizes = f"{counted(adata.n_obs, 'cell')} and {counted(adata.n_vars, 'feature')}"
    log(f"The modality {name!r} has {sizes}, from {counted(len(parts), 'input')}.")
    if (fewest := min(part.n_vars for part in parts.values())) < adata.n_vars:
        alert(
            f"The inputs have different features in {name!r}: {fewest:,} of {adata.n_vars:,} in the smallest. "
            "The output's X and layers hold zeros for those that a sample lacks, and varm['measured'] says which."
        )
    if len(parts) > 1 and options.get("use_rep") in ("X_pca", "X_lsi"):
        warn(
            f"If obsm[{options['use_rep']!r}] was computed for each input alone, its columns mean something else in "
            f"each. Then leave out {option('use_rep')}."
        )
    return adata


def _hand_down_columns(sample: Input, batch_key: str) -> None:
    """Give the modalities the columns and embeddings of their MuData, which is not joined, and each other's samples."""
    if isinstance(sample.content, AnnData):
        return
    for side in sample.sides:
        inherit_columns(side)
        side.adata.obsm.update(inherited_embeddings(side))
    columns = [side.adata.obs[batch_key].dropna() for side in sample.sides if batch_key in side.adata.obs]
    for side in sample.sides:
        if columns and batch_key not in side.adata.obs:
            known = pd.concat(columns)
            side.adata.obs[batch_key] = known[~known.index.duplicated()].reindex(side.adata.obs_names)


def _make_cells_unique(inputs: list[Input], modalities: list[list[str]]) -> None:
    """Append its input's name to each cell's, if any repeats. A cell keeps one name across its input's modalities."""
    cells = [sample.cells for sample in inputs]
    if cells[0].append(cells[1:]).is_unique:
        return
    log("Barcodes repeat across the inputs, so each cell's name gains its input's. obs['barcode'] has the old one.")
    _warn_of_one_run(inputs, modalities, cells)
    with warnings.catch_warnings(action="ignore"):  # about names that repeat within an input, as they did before
        for sample in inputs:
            for side in sample.sides:
                append_to_names(side.adata, [sample.name] * side.adata.n_obs)


def _warn_of_one_run(inputs: list[Input], modalities: list[list[str]], cells: list[pd.Index]) -> None:
    """Warn of two inputs that look like two modalities of the same cells."""
    for first, second in combinations(range(len(inputs)), 2):
        if not set(modalities[first]).isdisjoint(modalities[second]):
            continue
        if 2 * cells[first].isin(cells[second]).sum() > min(len(cells[first]), len(cells[second])):
            warn(
                f"{inputs[first].path} and {inputs[second].path} share most of their barcodes, and hold different "
                f"modalities ({preview(modalities[first] + modalities[second])}). They are taken as different cells. "
                "If they are the same cells, pass them as one .h5mu file."
            )
            return


@dataclass
class _Group:
    """The parts that are one modality."""

    kind: str | None
    var: pd.DataFrame
    has_peaks: bool

    @classmethod
    def of(cls, side: Modality) -> "_Group":
        kind = side.kind or ("rna" if side.adata.n_vars > WIDEST_PANEL else None)
        has_peaks = kind == "atac" and 2 * len(feature_positions(side.adata.var[[]])) > side.adata.n_vars
        return cls(kind, side.adata.var[~side.adata.var_names.duplicated()], has_peaks)

    def likeness(self, other: "_Group") -> float:
        if self.kind and other.kind and self.kind != other.kind:  # the gene CD4 is not the antibody CD4
            return 0
        fewest = min(len(self.var), len(other.var))
        # Peaks that were called for each sample share no name, and an embedding comes with none.
        if (self.has_peaks and other.has_peaks) or not fewest:
            return 1
        return np.count_nonzero(match_features(other.var, self.var, strict=True) >= 0) / fewest

    def add(self, other: "_Group") -> None:
        self.kind = self.kind or other.kind
        if not self.has_peaks:
            self.var = pd.concat([self.var, other.var[match_features(other.var, self.var, strict=True) < 0]])


def sort_into_modalities(inputs: list[list[Modality]]) -> list[list[str]]:
    """Name each input's parts. A part goes by its own name if another has that, and else by its features."""
    groups: dict[str, _Group] = {}
    names: list[list[str]] = [[] for _ in inputs]
    # A MuData names its modalities, so those come first.
    for index in sorted(range(len(inputs)), key=lambda index: inputs[index][0].mdata is None):
        given_names = [side.name for side in inputs[index] if side.mdata is not None]
        for side in inputs[index]:
            part = _Group.of(side)
            if side.mdata is not None and side.name in groups:
                name = side.name
            else:
                name = _likest(part, groups, taken=given_names + names[index]) or _new_name(side, part, groups)
            groups.setdefault(name, part).add(part)
            names[index].append(name)
    return names


def _likest(part: _Group, groups: dict[str, _Group], taken: list[str]) -> str | None:
    scores = {name: group.likeness(part) for name, group in groups.items() if name not in taken}
    return max((name for name in scores if scores[name] >= _SHARED_FEATURES), key=scores.__getitem__, default=None)


def _new_name(side: Modality, part: _Group, groups: dict[str, _Group]) -> str:
    stem = side.name if side.mdata is not None else KIND_NAMES.get(part.kind or "", "features")
    names = (f"{stem}{number}" if number > 1 else stem for number in count(1))
    return next(name for name in names if name not in groups)


def inherit_columns(side: Modality) -> None:
    """Give a modality its MuData's columns of `obs` and `var`. One that differs from its namesake gains a prefix."""
    assert side.mdata is not None
    prefixes = tuple(f"{name}:" for name in side.mdata.mod)
    for axis in ("obs", "var"):
        table = getattr(side.adata, axis)
        for title, values in getattr(side.mdata, axis).iloc[_rows(side, axis)].set_axis(table.index).items():
            name = title.removeprefix(f"{side.name}:")
            if name.startswith(prefixes) or (axis == "var" and values.isna().all()):
                continue
            if name not in table:
                table[name] = values
            elif name == title and _adds_to(values, table[name]):
                table[f"mudata:{name}"] = values


def inherited_embeddings(side: Modality) -> dict[str, Any]:
    """Return the modality's rows of the entries that only its MuData has in `obsm`."""
    assert side.mdata is not None
    rows = _rows(side, "obs")
    return {
        name: values.iloc[rows].set_axis(side.adata.obs_names) if isinstance(values, pd.DataFrame) else values[rows]
        for name, values in side.mdata.obsm.items()
        if name not in side.adata.obsm and name not in side.mdata.mod
    }


def inherit_notes(side: Modality) -> None:
    """Give a modality what the others know of its cells, as "adt:gate", and its MuData's `uns` but for results."""
    assert side.mdata is not None
    obs = side.adata.obs
    for name, other in side.mdata.mod.items():
        if name != side.name and other.obs_names.is_unique and side.mdata.axis != 1:
            for title, values in other.obs.reindex(obs.index).items():
                if values.notna().any() and (title not in obs or _adds_to(values, obs[title])):
                    obs[f"{name}:{title}"] = values
    side.adata.obs = storable(obs)
    for key, entry in side.mdata.uns.items():
        if not is_result(entry):
            side.adata.uns.setdefault(key, entry)


def _rows(side: Modality, axis: str) -> Array:
    """Return where the modality's cells or features lie in its MuData. The map counts from 1, and has 0 for others."""
    positions = np.ravel(getattr(side.mdata, f"{axis}map")[side.name])
    return np.argsort(positions)[np.count_nonzero(positions == 0) :]


def _adds_to(values: pd.Series, known: pd.Series) -> bool:
    return bool((values.notna().to_numpy() & (values.astype(str).to_numpy() != known.astype(str).to_numpy())).any())
