"""The Spectrum Analysis Composite (SAC; Park, Asanuma, Yasuda and Suzaki). Looks are on axis 0."""

from collections.abc import Mapping, Sequence
from enum import IntEnum

import numpy as np

from tilewatch.arrays import Floats, Integers, Mask, ratio

NEEDED = ("blue", "green", "red", "nir")


class Cover(IntEnum):
    VEGETATION = 1
    BARE = 2
    WATER = 3
    SNOW = 4
    CLOUD = 5


PRIORITY = ("vegetation", "bare", "water", "snow")


def classes(looks: Mapping[str, Floats]) -> Integers:
    """Each spectrum's cover, or 0 where it has none.

    The paper unmixes five mean spectra that it does not print, so these are the usual index thresholds.

    >>> spectra = {"blue": [.03, .1, .04, .8, .5], "green": [.06, .16, .04, .8, .5],
    ...            "red": [.04, .2, .02, .8, .5], "nir": [.4, .27, .01, .7, .5],
    ...            "swir1": [.18, .35, .01, .05, .4]}
    >>> classes({name: np.array(values) for name, values in spectra.items()}).tolist()
    [1, 2, 3, 4, 5]
    """
    blue, green, red, nir = (looks[name] for name in NEEDED)
    ndvi = ratio(nir - red, nir + red)
    snowy = green > 2.33 * looks.get("swir1", np.inf)  # NDSI over 0.4
    # Soil reddens from blue to red, while cloud and snow are white.
    white = blue - 0.5 * red > 0.08
    return np.select(
        [
            np.isnan(blue + green + red + nir),
            white & snowy & (nir > 0.11),
            white,
            (nir < 0.08) & (ndvi < 0.1),
            ndvi > 0.3,
        ],
        [0, Cover.SNOW, Cover.CLOUD, Cover.WATER, Cover.VEGETATION],
        Cover.BARE,
    )


def period_class(daily: Integers, priority: Sequence[str]) -> Integers:
    """The first in `priority` that any day has. Snow, which cloud resembles, needs over half the days."""
    seen = np.count_nonzero(daily, axis=0)
    covers = [Cover[name.upper()] for name in dict.fromkeys((*priority, *PRIORITY))]
    enough = [2 * (daily == each).sum(axis=0) > seen * (each == Cover.SNOW) for each in covers]
    return np.select([*enough, seen > 0], [*covers, Cover.CLOUD], 0)


def merits(looks: Mapping[str, Floats], daily: Integers, cover: Integers) -> Floats:
    """How good each day is for its pixel's cover. NaN for a day of another cover."""
    blue, green, red, nir = (looks[name] for name in NEEDED)
    # Scaled, and not shifted, to the period's lowest blue: a shift would cancel in the differences.
    floor = np.maximum(blue, 0.005)
    revised = np.fmin.reduce(floor) / floor
    warmth = looks.get("lst_day", np.full(1, np.nan))
    swir = looks.get("swir2", np.zeros(1)) - 2 * looks.get("swir1", np.zeros(1))
    merit = np.select(
        [
            cover == Cover.VEGETATION,
            cover == Cover.BARE,
            (cover == Cover.WATER) & np.isfinite(warmth),
            cover == Cover.SNOW,
        ],
        [revised * (nir + green - 2 * red), revised * (nir - red), warmth, nir + np.nan_to_num(swir)],
        -blue,
    )
    own: Mask = (daily == cover) | ((cover == Cover.CLOUD) & (daily > 0))
    return np.where(own, merit, np.nan)
