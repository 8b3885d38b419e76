"""One colour for each label, in whichever column, panel or plot it stands."""

from collections.abc import Iterator, Sequence

import pandas as pd

from .._read._columns import user_colours
from .._read._modality import Modality
from ._canvas import is_continuous

#: A column with more values holds names of cells, and no labels.
_MOST_LABELS = 200


def label_colours(holders: Sequence[Modality], values: pd.Series) -> dict[str, str]:
    """Return colours for the labels among some values. They are dealt out over all columns that share any of them.

    So they depend on the data alone, and not on what a plot shows of it. Colours that scanpy keeps in `uns` stand.
    """
    if is_continuous(values):
        return {}
    wanted = _categories(values)
    columns = list(_label_columns(holders))
    family = set(wanted)
    while joining := [names for *_, names in columns if family.intersection(names) and not family.issuperset(names)]:
        family.update(*joining)

    colours: dict[str, str] = {}
    order = []
    for holder, column, names in columns:
        if family.intersection(names):
            colours = user_colours(holder, column) | colours
            order += names
    order = list(dict.fromkeys([*order, *wanted]))
    palette = [colour for colour in _palette() if colour not in colours.values()] or _palette()
    left = [name for name in order if name not in colours]
    return colours | {name: palette[place % len(palette)] for place, name in enumerate(left)}


def _label_columns(holders: Sequence[Modality]) -> Iterator[tuple[Modality, str, list[str]]]:
    """Yield each column of labels with its categories. Transferred ones come last, so that they change no colour."""
    tables = [(holder, holder.adata.obs) for holder in holders]
    tables += [(holder, holder.mdata.obs) for holder in holders[:1] if holder.mdata is not None]
    for transferred in (False, True):
        for holder, obs in tables:
            for column, values in obs.select_dtypes(["category", "object", "string"]).items():
                if (f"{column}_probability" in obs) == transferred and len(
                    names := _categories(values)
                ) <= _MOST_LABELS:
                    yield holder, str(column), names


def _categories(values: pd.Series) -> list[str]:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return list(map(str, values.cat.categories))
    return sorted(values.dropna().astype(str).unique())


def _palette() -> list[str]:
    """Return 60 colours, the most distinct first."""
    import matplotlib as mpl

    dark_then_light = [*range(0, 20, 2), *range(1, 20, 2)]
    maps = ("tab20", "tab20b", "tab20c")
    return [mpl.colors.to_hex(mpl.colormaps[name](index)) for name in maps for index in dark_then_light]
