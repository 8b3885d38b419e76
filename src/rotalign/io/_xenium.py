"""The table of cells that Xenium writes beside its counts."""

from pathlib import Path

import pandas as pd
from anndata import AnnData

from .._checks import counted, preview
from .._read._limits import read_parquet
from ._packed import find_beside, unpacked
from ._tenx import PROBE_CONTROLS

#: Text comes first, as Parquet needs a package of its own.
CELL_TABLES = ("cells.csv", "cells.parquet")
_CENTROID = ["x_centroid", "y_centroid"]
_REMEDY = "Use the table that Xenium wrote for this region."


def is_xenium(adata: AnnData, matrix: Path) -> bool:
    """Know the counts by their name, or, as files get renamed, by their controls."""
    types = adata.var.get("feature_types", ())
    return "cell_feature_matrix" in matrix.name or any(PROBE_CONTROLS.search(str(name)) for name in set(types))


def find_cells(matrix: Path) -> Path | None:
    """Return the table of cells, from in or beside the matrix."""
    return find_beside(matrix, CELL_TABLES, (matrix, matrix.absolute().parent))


def add_cells(adata: AnnData, path: Path, spatial_key: str) -> None:
    """Give the counts their cells' centroids, in micrometres, and the table's other columns."""
    table = _read(path)
    if lacking := [title for title in ("cell_id", *_CENTROID) if title not in table]:
        raise ValueError(f"{path} has no column {preview(lacking)}. {_REMEDY}")
    # Early releases number their cells, and some write the names as bytes.
    table.index = [name.decode() if isinstance(name, bytes) else str(name) for name in table.pop("cell_id")]
    if table.index.has_duplicates:
        raise ValueError(f"{path} lists the cell {table.index[table.index.duplicated()][0]!r} twice. {_REMEDY}")
    table = table.reindex(adata.obs_names)
    centroids = table[_CENTROID].apply(pd.to_numeric, errors="coerce")
    if len(missing := table.index[centroids.isna().any(axis=1)]):
        raise ValueError(
            f"{path} has no centroid for {counted(len(missing), 'cell')} of the matrix ({preview(missing, 2)}). "
            + _REMEDY
        )
    adata.obs = table.drop(columns=_CENTROID)
    adata.obsm[spatial_key] = centroids.to_numpy(float)


def _read(path: Path) -> pd.DataFrame:
    with unpacked(path) as plain:
        try:
            return read_parquet(plain) if plain.suffix == ".parquet" else pd.read_csv(plain, dtype={"cell_id": str})
        except ImportError:
            raise RuntimeError(f"{path} is a Parquet file, which needs a reader. Run `pip install pyarrow`.") from None
        except Exception as error:  # a damaged file can fail in any way
            raise ValueError(f"{path} can't be read: {str(error).rstrip('.')}. {_REMEDY}") from error
