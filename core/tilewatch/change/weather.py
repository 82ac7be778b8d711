"""The part of an image's departure that like pixels share, which weather and angles explain."""

from typing import NamedTuple

import numpy as np

from tilewatch.arrays import Floats, Mask
from tilewatch.change.cusum import TUNING


class Weather(NamedTuple):
    """One day's. Pixels are classed by what is expected of their first signal, and classes part at `edges`.

    `shared` has each class's median departure, as (class, signal).
    """

    edges: Floats
    shared: Floats


NO_WEATHER = Weather(np.empty(0), np.empty((0, 1)))


def telling(known: Mask, running: Mask) -> Mask:
    """Which of the `known` pixels tell the weather, if some are in a run of unusual looks.

    A patch that is changing must not be its own excuse. But most of a tile is no patch.
    """
    calm = known & ~running
    return calm if 2 * calm.sum() > known.sum() else known


def shared_departures(values: Floats, expected: Floats, most_classes: int = TUNING.classes) -> Weather:
    """Both arguments are (pixel, signal). With too few pixels there is no class.

    >>> expected = np.repeat([[0.3], [0.8]], 100, axis=0)
    >>> weather = shared_departures(expected - np.repeat([[0.2], [0.05]], 100, axis=0), expected)
    >>> weather.edges.tolist(), weather.shared.round(2).tolist()
    ([0.55], [[-0.2], [-0.05]])
    """
    if len(values) < TUNING.fewest_pixels:
        return NO_WEATHER
    order = np.argsort(expected[:, 0], kind="stable")
    levels = expected[order, 0]
    departures = (values - expected)[order]
    departures[~np.isfinite(departures)] = 0
    classes = min(max(len(order) // TUNING.class_pixels, 1), most_classes)
    cuts = np.arange(1, classes) * len(order) // classes
    medians = [np.median(each, axis=0) for each in np.split(departures, cuts)]
    return Weather((levels[cuts - 1] + levels[cuts]) / 2, np.array(medians))
