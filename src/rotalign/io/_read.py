"""One reader for all that the command line opens. Each type of feature becomes a modality."""

import warnings
from collections.abc import Collection, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._read._features import is_control
from .._read._joining import concatenate, join_sections
from .._read._modality import Modality
from .._read._spatialdata import are_fields, region_key, regions, tables_of_sections
from .._results._writable import assemble
from .._utils._caller import option, way
from .._utils._checks import counted, preview, unknown
from .._utils._logging import alert, log
from .._utils._scaling import dense
from ._files import check_inputs, read_input
from ._folders import bare_name, name_inputs
from ._slides import PROBE_CONTROLS
from ._spatialdata import is_store, table_paths

KIND_NAMES = {"rna": "rna", "atac": "atac", "protein": "adt"}
_GENES = "Gene Expression"


def read(path: str | PathLike[str], *others: str | PathLike[str], batch_key: str | None = None) -> AnnData | MuData:
    """Read files or folders as the command line does.

    Parameters
    ----------
    path, *others
        Each is an ``.h5ad``, ``.h5mu`` or ``.loom`` file, a Zarr store, or the counts or the folder that the software
        of 10x, Parse or CellBender wrote: see :doc:`/input`. Slides come with their positions.
        A SpatialData store gives its tables, and ``store.zarr/tables/name`` one of them.
    batch_key
        Take the inputs for the sections of a stack, in their order, and name them in this ``obs`` column.

    Returns
    -------
    An AnnData for one modality, or for a stack. Else a MuData, with a modality for each input and type of feature.
    They are called ``"rna"``, ``"atac"`` and ``"adt"`` if that tells them apart, and else after their files.
    Those of a SpatialData store are called after its tables.

    Examples
    --------
    >>> import tempfile
    >>> import rotalign as ra
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ra.datasets.simulate(50)["source"].write_h5ad(f"{folder}/cells.h5ad")
    ...     ra.io.read(f"{folder}/cells.h5ad").n_obs
    50
    """
    if wrong := [type(given).__name__ for given in (path, *others) if not isinstance(given, str | PathLike)]:
        raise TypeError(f"Pass each path as an argument of its own, not a {wrong[0]}: ra.io.read(first, second).")
    paths = [Path(given).expanduser() for given in (path, *others)]
    return read_modalities(paths) if batch_key is None else read_stack(paths, batch_key, {})


class _Part(NamedTuple):
    """A modality, with a name after its kind and one after its file."""

    adata: AnnData
    short_name: str
    file_name: str


def read_modalities(
    paths: list[Path], named_embeddings: Collection[str] = (), *, lazy: bool = False
) -> MuData | AnnData:
    """Read one file or several. A single modality comes back as an AnnData."""
    contents = [read_input(path, lazy=lazy) for path in paths]
    for path, content in zip(paths, contents, strict=True):
        if isinstance(content, MuData) and len(paths) > 1:
            if is_store(path):
                raise ValueError(f"{path} has several tables. Pass one, such as {min(table_paths(path).values())}.")
            raise ValueError(f"Several inputs must each hold one modality, but {path} is a MuData. Pass it alone.")
    return as_modalities(paths, contents, named_embeddings)


def as_modalities(paths: list[Path], contents: list[Any], named_embeddings: Collection[str]) -> MuData | AnnData:
    """Make a modality of each type of feature in what was read."""
    if len(paths) == 1 and (isinstance(contents[0], MuData) or _feature_types(contents[0]) is None):
        return contents[0]
    with warnings.catch_warnings(action="ignore"):  # about duplicate names, which we check later
        by_input = [
            _parts(path, adata, named_embeddings, alone=len(paths) == 1)
            for path, adata in zip(paths, contents, strict=True)
        ]
        mdata = assemble(_by_name([part for parts in by_input for part in parts]))
    # Embeddings that no part took describe the same cells, so the MuData keeps them.
    for adata, (first, *_) in zip(contents, by_input, strict=True):
        modality = next(name for name, part in mdata.mod.items() if part is first.adata)
        rows = np.ravel(mdata.obsmap[modality]).astype(int) - 1
        for name in set(adata.obsm) - set(first.adata.obsm):
            if np.array_equal(rows, np.arange(adata.n_obs)) and len(paths) == 1:
                mdata.obsm[name] = adata.obsm[name]
            else:
                table = pd.DataFrame(dense(adata.obsm[name])).reset_index(drop=True)
                mdata.obsm[f"{modality}:{name}"] = table.reindex(rows).to_numpy()
    return mdata


def _parts(path: Path, adata: AnnData, named_embeddings: Collection[str], *, alone: bool) -> list[_Part]:
    """Return a file's modalities. Beside another file, one type of feature with its controls stays whole."""
    types = _feature_types(adata) if alone else mixed_types(adata)
    stem = name_inputs([path])[0] if path.name == "outs" else Path(bare_name(path)).stem
    if types is None:
        return [_Part(adata, _name_by_kind(stem, adata), stem)]
    parts: list[_Part] = []
    for feature_type, part in _split_by_type(adata, types, named_embeddings).items():
        type_name = feature_type.lower().replace(" ", "_").replace("/", "_")
        name = _name_by_kind(type_name, part)
        if any(name == earlier.short_name for earlier in parts):
            name = type_name
        parts.append(_Part(part, name, f"{stem}_{name}"))
    return parts


def _feature_types(adata: AnnData) -> pd.Series | None:
    """Return each feature's type, if there are several. Xenium's controls count with its genes."""
    types = adata.var.get("feature_types")
    if types is None:
        # 10x's own name for the column, which CELLxGENE uses for the biotypes of genes.
        types = adata.var.get("feature_type")
        if types is None or _GENES not in set(types):
            return None
    if _GENES in set(types):
        controls = [name for name in types.unique() if PROBE_CONTROLS.search(str(name))]
        types = types.astype(object).mask(types.isin(controls), _GENES)
    if types.nunique() < 2:
        return None
    return types.astype(object).fillna("untyped").astype(str)


def mixed_types(adata: AnnData) -> pd.Series | None:
    """Return the same if several remain once hashtags and other controls are left out, as a fit leaves them."""
    types = _feature_types(adata)
    return types if types is not None and types[~is_control(adata.var)].nunique() > 1 else None


def _split_by_type(adata: AnnData, types: pd.Series, named_embeddings: Collection[str]) -> dict[str, AnnData]:
    """Return a part for each type. Nothing says which type an embedding describes, so only those named stay."""
    unnamed = [name for name in adata.obsm if name.startswith("X_") and name not in named_embeddings]
    if unnamed:
        remedy = way(python="copy it from mdata.obsm into its modality", command="pass --use-rep")
        log(f"Not using {', '.join(unnamed)}, which may describe any of the feature types. To use one, {remedy}.")
    parts = {}
    for feature_type in types.unique():
        part = adata[:, (types == feature_type).to_numpy()].copy()
        part.var_names_make_unique()
        part.raw = _raw_of_type(adata, types, feature_type)
        for name in unnamed:
            del part.obsm[name]
        parts[feature_type] = part
    return parts


def _raw_of_type(adata: AnnData, types: pd.Series, feature_type: str) -> AnnData | None:
    """Return one type's part of `.raw`, in which slicing leaves all. Features of no known type go with the widest."""
    if adata.raw is None:
        return None
    raw = AnnData(adata.raw.X, var=adata.raw.var)
    raw_types = _feature_types(raw)
    if raw_types is None:
        raw_types = types if raw.var_names.equals(types.index) else types[~types.index.duplicated()]
        raw_types = raw_types.reindex(raw.var_names)
    is_of_type = raw_types.where(raw_types.isin(types), types.value_counts().idxmax()) == feature_type
    if not is_of_type.any():
        return None
    raw = raw[:, is_of_type.to_numpy()].copy()
    raw.var_names_make_unique()
    return raw


def _name_by_kind(fallback: str, adata: AnnData) -> str:
    return KIND_NAMES.get(Modality(fallback, adata).kind or "", fallback)


def _by_name(parts: list[_Part]) -> dict[str, AnnData]:
    """Name modalities by their kind, their file or a number: the first way that tells them apart."""
    choices = (
        [part.short_name for part in parts],
        [part.file_name for part in parts],
        [f"mod{index + 1}" for index in range(len(parts))],
    )
    names = next(names for names in choices if len(set(names)) == len(parts))
    return {name: part.adata for name, part in zip(names, parts, strict=True)}


def read_stack(paths: list[Path], batch_key: str, options: Mapping[str, str]) -> AnnData:
    """Return all sections' spots, with their sections in `obs[batch_key]`. `options` are those of the fit."""
    spatial_key = options.get("spatial_key", "spatial")
    check_inputs(paths, "section")
    names = []
    parts = {}
    for path, name in zip(paths, name_inputs(paths), strict=True):
        tables = _read_tables(path, name, spatial_key)
        for title, (origin, adata) in tables.items():
            names.append(name if len(tables) == 1 else title if len(paths) == 1 else f"{name}_{title}")
            parts[str(origin)] = adata
    for place, adata in parts.items():
        log(f"Read {counted(adata.n_obs, 'spot')} from {place}.")
        # Beside other inputs, a table on one element is named after its input, as any file is.
        has_sections = len(regions(adata)) > 1 and not are_fields(adata)
        if batch_key not in adata.obs and has_sections and len(parts) == len(paths):
            log(f"{place} has no obs[{batch_key!r}], so each element that it annotates is a section.")
            adata.obs[batch_key] = adata.obs[region_key(adata)]
    if len(parts) == 1:
        ((place, adata),) = parts.items()
        if batch_key not in adata.obs:
            advice = f"Name the column of sections with {option('batch_key')}, or pass several inputs."
            advice = f"Its elements are fields of view, not sections. {advice}" if are_fields(adata) else advice
            raise unknown(batch_key, f"the obs of {place}", adata.obs, advice)
        return adata
    adata = join_sections(parts, names, batch_key, options)
    if (fewest := min(part.n_vars for part in parts.values())) < adata.n_vars:
        alert(
            f"The inputs have different genes: {fewest:,} of {adata.n_vars:,} in the smallest. "
            "The output's X and layers hold zeros for those that a section lacks, and varm['measured'] says which."
        )
    return adata


def _read_tables(path: Path, name: str, spatial_key: str) -> dict[str, tuple[Path, AnnData]]:
    """Return an input's one matrix, or those tables of a SpatialData store that are its sections."""
    content = read_input(path, section=name, spatial_key=spatial_key)
    if isinstance(content, AnnData):
        return {name: (path, content)}
    if not is_store(path):
        raise ValueError(
            f"{path} holds several modalities. Pass .h5ad files, a SpatialData store, or the slides' own folders."
        )
    places = table_paths(path)
    sections = tables_of_sections(content.mod, str(path), f"Pass those to align, such as {min(places.values())}.")
    found = {}
    for title, names in sections.items():
        fields = [content.mod[name] for name in names]
        if len(fields) > 1:
            log(f"The tables {preview(names)} of {path} are fields of view, and make one section.")
            fields = [concatenate(fields, [[name] for name in names])]
        found[title] = places[names[0]], fields[0]
    return found
