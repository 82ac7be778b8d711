"""Which index seasons are dated by, and what a look says of it."""

from collections.abc import Collection, Mapping

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.compositing.variables import VARIABLES, Variable

NDVI = VARIABLES["ndvi"]
# The best first. NDVI saturates: it reaches its top early and leaves it late.
INDICES = (VARIABLES["nirv2"], VARIABLES["evi"], NDVI)
_BAREST = 0.05  # in NDVI. Soil reads more, so less is snow, water or cloud
# Clear land has about half as much blue as red, and at most this much more (Zhang and others 2002).
_CLEAR_BLUE = 0.02
_HAZY_BLUE = 0.03  # beyond that, which halves a look's weight


def best_index(bands: Collection[str]) -> Variable | None:
    """None if the bands give no greenness.

    >>> [str(best_index(each)) for each in (["red", "nir"], ["ndvi", "evi"], ["lst_day"])]
    ['nirv2', 'evi', 'None']
    """
    return next((each for each in INDICES if each.is_given_by(bands)), None)


def bands_for(variable: Variable, bands: Collection[str]) -> set[str]:
    """Those of a product's bands that `greenness` reads."""
    wanted = variable.inputs(bands), NDVI.inputs(bands), {"blue", "red"}, {"green", "swir1"}
    return {name for together in wanted if together <= set(bands) for name in together}


def greenness(variable: Variable, bands: Mapping[str, Floats]) -> tuple[Floats, Floats]:
    """The looks' values, and what their weights are multiplied by: little for haze, and 0 for snow and water.

    >>> bands = {"red": np.array([0.1, 0.6]), "nir": np.array([0.3, 0.6])}
    >>> [each.round(3).tolist() for each in greenness(NDVI, bands)]
    [[0.5, 0.0], [1.0, 0.0]]
    """
    values = variable.of(bands)
    trust = np.ones_like(values)
    if {"blue", "red"} <= bands.keys():
        haze = np.fmax(bands["blue"] - bands["red"] / 2 - _CLEAR_BLUE, 0)
        trust /= 1 + (haze / _HAZY_BLUE) ** 2
    if {"green", "swir1"} <= bands.keys():
        trust[bands["green"] > bands["swir1"]] = 0
    if NDVI.is_given_by(bands):
        trust[NDVI.of(bands) < _BAREST] = 0
    return values, trust
