"""The groups that a report sorts a study's cells into, and each sample's share of them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from natsort import natsorted

from .._read._columns import find_column, label_sizes
from .._store._study import Study
from ..pl._canvas import GREY, Canvas, legend, name_axis, plot
from ..pl._colours import label_colours
from ._drawn import clusters_of, could_be_types, how_to_transfer, likely_types
from ._page import figure, folded, paragraph, table
from ._samples import MOST_ROWS

#: More could not be told apart by colour, so the rarest are shown as one.
_MOST_GROUPS = 20
#: A wider table is folded away.
_MOST_COLUMNS = 12
_SAMPLES_IN_A_FIGURE = 50
_BAR_INCHES = 0.2
_NO_LABEL = "(no label)"


class Groups(NamedTuple):
    """A group for each cell of a study, with names as text."""

    name: str
    values: pd.Categorical
    colours: dict[str, str]
    #: A sentence on where they come from.
    origin: str = ""


def by_sample(study: Study) -> Groups:
    """Return the samples."""
    samples = study.samples.remove_unused_categories()
    samples = samples.reorder_categories(natsorted(samples.categories))
    return Groups("sample", samples, label_colours(study.modalities, pd.Series(samples)))


def by_type(study: Study) -> list[Groups]:
    """By the transferred labels; else by a column of cell types; else by clusters of the joint space."""
    records = study.uns.get("transfers", {})
    transferred = {label: study.slots.transferred(label)[0] for label in records if "classes" in records[label]}
    found = [
        _groups(study, label, study.labels(column), f"Groups are {label!r}, as given or else as transferred.")
        for label, column in transferred.items()
        if _columns(study, column)
    ]
    if found:
        return found
    holders = [*(side.adata for side in study.modalities), study.data]
    for label in likely_types(name for holder in holders for name in holder.obs):
        if any(map(could_be_types, _columns(study, label))):
            origin = (
                f"Groups are {label!r}. The report chose this column by itself; {how_to_transfer()} names another, "
                "and labels the cells that have none."
            )
            return [_groups(study, label, study.labels(label), origin)]
    origin = (
        "No column looks like cell types, so groups are clusters of the joint space. "
        f"{how_to_transfer()} names a column of labels."
    )
    return [_groups(study, "cluster", clusters_of(study.space.points), origin)]


def _columns(study: Study, name: str) -> list[pd.Series]:
    return [values for side in study.modalities if (values := find_column(side, name)) is not None]


def _groups(study: Study, name: str, values: pd.Categorical, origin: str) -> Groups:
    """Name all cells, those of the rarest groups and those of none too."""
    names = np.array([*map(str, values.categories), _NO_LABEL], object)
    is_lumped = np.zeros(len(names), bool)
    if len(values.categories) > _MOST_GROUPS:
        is_lumped[np.argsort(-label_sizes(values), kind="stable")[_MOST_GROUPS - 1 :]] = True
        names[is_lumped] = f"({is_lumped.sum():,} rarer groups)"
    order = pd.Index([*names[:-1][~is_lumped[:-1]], *names[is_lumped], _NO_LABEL]).unique()
    named = pd.Categorical.from_codes(order.get_indexer(names)[values.codes], order).remove_unused_categories()
    return Groups(name, named, label_colours(study.modalities, pd.Series(named)) | {_NO_LABEL: GREY}, origin)


def composition(samples: Groups, groups: Groups) -> str:
    """Return each sample's shares, as bars and as a table."""
    shape = len(samples.values.categories), len(groups.values.categories)
    cells = np.ravel_multi_index((samples.values.codes, groups.values.codes), shape)
    counts = np.bincount(cells, minlength=np.prod(shape)).reshape(shape)
    shares = pd.DataFrame(counts / counts.sum(axis=1)[:, None], samples.values.categories, groups.values.categories)
    figures = []
    for start in range(0, len(shares), _SAMPLES_IN_A_FIGURE):
        bars = _bars(shares[start : start + _SAMPLES_IN_A_FIGURE], groups.colours)
        figures.append(figure(bars, f"Each sample's cells, by {groups.name}"))
    shown = shares.map("{:.1%}".format)
    shown.insert(0, "sample", shares.index, allow_duplicates=True)
    is_large = shape[0] > MOST_ROWS or shape[1] > _MOST_COLUMNS
    numbers = folded("The same as a table", table(shown)) if is_large else table(shown)
    return paragraph(groups.origin) + "".join(figures) + numbers


@plot
def _bars(shares: pd.DataFrame, colours: dict[str, str]) -> Any:
    from matplotlib.ticker import PercentFormatter

    canvas = Canvas(None, size=(9, 0.9 + _BAR_INCHES * max(shares.shape)))
    (panel,) = canvas.panels
    places = np.arange(len(shares))
    starts = shares.cumsum(axis=1) - shares
    bars = [panel.barh(places, shares[name], left=starts[name], color=colours[name]) for name in shares]
    name_axis(panel.yaxis, "", places, shares.index, "small")
    panel.set(xlim=(0, 1), ylim=(len(shares) - 0.5, -0.5))
    panel.xaxis.set_major_formatter(PercentFormatter(1))
    legend(panel, bars, list(shares), outside=True)
    return canvas.finish(show=False, return_fig=True)
