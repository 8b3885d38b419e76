"""What the other tools add to a result, or store beside one."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._checks import UnknownNameError
from .._read._embeddings import corrected_embeddings
from .._read._modality import PREPARED
from .._read._recipe import Recipe
from .._types import Array, Side
from ._earlier import keep_earlier_labels
from ._records import pack, plain, unpack
from ._result import Result
from ._slots import VERSION, Slots, check_unclaimed
from ._writable import writable
from ._write import spread_out


def write_evaluation(result: Result, scores: dict[str, float], by_cell: Array, votes: pd.DataFrame | None) -> None:
    """Store the scores, each source cell's FOSCTTM, and the table of true against predicted labels."""
    mdata = writable(result.mdata)
    mdata.mod[result.sides.source.name].obs[result.slots["foscttm"]] = by_cell
    mdata.uns[result.key]["evaluation"] = dict(scores)
    mdata.uns[result.key].pop("confusion", None)
    if votes is not None:
        confusion = {"label_key": votes.index.name, "classes": votes.index.to_numpy(object), "counts": votes.to_numpy()}
        mdata.uns[result.key]["confusion"] = confusion


def evaluated_label(result: Result) -> str | None:
    """Return the column of labels that `tl.evaluate` last scored."""
    return str(plain(result.uns["confusion"]["label_key"])) if "confusion" in result.uns else None


def write_labels(
    result: Result,
    side: Side,
    label_key: str,
    labels: pd.Categorical,
    probabilities: Array,
    certainty: Array,
    *,
    copy: bool,
) -> MuData | AnnData:
    """Store transferred labels. Classes are listed in `uns`, as a column's name can't hold "NK/T"."""
    check_unclaimed(result.mdata, result.key, result.slots.transferred(label_key))
    mdata = writable(result.mdata, copy=copy)
    rows = result.rows[side]
    adata = mdata.mod[result.sides[side].name] if isinstance(mdata, MuData) else mdata
    classes = mdata.uns[result.key].setdefault("transfers", {}).setdefault(label_key.replace("/", "_"), {})
    if side.word not in classes:
        keep_earlier_labels(adata, result.key, label_key)
    label, probability, all_classes = result.slots.transferred(label_key)
    adata.obs[label] = pd.Categorical.from_codes(spread_out(labels.codes, rows, adata.n_obs), labels.categories)
    adata.obsm[all_classes] = spread_out(probabilities, rows, adata.n_obs)
    adata.obs[probability] = spread_out(certainty, rows, adata.n_obs)
    classes[side.word] = np.array(list(map(str, labels.categories)), object)
    return mdata


def write_mapped(adata: AnnData, key: str, rows: Array, found: dict[str, Array], *, copy: bool) -> AnnData:
    """Store new cells' coordinates, by their roles in `Slots`."""
    adata = writable(adata, copy=copy)
    slots = Slots(key)
    for role in ("joint", "latent"):  # those of another fit must not stay beside this one's
        adata.obsm.pop(slots[role], None)
    for role, coordinates in found.items():
        adata.obsm[slots[role]] = spread_out(coordinates.astype(np.float32), rows, adata.n_obs)
    return adata


def write_tuning(mdata: MuData, key: str, table: pd.DataFrame) -> None:
    """Store a tuning table."""
    columns = {name: table[name].to_numpy() for name in table}
    stored = {"version": VERSION, "criterion": table.attrs["criterion"], "order": np.array(list(table), object)}
    writable(mdata).uns[Slots(key).tuning] = stored | {"columns": columns}


def read_tuning(mdata: MuData, key: str) -> pd.DataFrame:
    """Return a tuning table."""
    stored = stored_beside(mdata, Slots(key).tuning, "ra.tl.tune")
    table = pd.DataFrame({name: stored["columns"][name] for name in stored["order"]})
    table.attrs["criterion"] = plain(stored["criterion"])
    return table


def stored_beside(data: AnnData | MuData, name: str, tool: str) -> Any:
    """Return an entry of `uns` that `tool` wrote."""
    if name not in data.uns:
        raise UnknownNameError(f"uns has no {name!r}. Run {tool} first, or pass the `key` that you gave it.")
    if (version := data.uns[name].get("version")) != VERSION:
        raise ValueError(
            f"uns[{name!r}] has format version {version}, not {VERSION}. Upgrade rotalign, or run {tool} again."
        )
    return data.uns[name]


def write_prepared(adata: AnnData, values: Array, recipe: Recipe, kind: str | None) -> None:
    """Store a representation with its recipe, the kind that the user named, and the embeddings that it supersedes."""
    adata.obsm[recipe.slot] = values
    record = {"version": VERSION, "recipe": pack(recipe)}
    if corrected := corrected_embeddings(adata):
        record["corrected_before"] = np.array(corrected, object)
    if kind is not None:
        record["kind"] = kind
    adata.uns[PREPARED] = record


def read_prepared(adata: AnnData) -> Recipe | None:
    """Return the recipe, if there is one that this release knows. The representation serves without it."""
    stored = adata.uns.get(PREPARED, {})
    return unpack(Recipe, stored["recipe"]) if stored.get("version") == VERSION else None
