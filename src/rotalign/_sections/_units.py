"""The measures of a section: the spacing of its spots, its depth, and how its units compare with another's."""

import numpy as np
from scipy.spatial import KDTree

from .._types import Array, Sides
from ._pose import rigid_scale

#: Two sections in the same units differ in size by less than this factor, even if one is cut off.
_SIZE_RATIO = 1.7
#: Where the units are unknown, the ratio of the sections' sizes is tried with each of these factors.
_GUESSED_FACTORS = (0.8, 1.0, 1.25)
#: On a grid this neighbour is as near as the first, and among scattered cells its distance varies less.
_NEIGHBOUR = 3
#: A volume that is thinner than this share of its width is a plane.
_THIN = 0.2
#: The rows of the larger and of the smaller Visium slide.
_MOST_VISIUM_ROWS = 128
_FEWEST_VISIUM_ROWS = 78


def spacing(points: Array, neighbour: int = _NEIGHBOUR) -> float:
    """Return the typical distance from a spot to its first, second or later neighbour."""
    distinct = np.unique(points, axis=0)
    # The search finds each spot itself first.
    distances, _ = KDTree(distinct).query(distinct, [min(1 + neighbour, len(distinct))])
    return float(np.median(distances))


def is_flat(widths: Array) -> bool:
    """Say whether a section can be taken as a plane, given its widths along its principal axes."""
    return bool(len(widths) == 2 or widths[2] <= _THIN * widths[1])


def axis_units(points: Array) -> Array:
    """Return the length of a step along each axis. They differ if the points are rows and columns of Visium's grid.

    There, the two have the same parity, and a row is √3 times as high as a column is wide.
    """
    units = np.ones(points.shape[1])
    plane = points[:, :2]
    are_whole = not (plane % 1).any()
    have_one_parity = not np.ptp(plane.sum(axis=1) % 2)
    are_odd_and_even = (np.ptp(plane % 2, axis=0) > 0).all()
    if not (are_whole and have_one_parity and are_odd_and_even):
        return units
    row_axis = int(np.argmin(plane.max(axis=0)))
    if plane.min() < 0 or plane[:, row_axis].max() >= _MOST_VISIUM_ROWS:
        return units
    if plane.max() < _FEWEST_VISIUM_ROWS:
        # A small tissue leaves it open which axis is which. Space Ranger puts the rows first.
        row_axis = 0
    units[row_axis] = np.sqrt(3)
    return units


def scales_to_try(points: Sides[Array]) -> list[tuple[float, bool]]:
    """List the likely ratios of the target's unit to the source's, each with whether it is only a guess.

    Expression says little of them: layers look alike when stretched.
    """
    by_size = float(np.sqrt(points.target.var(axis=0).sum() / points.source.var(axis=0).sum()))
    by_spacing = rigid_scale(spacing(points.target) / spacing(points.source))
    known = {scale for scale in (1.0, by_spacing) if 1 / _SIZE_RATIO < scale / by_size < _SIZE_RATIO}
    scales = [(scale, False) for scale in sorted(known)]
    if by_spacing != 1 or not known:
        scales += [(by_size * factor, True) for factor in _GUESSED_FACTORS]
    return scales
