"""Which two modalities are meant, and what each one measures."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._caller import option
from .._checks import preview, unknown
from .._types import Array, Sides
from ._controls import is_control

PerModality: TypeAlias = str | Mapping[str, str | None] | None

#: Where `pp.prepare` leaves its record in a modality's `uns`.
PREPARED = "rotalign_prepare"
Kind: TypeAlias = Literal["rna", "atac", "protein"]

_INTERVAL = r"^(?P<chrom>.+?)[:_\-](?P<start>\d+)[_\-](?P<end>\d+)$"
#: No panel of antibodies is wider.
_WIDEST_PANEL = 500
_NAMES_READ = 1000
_MEASURES: dict[Kind, str] = {
    "atac": r"(sc|sn)?atac(seq)?|peaks?|chromatin|accessibility",
    "protein": r"adts?|prot|proteins?|antibody|antibodies|abseq|cytof|cytometry|facs|imc|mibi|cycif|phenocycler|codex",
    "rna": r"(sc|sn|m)?rna(seq)?|gex|transcriptome|transcripts?",
}
#: These fit more than one kind: CITE-seq measures RNA too, and proteins are expressed.
_HINTS: dict[Kind, str] = {"protein": r"cite(seq)?", "rna": r"genes?|expression"}
#: Spellings that only antibodies have, since the genes of these markers have other symbols.
_ANTIBODY = re.compile(
    r"(?i)totalseq|^anti[-_ ]|(?<![a-z\d])("
    r"cd(3|8|10|11[abc]|13|15|16|20|21|23|25|29|31|32|45(r[aob])?|49[a-f]|54|56|57|61|62[lp]|64|66[ab]?|71|73|90|94"
    r"|95|103|10[57]a?|117|12[37]|13[478]|14[016]|161|169|18[35]|19[467]|206|279|326|335)"
    r"|hla[-_. ]?(dr|abc)|mhc[-_. ]?ii|ki[-_. ]?67|pd[-_. ]?l?1|tim[-_. ]?3|t[-_. ]?bet|f4[-_./ ]?80|b220|ig[admg]"
    r"|(a|alpha)?sma|pan[-_. ]?ck|ck\d{1,2}|\w*keratin\d*|vimentin|\w*cadherin|e[-_. ]?cad|\w*catenin|collagen\w*"
    r"|granzyme\w*|podoplanin|histone\w*|fibronectin|tryptase|neun|iba1|her2|p53|ps6|perk|pstat\d"
    r"|1[4-7]\d(nd|sm|eu|gd|dy|er|yb)(di)?|(nd|sm|eu|gd|dy|er|yb)1[4-7]\d(di)?"
    r")(?![a-z\d])"
)
#: A gene panel may name a few genes by their antigens.
_SHARE_OF_ANTIBODIES = 0.15
_SHARE_OF_CD_NAMES = 0.4


@dataclass(frozen=True, eq=False)
class Modality:
    """An AnnData with its name, and the MuData that holds it."""

    name: str
    adata: AnnData
    mdata: MuData | None = None

    @property
    def place(self) -> str:
        """How the user would write it."""
        return self.name if self.mdata is None else f"mdata[{self.name!r}]"

    @property
    def prepared(self) -> Mapping[str, Any]:
        """What `pp.prepare` recorded, if it ran."""
        return dict(self.adata.uns.get(PREPARED, {}))

    @cached_property
    def kind(self) -> Kind | None:
        """What it measures: what `pp.prepare` was told, else what its features and its name say."""
        told: Kind | None = self.prepared.get("kind")
        return told or _kind_of(self.name, self.adata.var)

    def option(self, name: str, value: PerModality) -> str | None:
        """Return this modality's entry of an option that is one name or a mapping by modality."""
        if isinstance(value, Mapping):
            for key in value:
                if self.mdata is not None and key not in self.mdata.mod:
                    raise unknown(key, "mdata.mod", self.mdata.mod, f"The keys of {option(name)} are modalities.")
            value = value.get(self.name)
        if value is not None and not isinstance(value, str):
            raise TypeError(f"`{name}` takes a name or {{modality: name}}, not {type(value).__name__}.")
        return value

    def check_cell_names(self) -> None:
        """Refuse duplicate cell names, which make every look-up ambiguous."""
        names = self.adata.obs_names
        if not names.is_unique:
            raise ValueError(
                f"{self.place}.obs_names has duplicate cell names ({preview(names[names.duplicated()].unique(), 3)}). "
                f"Call {self.place}.obs_names_make_unique()."
            )


def check_mudata(mdata: object) -> None:
    """Refuse anything but a MuData."""
    if not isinstance(mdata, MuData):
        raise TypeError(
            f"Pass a MuData, not {type(mdata).__name__}. Make one with MuData({{'first': ..., 'second': ...}}). "
            "Samples in one AnnData go to ra.tl.integrate, and sections to ra.tl.align_sections."
        )


def modalities_of(data: AnnData | MuData) -> list[Modality]:
    """Return all modalities. An AnnData is one."""
    if isinstance(data, AnnData):
        return [Modality("adata", data)]
    if not isinstance(data, MuData):
        raise TypeError(f"Pass an AnnData or a MuData, not {type(data).__name__}. Join samples with anndata.concat.")
    if not data.mod:
        raise ValueError("mdata has no modalities. Pass one that has.")
    return [modality(data, name) for name in data.mod]


def modality(mdata: MuData, name: str) -> Modality:
    """Look one modality up."""
    if not isinstance(name, str) or name not in mdata.mod:
        raise unknown(name, "mdata.mod", mdata.mod)
    return Modality(name, mdata.mod[name], mdata)


def choose_modalities(mdata: MuData, source: str | None, target: str | None) -> Sides[Modality]:
    """Fill in what was left out: RNA is the target, else the second of two."""
    check_mudata(mdata)
    for name in (source, target):
        if name is not None:
            modality(mdata, name)
    if source is not None and source == target:
        raise ValueError(f"source and target are both {source!r}. Name two different modalities.")
    if source is None or target is None:
        if len(mdata.mod) != 2:
            raise ValueError(
                f"mdata has the modalities {preview(mdata.mod)}. "
                f"Name two, as {option('source')} and {option('target')}."
            )
        first, second = mdata.mod
        if source is None and target is None:  # RNA is the usual reference
            swapped = modality(mdata, first).kind == "rna" and modality(mdata, second).kind != "rna"
        else:
            swapped = source == second or target == first
        source, target = (second, first) if swapped else (first, second)
    sides = Sides(modality(mdata, source), modality(mdata, target))
    for side in sides:
        side.check_cell_names()
    return sides


def _kind_of(name: str, var: pd.DataFrame) -> Kind | None:
    """Return what a modality measures: by its feature types, else its features' names, and only then its own name."""
    if declared := declared_kinds(var):
        return declared[0]
    first = var.iloc[:_NAMES_READ]
    names = [str(name) for name in first.index[~is_control(first)]]
    is_panel = len(var) <= _WIDEST_PANEL
    if _share(names, _INTERVAL) > 0.5:
        return "atac"
    if is_panel and _share(names, _ANTIBODY) > _SHARE_OF_ANTIBODIES:
        return "protein"
    if named := _named(name, _MEASURES):
        return "rna" if "rna" in named else named[0]
    if hinted := _named(name, _HINTS):
        return hinted[0] if is_panel else "rna"
    return "protein" if _share(names, r"(?i)^cd\d|totalseq") > _SHARE_OF_CD_NAMES else None


def declared_kinds(var: pd.DataFrame) -> list[Kind]:
    """Return the kinds among 10x's feature types. The first is the one to read: RNA, else the commonest."""
    sizes = _kinds_of_features(var).value_counts()
    return sorted(sizes.index, key=lambda kind: (kind != "rna", -sizes[kind]))


def is_left_out(var: pd.DataFrame) -> Array:
    """Mark the features that shape no fit: controls, and those of a second kind, which needs its own normalisation."""
    return np.asarray(is_control(var) | _kinds_of_features(var).isin(declared_kinds(var)[1:]).to_numpy())


def _kinds_of_features(var: pd.DataFrame) -> pd.Series:
    types = var["feature_types"] if "feature_types" in var else pd.Series(index=var.index, dtype=object)
    codes, texts = pd.factorize(types, use_na_sentinel=False)
    kinds = [next(iter(_named(str(text), _MEASURES) or _named(str(text), _HINTS)), None) for text in texts]
    return pd.Series(np.array(kinds, object)[codes], dtype=object)


def _share(names: list[str], pattern: str | re.Pattern[str]) -> float:
    """Return the share of the names that hold a pattern. A modality may have only embeddings, and no names."""
    return sum(bool(re.search(pattern, name)) for name in names) / max(len(names), 1)


def _named(text: str, patterns: dict[Kind, str]) -> list[Kind]:
    """Return the kinds that a text has a word for."""
    text = re.sub(r"(?i)protein.?coding", "gene", text)
    split_at_capitals = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    words = re.findall(r"[a-z]+", f"{text} {split_at_capitals}".lower())
    return [kind for kind, pattern in patterns.items() if any(re.fullmatch(pattern, word) for word in words)]
