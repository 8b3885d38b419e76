"""The study that `rotalign integrate` is given: its inputs as one object, with the tables of `--obs`."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from anndata import AnnData
from mudata import MuData

from .._checks import preview, unknown
from .._read._modality import Modality, modalities_of
from .._store._writable import assemble
from ..io._same_modality import sort_into_modalities
from ..io._samples import Input, join_inputs, read_inputs
from ._labels import join_table
from ._options import for_each, named_embeddings

#: The column that names the samples of several inputs, unless a flag names another.
_SAMPLE = "sample"


class Given(NamedTuple):
    """The data, and the names that its columns of samples and of labels have there."""

    data: AnnData | MuData
    batch_key: list[str] | None
    labels: list[str]


def read_study(
    paths: list[Path], output: Path | None, tables: list[tuple[str, Path]], transfer: list[str], flags: dict[str, Any]
) -> Given:
    """Return the data in the form that `output` is to hold, or with none in the plainest."""
    titles = flags.get("batch_key", [_SAMPLE] if len(paths) > 1 else [])
    texts = {*titles, *transfer}
    inputs = read_inputs(paths, named_embeddings(flags))
    by_input = {own.name: own.sides for own in inputs}
    stored: dict[str, str] = {}
    # An input's own table has the barcodes as they are before joining.
    for name, path in tables:
        if name in by_input:
            stored |= join_table(name, by_input[name], path, texts)

    if len(inputs) == 1:
        data = _alone(inputs[0], output)
    else:
        data = _in_form(join_inputs(inputs, stored.get(titles[0], titles[0]), partial(for_each, flags=flags)), output)
    for name, path in tables:
        if name not in by_input:
            stored |= join_table(name or "the study", _named(data, name, list(by_input)), path, texts)
    batch_key, labels = ([stored.get(title, title) for title in dict.fromkeys(own)] for own in (titles, transfer))
    return Given(data, batch_key or None, labels)


def _alone(only: Input, output: Path | None) -> AnnData | MuData:
    if isinstance(only.content, AnnData):
        ((name,),) = sort_into_modalities([only.sides])
        return _in_form({name: only.content}, output)
    if output and output.suffix != ".h5mu":
        raise _needs_mudata(list(only.content.mod), output)
    return only.content


def _in_form(modalities: dict[str, AnnData], output: Path | None) -> AnnData | MuData:
    wants_mudata = output.suffix == ".h5mu" if output else len(modalities) > 1
    if wants_mudata:
        return assemble(modalities)
    if output and len(modalities) > 1:
        raise _needs_mudata(list(modalities), output)
    return modalities.popitem()[1]


def _needs_mudata(names: list[str], output: Path) -> ValueError:
    return ValueError(
        f"The study has the modalities {preview(names)}, which {output} can't hold. End its name in .h5mu. "
        "If they should be one, name the features alike in all inputs."
    )


def _named(data: AnnData | MuData, name: str, inputs: list[str]) -> list[Modality]:
    """Return the modality of a name, or all of them for none."""
    sides = modalities_of(data)
    if found := [side for side in sides if name in ("", side.name)]:
        return found
    known = [*inputs, *getattr(data, "mod", [])]
    raise unknown(name, "the names of the inputs and modalities", known, "Pass --obs NAME=FILE, or --obs FILE.")
