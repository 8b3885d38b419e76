"""What becomes of the things that a key held before. Only the same job, run again, removes any labels."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import count
from typing import Any

import numpy as np
from anndata import AnnData
from mudata import MuData

from .._checks import preview
from .._logging import log
from ._slots import Slots, holders_in, is_result, tool_of, written_by_others


def clear(data: AnnData | MuData, key: str, entry: Mapping[str, Any]) -> None:
    """Make room for a new result, whose `uns` is `entry`.

    An alignment and an integration of the same cells replace each other. An annotation answers another question, and
    a modality's own result is on other cells, so there the earlier one moves to a key of its own.
    """
    for holder in holders_in(data):
        old = holder.uns.get(key)
        if is_result(old) and (holder is not data or (tool_of(old) == "annotate") != (tool_of(entry) == "annotate")):
            _move_result(holder, key)

    slots = Slots(key)
    stale = slots.names.union(*map(slots.transferred, _stale_labels(data, key, entry)))
    data.uns.pop(key, None)
    _rename(data, dict.fromkeys(stale - set(written_by_others(data, key))))


def keep_earlier_labels(data: AnnData | MuData, key: str, label_key: str) -> None:
    """Rename labels that the result under `key` did not write, and is about to write over."""
    names = Slots(key).transferred(label_key)
    taken = _cell_entries(data)
    if taken.isdisjoint(names):
        return
    choices = (Slots(other).transferred(label_key) for other in _keys_for_earlier(key))
    free = next(choice for choice in choices if taken.isdisjoint(choice))
    _rename(data, dict(zip(names, free, strict=True)))
    log(f"The earlier labels in obs[{names[0]!r}] are kept as obs[{free[0]!r}].")


def _stale_labels(data: AnnData | MuData, key: str, entry: Mapping[str, Any]) -> Iterable[str]:
    """Return the labels that an earlier run of this very job transferred."""
    if key in data.uns:
        old = data.uns[key]
        stale = list(old.get("transfers", {}))
        if stale and not _is_same_job(old, entry):
            log(f"The labels that another run gave for {preview(stale)} are kept. They are no part of this result.")
            return []
        if stale and tool_of(entry) != "annotate":  # which writes them again itself
            log(f"The labels of the earlier run go with it. Transfer {preview(stale)} again.")
        return stale
    if tool_of(entry) != "rot_align":
        return []
    # A MuData that was rebuilt has lost its list. Its fit shows on two sides, of which one gave the other labels.
    slots = Slots(key)
    suffix = slots.transferred("")[2]
    fitted = [adata for adata in data.mod.values() if slots["weight"] in adata.obs]
    labels = [{name.removesuffix(suffix) for name in adata.obsm if name.endswith(suffix)} for adata in fitted]
    return [] if all(labels) else set().union(*labels)


def _is_same_job(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    """Say whether two results are both studies, on the same two modalities, or from the same reference."""
    if tool_of(new) == "annotate":
        return bool(np.array_equal(old["reference"].get("X"), new["reference"]["X"]))
    first, second = ({entry.get("params", {}).get(side) for side in ("source", "target")} for entry in (old, new))
    return first == second


def _move_result(data: AnnData | MuData, key: str) -> None:
    """Give a result another key. Its labels keep their names, which the user's own code may rely on."""
    taken = _cell_entries(data) | set(data.uns)
    other = next(name for name in _keys_for_earlier(key) if taken.isdisjoint({name, *Slots(name).names}))
    _rename(data, {Slots(key)[role]: Slots(other)[role] for role in Slots.ROLES})
    entry = data.uns.pop(key)
    data.uns[other] = {name: value for name, value in entry.items() if name != "transfers"}
    log(f"The earlier result of {tool_of(entry)} is kept under the key {other!r}. Its labels stay where they are.")


def _keys_for_earlier(key: str) -> Iterator[str]:
    return (f"{key}_earlier{number if number > 1 else ''}" for number in count(1))


def _cell_entries(data: AnnData | MuData) -> set[str]:
    return {name for holder in holders_in(data) for name in (*holder.obs, *holder.obsm)}


def _rename(data: AnnData | MuData, names: Mapping[str, str | None]) -> None:
    """Rename entries of `obs` and `obsm`, or remove those with no new name."""
    # mudata 0.3 copies columns up.
    pulled = {f"{modality}:{name}": None for modality in getattr(data, "mod", []) for name in names}
    for holder in holders_in(data):
        for entries in (holder.obs, holder.obsm):
            for old, new in (pulled | dict(names)).items():
                if old in entries:
                    if new is not None:
                        entries[new] = entries[old]
                    del entries[old]
