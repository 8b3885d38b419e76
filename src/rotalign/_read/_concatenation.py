"""Stacking the cells of several AnnData, so that nothing of any is lost and nothing is made up."""

import re
import warnings
from collections.abc import Sequence

import anndata
import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .._logging import alert, log
from .._types import Array
from ._matrix import Matrix, entries

#: In `varm`, features by samples: false where joining has filled in zeros.
MEASURED = "measured"
_PARTIAL_LAYERS = "partial_layers"
#: A sparse matrix pays for every NaN. This many take 400 MB.
_MOST_GAPS = 50_000_000
#: Not "spliced" or "soupx_counts", which are counts too, but others than those of `.X`.
_RAW_COUNTS = re.compile(r"(?i)(raw|umis?|counts?)([_. ]?(raw|umis?|counts?))?")


def concatenate(parts: Sequence[AnnData], samples: Sequence[Sequence[str]]) -> AnnData:
    """Join parts, which get changed. `samples` names those of each part."""
    with warnings.catch_warnings(action="ignore"):  # about duplicate names, which are mended here or later
        raw = _joined_raw(parts, samples)
        # Apart, since what a part lacks here is to be NaN.
        obsm = anndata.concat([AnnData(obs=part.obs[[]], obsm=dict(part.obsm)) for part in parts], join="outer").obsm
        for part in parts:
            part.raw = None
            part.obsm = {}
        adata = _joined_features(parts, samples)
        adata.obsm = dict(obsm)
        adata.raw = raw
    adata.obs = storable(adata.obs)
    for name in list(filter(None, adata.layers)):  # anndata 0.13 lists X too
        has_layer = [name in part.layers for part in parts]
        if not all(has_layer):
            _mark_gaps(adata, name, np.repeat(has_layer, list(map(len, parts))))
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


def _mark_gaps(adata: AnnData, name: str, has_layer: Array) -> None:
    """Put NaN in place of the zeros of the cells whose input lacks a layer."""
    values = adata.layers[name]
    gaps = np.where(has_layer, 0, np.nan).astype(np.float32)[:, None]
    if not sp.issparse(values):
        adata.layers[name] = values + gaps
    elif np.count_nonzero(~has_layer) * adata.n_vars <= _MOST_GAPS:
        adata.layers[name] = sp.csr_matrix(
            values + sp.csr_matrix(gaps) @ sp.csr_matrix(np.ones((1, adata.n_vars), "f4"))
        )
    else:
        kept = {"rows": np.flatnonzero(has_layer), "values": sp.csr_matrix(values)[has_layer]}
        adata.uns.setdefault(_PARTIAL_LAYERS, {})[name] = kept
        del adata.layers[name]
        alert(f"Only some inputs have the layer {name!r}, so it is kept in uns[{_PARTIAL_LAYERS!r}], with its rows.")
        return
    log(f"Only some inputs have the layer {name!r}. It is NaN for the cells of the others.")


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
