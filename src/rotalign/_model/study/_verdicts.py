"""A verdict on each sample, and on the study."""

import numpy as np
import pandas as pd

from ..._read._assay import FEWEST_CELLS
from ..._utils._caller import option, shown_by
from ..._utils._checks import counted, preview
from .._evidence import DOUBTFUL, SUPPORTED, SUPPORTING, UNCHECKED, UNMATCHED, Verdict
from ._assay import Assay
from ._mosaic import Joint, Mosaic, Placed

COLUMNS = ["sample", "modality", "kind", "n", "agreement", "z", "unmatched", "verdict", "cause"]
#: With fewer features, even a perfect match may not reach the z that is asked.
_ENOUGH_FEATURES = 10
#: A sample is the odd one out if it agrees less than this share as well as the median one.
_ODD_ONE_OUT = 0.4
#: Samples of unlike assays can lie this far apart, in spreads of their types, but they then agree better than this.
_FAR = 3.5
_CLEAR_AGREEMENT = 0.35

#: For each cause of doubt, what is said of the samples, and what to do about it.
CAUSES = {
    "foreign": (
        "{names} {look} like none of the other samples' cell types, and {were} left apart.",
        "Check that the features are named rightly. A sample that was sorted for a type of its own belongs apart.",
    ),
    "failed": (
        "In {names}, held-out features agree no better with the other samples than mismatched ones do.",
        "Check the features' names and the cells' quality there, or integrate without {them}.",
    ),
    "unlike": (
        "{names} {differ} from the other samples far more than cell types differ within {them}, "
        "so mixing them may have erased real biology.",
        "If the samples are different tissues, cell lines or sorted types, don't integrate across them.",
    ),
    "weak": (
        "In {names}, held-out features agree far less with the other samples than is usual in this study.",
        "Check the cells' quality there, or integrate without {them}.",
    ),
    "confounded": (
        "{names} {have} no other sample of {their} condition, so the condition can't be told from the batch there, "
        "and both were kept.",
        "Take no difference from the other conditions for biology without replicates, or leave {condition_key} out.",
    ),
    "unmatched": (
        "Most cells of {names} have no counterpart in the other samples.",
        "Compare only the cells with a `rot_mass` of {unmatched:g} or more across samples.",
    ),
    "links": (
        "The linked features that join {names} to the other modalities did not pass their test.",
        "Check {links}, or add cells that were measured in both.",
    ),
}


def evidence_of(mosaic: Mosaic, joint: Joint, rng: np.random.Generator) -> pd.DataFrame:
    """Return a row for each test that a sample rests on."""
    tables = [_on_features(placed.assay, rng) for placed in mosaic.placed if len(placed.assay.samples.categories) > 1]
    tested = {name for table in tables for name in table["sample"]}
    untested = [name for name in joint.samples.categories if name not in tested]
    tables += [_on_join(placed, joint, untested) for placed in mosaic.placed[1:]]
    table = pd.concat(tables, ignore_index=True)

    unmatched = pd.Series(joint.mass < UNMATCHED).groupby(np.asarray(joint.samples)).mean()
    table["unmatched"] = unmatched.reindex(table["sample"]).to_numpy()
    if joint.conditions is not None:
        is_alone = table["sample"].map(~joint.conditions.duplicated(keep=False))
        table.loc[is_alone & table["cause"].isin(["passed", "too little", "unlike"]), "cause"] = "confounded"
    # A few cells have no neighbourhoods of their own, by which counterparts are judged.
    is_unmatched = (table["unmatched"] > 0.5) & table["sample"].map(joint.samples.value_counts() >= FEWEST_CELLS)
    table.loc[is_unmatched & table["cause"].isin(["passed", "too little"]), "cause"] = "unmatched"
    rules = [table["cause"] == "passed", table["cause"] == "too little"]
    table["verdict"] = np.select(rules, [SUPPORTED, UNCHECKED], DOUBTFUL)
    return table.sort_values("sample", kind="stable", ignore_index=True)[COLUMNS]


def _on_features(assay: Assay, rng: np.random.Generator) -> pd.DataFrame:
    tests = assay.tests(rng)
    rules = {
        "foreign": ~assay.correction.roles.is_movable,
        "too little": np.isnan(tests.z) | ((tests.z < SUPPORTING) & (tests.features < _ENOUGH_FEATURES)),
        "failed": tests.z < SUPPORTING,
        "unlike": (tests.distance > _FAR) & (tests.agreement < _CLEAR_AGREEMENT),
        "weak": tests.agreement < _ODD_ONE_OUT * pd.Series(tests.agreement).dropna().quantile(0.5),
    }
    figures = {"n": tests.features, "agreement": tests.agreement, "z": tests.z}
    causes = np.select(list(rules.values()), list(rules), "passed")
    table = pd.DataFrame({"sample": assay.samples.categories, "modality": assay.modality.name, "kind": "features"})
    return table.assign(**figures, cause=causes)


def _on_join(placed: Placed, joint: Joint, untested: list[str]) -> pd.DataFrame:
    """Return the join's one test for the modality's samples, and for those that nothing else has tested."""
    assert placed.verdict is not None
    kind, items, agreement, z, *_ = placed.verdict.evidence or ("links", 0, np.nan, np.nan)
    cause = {SUPPORTED: "passed", UNCHECKED: "too little", DOUBTFUL: "links"}[placed.verdict.word]
    # That most cells have no counterpart is no fault of the links. It is said of the samples that it holds for.
    if placed.verdict.cause == "unmatched":
        cause = "passed"
    names = sorted({*np.unique(np.asarray(joint.samples[placed.cells])), *untested})
    table = pd.DataFrame({"sample": names, "modality": placed.assay.modality.name, "kind": kind})
    return table.assign(n=items, agreement=agreement, z=z, cause=cause)


def overall(evidence: pd.DataFrame) -> Verdict:
    """Return the worst verdict, with the samples that have it named."""
    doubted = evidence[evidence["verdict"] == DOUBTFUL]
    # Any other cause leaves cells unmatched too, and says more.
    doubted = doubted.sort_values("cause", key=lambda cause: cause == "unmatched", kind="stable")
    doubted = doubted.drop_duplicates("sample")
    if len(doubted):
        causes = [cause for cause in CAUSES if cause in set(doubted["cause"])]
        reasons, remedies = zip(
            *(worded(cause, doubted["sample"][doubted["cause"] == cause]) for cause in causes), strict=True
        )
        return Verdict(DOUBTFUL, " ".join(reasons), " ".join(remedies), causes[0])
    if len(unchecked := evidence["sample"][evidence["verdict"] == UNCHECKED].unique()):
        reason = f"There were too few cells, features or links to hold any out for {preview(unchecked)}."
        return Verdict(UNCHECKED, reason, "Judge the result by markers that you know.", "too little")
    count = counted(evidence["sample"].nunique(), "sample")
    reason = f"In each of the {count}, what was held out agrees far better than by chance."
    advice = (
        f"What shifts all of a sample's types alike is removed, be it batch or biology, unless "
        f"{option('condition_key')} names it: see {shown_by('ra.get.transform')}."
    )
    return Verdict(SUPPORTED, reason, advice, "passed")


def worded(cause: str, samples: pd.Series) -> tuple[str, str]:
    """Return the reason to doubt some samples, and the advice."""
    forms = {"look": "looks", "were": "was", "differ": "differs", "them": "it", "have": "has", "their": "its"}
    words = forms if len(samples) == 1 else {plural: plural for plural in forms}
    facts = words | {"names": preview(samples, 10), "unmatched": UNMATCHED}
    facts |= {name: option(name) for name in ("links", "condition_key")}
    reason, advice = (text.format(**facts) for text in CAUSES[cause])
    return reason, advice
