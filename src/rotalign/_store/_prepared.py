"""What `pp.prepare` leaves in a modality."""

from anndata import AnnData

from .._read._recipe import Recipe
from .._types import Array
from ._records import pack, unpack
from ._slots import VERSION

_KEY = "rotalign_prepare"


def write_prepared(adata: AnnData, slot: str, values: Array, recipe: Recipe) -> None:
    """Store a representation with its recipe."""
    adata.obsm[slot] = values
    adata.uns[_KEY] = {"version": VERSION, "recipe": pack(recipe)}


def read_prepared(adata: AnnData) -> Recipe | None:
    """Return the recipe, if there is one that this release knows. The representation serves without it."""
    stored = adata.uns.get(_KEY, {})
    return unpack(Recipe, stored["recipe"]) if stored.get("version") == VERSION else None
