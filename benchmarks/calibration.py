"""Fitting the logistic models behind `rot_mass` and the labels' probabilities, with each pair left out in turn."""

import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import logit
from sklearn.linear_model import LogisticRegression

from rotalign._model import _labels
from rotalign._model.pair import _counterparts

from . import across, labels
from .harness import over, write_table
from .samples import OPEN_TWELVE
from .separate import FURTHER
from .trust import SURE

#: Each kind of task, with the pairs that it runs on and what one task of it counts for.
TASKS = {
    "whole": ((*labels.EIGHTEEN, *FURTHER), 2),
    "lineage": (labels.ELEVEN, 0.7),
    "sorted": ((*labels.ELEVEN, *across.PAIRS), 0.7),
    "depleted": (across.PAIRS, 0.5),
    "skewed": (OPEN_TWELVE, 0.7),
    "missing": (labels.EIGHTEEN, 0.75),
    "novel": (OPEN_TWELVE, 0.4),
    "pure": (OPEN_TWELVE, 0.3),
    "foreign": (tuple(labels.OTHER_TISSUE), 9),
}
#: In these the target has lost no type.
INTACT = (*labels.WITHIN, *labels.ACROSS, "skewed")
CELLS_PER_TASK = 1000
#: The mass is 0.5 where this share of the rightly labelled cells of such tasks falls below it.
FALSE_ALARMS = 0.018
#: The fitted log-odds are scaled by this, so that a typical cell's mass is about 1.
STEEPNESS = 1.5
#: This share of a missing type's cells may be labelled surely. Under less, few right labels would be sure.
MISSING_BUT_SURE = 0.12
#: Keeps the weights of trust from following one pair.
RIDGE = 1e-4


def returns_of(module, name, kept):
    """Patch a function so that its arguments and results are appended to `kept`."""
    function = getattr(module, name)

    def keeping(*arguments, **options):
        kept.append((arguments, function(*arguments, **options)))
        return kept[-1][1]

    return patch.object(module, name, keeping)


def recorded(name, kind):
    """Return some cells of each task, with both models' signs and the truth."""
    rows = []
    for place in labels.PLACES[kind]:
        task, masses, statements = labels.sample(name, kind, place), [], []
        if task is None:
            continue
        with warnings.catch_warnings(action="ignore"), returns_of(_counterparts, "counterpart_mass", masses):
            task.align()
        if not masses:  # the links were refuted
            continue
        with returns_of(_labels, "stated", statements):
            is_right = task.transfer() == task.source_labels
        is_gone = labels.lost_their_type(task, name) | (kind == "foreign")
        truth = pd.DataFrame({"right": is_right, "gone": is_gone, "place": place})
        truth = truth[task.sides[0].obs["rot_mass"].notna().to_numpy()]
        (mass_signs,), mass = masses[-2]
        rows += tabulated(truth, statements[0][0][0], mass_signs, mass).to_dict("records")
    return rows


def tabulated(truth, signs, mass_signs, mass):
    """Join both models' signs. The fit has its cells in another order, so each finds its row by its mass."""
    order = np.argsort(mass)
    rows = order[np.minimum(np.searchsorted(mass[order], signs.mass), len(mass) - 1)]
    cells = truth.assign(**signs._asdict(), **{f"sign{number}": sign for number, sign in enumerate(mass_signs[rows].T)})
    return cells[:: max(len(cells) // CELLS_PER_TASK, 1)]


def shares(cells):
    """Return weights under which every task counts as its kind does, and its missing type as much as its others."""
    sizes = cells.groupby(["name", "kind", "place", "gone"])["kind"].transform("size")
    return (cells["kind"].map(lambda kind: TASKS[kind][1]) / sizes).to_numpy()


def telling(cells):
    """Keep a missing type's cells, and those that are labelled rightly."""
    return cells[cells["gone"] | (cells["right"] & (cells["kind"] != "missing"))]


def slopes_of(signs, cells):
    return LogisticRegression().fit(signs, ~cells["gone"], 1e3 * shares(cells)).coef_[0]


def fit_mass(cells):
    cells = telling(cells)
    signs = cells.filter(like="sign").to_numpy()
    slopes = slopes_of(signs, cells)
    is_intact = cells["kind"].isin(INTACT).to_numpy()
    odds, weights = signs[is_intact] @ slopes, shares(cells)[is_intact]
    zero = np.quantile(odds, FALSE_ALARMS, weights=weights, method="inverted_cdf")
    return STEEPNESS * np.r_[-zero, slopes]


def with_mass(cells, weights):
    return cells.assign(mass=_counterparts.counterpart_mass(cells.filter(like="sign").to_numpy(), weights))


def signs_in(cells):
    return _labels.Signs(*(cells[name].to_numpy(float) for name in _labels.Signs._fields))


def fit_sure(cells, trust):
    """Weigh the agreement against the mass, and lift the ceiling as far as the missing types allow."""
    told = telling(cells[cells["mass"] > SURE])  # the others stay under the ceiling anyway
    of_mass, of_agreement = slopes_of(np.c_[logit(told["mass"].clip(upper=0.9999)), told["agreement"]], told)
    slope = of_agreement / of_mass
    missing = cells[cells["gone"] & (cells["kind"] == "missing")]
    signs, weights = signs_in(missing), shares(missing)
    for intercept in np.arange(0, -30, -0.1):
        if np.average(_labels.stated(signs, trust, (intercept, slope)) >= SURE, weights=weights) <= MISSING_BUT_SURE:
            break
    return np.array([intercept, slope])


def fit_trust(cells, sure):
    """Minimise the Brier score plus the miscalibration, on the tasks whose target lost no type."""
    cells = cells[cells["kind"].isin(INTACT)]
    tasks = cells.groupby(["name", "kind", "place"]).ngroup().to_numpy()
    signs, is_right, weights = signs_in(cells), cells["right"].to_numpy(), shares(cells)

    def loss(trust):
        errors = _labels.stated(signs, trust, sure) - is_right
        gaps = (np.bincount(tasks, errors) / np.bincount(tasks))[tasks]
        return np.average(errors**2 + np.abs(gaps), weights=weights) + RIDGE * trust[1:] @ trust[1:]

    return minimize(
        loss, [3, 0, 0], method="Nelder-Mead", options={"xatol": 0.03, "initial_simplex": 2 * np.tri(4, 3)}
    ).x


def fit(cells):
    mass = fit_mass(cells)
    cells = with_mass(cells, mass)
    trust = fit_trust(cells, fit_sure(cells, (99, 0, 0)))
    return {"_MASS_WEIGHTS": mass, "_TRUST_WEIGHTS": trust, "_SURE_WEIGHTS": fit_sure(cells, trust)}


def judged(cells, mass, trust, sure):
    cells = with_mass(cells, mass)
    return cells.assign(probability=_labels.stated(signs_in(cells), trust, sure))


def summary(cells):
    cells = cells[cells["name"].isin(labels.EIGHTEEN)]
    probability = cells["probability"]
    cells = cells.assign(flagged=cells["mass"] < 0.5, error=probability - cells["right"], sure=probability >= SURE)
    whole = cells[cells["kind"] == "whole"]
    gone = cells[cells["gone"]].groupby(["kind", "name", "place"])[["flagged", "sure"]].mean().groupby("kind").mean()
    return {
        "flagged": gone["flagged"].get("missing"),
        "flagged where novel": gone["flagged"].get("novel"),
        "false alarms": whole[whole["right"]].groupby("name")["flagged"].mean().mean(),
        "missing but sure": gone["sure"].get("missing"),
        "Brier score": (whole["error"] ** 2).groupby(whole["name"]).mean().mean(),
        "miscalibration": whole.groupby("name")["error"].mean().abs().mean(),
    }


def write_weights(cells):
    fitted = fit(cells)
    for name, values in fitted.items():
        print(f"{name} = {tuple(values.round(1).tolist())}")
    pairs = (pair for name, pair in cells.groupby("name") if name in labels.EIGHTEEN)
    left_out = pd.concat(judged(pair, *fit(cells.drop(pair.index)).values()) for pair in pairs)
    table = {"all pairs": summary(judged(cells, *fitted.values())), "the other pairs": summary(left_out)}
    write_table("calibration_weights", pd.DataFrame(table).T.rename_axis("weights fitted on"))


def weights():
    """Print the weights to put in the source, and tabulate how they do on pairs that they were not fitted on."""
    tables = [over(recorded, name=names, kind=[kind]) for kind, (names, _) in TASKS.items()]
    write_weights(pd.concat(tables, ignore_index=True))


TABLES = [weights]
