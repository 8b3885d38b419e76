"""10x's folder of a matrix, and matrices that hold several types of feature."""

import io
import re
from collections.abc import Collection
from pathlib import Path

import pandas as pd
import scipy.io
import scipy.sparse as sp
from anndata import AnnData

from .._caller import way
from .._logging import log
from .._read._controls import is_control
from .._read._limits import check_shape, opened
from ._packed import find_files

_FEATURE_FILES = ("features.tsv", "genes.tsv", "peaks.bed")
#: Cell Ranger writes the first three, and Cell Ranger ARC all six.
_FEATURE_COLUMNS = ["gene_ids", "name", "feature_types", "chrom", "start", "end"]
#: The types of Xenium's controls, which belong to its panel of genes.
PROBE_CONTROLS = re.compile(r"Codeword|Negative Control|Genomic Control")
_GENES = "Gene Expression"


def read_matrix_folder(path: Path) -> AnnData:
    """Read Cell Ranger's own folder, the one that it was unpacked into, or one matrix.mtx of several in a folder."""
    matrices = find_files(path, "matrix.mtx") or find_files(path, "matrix.mtx", depth="*/") or [path]
    if len(matrices) > 1:
        raise ValueError(f"it holds {len(matrices)} matrix.mtx files, so name one, such as {matrices[0]}")
    if matrices[0].is_dir():
        raise ValueError("it has no matrix.mtx")
    barcodes = _table(matrices[0], "barcodes.tsv")[0].tolist()
    var = _features(matrices[0])
    content = _whole(matrices[0])
    n_features, n_cells, n_entries, *_ = scipy.io.mminfo(io.BytesIO(content))
    if (n_cells, n_features) != (len(barcodes), len(var)):
        raise ValueError(
            f"its matrix has {n_cells:,} cells and {n_features:,} features, but it names "
            f"{len(barcodes):,} and {len(var):,}, so a file is cut short or belongs to another matrix"
        )
    check_shape(matrices[0], (n_cells, n_features))
    if n_entries > len(content):  # the reader would set memory aside for them all
        raise ValueError(f"its matrix claims {n_entries:,} entries in {len(content):,} bytes, so it is cut short")
    counts = sp.csr_matrix(scipy.io.mmread(io.BytesIO(content)).T, dtype="float32")
    return AnnData(counts, obs=pd.DataFrame(index=barcodes), var=var)


def feature_types(adata: AnnData) -> pd.Series | None:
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
    types = feature_types(adata)
    return types if types is not None and types[~is_control(adata.var)].nunique() > 1 else None


def split_by_type(adata: AnnData, types: pd.Series, named_embeddings: Collection[str]) -> dict[str, AnnData]:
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
    raw_types = feature_types(raw)
    if raw_types is None:
        raw_types = types if raw.var_names.equals(types.index) else types[~types.index.duplicated()]
        raw_types = raw_types.reindex(raw.var_names)
    is_of_type = raw_types.where(raw_types.isin(types), types.value_counts().idxmax()) == feature_type
    if not is_of_type.any():
        return None
    raw = raw[:, is_of_type.to_numpy()].copy()
    raw.var_names_make_unique()
    return raw


def _features(matrix: Path) -> pd.DataFrame:
    """Read features.tsv, the genes.tsv of Cell Ranger 2, or the peaks.bed of Cell Ranger ATAC."""
    name = next((name for name in _FEATURE_FILES if _beside(matrix, name)), _FEATURE_FILES[0])
    table = _table(matrix, name)
    if name == "peaks.bed":
        peaks = table[0] + ":" + table[1] + "-" + table[2]
        return pd.DataFrame({"feature_types": "Peaks"}, index=peaks.tolist())
    if table.shape[1] == 1:  # as exported from R
        return pd.DataFrame(index=table[0].tolist())
    table.columns = _FEATURE_COLUMNS[: table.shape[1]]
    return table.set_index("name").rename_axis(None)


def _beside(matrix: Path, name: str) -> list[Path]:
    """Find the file with the matrix's prefix, or with any if the matrix is alone in its folder."""
    own = find_files(matrix.parent, name, prefix=matrix.name.partition("matrix.mtx")[0])
    return own if own or len(find_files(matrix.parent, "matrix.mtx")) > 1 else find_files(matrix.parent, name)


def _table(matrix: Path, name: str) -> pd.DataFrame:
    if not (found := _beside(matrix, name)):
        raise ValueError(f"it has no {name}")
    content = io.BytesIO(_whole(found[0]))
    width = pd.read_csv(content, sep="\t", header=None, nrows=1).shape[1]
    content.seek(0)
    columns = range(min(width, len(_FEATURE_COLUMNS)))
    return pd.read_csv(content, sep="\t", header=None, usecols=columns, dtype=str, keep_default_na=False)


def _whole(path: Path) -> bytes:
    with opened(path) as file:
        content = file.read()
    if not content:
        raise ValueError(f"its {path.name} is empty")
    return content
