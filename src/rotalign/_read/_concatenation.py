"""Stacking the cells of several AnnData, so that nothing of any is lost and nothing is made up."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import anndata
import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .._checks import preview
from .._logging import alert, log
from .._types import Array
from ._matrix import Matrix, entries

#: In `varm`, features by samples: false where joining has filled in zeros.
MEASURED = "measured"
#: A sparse matrix pays for every NaN. This many take 400 MB.
_MOST_GAPS = 50_000_000
#: Not "spliced" or "soupx_counts", which are counts too, but others than those of `.X`.
_RAW_COUNTS = re.compile(r"(?i)(raw|umis?|counts?)([_. ]?(raw|umis?|counts?))?")


def concatenate(parts: Sequence[AnnData], samples: Sequence[Sequence[str]]) -> AnnData:
    """Join parts, which get changed. `samples` names those of each part."""
    held = [{slot: set(getattr(part, slot)) for slot in ("layers", "obsm", "varm", "uns")} for part in parts]
    with warnings.catch_warnings(action="ignore"):  # about duplicate names, which are mended here or later
        raw = _joined_raw(parts, samples)
        obsm = _joined_obsm(parts)
        for part in parts:
            part.raw = None
            part.obsm = {}
        adata = _joined_features(parts, samples)
        adata.obsm = obsm
        adata.raw = raw
    adata.obs = storable(adata.obs)
    partial = [("obsm", name) for name, values in adata.obsm.items() if sp.issparse(values)]
    partial += [("layers", name) for name in filter(None, adata.layers)]  # anndata 0.13 lists X too
    for slot, name in partial:
        has_entry = [name in names[slot] for names in held]
        if not all(has_entry):
            _mark_gaps(adata, slot, name, np.repeat(has_entry, list(map(len, parts))))
    for slot in ("varm", "uns"):
        if apart := sorted(set().union(*(names[slot] for names in held)) - set(getattr(adata, slot))):
            log(f"The inputs differ in {preview(apart)} of {slot}, so only they keep that.")
    return adata


def share_counts_layers(parts: Sequence[AnnData]) -> None:
    """Where some parts keep their raw counts in a layer, give that layer to those that have them in `.X`."""
    holders = {name: part for part in parts for name in part.layers if name and _RAW_COUNTS.fullmatch(name)}
    for name, holder in holders.items():
        takers = [part for part in parts if name not in part.layers and _holds_counts(part, None)]
        if takers and _holds_counts(holder, name):
            log(f"Inputs with no layer {name!r} have their counts in .X, so those fill it.")
            for part in takers:
                part.layers[name] = part.X


def _holds_counts(adata: AnnData, layer: str | None) -> bool:
    try:
        values = entries(Matrix.of(adata, "", layer=layer).sample())
    except ValueError:  # no matrix, or not one of finite numbers
        return False
    return bool((values >= 0).all() and (values == np.rint(values)).all())


def _joined_obsm(parts: Sequence[AnnData]) -> dict[str, Any]:
    """Join `obsm` apart from the rest, since what a part lacks here is to be NaN."""
    shapes = {name: own.shape[1:] for part in parts for name, own in part.obsm.items() if own.ndim > 2}
    tables = []
    for part in parts:
        gaps = {name: np.full((part.n_obs, *shape), np.nan) for name, shape in shapes.items()}  # anndata fills only 2D
        tables.append(AnnData(obs=part.obs[[]], obsm=gaps | dict(part.obsm)))
    return dict(anndata.concat(tables, join="outer").obsm)


def _joined_raw(parts: Sequence[AnnData], samples: Sequence[Sequence[str]]) -> AnnData | None:
    """Join `.raw`. A part with none gives its `.X`, as it would to scanpy."""
    sources = [part if part.raw is None else part.raw for part in parts]
    lacking = [part for part in parts if part.raw is None]
    if len(lacking) == len(parts):
        return None
    if any(part.X is None for part in lacking):
        alert("The output has no .raw, as some inputs have neither that nor .X. The inputs keep theirs.")
        return None
    if lacking:
        log("Inputs with no .raw have their .X in that of the output.")
    return _joined_features([AnnData(source.X, var=source.var.copy()) for source in sources], samples)


def _joined_features(parts: Sequence[AnnData], samples: Sequence[Sequence[str]]) -> AnnData:
    """Keep all features, with zeros where a part lacks them, and a record of those."""
    for part in parts:
        part.var_names_make_unique()
    adata = anndata.concat(parts, join="outer", fill_value=0, merge="same", uns_merge="unique", pairwise=True)
    titles = [[str(name).replace("/", "_") for name in names] for names in samples]
    adata.var = _joined_var([part.var for part in parts], ["".join(names[:1]) for names in titles], adata.var_names)
    measured = {}
    for part, names in zip(parts, titles, strict=True):
        earlier = part.varm.get(MEASURED)  # of a part that was itself joined
        for name in names:
            is_known = isinstance(earlier, pd.DataFrame) and name in earlier
            measured[name] = adata.var_names.isin(part.var_names[earlier[name]] if is_known else part.var_names)
    if not all(column.all() for column in measured.values()):
        adata.varm[MEASURED] = pd.DataFrame(measured, adata.var_names)
    return adata


def _joined_var(tables: list[pd.DataFrame], names: list[str], features: pd.Index) -> pd.DataFrame:
    """Give each feature the first value that any table has. Where they differ, each one's column is kept too."""
    by_feature = pd.concat(tables).groupby(level=0)
    var = by_feature.first().reindex(features)
    differing = var.columns[(by_feature.nunique() > 1).any()]
    columns = {
        f"{title}-{name}": table[title].reindex(features)
        for title in differing
        for table, name in zip(tables, names, strict=True)
        if title in table
    }
    return storable(pd.DataFrame(dict(var.items()) | columns, features))


def _mark_gaps(adata: AnnData, slot: str, name: str, has_entry: Array) -> None:
    """Put NaN in place of the zeros of the cells whose input lacks an entry of `layers` or `obsm`."""
    matrices = getattr(adata, slot)
    values = matrices[name]
    gaps = np.where(has_entry, 0, np.nan).astype(np.float32)[:, None]
    if not sp.issparse(values):
        matrices[name] = values + gaps
    elif np.count_nonzero(~has_entry) * values.shape[1] <= _MOST_GAPS:
        every_column = sp.csr_matrix(np.ones((1, values.shape[1]), np.float32))
        matrices[name] = sp.csr_matrix(values + sp.csr_matrix(gaps) @ every_column)
    else:
        kept = {"rows": np.flatnonzero(has_entry), "values": sp.csr_matrix(values)[has_entry]}
        adata.uns.setdefault(f"partial_{slot}", {})[name] = kept
        del matrices[name]
        alert(f"Only some inputs have {slot}[{name!r}], so it is kept in uns['partial_{slot}'], with its rows.")
        return
    log(f"Only some inputs have {slot}[{name!r}]. It is NaN for the cells of the others.")


def storable(table: pd.DataFrame) -> pd.DataFrame:
    """Give a type to the columns that joining left mixed, as where only some inputs had them."""
    table = table.copy()
    for title in table.columns[table.dtypes == "object"]:
        kind = pd.api.types.infer_dtype(table[title])
        if kind == "boolean":
            table[title] = table[title].astype("boolean")
        elif kind != "string" or table[title].hasnans:
            table[title] = table[title].map(str, na_action="ignore").astype("category")
    return table
