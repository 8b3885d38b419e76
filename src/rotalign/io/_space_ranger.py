"""The positions and images that Space Ranger writes beside its counts."""

import io
import json
from pathlib import Path
from typing import Any

from anndata import AnnData

from .._logging import warn
from .._read._limits import ARRAYS, check_unpacked, opened
from .._read.tables._spot_positions import read_positions
from ._packed import find_beside, find_files, unpacked

POSITIONS = ("tissue_positions.csv", "tissue_positions_list.csv", "tissue_positions.parquet")


def find_spots(matrix: Path) -> Path | None:
    """Return the table of positions, from in or beside the matrix."""
    parent = matrix.absolute().parent
    return find_beside(matrix, POSITIONS, (matrix / "spatial", matrix, parent / "spatial", parent))


def add_spots(adata: AnnData, path: Path, name: str, spatial_key: str) -> None:
    """Give the counts their spots' positions and their images, in the slots that scanpy and squidpy read."""
    with unpacked(path) as plain:
        table = read_positions(plain, adata.obs_names)
    for column in ("in_tissue", "array_row", "array_col"):
        adata.obs[column] = table[column].to_numpy()
    adata.obsm[spatial_key] = table[["pxl_col_in_fullres", "pxl_row_in_fullres"]].to_numpy(float)
    try:
        if pictures := _pictures(path):
            adata.uns["spatial"] = {name: pictures}
    except (OSError, SyntaxError, ValueError) as error:  # Pillow calls a damaged PNG a SyntaxError
        warn(f"The images beside {path} can't be read ({error}), so the output lacks them. The fit needs none.")


def _pictures(positions: Path) -> dict[str, Any]:
    from matplotlib.image import imread

    def content(name: str) -> bytes | None:
        for path in find_files(positions.parent, name, prefix=positions.name.partition("tissue_positions")[0]):
            with opened(path, ARRAYS) as file:
                found = file.read()
            if found.startswith(b"\x89PNG"):  # its header gives the size, and a pixel becomes up to four floats
                check_unpacked(path, 16 * int.from_bytes(found[16:20]) * int.from_bytes(found[20:24]))
            return found
        return None

    images = {size: content(f"tissue_{size}_image.png") for size in ("hires", "lowres")}
    scales = content("scalefactors_json.json")
    if scales is None:
        if any(images.values()):
            raise ValueError("scalefactors_json.json is missing")
        return {}
    return {
        "scalefactors": json.loads(scales),
        "images": {size: imread(io.BytesIO(image)) for size, image in images.items() if image is not None},
    }
