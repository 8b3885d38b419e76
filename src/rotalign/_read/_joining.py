"""Joining sections or samples from several files or tables into one AnnData."""

import warnings
from collections.abc import Collection, Mapping
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._caller import flag, option, way
from .._checks import unknown
from .._logging import log
from ._concatenation import concatenate, share_counts_layers
from ._matrix import Matrix, in_order_of
from ._modality import Modality
from ._section import coordinate_matrix


def join_sections(
    parts: Mapping[str, AnnData], names: list[str], batch_key: str, options: Mapping[str, str]
) -> AnnData:
    """Join parts, which are keyed by their places and get changed. `options` are those of the fit."""
    spatial_key = options.get("spatial_key", "spatial")
    share_counts_layers(list(parts.values()))
    for place, part in parts.items():
        _check_slots(place, part, options)
        _settle_coordinates(place, part, spatial_key)
    tables = list(parts.values())
    for key in filter(None, [spatial_key, options.get("shared_rep")]):
        _make_alike(list(parts), tables, key)
    labels = [own for (own,) in input_labels([[table] for table in tables], names, batch_key)]
    adata = _join(tables, labels, batch_key)
    if adata.obs_names.has_duplicates:  # Visium has the same barcodes on every slide
        append_to_names(adata, adata.obs[batch_key])
    return adata


def join_samples(
    parts: Mapping[str, AnnData], labels: list[pd.Categorical], batch_key: str, options: Mapping[str, str]
) -> AnnData:
    """Join one modality's parts in the same way. `options` may name its `use_rep` and its `layer`."""
    share_counts_layers(list(parts.values()))
    for place, part in parts.items():
        _check_slots(place, part, options, item="cell", embedding="use_rep")
    if "use_rep" in options:
        _make_alike(list(parts), list(parts.values()), options["use_rep"])
    return _join(list(parts.values()), labels, batch_key)


def append_to_names(adata: AnnData, suffixes: Collection[str]) -> None:
    """Give each cell's name its suffix, and keep the old one as its barcode."""
    if "barcode" not in adata.obs:
        adata.obs["barcode"] = adata.obs_names
    adata.obs_names = [f"{name}-{suffix}" for name, suffix in zip(adata.obs_names, suffixes, strict=True)]


def join_tables(tables: Mapping[str, AnnData], batch_key: str, options: Mapping[str, Any]) -> AnnData:
    """Join the tables of a SpatialData, and leave them as they are."""
    parts = {f"sdata[{name!r}]": stand_in(table) for name, table in tables.items()}
    named = {name: value for name, value in options.items() if isinstance(value, str)}
    for part in parts.values():  # only the fit reads the joined table
        for name in set(filter(None, part.layers)) - {named.get("layer")}:
            del part.layers[name]
    return join_sections(parts, list(tables), batch_key, named)


def stand_in(adata: AnnData) -> AnnData:
    """Return an AnnData on the same matrices, whose entries can be replaced with no harm to the first."""
    layers = {name: values for name, values in adata.layers.items() if name is not None}  # anndata 0.13 lists X too
    with warnings.catch_warnings(action="ignore"):  # about duplicate names, which the user has heard of
        return AnnData(
            adata.X, adata.obs.copy(), adata.var.copy(), dict(adata.uns), obsm=dict(adata.obsm), layers=layers
        )


def _check_slots(
    place: str, adata: AnnData, options: Mapping[str, str], item: str = "spot", embedding: str = "shared_rep"
) -> None:
    slots = {embedding: "obsm", "layer": "layers", "weights_key": "obs"}
    for name, slot in slots.items():
        if name in options and options[name] not in getattr(adata, slot):
            advice = f"Every input needs it; name another with {option(name)}."
            raise unknown(options[name], f"the {slot} of {place}", getattr(adata, slot), advice)
    if adata.n_obs == 0:
        raise ValueError(f"{place} has no {item}s. Leave it out.")
    if adata.X is None and not {embedding, "layer"} & set(options):
        remedy = way(
            python="Put its expression there", command=f"Name its expression with --layer or {flag(embedding)}"
        )
        raise ValueError(f"{place} has no X. {remedy}.")


def _settle_coordinates(place: str, adata: AnnData, spatial_key: str) -> None:
    """Put the coordinates in `obsm`, from wherever the input's platform keeps them."""
    found = coordinate_matrix(Modality(place, adata), spatial_key)
    if not isinstance(found.data, pd.DataFrame):
        return
    if spatial_key in adata.obsm:  # a table, whose other columns are kept
        others = adata.obsm[spatial_key].drop(columns=found.data.columns)
        adata.obs = pd.concat([adata.obs, others.drop(columns=adata.obs.columns, errors="ignore")], axis=1)
    adata.obsm[spatial_key] = found.data.to_numpy()


def _make_alike(places: list[str], parts: list[AnnData], key: str) -> None:
    """Let an entry of `obsm` be joined column by column: by their names where those agree, and else in order."""
    model = Matrix.of(parts[0], places[0], obsm=key)
    for place, part in zip(places, parts, strict=True):
        if isinstance(part.obsm[key], pd.DataFrame):
            table = in_order_of(Matrix.of(part, place, obsm=key), model).data
            part.obsm[key] = table.to_numpy()
        if part.obsm[key].shape[1:] != parts[0].obsm[key].shape[1:]:
            raise ValueError(
                f"obsm[{key!r}] has the shape {parts[0].obsm[key].shape} in {places[0]} and "
                f"{part.obsm[key].shape} in {place}. Give both the same number of columns."
            )


def input_labels(inputs: list[list[AnnData]], names: list[str], batch_key: str) -> list[list[pd.Categorical]]:
    """Return the sections or samples in each input's parts.

    They go by the inputs' own column where that tells all apart, and else by the inputs' names.
    """
    own = [_own_labels(parts, batch_key) for parts in inputs]
    found = [name for labels in own for name in labels.categories]
    if not all(len(labels.categories) for labels in own) or len(set(found)) < len(found):
        own = list(map(_named_after, own, names))
        if found:
            kept = f"{batch_key}_input"
            while any(kept in part.obs for part in chain(*inputs)):
                kept += "_input"
            log(f"obs[{batch_key!r}] does not tell the inputs apart, and is kept as {kept!r}.")
            for part in chain(*inputs):
                part.obs = part.obs.rename(columns={batch_key: kept})
    return [_by_part(labels, parts) for labels, parts in zip(own, inputs, strict=True)]


def _named_after(labels: pd.Categorical, name: str) -> pd.Categorical:
    if len(labels.categories) > 1:
        return labels.rename_categories([f"{name}_{label}" for label in labels.categories])
    return pd.Categorical([name] * len(labels))


def _by_part(labels: pd.Categorical, parts: list[AnnData]) -> list[pd.Categorical]:
    bounds = np.cumsum([0, *map(len, parts)])
    return [labels[start:stop].remove_unused_categories() for start, stop in pairwise(bounds)]


def _own_labels(parts: list[AnnData], batch_key: str) -> pd.Categorical:
    """Return the column as text, in the order that `align_sections` would take. Without it, all are missing."""
    column = pd.concat([part.obs.get(batch_key, pd.Series([None] * part.n_obs)) for part in parts])
    if column.dtype != "category":
        column = column.astype(pd.CategoricalDtype(column.dropna().unique()))
    return column.array.remove_unused_categories().rename_categories(str).as_unordered()


def _join(parts: list[AnnData], labels: list[pd.Categorical], batch_key: str) -> AnnData:
    for part in parts:
        part.obs = part.obs.drop(columns=batch_key, errors="ignore")
    adata = concatenate(parts, [list(own.categories) for own in labels])
    order = list(dict.fromkeys(name for own in labels for name in own.categories))
    adata.obs[batch_key] = pd.Categorical(np.concatenate([own.astype(object) for own in labels]), order)
    if "in_tissue" in adata.obs and pd.api.types.is_numeric_dtype(adata.obs["in_tissue"]):
        # An input that marks no spots has only spots on the tissue.
        adata.obs["in_tissue"] = adata.obs["in_tissue"].astype(float).fillna(1).astype(int)
    return adata
