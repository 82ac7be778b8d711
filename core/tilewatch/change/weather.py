"""The part of an image's departure that like pixels share, which weather and angles explain."""

import numpy as np

from tilewatch.arrays import Floats

NO_WEATHER = np.empty(0), np.empty((0, 1))
_FEWEST = 16  # pixels: among fewer, one small patch would be the majority
_CLASSES, _IN_A_CLASS = 4, 100  # enough to part forest from fields, and each wider than a clearing


def shared_departures(values: Floats, expected: Floats) -> tuple[Floats, Floats]:
    """Class pixels by what is expected of their first signal today, and take each class's median departure.

    Both arguments are (pixel, signal). Gives the expected values at which the classes part, and the medians
    as (class, signal). With too few pixels there is no class.

    >>> expected = np.repeat([[0.3], [0.8]], 100, axis=0)
    >>> edges, shared = shared_departures(expected - np.repeat([[0.2], [0.05]], 100, axis=0), expected)
    >>> edges.tolist(), shared.round(2).tolist()
    ([0.55], [[-0.2], [-0.05]])
    """
    if len(values) < _FEWEST:
        return NO_WEATHER
    order = np.argsort(expected[:, 0], kind="stable")
    departures, levels = (values - expected)[order], expected[order, 0]
    departures[~np.isfinite(departures)] = 0
    classes = min(max(len(order) // _IN_A_CLASS, 1), _CLASSES)
    cuts = np.arange(1, classes) * len(order) // classes
    medians = [np.median(each, axis=0) for each in np.split(departures, cuts)]
    return (levels[cuts - 1] + levels[cuts]) / 2, np.array(medians)
