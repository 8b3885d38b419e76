"""What kind of names a modality's features have, and what to advise when they link to nothing."""

import re
from typing import NamedTuple

import pandas as pd

from ..._caller import option
from ..._checks import preview
from .._modality import Modality, is_left_out
from ._positions import feature_positions
from ._symbols import STABLE_ID, bare, symbol_columns, texts

#: Names that only count columns, and so say nothing about them.
_DEFAULT_NAME = re.compile(
    r"(?i)((x_)?(pca?|lsi|umap|topic|dim|comp|component|factor|latent|feat|feature|var|col|hvg|unnamed|[xv])"
    r"[-_.: ]*)?[\d.]+"
)
#: IDs of Ensembl, RefSeq's transcripts and Entrez.
_ID = re.compile(rf"{STABLE_ID.pattern}|[NX][MR]_\d+(\.\d+)?|\d+")
_LIKE_A_SYMBOL = re.compile(r"[A-Za-z][A-Za-z\d]{1,8}([-.][A-Za-z\d]{1,4})?")
#: So many names tell what kind of names a modality has.
_SAMPLE = 200


class Features(NamedTuple):
    """A modality's features, without its controls."""

    place: str
    kind: str | None
    var: pd.DataFrame

    @classmethod
    def of(cls, side: Modality) -> "Features":
        """Take them from a modality."""
        return cls(side.place, side.kind, side.adata.var[~is_left_out(side.adata.var)])

    @property
    def sample(self) -> pd.DataFrame:
        """Evenly spaced rows of `var`."""
        return self.var.iloc[:: max(len(self.var) // _SAMPLE, 1)]


def has_peaks(side: Features, other: Features) -> bool:
    """Tell peaks by their kind, or by having positions where the other side has none."""
    if side.kind is not None:
        return side.kind == "atac"
    is_placed = len(feature_positions(side.sample)) > len(side.sample) / 2
    is_unnamed = not any(map(_LIKE_A_SYMBOL.fullmatch, _real_names(side.sample))) and not has_only_ids(
        side, numbers=False
    )
    return other.kind != "atac" and is_placed and is_unnamed


def advice_on_names(source: Features, target: Features) -> str:
    """Say why two sides that should share names do not, or "" if they need not."""
    for side, other in ((source, target), (target, source)):
        if has_only_ids(side, numbers=other.kind == "rna" == side.kind) and has_symbols(other):
            return advice_on_ids(side)
    if source.kind == target.kind and source.kind in ("rna", "protein"):
        are_ids = all(has_only_ids(side, numbers=False) for side in (source, target))
        if are_ids or (has_symbols(source) and has_symbols(target)):
            return (
                f"Their names differ: {preview(source.var.index[:2])} against {preview(target.var.index[:2])}. "
                f"Pass the features that correspond, such as two species' orthologues, as {option('links')}."
            )
    return ""


def without_default_names(var: pd.DataFrame) -> pd.DataFrame:
    """Blank the names that only count columns, so that they match nothing."""
    return var.set_axis(["" if _DEFAULT_NAME.fullmatch(name) else name for name in texts(var.index)])


def _real_names(var: pd.DataFrame) -> list[str]:
    return [bare(name) for name in texts(without_default_names(var).index) if name]


def has_symbols(side: Features) -> bool:
    """Tell whether most features have something like a gene's symbol, and not one word with a running number."""
    for column in (_real_names(side.sample), *symbol_columns(side.sample)):
        symbols = [name for name in column if _LIKE_A_SYMBOL.fullmatch(name) and not _ID.fullmatch(name)]
        if len(symbols) > len(side.sample) / 2 and len({name.rstrip("0123456789") for name in symbols}) > 1:
            return True
    return False


def has_only_ids(side: Features, *, numbers: bool) -> bool:
    """Tell whether IDs are all that most features have. Plain `numbers` are IDs only where genes are expected."""
    pattern = _ID if numbers else STABLE_ID
    count = sum(bool(pattern.fullmatch(bare(name))) for name in texts(side.sample.index))
    return count > len(side.sample) / 2 and not has_symbols(side)


def advice_on_ids(side: Features) -> str:
    """Say how to give symbols to a side that has only IDs."""
    example = str(side.var.index[0])
    kind = "Ensembl IDs" if "ENS" in example else "IDs"
    return (
        f"{side.place} has {kind} such as {example!r}, but no gene symbols. "
        f"Put the symbols in {side.place}.var['gene_symbols'], or pass a table as {option('links')}."
    )
