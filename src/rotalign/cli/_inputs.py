"""Reading the files that other programs write."""

import gzip
import warnings
from pathlib import Path

import anndata
import h5py
import mudata
import pandas as pd
import scipy.io
from anndata import AnnData
from mudata import MuData

from .._read._assemble import assemble
from .._read._modality import Modality

_NAMES = {"rna": "rna", "atac": "atac", "protein": "adt"}
_FORMS = "Pass an .h5mu file, a Zarr store, two .h5ad files, or a 10x .h5 file or folder."


def read_inputs(paths: list[Path]) -> MuData:
    """Read one file of several modalities, or several files of one each."""
    with warnings.catch_warnings(action="ignore"):  # about old layouts and duplicate names, which we check ourselves
        parts = [_read(path) for path in paths]
        if len(parts) == 1:
            return parts[0] if isinstance(parts[0], MuData) else _split(parts[0], paths[0])
        if any(isinstance(part, MuData) for part in parts):
            raise ValueError(f"Several inputs must each hold one modality. {_FORMS}")
        kinds = [_name(path.stem, part) for path, part in zip(paths, parts, strict=True)]
        choices = (kinds, [path.stem for path in paths], [f"mod{index + 1}" for index in range(len(paths))])
        names = next(names for names in choices if len(set(names)) == len(paths))
        return assemble(dict(zip(names, parts, strict=True)))


def _read(path: Path) -> MuData | AnnData:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check the path.")
    try:
        return _read_folder(path) if path.is_dir() else _read_file(path)
    except Exception as error:  # a damaged file can fail in any way
        raise ValueError(f"{path} can't be read: {str(error).rstrip('.')}. {_FORMS}") from error


def _read_file(path: Path) -> MuData | AnnData:
    if not h5py.is_hdf5(path):
        raise ValueError(
            "unpack the archive first" if {".tar", ".tgz", ".zip"} & set(path.suffixes) else "it is not HDF5"
        )
    with h5py.File(path) as file:
        groups = set(file)
        if "mod" in groups and any("encoding-type" not in group.attrs for group in file["mod"].values()):
            return _read_early_h5mu(file)
    if "matrix" in groups:
        import scanpy as sc

        return sc.read_10x_h5(path, gex_only=False)
    return mudata.read_h5mu(path) if "mod" in groups else anndata.read_h5ad(path)


def _read_early_h5mu(file: h5py.File) -> MuData:
    """Read what early muon wrote, which mudata 0.4 no longer opens."""

    def elements(group: h5py.Group) -> dict[str, object]:
        return {name: anndata.io.read_elem(group[name]) for name in group if name != "mod"}

    modalities = {name: AnnData(**elements(group)) for name, group in file["mod"].items()}
    return MuData(modalities, **{name: value for name, value in elements(file).items() if not name.endswith("map")})


def _read_folder(path: Path) -> MuData | AnnData:
    if any((path / marker).exists() for marker in ("zarr.json", ".zgroup")):
        return mudata.read_zarr(path)
    # Cell Ranger's own folder, or the one that it was unpacked into.
    matrices = _named(path, "matrix.mtx") or _named(path, "matrix.mtx", depth="*/")
    if len(matrices) != 1:
        raise ValueError(f"it is not a Zarr store, and holds {len(matrices)} matrix.mtx files where one is needed")
    tables = []
    for name in ("barcodes.tsv", "features.tsv"):
        if not (found := _named(matrices[0].parent, name)):
            raise ValueError(f"it has no {name}")
        tables.append(pd.read_csv(found[0], sep="\t", header=None, dtype=str, keep_default_na=False))
    barcodes, var = tables
    var.columns = ["gene_ids", "name", "feature_types", "chrom", "start", "end"][: var.shape[1]]
    with (gzip.open if matrices[0].suffix == ".gz" else open)(matrices[0], "rb") as file:
        counts = scipy.io.mmread(file).T.tocsr().astype("float32")
    return AnnData(counts, obs=pd.DataFrame(index=barcodes[0].tolist()), var=var.set_index("name").rename_axis(None))


def _named(folder: Path, name: str, depth: str = "") -> list[Path]:
    """Find a file, gzipped or not and with any prefix, but not macOS's hidden twins."""
    found = (path for ending in ("", ".gz") for path in folder.glob(f"{depth}*{name}{ending}"))
    return list(
        {path.with_suffix("") if path.suffix == ".gz" else path: path for path in found if path.name[0] != "."}.values()
    )


def _split(adata: AnnData, path: Path) -> MuData:
    types = adata.var["feature_types"].unique() if "feature_types" in adata.var else []
    if len(types) < 2:
        raise ValueError(f"{path} holds one modality, and two are needed. {_FORMS}")
    modalities = {}
    for kind in types:
        part = adata[:, adata.var["feature_types"] == kind].copy()
        part.var_names_make_unique()
        name = _name(kind.lower().replace(" ", "_").replace("/", "_"), part)
        modalities[kind if name in modalities else name] = part
    return assemble(modalities)


def _name(fallback: str, adata: AnnData) -> str:
    return _NAMES.get(Modality(fallback, adata).kind or "", fallback)
