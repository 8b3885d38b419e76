"""From the names in an antibody panel to the genes of their targets."""

import re
from collections.abc import Container, Iterator
from functools import cache
from importlib.resources import files

_GREEK = str.maketrans({"α": "a", "β": "b", "γ": "g", "δ": "d", "ε": "e", "ζ": "z", "κ": "k", "λ": "l"})
_SPELLED = {"alpha": "a", "beta": "b", "gamma": "g", "delta": "d", "epsilon": "e"}
_CONTROL = re.compile(
    r"(?i)isotype|control|ctrl|hashtag|^hto|(mouse|rat|hamster|rabbit).*igg|^[mr]?igg[12][abc]?(.?k(appa)?)?$|^[mr]?igg2[abc]"
)
#: What panels add around the target's name.
_DECORATION = re.compile(
    r"(?i)total[-_. ]?seq[-_. ]?[a-d]?|[-_. ][acgt]{6,}$|\b[abc]0\d{3}\b"
    r"|(?<![a-z0-9])(anti|human|mouse|rat|hu|ms|rt|adt|prot|protein|ab|pabo|recombinant)(?![a-z0-9])"
)
_GENOME = re.compile(r"(?i)^(grch\d+|grcm\d+|hg\d+|mm\d+|human|mouse)[-_]+")


def symbol(gene: str) -> str:
    """Return a gene's symbol without a genome prefix, in capitals, so that human and mouse compare equal."""
    return _GENOME.sub("", gene).upper()


def target_genes(antibody: str, measured: Container[str]) -> list[str]:
    """Return the measured symbols that encode an antibody's target. Controls have none."""
    bare = _DECORATION.sub(" ", antibody).strip(" -_./")
    if _CONTROL.search(antibody) or _CONTROL.search(bare):
        return []
    for spelling in _spellings(bare):
        if (genes := _table().get(_key(spelling))) is not None:
            return [gene for gene in genes if gene in measured]
        if spelling.upper() in measured:
            return [spelling.upper()]
    return []


def _spellings(name: str) -> Iterator[str]:
    """Yield a name, then its parts: "CD4.1" is a clone of CD4 and not CD41, and "B7-H1 (PD-L1)" is two names."""
    if clone := re.fullmatch(r"(?i)(cd\d+[a-z]*)[-._ ]+\d+", name):
        name = clone[1]
    yield name
    for part in re.split(r"[()|,/:_]+", name):
        words = re.split(r"[-. ]+", part.strip())
        words = words[:1] if re.fullmatch(r"(?i)cd\d+", words[0]) and words[-1].isdigit() else words
        yield from ("-".join(words[:count]) for count in range(len(words), 0, -1) if words[0])


def _key(name: str) -> str:
    lower = re.sub("|".join(_SPELLED), lambda word: _SPELLED[word[0]], name.lower().translate(_GREEK))
    return re.sub(r"[^a-z0-9]", "", lower)


@cache
def _table() -> dict[str, list[str]]:
    lines = files(__package__).joinpath("antibodies.txt").read_text("utf-8").splitlines()
    rows = (line.split(":") for line in lines if not line.startswith("#"))
    return {_key(name): genes.split() for names, genes in rows for name in names.split()}
