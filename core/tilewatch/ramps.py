"""The colour ramps of maps, from low to high: the same in figures, web pages and QGIS."""

from typing import NamedTuple

GREENS = ("#8c6239", "#d9c27e", "#f1f0b5", "#8fc878", "#2f8f4e", "#0b4a2f")
SEQUENCE = ("#2a1a5e", "#33608d", "#22958b", "#6cc860", "#f7e43a")
DIVERGING = ("#9c2c1d", "#e59866", "#f7f5ef", "#6fb7b0", "#0f5c63")
YES_OR_NO = ("#e6e2d6", "#2b6cb0")


class Colours(NamedTuple):
    """A ramp, and the values at its ends."""

    low: float
    high: float
    ramp: tuple[str, ...]
