"""From flags to the arguments of a fit."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from .._caller import echo
from .._checks import preview
from .._read._modality import Modality
from ..io._files import check_file
from ..io._tenx import mixed_types

#: The flags that take a table, with the words that name no file.
_TABLE_KEYWORDS = {"links": ("auto", "none"), "pairs": ("obs_names",)}


def with_files(flags: dict[str, Any]) -> dict[str, Any]:
    """Turn flags into arguments. Small files are checked before the large ones are read."""
    options = dict(flags)
    for name, keywords in _TABLE_KEYWORDS.items():
        if name in flags and flags[name] not in keywords:
            options[name] = check_file(Path(flags[name]))
    if flags.get("links") == "none":
        options["links"] = None
    if "genes" in flags:
        check_file(flags["genes"])
    if flags.get("init", "").endswith(".npy"):
        options["init"] = Path(flags["init"])
    return options


def named_embeddings(flags: Mapping[str, Any]) -> set[str]:
    """Return the entries of `obsm` that the flags name."""
    return {entry.rpartition("=")[2] for entry in flags.get("use_rep", [])} | {flags.get("shared_rep", "")}


def for_each(modalities: Collection[str], flags: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments that take a value for each modality."""
    options = {}
    for name in {"use_rep", "layer"} & set(flags):
        entries = dict(entry.partition("=")[::2] if "=" in entry else ("", entry) for entry in flags[name])
        default = entries.pop("", None)
        options[name] = dict.fromkeys(modalities, default) | entries
    return options


def for_one_modality(flags: Mapping[str, Any]) -> dict[str, str]:
    """Return the arguments that would take a value for each modality."""
    options = {name: flags[name][-1] for name in {"use_rep", "layer"} & set(flags)}
    for name, value in options.items():
        if "=" in value:
            raise ValueError(f"{echo(name, value)} names a modality, but there is only one. Leave that name out.")
    return options


def by_modality(sides: Collection[Modality], flags: Mapping[str, Any]) -> dict[str, Any]:
    """Return the same, once the features that will be read are known to be of one type."""
    options = for_each([side.name for side in sides], flags)
    for side in sides:
        if options.get("use_rep", {}).get(side.name) in (None, "X"):
            _check_one_type(side)
    return options


def _check_one_type(side: Modality) -> None:
    """Refuse a modality whose types of feature would be normalised as one."""
    if (types := mixed_types(side.adata)) is not None:
        raise ValueError(
            f"The modality {side.name!r} holds several feature types ({preview(types.unique())}), which can't be "
            f"normalised as one. Make each a modality, or name an embedding with --use-rep {side.name}=KEY."
        )
