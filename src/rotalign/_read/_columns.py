"""Columns of `obs`, wherever the MuData keeps them."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._checks import check_weights, unknown
from .._types import Array
from ._modality import Modality

_BATCH = re.compile(
    r"(?i)batch|sample|donor|patient|subject|individual|replicate|orig.ident|library(?!.?size)|chemistry|dataset"
    r"|platform|protocol|experiment|(?<![a-z])(run|lane|plate|pool|slide|site|study|tech|technology|assay)(?![a-z])"
)
_FEWEST_CELLS_OF_A_BATCH = 10


def find_column(side: Modality, key: str) -> pd.Series | None:
    """Look in the modality, then in `mdata.obs` with and without the modality's prefix."""
    if not isinstance(key, str):
        raise TypeError(f"A column of obs is named by one string, not by {key!r}.")
    obs = side.adata.obs
    mdata = side.mdata
    for name in (key, key.removeprefix(f"{side.name}:")):
        if name in obs:
            return obs[name]
    for name in (f"{side.name}:{key}", key):
        if mdata is not None and name in mdata.obs:
            column = mdata.obs[name]
            if not column.index.is_unique:  # stacked modalities may reuse names
                if side.name not in mdata.obsmap:
                    raise ValueError(f"mdata.obs has no rows for {side.place}. Call mdata.update().")
                column = column[np.ravel(mdata.obsmap[side.name]) > 0]
            return column.reindex(obs.index)
    return None


def column(side: Modality, key: str) -> pd.Series:
    """Return a column that must be there."""
    found = find_column(side, key)
    if found is None:
        shared = [] if side.mdata is None else list(side.mdata.obs)
        raise unknown(key, f"{side.place}.obs" + (" or mdata.obs" if shared else ""), [*side.adata.obs, *shared])
    return found


def labels(side: Modality, key: str) -> pd.Categorical:
    """Return a column as labels, without unused categories. Blank text is missing."""
    found = pd.Categorical(column(side, key)).remove_unused_categories()
    blank = [name for name in found.categories if isinstance(name, str) and name.strip() in ("", "nan", "<NA>")]
    found = found.remove_categories(blank) if blank else found
    # A missing value turns a column of whole numbers into floats.
    names = [int(name) if isinstance(name, float) and name.is_integer() else name for name in found.categories.tolist()]
    mixed = len(set(map(type, names))) > 1
    codes, classes = pd.Index(list(map(str, names)) if mixed else names).factorize()  # 1 and "1" are one label
    return pd.Categorical.from_codes(np.r_[codes, -1][found.codes], classes)


def measurements(side: Modality, key: str) -> Array | None:
    """Return a column as numbers, with NaN where missing, if it holds fractions. Whole numbers name clusters."""
    values = column(side, key)
    if not pd.api.types.is_float_dtype(values):
        return None
    numbers = values.to_numpy(np.float64, na_value=np.nan)
    return numbers if (numbers[np.isfinite(numbers)] % 1).any() else None


def batch_like_columns(side: Modality) -> dict[str, pd.Categorical]:
    """Return the columns that are named as batches are, and cut the cells into a few groups."""
    shared = [] if side.mdata is None else [str(name).removeprefix(f"{side.name}:") for name in side.mdata.obs]
    names = [name for name in dict.fromkeys([*side.adata.obs, *shared]) if _BATCH.search(str(name))]
    found = {name: labels(side, name) for name in names if isinstance(name, str) and not name.endswith("rot_sample")}
    most = side.adata.n_obs / _FEWEST_CELLS_OF_A_BATCH
    return {name: batches for name, batches in found.items() if 1 < len(batches.categories) <= most}


def label_texts(side: Modality, key: str) -> Array:
    """Return labels as text, so that two sides compare equal, with `None` where missing."""
    found = labels(side, key)
    return np.asarray(np.array([*map(str, found.categories), None], object)[found.codes])


def weights(sides: tuple[Modality, ...], key: str | None, rows: tuple[Array, ...]) -> list[Array]:
    """Return each side's weights. A side that lacks the column is uniform, if the other has it."""
    found = [None if key is None else find_column(side, key) for side in sides]
    if key is not None and all(values is None for values in found):
        column(sides[0], key)
    result = []
    for side, values, kept in zip(sides, found, rows, strict=True):
        place = f"{side.place}.obs[{key!r}]"
        if values is not None and not pd.api.types.is_numeric_dtype(values):
            raise ValueError(f"{place} holds {values.dtype} values. Weights must be numbers.")
        numbers = None if values is None else values.to_numpy(np.float64, na_value=np.nan)[kept]
        result.append(check_weights(place, numbers, len(kept)))
    return result


def user_colours(side: Modality, key: str) -> dict[str, str]:
    """Return the colours that scanpy keeps in `uns` for a column's categories."""
    for holder, name in ((side.adata, key), (side.mdata, f"{side.name}:{key}"), (side.mdata, key)):
        if holder is not None and f"{name}_colors" in holder.uns:
            values = holder.obs[name] if name in holder.obs else find_column(side, key)
            categories = [] if values is None else pd.Categorical(values).categories
            return dict(zip(map(str, categories), map(str, holder.uns[f"{name}_colors"]), strict=False))
    return {}


def first_known(parts: Sequence[pd.Categorical | None], cells: Sequence[Array], size: int) -> pd.Categorical:
    """Give each cell the first label that any part has for it. `cells` numbers each part's rows, or is -1."""
    classes = pd.Index(list(dict.fromkeys(name for part in parts if part is not None for name in part.categories)))
    codes = np.full(size, -1)
    for part, own in zip(parts[::-1], cells[::-1], strict=True):
        if part is not None:
            is_known = (own >= 0) & (part.codes >= 0)
            codes[own[is_known]] = classes.get_indexer(part.categories)[part.codes[is_known]]
    return pd.Categorical.from_codes(codes, classes)


def label_sizes(found: pd.Categorical, cells: Array | None = None) -> Array:
    """Return the number of cells of each class. Each row may stand for several `cells`."""
    return np.ravel(one_hot(found, cells).sum(axis=0)).round().astype(int)


def one_hot(found: pd.Categorical, cells: Array | None = None) -> sp.csr_matrix:
    """Return rows by classes, holding 1 or each row's number of `cells`. A missing label is a row of zeros."""
    known = np.flatnonzero(found.codes >= 0)
    counts = np.ones(len(known)) if cells is None else cells[known].astype(float)
    return sp.csr_matrix((counts, (known, found.codes[known])), (len(found), len(found.categories)))
