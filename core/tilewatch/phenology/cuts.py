"""The cuts of grassland, from a zone's looks at NDVI. A smooth curve would hide them."""

from typing import NamedTuple

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.phenology.greenness import NDVI


class _Mowing(NamedTuple):
    """In NDVI and days."""

    standing: float = 0.65  # less is not worth mowing
    fall: float = 0.1  # haze that passes the pixel test does less
    longest_gap: float = 35  # by then a cut has grown over, so a fall across more is the season's
    shows_for: float = 10  # a cut is seldom plain for longer, so it is dated at most so far before its look
    soonest: float = 8  # what is as green again within this was cloud
    regrowth_days: float = 45
    regrowth: float = 0.3  # of the fall. Ripe crops and autumn leaves do not come back


_MOWING = _Mowing()


def is_grassland(ndvi: Floats) -> bool:
    """Whether a year's looks grow green, and never show bare soil twice running between the green ones."""
    green = np.flatnonzero(ndvi >= _MOWING.standing)
    if not len(green):
        return False
    bare = ndvi[green[0] : green[-1]] < NDVI.soil[1]
    return not (bare[1:] & bare[:-1]).any()


def find_cuts(days: Floats, ndvi: Floats) -> list[int]:
    """The days of the sudden falls that grew back. The looks are in order.

    >>> find_cuts(np.arange(0.0, 60, 10), np.array([0.8, 0.85, 0.5, 0.65, 0.8, 0.85]))
    [15]
    """
    days, ndvi = (each[ndvi >= NDVI.soil[1]] for each in (days, ndvi))  # on grassland, less is cloud or snow
    falls = -np.diff(ndvi)
    sudden = (
        (falls >= _MOWING.fall) & (ndvi[:-1] >= _MOWING.standing) & (np.diff(days) <= _MOWING.longest_gap)
    )
    cuts: list[int] = []
    for before in np.flatnonzero(sudden):
        since = days[before + 1 :] - days[before + 1]
        later = ndvi[before + 1 :][since <= _MOWING.regrowth_days]
        passing = (later[since[: len(later)] <= _MOWING.soonest] > ndvi[before] - _MOWING.fall).any()
        regrown = (later - np.minimum.accumulate(later)).max() >= _MOWING.regrowth * falls[before]
        day = round(max(days[before : before + 2].mean(), days[before + 1] - _MOWING.shows_for))
        # Hay that lies and is then carted off is one cut.
        if regrown and not passing and not (cuts and day - cuts[-1] <= 2 * _MOWING.shows_for):
            cuts.append(day)
    return cuts
