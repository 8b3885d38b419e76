"""Finding the features of two modalities that go together, from their names and places."""

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._utils._caller import echo, option, setting
from ..._utils._checks import counted, preview
from ..._utils._logging import log, warn
from ..._utils._types import Sides
from .._features import is_left_out
from .._modality import Modality
from .._tables import Table
from ._annotation import Annotation, read_annotation
from ._antibodies import is_known, key, target_genes
from ._given import given_links
from ._names import match_features
from ._positions import UPSTREAM, feature_positions, own_gene_positions, peaks_of_genes, why_apart
from ._symbols import STABLE_ID, all_names, bare, plain_names, symbol_columns, texts, unprefixed

#: Links are few if they reach less than this share of the narrower side's features.
_FEW = 0.1
#: Names that only count columns, and so say nothing about them.
_DEFAULT_NAME = re.compile(
    r"(?i)((x_)?(pca?|lsi|umap|topic|dim|comp|component|factor|latent|feat|feature|var|col|hvg|unnamed|[xv])"
    r"[-_.: ]*)?\d+(\.\d+)?"
)
#: IDs of Ensembl, RefSeq's transcripts and Entrez.
_ID = re.compile(rf"{STABLE_ID.pattern}|[NX][MR]_\d+(\.\d+)?|\d+")
_LIKE_A_SYMBOL = re.compile(r"[A-Za-z][A-Za-z\d]{1,8}([-.][A-Za-z\d]{1,4})?")
#: So many names tell what kind of names a modality has.
_SAMPLE = 200


@dataclass(frozen=True)
class LinkTable:
    """A table of `source`, `target` and `weight` between two sides' `features`, and a sentence on its origin."""

    table: pd.DataFrame
    features: Sides[pd.Index]
    summary: str
    #: Whether the user listed them.
    listed: bool = False

    @cached_property
    def columns(self) -> "LinkColumns":
        """The links as columns."""
        return link_sums(self.table, self.features)


class LinkColumns(NamedTuple):
    """The links' columns by name, and the matrices (features, columns) that take each side's features there."""

    names: pd.Index
    sums: Sides[sp.csr_matrix]


class _Outcome(NamedTuple):
    """What one rule found, as pairs of names."""

    rule: str
    pairs: set[tuple[str, str]]
    #: The cause and the way out, should the pairs be few. It is empty if none were to be expected.
    advice: str = ""

    def swapped(self) -> "_Outcome":
        return self._replace(pairs={(second, first) for first, second in self.pairs})


def are_listed(links: Table | None) -> bool:
    """Say whether the user gave a table of links."""
    return links is not None and not (isinstance(links, str) and links == "auto")


def choose_links(sides: Sides[Modality], links: Table | None, genes: Annotation | None) -> LinkTable | None:
    """Find the links, or read those that the user lists."""
    is_auto = links is not None and not are_listed(links)
    if genes is not None and not is_auto:
        raise ValueError(f"{option('genes')} serves only to find links. Leave it out, or pass {echo('links', 'auto')}.")
    if links is None:
        return None
    if not is_auto:
        table = given_links(links, sides)
        summary = f"Took {counted(len(table), 'link')} from the table given."
        return LinkTable(table, Sides(*(side.var.index for side in sides)), summary, listed=True)
    # With `genes`, links were asked for, and reading their values says what is missing.
    return find(sides, genes) if genes is not None or all(side.source for side in sides) else None


def find(sides: Sides[Modality], genes: Annotation | None = None, upstream: int = UPSTREAM) -> LinkTable:
    """Link antibodies or peaks to genes, and otherwise features of one name. Warn if links are missing."""
    source, target = map(Features.of, sides)
    outcome = _by_best_rule(source, target, genes, upstream)
    pairs = sorted(outcome.pairs)
    table = pd.DataFrame(pairs, columns=["source", "target"]).assign(weight=1.0)
    if outcome.pairs:
        summary = f"Found {counted(len(table), 'link')} by {outcome.rule}"
        examples = [" ~ ".join(pair) for pair in pairs[:3]]
        log(f"{summary}, such as {preview(examples)}.")
    else:
        summary = "Found no links between the features"
        log(f"{summary}.")
    reached = min(table["source"].nunique(), table["target"].nunique())
    if outcome.advice and reached < _FEW * min(len(source.var), len(target.var)):
        amount = f"only {counted(len(table), 'link')}" if outcome.pairs else "no links"
        warn(f"Found {amount} between {source.place} and {target.place}. {outcome.advice}")
    return LinkTable(table, Sides(*(side.var.index for side in sides)), f"{summary}.")


class Features(NamedTuple):
    """A modality's features, without its controls."""

    place: str
    kind: str | None
    var: pd.DataFrame

    @classmethod
    def of(cls, side: Modality) -> "Features":
        """Take them from a modality."""
        return cls(side.place, side.kind, side.var[~is_left_out(side.var)])

    @property
    def sample(self) -> pd.DataFrame:
        """Evenly spaced rows of `var`."""
        return self.var.iloc[:: max(len(self.var) // _SAMPLE, 1)]


def link_sums(table: pd.DataFrame, features: Sides[pd.Index]) -> LinkColumns:
    """Sum the side with more features into the columns of the other, as peaks are into genes."""
    narrower = narrower_side(table)
    groups, names = pd.factorize(table[narrower], sort=True)
    table = table.assign(group=groups)
    sums = []
    for role, available in features._asdict().items():
        used = table.drop_duplicates("group").assign(weight=1.0) if role == narrower else table
        used = used.merge(pd.DataFrame({role: available, "column": np.arange(len(available))}))
        sums.append(sp.csr_matrix((used["weight"], (used["column"], used["group"])), (len(available), len(names))))
    return LinkColumns(names, Sides(*sums))


def narrower_side(table: pd.DataFrame) -> str:
    return "target" if table["target"].nunique() <= table["source"].nunique() else "source"


def _by_best_rule(source: Features, target: Features, genes: Annotation | None, upstream: int) -> _Outcome:
    is_panel = Sides(source.kind == "protein", target.kind == "protein")
    is_peaks = Sides(has_peaks(source, target), has_peaks(target, source))
    if is_panel.source != is_panel.target and genes is None:
        other = target if is_panel.source else source
        special = _by_antibody(source, target) if is_panel.source else _by_antibody(target, source).swapped()
    elif is_peaks.source and not is_peaks.target:
        other = target
        special = _by_position(source, target, genes, upstream)
    elif is_peaks.target and not is_peaks.source:
        other = source
        special = _by_position(target, source, genes, upstream).swapped()
    elif genes is not None:
        raise ValueError(
            f"{option('genes')} places genes among peaks, but neither modality alone has peaks. "
            "Name the peaks like 'chr1:100-200', or leave it out."
        )
    else:
        return _by_name(source, target)
    if special.pairs and (other.kind == "rna" or special.rule == "position"):
        return special
    # The other side may be a second panel, or the "peaks" may be summed by gene already.
    by_name = _by_name(source, target)
    return by_name if len(by_name.pairs) > len(special.pairs) else special


def _by_name(source: Features, target: Features) -> _Outcome:
    source_var, target_var = (side.var[~side.var.index.duplicated()] for side in (source, target))
    wanted = without_default_names(source_var)
    known = without_default_names(target_var)
    forth = match_features(wanted, known)
    rows = np.flatnonzero(forth >= 0)
    matches = pd.DataFrame({"source": source_var.index[rows], "target": target_var.index[forth[rows]], "row": rows})
    # Where several features claim one, it chooses among them.
    is_contested = matches["target"].duplicated(keep=False).to_numpy()
    chosen = match_features(known.iloc[forth[rows[is_contested]]], wanted)
    matches = pd.concat([matches[~is_contested], matches[is_contested][chosen == rows[is_contested]]])
    pairs = set(map(tuple, matches[["source", "target"]].to_numpy(object).tolist()))
    return _Outcome("name", pairs, advice_on_names(source, target))


def _by_antibody(panel: Features, rna: Features) -> _Outcome:
    genes = defaultdict(set)
    for column in (texts(rna.var.index), plain_names(rna.var), *symbol_columns(rna.var)):
        for text, name in zip(column, rna.var.index.tolist(), strict=True):
            if text:
                genes[key(bare(text))].add(name)
    genes.pop("", None)
    pairs = set()
    knows_targets = False
    for name, *spellings in zip(panel.var.index, *all_names(without_default_names(panel.var)), strict=True):
        targets = next(filter(None, (target_genes(spelling, genes) for spelling in spellings)), [])
        pairs |= {(name, gene) for target in targets for gene in genes[target]}
        knows_targets = knows_targets or any(map(is_known, spellings))

    advice = ""
    if knows_targets and has_only_ids(rna, numbers=rna.kind == "rna"):
        advice = advice_on_ids(rna)
    elif rna.kind == "rna" and has_symbols(rna) and (knows_targets or has_symbols(panel)):
        linked = {antibody for antibody, _ in pairs}
        advice = (
            f"No gene was found for {preview([name for name in panel.var.index if name not in linked], 3)}. "
            f"Keep the targets' genes in {rna.place}, name antibodies by their targets, "
            f"or pass a table as {option('links')}."
        )
    return _Outcome("antibody", pairs, advice)


def _by_position(atac: Features, rna: Features, genes: Annotation | None, upstream: int) -> _Outcome:
    peaks = feature_positions(atac.var)
    if peaks.empty:
        advice = f"{atac.place} has no peak positions. Name its features like 'chr1:100-200'."
        return _Outcome("position", set(), "" if genes is None else advice)
    places = own_gene_positions(rna.var, rna.place) if genes is None else read_annotation(genes)
    if places.empty and genes is None:
        advice = (
            "Peaks link to genes by position, and there is no annotation of the genes' positions. "
            f"Pass a GTF, GFF3 or BED file as {option('genes')}, or {setting('links', None)} to go without."
        )
        return _Outcome("position", set(), advice if rna.kind == "rna" or has_symbols(rna) else "")

    found = peaks_of_genes(peaks, places, upstream)
    measured = places[["name"]].assign(gene_id="", feature=places["name"]) if genes is None else _measured(places, rna)
    found = found.astype({"name": object, "gene_id": object}).merge(measured.astype(object).drop_duplicates())
    pairs = set(zip(atac.var.index[found["column"].to_numpy(int)], found["feature"], strict=True))
    if places.empty or len(measured) >= _FEW * min(len(rna.var), places["name"].nunique()):
        return _Outcome("position", pairs, why_apart(peaks, places))
    if has_only_ids(rna, numbers=True) and (places["gene_id"] == "").all():
        return _Outcome("position", pairs, advice_on_ids(rna))
    advice = (
        f"{option('genes')} has names like {preview(places['name'].unique()[:2])}, and {rna.place} like "
        f"{preview(rna.var.index[:2])}. Pass an annotation of the same species, with the same symbols or IDs."
    )
    return _Outcome("position", pairs, advice)


def _measured(places: pd.DataFrame, rna: Features) -> pd.DataFrame:
    """Return the annotated genes that were measured, each with the name of its `feature`."""
    genes = places[["name", "gene_id"]].drop_duplicates()
    var = rna.var[~rna.var.index.duplicated()]
    known = without_default_names(var)
    found = match_features(pd.DataFrame(index=genes["gene_id"]), known)
    by_name = match_features(pd.DataFrame(index=genes["name"]), known)
    # A feature that an ID has claimed does not get the peaks of its namesakes.
    found = np.where((found >= 0) | np.isin(by_name, found), found, by_name)
    return genes[found >= 0].assign(feature=var.index[found[found >= 0]])


def has_peaks(side: Features, other: Features) -> bool:
    """Tell peaks by their kind, or by having positions where the other side has none."""
    if side.kind == other.kind == "atac":  # one of them may be summed by gene
        return not has_symbols(side)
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
    names = unprefixed(var.index)
    some = names[:: len(names) // _SAMPLE + 1]
    if len(names) <= _SAMPLE or sum(map(bool, map(_DEFAULT_NAME.fullmatch, some))) > _FEW * len(some):  # PCA3 is a gene
        names = ["" if _DEFAULT_NAME.fullmatch(name) else name for name in names]
    return var.set_axis(pd.Index(names, object))


def _real_names(var: pd.DataFrame) -> list[str]:
    return [bare(name) for name in plain_names(without_default_names(var)) if name]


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
    count = sum(bool(pattern.fullmatch(bare(name))) for name in unprefixed(side.sample.index))
    return count > len(side.sample) / 2 and not has_symbols(side)


def advice_on_ids(side: Features) -> str:
    """Say how to give symbols to a side that has only IDs."""
    example = str(side.var.index[0])
    kind = "Ensembl IDs" if "ENS" in example else "IDs"
    return (
        f"{side.place} has {kind} such as {example!r}, but no gene symbols. "
        f"Put the symbols in {side.place}.var['gene_symbols'], or pass a table as {option('links')}."
    )
