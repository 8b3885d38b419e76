"""The stored format: the names of entries, and whose they are."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from anndata import AnnData
from mudata import MuData

from .._caller import echo, option
from ._writable import check_writable

#: Of the stored format. New entries leave it as it is; only a change to an existing one raises it.
VERSION = 1

_OBSM = {
    "embedding": "X_{}",
    "joint": "X_{}_joint",
    "latent": "X_{}_latent",
    "factors": "{}_factors",
    "linked": "{}_linked",
    "moves": "{}_moves",
    "spatial": "spatial_{}",
    "umap": "X_umap_{}",
}
_OBS = {
    name: f"{{}}_{name}"
    for name in (
        "potential",
        "weight",
        "mass",
        "stability",
        "landmark",
        "given_pair",
        "given_label",
        "foscttm",
        "sample",
        "namesake",
    )
}


@dataclass(frozen=True)
class Slots:
    """The names of one key's per-cell entries: `slots["embedding"]` is `"X_rot"`."""

    key: str

    #: What every fit replaces. Frames and maps are not among them: each belongs to its own tool.
    ROLES: ClassVar = [role for role in _OBSM | _OBS if role not in ("spatial", "umap")]

    def __getitem__(self, role: str) -> str:
        return (_OBSM | _OBS)[role].format(self.key)

    @property
    def names(self) -> set[str]:
        """Those that every fit replaces."""
        return {self[role] for role in self.ROLES}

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


def tool_of(entry: Mapping[str, Any]) -> str:
    """Name the tool that wrote a result. A pair of sections is laid out as one of cells."""
    if "samples" in entry and "prototypes" in entry:
        return "integrate"
    return "annotate" if isinstance(entry.get("reference"), Mapping) else "rot_align"


def is_study(data: object, key: str) -> bool:
    """Say whether a key holds the result of `tl.integrate`."""
    return _holds(data, key, "integrate")


def is_annotation(data: object, key: str) -> bool:
    """Say whether a key holds the result of `tl.annotate`."""
    return _holds(data, key, "annotate")


def _holds(data: object, key: str, tool: str) -> bool:
    return isinstance(data, AnnData | MuData) and is_result(data.uns.get(key)) and tool_of(data.uns[key]) == tool


def holders_in(data: AnnData | MuData) -> list[Any]:
    """Return the objects that can hold entries for cells."""
    return [data, *data.mod.values()] if isinstance(data, MuData) else [data]


def check_key(key: object) -> None:
    """Refuse a key that files can't hold."""
    if not isinstance(key, str) or not key.strip(".") or "/" in key or "\\" in key:
        raise ValueError(f"{echo('key_added', key)} can't be saved. Pass a name with no slash, such as 'rot'.")


def check_tuning_free(mdata: MuData, key: str) -> None:
    """Refuse a tuning table whose place holds anything but an earlier one."""
    name = Slots(key).tuning
    if name in mdata.uns and not (isinstance(mdata.uns[name], Mapping) and "criterion" in mdata.uns[name]):
        raise ValueError(f"{echo('key_added', key)} would overwrite mdata.uns[{name!r}]. Pass another key.")


def check_free(mdata: AnnData | MuData, key: str, inputs: set[str | None], *, copy: bool) -> None:
    """Refuse a key whose slots hold the user's own things, the fit's inputs or another result."""
    check_key(key)
    owner = "mdata" if isinstance(mdata, MuData) else "adata"
    taken = {f"{owner}.uns[{key!r}]"} if key in mdata.uns and not is_result(mdata.uns[key]) else set()
    taken |= Slots(key).names & (inputs | set(written_by_others(mdata, key)))
    # Entries under the default key are ours. Under another, such as "umap", only beside a trace of an earlier fit.
    slots = Slots(key)
    holders = holders_in(mdata)
    has_trace = any(slots[role] in holder.obs for holder in holders for role in ("potential", "sample"))
    if key != "rot" and key not in mdata.uns and not has_trace:
        taken |= slots.names & {name for holder in holders for name in (*holder.obs, *holder.obsm)}
    if taken:
        raise ValueError(f"{echo('key_added', key)} would overwrite {min(taken)}. Pass another key.")
    check_writable(mdata, copy=copy)


def check_unclaimed(mdata: AnnData | MuData, key: str | None, names: Iterable[str]) -> None:
    """Refuse to write, under one key or none, what another has written."""
    owners = written_by_others(mdata, key)
    if name := next((name for name in names if name in owners), None):
        raise ValueError(
            f"This would overwrite {name!r}, which belongs to the result {owners[name]!r}. "
            f"Fit that again under another {option('key_added')}."
        )


def written_by_others(mdata: AnnData | MuData, key: str | None) -> dict[str, str]:
    """Return the names of all other results' entries, each with its result's key."""
    owners: dict[str, str] = {}
    for other, entry in mdata.uns.items():
        if other != key and is_result(entry):
            slots = Slots(other)
            owners |= dict.fromkeys(slots.names.union(*map(slots.transferred, entry.get("transfers", {}))), other)
    return owners
