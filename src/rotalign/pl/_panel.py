"""How much a panel gains from each further feature."""

import numpy as np
import pandas as pd

from ._canvas import Canvas, Drawn, Panels, legend, name_axis, plot

#: The features of a larger panel are counted along the axis, as their names would overlap.
_MOST_NAMES = 40


@plot
def panel(table: pd.DataFrame, *, ax: Panels = None, show: bool | None = None, return_fig: bool = False) -> Drawn:
    """Draw a panel's score against its size. Stop where the curve of the held-out cells flattens.

    Parameters
    ----------
    table
        What :func:`~rotalign.tl.select_features` returned.
    {shared}

    Examples
    --------
    >>> import rotalign as ra
    >>> mdata = ra.datasets.simulate(200)
    >>> ra.tl.rot_align(mdata)
    >>> axes = ra.pl.panel(ra.tl.select_features(mdata, 8), show=False)
    """
    if not (isinstance(table, pd.DataFrame) and {"gain", "score"} <= set(table) and len(table)):
        raise TypeError("Pass the table that ra.tl.select_features returned, with its columns 'gain' and 'score'.")
    sizes = np.arange(1, len(table) + 1)
    has_names = len(table) <= _MOST_NAMES
    canvas = Canvas(ax, size=(max(0.2 * len(table) * has_names + 1, 5.5), 3.8))
    (axes,) = canvas.panels
    fitted = axes.plot(sizes, table["gain"].cumsum(), color="grey", linestyle=":")
    held_out = axes.plot(sizes, table["score"], marker="o" if has_names else "", markersize=4)
    legend(axes, [*held_out, *fitted], ["held-out cells", "fitted cells"])
    axes.set(xlabel="features in the panel", ylabel="share of variance explained")
    axes.set_ylim(bottom=min(table["score"].min(), 0))
    if has_names:
        name_axis(axes.xaxis, "feature added", sizes, table.index, "small")
        axes.tick_params(axis="x", rotation=90)
    return canvas.finish(show, return_fig)
