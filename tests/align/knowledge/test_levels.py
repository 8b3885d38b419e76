"""The search for the composition, on planted groups."""

import numpy as np
import pytest

from rotalign._model.pair._levels import Levels
from rotalign._utils._types import Sides

TYPES = 6


def planted(types, seed, offset=0.5):
    """Return groups of these types, with a gain and an offset of their own, beside three groups of every type."""
    rng = np.random.default_rng(seed)
    profiles = rng.normal(size=(TYPES, 20))
    profiles -= profiles.mean(axis=0)
    whole = np.repeat(profiles, 3, axis=0) + 0.1 * rng.normal(size=(3 * TYPES, 20))
    part = 2 * (profiles[types] + offset * rng.normal(size=20) + 0.2 * rng.normal(size=(len(types), 20)))
    return Levels(part, whole), Sides(*(np.full(len(side), 1 / len(side)) for side in (part, whole)))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("types", [[0, 1, 2, 3, 4, 5] * 2, [0, 0, 0, 1, 1, 2] * 2, [3] * 11 + [0], [4] * 12], ids=str)
def test_whole_depleted_and_sorted_groups_find_their_types(types, seed):
    levels, weights = planted(types, seed)
    assert (levels.plan(weights).argmax(axis=1) // 3).tolist() == types


def test_the_noise_of_one_faint_type_is_not_split_over_others():
    shares = []
    for rng in map(np.random.default_rng, range(6)):
        whole = rng.normal(size=(10, 600))
        whole[1] = 0.8 * whole[0] + 0.6 * whole[1]  # a close relative
        whole -= whole.mean(axis=0)
        part = 0.1 * whole[0] + 0.3 * rng.normal(size=600) + rng.normal(size=(30, 600))
        shares.append(Levels(part, whole).plan(Sides(np.full(30, 1 / 30), np.full(10, 0.1)))[:, 0].mean())
    assert np.mean(shares) > 0.8


def test_narrowness_has_its_closed_form():
    corners = Levels(np.empty((0, 4)), np.eye(4))
    even = np.full(4, 0.25)
    shares = np.array([even, [0.5, 0.5, 0, 0], [1, 0, 0, 0]])
    # Half of the corners have a variance of 1/2, and lie 1/4 in squared distance from a whole whose variance is 3/4.
    np.testing.assert_allclose(corners.narrowness(shares, even), [0, 0.5, 1], atol=1e-9)
