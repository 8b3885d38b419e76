"""A study's tables that go by sample: each one's verdict, and what was changed in it."""

import numpy as np
import pandas as pd
from natsort import natsorted

from .._evidence._verdict import SUPPORTED, SUPPORTING, UNMATCHED, WORST_FIRST, shown_z
from .._read._columns import label_sizes
from .._store._study import Study
from .._study._verdicts import CAUSES, worded
from ..get._study import study_transform
from ._page import folded, paragraph, table

#: A table with more rows is folded away.
MOST_ROWS = 30
#: So many features are named in each direction.
_NAMED_FEATURES = 3
#: A smaller shift would read as zero.
_LEAST_SHIFT = 0.005
_REASONS = {
    "passed": "What was held out agrees far better than by chance.",
    "too little": "There were too few features or links to hold any out.",
}


def sample_table(study: Study) -> pd.DataFrame:
    """Return the size and the verdict of each sample that has cells."""
    found = study.sample_verdicts.assign(cells=label_sizes(study.samples))
    found["reason"] = [_reason(name, cause) for name, cause in found["cause"].items()]
    return found.loc[natsorted(found.index[found["cells"] > 0]), ["cells", "verdict", "cause", "reason", "unmatched"]]


def _reason(sample: str, cause: str) -> str:
    return worded(cause, pd.Series([sample]))[0] if cause in CAUSES else _REASONS.get(cause, "")


def verdicts(study: Study) -> str:
    """Return each sample's size, verdict and evidence, the worst first."""
    found = sample_table(study).sort_values("verdict", key=lambda words: words.map(WORST_FIRST.index), kind="stable")
    tests = {
        name: _tests(own, with_modality=len(study.uns["order"]) > 1) for name, own in study.evidence.groupby("sample")
    }
    shown = pd.DataFrame(
        {
            "sample": found.index,
            "cells": found["cells"].map("{:,}".format),
            "verdict": found["verdict"],
            "unmatched": found["unmatched"].map("{:.0%}".format, na_action="ignore"),
            "agreement": found.index.map(tests),
        }
    )
    is_supported = found["verdict"] == SUPPORTED
    if not is_supported.all():
        shown["why"] = found["reason"].mask(is_supported, "")
    shown = shown.astype(object).where(shown.notna(), "–")
    tones = [None if word == SUPPORTED else word for word in found["verdict"]]
    explanation = paragraph(
        "Some features, or the pairs or links that join a modality, were hidden from a trial fit. Agreement is how "
        "well that fit bore them out, and z is how far this stands above chance, in standard deviations. Support takes "
        f"a z of {SUPPORTING:g} or more. A cell is unmatched if its mass is under {UNMATCHED}: the other samples may "
        "lack its type."
    )
    if len(shown) <= MOST_ROWS:
        return explanation + table(shown, tones=tones)
    # A sample in doubt is never folded away.
    count = max(int((~is_supported).sum()), MOST_ROWS // 3)
    rest = table(shown[count:].drop(columns="why", errors="ignore"))
    others = folded(f"The other {len(shown) - count:,}, all supported", rest) if count < len(shown) else ""
    return explanation + table(shown[:count], tones=tones[:count]) + others


def _tests(evidence: pd.DataFrame, *, with_modality: bool) -> str:
    texts = []
    for test in evidence.itertuples():
        outcome = "not tested" if np.isnan(test.z) else f"{test.agreement:.2f} (z\N{NO-BREAK SPACE}{shown_z(test.z)})"
        texts.append(f"{test.modality} {test.kind}: {outcome}" if with_modality else outcome)
    return "; ".join(texts)


def changes(study: Study) -> str:
    """Return the features that were moved most in each sample, for each modality."""
    found = study_transform(study)
    found = found[found["sample"].isin(sample_table(study).index)]
    groups = found.groupby("modality", sort=False) if "modality" in found else [("", found)]
    explanation = paragraph(
        "Each sample's features were shifted and scaled. A feature that was lowered had been higher in this sample "
        "than in like cells of the others; the number is the shift, in normalised units. The gain multiplied a "
        "feature's spread. A difference that runs through a whole sample is removed, be it batch or biology, so look "
        "here for the genes of your condition. Test differential expression on the measured counts, which are kept."
    )
    return explanation + "".join(_changes_in(name, own) for name, own in groups)


def _changes_in(modality: str, found: pd.DataFrame) -> str:
    rows = [
        {
            "sample": name,
            "lowered most": _listed(own[own["shift"] < -_LEAST_SHIFT].nsmallest(_NAMED_FEATURES, "shift")),
            "raised most": _listed(own[own["shift"] > _LEAST_SHIFT].nlargest(_NAMED_FEATURES, "shift")),
            "typical gain": f"×{own['gain'].median():.2f}" if own["gain"].notna().any() else "–",
            "not measured": f"{own['shift'].isna().sum():,} of {len(own):,}",
        }
        for name, own in natsorted(found.groupby("sample"), key=lambda group: group[0])
    ]
    shown = pd.DataFrame(rows).drop(columns=[] if found["shift"].hasnans else ["not measured"])
    if len(shown) > MOST_ROWS:
        return folded(f"{len(shown):,} samples{modality and f' of {modality}'}", table(shown))
    return table(shown, modality)


def _listed(features: pd.DataFrame) -> str:
    pairs = zip(features["feature"], features["shift"], strict=True)
    return ", ".join(f"{name}\N{NO-BREAK SPACE}({shift:+.2f})" for name, shift in pairs) or "–"
