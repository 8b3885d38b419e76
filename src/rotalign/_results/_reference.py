"""A reference as an AnnData, in a file, and within the result of a query that it labelled.

HDF5 would not notice, and users write the file themselves. The sums allow for what they may do to a reference:
take a subset, put it in another order, rename labels and features, and draw another UMAP.
"""

import warnings
import zlib
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData

from .._model.spots._types import MeanCounts
from .._model.study._reference import Profiles, Reference
from .._read._features import is_control
from .._read._limits import check_contents, open_hdf5
from .._read._modality import MISSING_LABELS, PREPARED, Modality, groups
from .._read._recipe import Recipe
from .._read._storage import is_in_memory
from .._read.links._positions import place_headers
from .._read.links._symbols import id_columns, symbol_columns
from .._utils._caller import way
from .._utils._checks import preview
from .._utils._scaling import dense, unit_rows
from .._utils._threads import in_threads, row_blocks
from .._utils._types import Array
from ._slots import SeveralFitsError, pack, plain, unpack

#: Of a reference's own format, which is counted apart from that of results.
VERSION = 1
#: In `uns` of a reference that we opened, so that results can name it.
FILE_NAME = "rotalign_file"
_RECORD = "rotalign_reference"
_PLACES = "X_rot_joint"
UMAP = "X_umap"
#: In `obsm`, each prototype's number of cells, and in `var`, each feature's variance within prototypes.
SIZES = "cells"
NOISE = "rot_noise"
#: In `varm`, the counts of each kind's mean cell, and in `obsm`, each prototype's kind: its combination of labels.
_COUNTS = "rot_counts"
_KINDS = "rot_kind"
#: Larger profiles are stored in half precision, whose three digits are more than a mean of 100 cells has.
_MOST_IN_SINGLE = 2_000_000
#: Only logarithms are sure to fit it.
_LOGARITHMS = ("log", "tfidf", "clr")
#: A prototype's components have a cosine of over 0.5 with those of its profile. On other axes, most have under this.
_OWN_AXES = 0.3
CHECKSUMS = "checksums"
#: A user may move a few prototypes to the first label. So many in a row are a run of zeros among the labels' codes.
_SHORTEST_RUN = 16


def as_anndata(reference: Reference, counts: MeanCounts | None) -> AnnData:
    """Return a reference as users get it, with checksums. The counts are laid out so that they follow any slicing."""
    adata = _laid_out(reference)
    if counts:
        adata.obsm[_KINDS] = counts.kinds[:, None]
    for profiles in reference.modalities:
        if counts and (means := counts.means.get(profiles.name)) is not None:
            is_first = profiles is reference.modalities[0]
            (adata.varm if is_first else adata.uns[_RECORD]["modalities"][profiles.name])[_COUNTS] = means.T.copy()
    adata.uns[_RECORD][CHECKSUMS] = checksums_of(adata, adata.uns[_RECORD])
    return adata


def _laid_out(reference: Reference) -> AnnData:
    """Lay a reference out. `.X` and `var` are those of its first modality."""
    first = reference.modalities[0]
    obsm = {_PLACES: reference.places, SIZES: reference.sizes[:, None]}
    if reference.umap is not None:
        obsm[UMAP] = reference.umap
    modalities = {}
    for profiles in reference.modalities:
        modalities[profiles.name] = {"kind": profiles.kind or "", "encoder": pack(profiles.encoder)}
        obsm[f"{profiles.name}_components"] = profiles.components
        if profiles is not first:
            modalities[profiles.name]["var"] = _savable_var(profiles)
            obsm[f"{profiles.name}_profiles"] = _compact(profiles)
    record = {
        "version": VERSION,
        "labels": np.array(list(reference.labels), object),
        "order": np.array(list(modalities), object),
        "modalities": modalities,
        "recall": reference.recall.astype(dict.fromkeys(("level", "label", "taken_for"), object)),
    }
    return _assembled(_compact(first), reference.labels, _savable_var(first), obsm, {_RECORD: record})


def _compact(profiles: Profiles) -> Array:
    is_logarithm = profiles.encoder.normalisation in _LOGARITHMS or profiles.encoder.holds == "logs"
    return profiles.means.astype(np.float16 if is_logarithm and profiles.means.size > _MOST_IN_SINGLE else np.float32)


def _savable_var(profiles: Profiles) -> pd.DataFrame:
    """Return what identifies the features, under our own titles. Other columns, and any title, may name donors."""
    var = profiles.var
    columns: dict[str, Any] = {role: var.iloc[:, column] for role, column in place_headers(var.columns).items()}
    columns |= {title: var[title] for title in ("interval", "feature_types") if title in var}
    for title, found in (("gene_ids", id_columns(var)), ("gene_symbols", symbol_columns(var))):
        for number, names in enumerate(dict.fromkeys(map(tuple, found))):
            columns[f"{title}-{number}" if number else title] = [name or None for name in names]

    saved = pd.DataFrame(index=pd.Index(list(map(str, var.index)), dtype=object))
    for title, values in columns.items():
        column = pd.Series(values)
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
            saved[title] = column.to_numpy()
        elif column.notna().any():  # as categories: within `uns`, anndata can't write text that has gaps
            texts = pd.Categorical(column.astype(object).map(str, na_action="ignore"))
            saved[title] = texts.rename_categories(texts.categories.astype(object))
    if (controls := is_control(var)).any():
        saved["is_control"] = controls
    return saved.assign(**{NOISE: profiles.noise})


def _assembled(means: Any, obs: pd.DataFrame, var: pd.DataFrame, obsm: Mapping[str, Any], uns: Any) -> AnnData:
    names = pd.Index([f"prototype-{number}" for number in range(len(obs))], dtype=object)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of features that share a name
        return AnnData(means, obs=obs.set_axis(names), var=var, obsm=dict(obsm), uns=uns)


def open_reference(given: AnnData | str | PathLike[str]) -> AnnData:
    """Return a checked reference in memory. One that can't be used is refused by its name."""
    if isinstance(given, AnnData):
        name, adata = "`reference`", given if is_in_memory(given.X) else given.to_memory()
    elif isinstance(given, str | PathLike):
        name, adata = str(given), _read(Path(given).expanduser())
        adata.uns[FILE_NAME] = Path(given).name
    else:
        raise TypeError(f"`reference` takes what ra.tl.make_reference made, or its path, not {type(given).__name__}.")
    _check_version(name, adata.uns.get(_RECORD))
    try:
        reference = as_reference(adata)
        arrays = [reference.places, reference.sizes]
        arrays += [
            part for profiles in reference.modalities for part in (profiles.means, profiles.noise, profiles.components)
        ]
        if not all(np.isfinite(part).all() for part in arrays):
            raise ValueError("not all of its values are finite")
        by_prototype = (reference.sizes[:, None], reference.places, reference.modalities[0].means)
        if not all(part.any(axis=1).all() for part in by_prototype):  # this needs no checksum
            raise ValueError("some of its prototypes are all zeros")
        _verify_as_one(adata, reference)
    except SeveralFitsError:
        raise ValueError(
            f"The reference {name} seems to be joined from several references, which have different axes and "
            f"normalisations. Join their atlases' cells instead, and make one reference of those with {_maker()}."
        ) from None
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(
            f"The reference {name} is damaged: {cause}. Copy it again, or make it with {_maker()}."
        ) from None
    return adata


def is_reference(given: AnnData | Path) -> bool:
    """Tell a reference from an atlas. A file that can't be read passes, so that `open_reference` says why."""
    if isinstance(given, AnnData):
        return _RECORD in given.uns
    try:
        with open_hdf5(given) as file:
            return f"uns/{_RECORD}" in file
    except (OSError, ValueError):
        return True


def mean_counts_of(adata: AnnData) -> MeanCounts:
    """Return what a checked reference knows of counts. Those that were made without them lack the kinds too."""
    if _KINDS not in adata.obsm:
        raise ValueError(
            f"The reference has no mean counts of its types, which spots need: it was made by an earlier release. "
            f"Make it again from its atlas with {_maker()}, or pass that atlas in its place."
        )
    record = adata.uns[_RECORD]
    first, *others = plain(record["order"])
    holders = {first: adata.varm} | {name: record["modalities"][name] for name in others}
    means = {name: np.asarray(holder[_COUNTS]).T for name, holder in holders.items() if _COUNTS in holder}
    return MeanCounts(np.ravel(adata.obsm[_KINDS]), means)


def _verify_as_one(adata: AnnData, reference: Reference) -> None:
    """Check the sums. If they fail, or if it is too old to have any, look for the prototypes of other references."""
    is_intact = False
    try:
        verify(adata, adata.uns[_RECORD])
        is_intact = CHECKSUMS in adata.uns[_RECORD]
    finally:
        if not is_intact and _has_foreign_prototypes(reference.modalities[0]):
            raise SeveralFitsError


def _has_foreign_prototypes(profiles: Profiles) -> bool:
    """Say whether some prototypes' components are not those that the reference's axes give their profiles."""
    encoder = profiles.encoder
    if encoder.projection is None or not np.array_equal(encoder.features, profiles.var.index):
        return False
    expected = unit_rows(encoder.projection(profiles.means[:, encoder.selected].astype(np.float32)))
    cosines = np.einsum("ij,ij->i", expected, unit_rows(profiles.components))
    return bool(np.count_nonzero(cosines < _OWN_AXES) > max(2, 0.01 * len(cosines)))


def _maker() -> str:
    return way(python="ra.tl.make_reference", command="`rotalign reference`")


def _read(path: Path) -> AnnData:
    if not path.is_file():
        raise FileNotFoundError(f"The reference {path} is not a file. Check the path.")
    try:
        # A whole atlas that was passed by mistake is refused before it is loaded.
        with open_hdf5(path) as file:
            version = file.get(f"uns/{_RECORD}/version")
            record = None if version is None else {"version": version[()]}
            if record is not None:
                check_contents(path, file)
        if record is not None and record["version"] <= VERSION:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                return anndata.read_h5ad(path)
    except Exception as error:  # a damaged file can fail in any way
        raise ValueError(
            f"The reference {path} can't be read: it is cut short, damaged or no .h5ad file ({error}). "
            f"Copy it again, or make it with {_maker()}."
        ) from None
    return AnnData(uns={_RECORD: record})


def _check_version(name: str, record: object) -> None:
    if not isinstance(record, Mapping) or "version" not in record:
        raise ValueError(f"{name} is not a reference. If it holds labelled cells, make one of them with {_maker()}.")
    if (version := int(record["version"])) > VERSION:
        raise ValueError(
            f"The reference {name} has format version {version}, and this release reads up to version {VERSION}. "
            "Upgrade rotalign."
        )


def as_reference(adata: AnnData) -> Reference:
    """Read the layout."""
    record = adata.uns[_RECORD]
    levels = {name: groups(Modality("reference", adata), name) for name in plain(record["labels"]) if name in adata.obs}
    if not levels and len(record["labels"]):
        raise ValueError(f"its obs lacks {preview(plain(record['labels']))}")
    names = list(plain(record["order"]))
    return Reference(
        labels=pd.DataFrame(levels, pd.RangeIndex(adata.n_obs)),
        sizes=np.ravel(adata.obsm[SIZES]),
        places=np.asarray(adata.obsm[_PLACES]),
        umap=np.asarray(adata.obsm[UMAP], np.float32) if UMAP in adata.obsm else None,
        modalities=[_profiles(adata, name, is_first=name == names[0]) for name in names],
        recall=record["recall"],
    )


def _profiles(adata: AnnData, name: str, *, is_first: bool) -> Profiles:
    record = adata.uns[_RECORD]["modalities"][name]
    var, means = (adata.var, adata.X) if is_first else (record["var"], adata.obsm[f"{name}_profiles"])
    encoder = unpack(Recipe, record["encoder"])
    components = np.asarray(adata.obsm[f"{name}_components"])
    return Profiles(name, plain(record["kind"]) or None, var, dense(means), var[NOISE].to_numpy(), encoder, components)


def as_modality(reference: Reference, profiles: Profiles) -> Modality:
    """Return one modality's prototypes as a side of a fit."""
    uns: dict[str, Any] = {PREPARED: {"kind": profiles.kind}} if profiles.kind else {}
    obsm = {SIZES: reference.sizes[:, None]}
    uns[MISSING_LABELS] = []  # what it stored as a label is one
    return Modality("reference", _assembled(profiles.means, reference.labels.copy(), profiles.var, obsm, uns))


def embedded(reference: Reference) -> dict[str, Any]:
    """Return the layout as plain entries, which another AnnData's `uns` can hold."""
    adata = _laid_out(reference)
    return {"X": adata.X, "obs": adata.obs, "var": adata.var, "obsm": dict(adata.obsm), "record": adata.uns[_RECORD]}


def from_embedded(entries: Mapping[str, Any]) -> Reference:
    """Undo `embedded`."""
    uns = {_RECORD: entries["record"]}
    return as_reference(_assembled(entries["X"], entries["obs"], entries["var"], entries["obsm"], uns))


def checksums_of(adata: AnnData, record: Mapping[str, Any]) -> dict[str, Any]:
    """Return the names of the parts, the sums of all their rows, and a copy of the labels' codes."""
    sums = {name: _row_sums(name, values) for name, values in _parts(adata, record)}
    return {
        "parts": np.array(list(sums), object),
        "sums": np.unique(np.concatenate(list(sums.values()))),
        "codes": np.array([adata.obs[level].cat.codes for level in record["labels"]]),
    }


def verify(adata: AnnData, record: Mapping[str, Any]) -> None:
    """Raise an error that names the first part that is not as it was made."""
    if CHECKSUMS not in record:  # the first references have none
        return
    stored = record[CHECKSUMS]
    sums = set(np.asarray(stored["sums"]).tolist())
    for name, values in _parts(adata, record):
        if name in list(stored["parts"]) and not sums.issuperset(_row_sums(name, values).tolist()):
            raise ValueError(f"its {name} changed after it was made")
    for level, codes in zip(record["labels"], stored["codes"], strict=True):
        column = adata.obs.get(level)
        if column is not None and column.dtype == "category" and _is_zeroed(column.cat.codes.to_numpy(), codes):
            raise ValueError(f"its labels in obs[{level!r}] changed after it was made")


def _parts(adata: AnnData, record: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield matrices by name. Those whose sums depend on all features have their number in the name."""
    yield f"X of {adata.n_vars} features", dense(adata.X)
    for name, values in adata.obsm.items():
        yield f"obsm[{name!r}]", np.asarray(values) == 0 if name == "X_umap" else values
    for name, values in adata.varm.items():
        yield f"varm[{name!r}]", values
    numbers = {name: column for name, column in adata.var.items() if column.dtype.kind in "iuf"}
    yield from _leaves(f"var of {adata.n_vars} features", numbers | {"names": adata.var_names})
    yield from _leaves("record", {name: entry for name, entry in record.items() if name == "modalities"})


def _leaves(name: str, entry: Any) -> Iterator[tuple[str, Array]]:
    """Yield each array of a nested record as one row. Of text, only which entries are blank counts."""
    if isinstance(entry, pd.DataFrame):
        entry = dict(entry.items()) | {"names": entry.index}
    if isinstance(entry, Mapping):
        for key, value in entry.items():
            yield from _leaves(f"{name}, {key}", value)
        return
    values = np.asarray(dense(entry)).reshape(1, -1)
    yield name, values if values.dtype.kind in "biuf" else np.isin(values.astype(object), [""])


def _row_sums(name: str, values: Any) -> Array:
    """Sum the bits of each row in single precision. That is exact, so neither order nor machine matters."""
    values = np.asarray(values)

    def summed(rows: slice) -> Array:
        bits = np.ascontiguousarray(values[rows], np.float32).view(np.uint32)
        return np.asarray(bits.sum(axis=1, dtype=np.uint64))

    sums = np.concatenate(in_threads(summed, row_blocks(*values.shape)))
    return np.asarray(sums + np.uint64(zlib.crc32(name.encode())))


def _is_zeroed(codes: Array, original: Array) -> bool:
    """Tell a run of zeros from a merging of whole labels into the first."""
    if len(codes) != len(original):
        return False
    changed = np.flatnonzero(codes != original)
    if len(changed) < _SHORTEST_RUN or codes[changed[0] : changed[-1] + 1].any():
        return False
    return bool(not codes.any() or np.isin(original[changed], codes).any())
