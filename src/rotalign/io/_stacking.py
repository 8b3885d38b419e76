"""Reading sections from one file or from several, into one AnnData."""

from collections.abc import Mapping
from pathlib import Path

from anndata import AnnData

from .._caller import option
from .._checks import counted, unknown
from .._logging import alert, log
from .._read._joining import join_sections
from .._read._spatialdata import region_key, regions, tables_of_sections
from ._files import check_inputs, name_inputs, read_input
from ._spatialdata import is_store, table_paths


def read_stack(paths: list[Path], batch_key: str, options: Mapping[str, str]) -> AnnData:
    """Return all sections' spots, with their sections in `obs[batch_key]`. `options` are those of the fit."""
    spatial_key = options.get("spatial_key", "spatial")
    check_inputs(paths, "section")
    names = []
    parts = {}
    for path, name in zip(paths, name_inputs(paths), strict=True):
        tables = _read_tables(path, name, spatial_key)
        for title, (own, adata) in tables.items():
            names.append(name if len(tables) == 1 else title if len(paths) == 1 else f"{name}_{title}")
            parts[str(own)] = adata
    for place, adata in parts.items():
        log(f"Read {counted(adata.n_obs, 'spot')} from {place}.")
        # Beside other inputs, a table on one element is named after its input, as any file is.
        if batch_key not in adata.obs and len(regions(adata)) > 1 and len(parts) == len(paths):
            log(f"{place} has no obs[{batch_key!r}], so each element that it annotates is a section.")
            adata.obs[batch_key] = adata.obs[region_key(adata)]
    if len(parts) == 1:
        ((place, adata),) = parts.items()
        if batch_key not in adata.obs:
            advice = f"Name the column of sections with {option('batch_key')}, or pass several inputs."
            raise unknown(batch_key, f"the obs of {place}", adata.obs, advice)
        return adata
    adata = join_sections(parts, names, batch_key, options)
    if (fewest := min(part.n_vars for part in parts.values())) < adata.n_vars:
        alert(
            f"The inputs have different genes: {fewest:,} of {adata.n_vars:,} in the smallest. "
            "The output's X and layers hold zeros for those that a section lacks, and varm['measured'] says which."
        )
    return adata


def _read_tables(path: Path, name: str, spatial_key: str) -> dict[str, tuple[Path, AnnData]]:
    """Return an input's one matrix, or those tables of a SpatialData store that are its sections."""
    content = read_input(path, section=name, spatial_key=spatial_key)
    if isinstance(content, AnnData):
        return {name: (path, content)}
    if not is_store(path):
        raise ValueError(
            f"{path} holds several modalities. Pass .h5ad files, a SpatialData store, or the slides' own folders."
        )
    places = table_paths(path)
    titles = tables_of_sections(content.mod, str(path), f"Pass those to align, such as {min(places.values())}.")
    return {title: (places[title], content.mod[title]) for title in titles}
