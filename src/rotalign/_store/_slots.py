"""The names of what is stored, and clearing and preparing the places for it."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

from anndata import AnnData
from mudata import MuData

from .._read._assemble import quiet_mudata

VERSION = 1

_OBSM = {
    "embedding": "X_{}",
    "latent": "X_{}_latent",
    "factors": "{}_factors",
    "moves": "{}_moves",
    "spatial": "spatial_{}",
}
_OBS = {
    name: f"{{}}_{name}"
    for name in ("potential", "weight", "mass", "stability", "landmark", "given_pair", "given_label", "foscttm")
}


@dataclass(frozen=True)
class Slots:
    """The names of one key's per-cell entries: `slots["embedding"]` is `"X_rot"`."""

    key: str

    def __getitem__(self, role: str) -> str:
        return (_OBSM | _OBS)[role].format(self.key)

    @property
    def names(self) -> set[str]:
        """All of them."""
        return {self[role] for role in _OBSM | _OBS}

    def transferred(self, label_key: str) -> tuple[str, str, str]:
        """Return the names of a transferred label, its probability, and all classes' probabilities."""
        name = f"{label_key.replace('/', '_')}_{self.key}"
        return name, f"{name}_probability", f"{name}_probabilities"

    @property
    def tuning(self) -> str:
        """The `uns` entry of a tuning table, which outlives refits."""
        return f"{self.key}_tuning"

    @property
    def sections(self) -> str:
        """The `uns` entry of a stack of sections."""
        return f"{self.key}_sections"


def is_result(entry: object) -> bool:
    """Say whether an entry of `uns` is one of our results."""
    return isinstance(entry, Mapping) and "version" in entry and bool({"M", "coupling", "params"} & set(entry))


def check_key(key: object) -> None:
    """Refuse a key that files can't hold."""
    if not isinstance(key, str) or not key.strip(".") or "/" in key or "\\" in key:
        raise ValueError(f"key_added={key!r} can't be saved. Pass a name with no slash, such as 'rot'.")


def check_free(mdata: MuData, key: str, inputs: set[str | None]) -> None:
    """Refuse a key whose slots hold the user's own things, the fit's inputs or another result."""
    check_key(key)
    taken = {f"mdata.uns[{key!r}]"} if key in mdata.uns and not is_result(mdata.uns[key]) else set()
    others = (Slots(other).names for other, entry in mdata.uns.items() if other != key and is_result(entry))
    taken |= Slots(key).names & set().union(inputs, *others)
    if taken:
        raise ValueError(f"key_added={key!r} would overwrite {min(taken)}. Pass another key.")
    check_writable(mdata)


def check_writable(data: MuData | AnnData) -> None:
    """Refuse a view of a backed file, which can't be made an object of its own."""
    if any(part.is_view and part.isbacked for part in (data.mod.values() if isinstance(data, MuData) else [data])):
        raise ValueError("A view of a backed file can't be written to. Read the file without `backed`, then subset it.")


def writable(data: Any, *, copy: bool = False) -> Any:
    """Return the object to write to. A view first becomes a copy, as in scanpy, so that its parent is safe."""
    check_writable(data)
    with quiet_mudata():
        if copy:
            return _copy(data)
        if data.is_view:
            data._init_as_actual(_copy(data))
        for part in data.mod.values() if isinstance(data, MuData) else []:
            if part.is_view:
                part._init_as_actual(part.copy())
    return data


def _copy(data: Any) -> Any:
    if not data.isbacked:
        return data.copy()
    if isinstance(data, AnnData):
        return data.to_memory(copy=True)
    modalities = {name: part.to_memory(copy=True) for name, part in data.mod.items()}
    twin = MuData(modalities, axis=data.axis)
    twin.obs, twin.uns = data.obs.reindex(twin.obs_names), deepcopy(dict(data.uns))
    for name in set(data.obsm) - set(data.mod):
        twin.obsm[name] = data.obsm[name][data.obs_names.get_indexer(twin.obs_names)]
    return twin


def clear(mdata: MuData, key: str) -> None:
    """Remove a result, and all that was derived from it."""
    slots = Slots(key)
    names = slots.names.union(*map(slots.transferred, mdata.uns.pop(key, {}).get("transfers", {})))
    pulled = {f"{modality}:{name}" for modality in mdata.mod for name in names}  # mudata 0.3 copies columns up
    for holder in (mdata, *mdata.mod.values()):
        for name in (names | pulled) & set(holder.obs):
            del holder.obs[name]
        for name in names & set(holder.obsm):
            del holder.obsm[name]
