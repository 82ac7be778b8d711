"""Quality flags under one set of names for every product, and the masks that the stages build from them."""

from enum import IntFlag

import numpy as np
from numpy.typing import NDArray

from tilewatch.arrays import Mask

Flags = NDArray[np.uint16]


class Flag(IntFlag):
    """The values are stored in observations: add to them, but never renumber."""

    FILL = 1  # not observed
    CLOUD = 2
    SHADOW = 4
    CIRRUS = 8
    SNOW = 16
    POOR = 32  # the product calls its own value unreliable
    SUSPECT = 64  # next to cloud, or cloud by a second test only
    HAZE = 128  # aerosol is not known to be low
    HEAVY_AEROSOL = 256
    FIRE = 512
    WATER = 1024  # anything but plain land: shores and the sea too
    SEA = 2048
    DAY_POOR = 4096  # lst_day alone is missing or unreliable
    NIGHT_POOR = 8192  # and likewise lst_night
    SPOILT = 16384  # by the pixel test. It is set as an observation is read, and never stored.


_OBSCURED = Flag.FILL | Flag.CLOUD | Flag.SHADOW | Flag.CIRRUS | Flag.SNOW | Flag.POOR | Flag.SPOILT

NOT_CLEAR = _OBSCURED | Flag.SUSPECT | Flag.HEAVY_AEROSOL
# The mask of Pesquer and others (2019), less its limit on the view angle.
NOT_SCREENABLE = _OBSCURED | Flag.HAZE | Flag.HEAVY_AEROSOL | Flag.FIRE | Flag.WATER


def against(band: str) -> Flag:
    """The flag, if any, that spoils this band and leaves the others usable."""
    return {"lst_day": Flag.DAY_POOR, "lst_night": Flag.NIGHT_POOR}.get(band, Flag(0))


def has(flags: Flags, any_of: Flag) -> Mask:
    return np.asarray(flags & np.uint16(any_of) != 0)


def is_look(flags: Flags, band: str = "") -> Mask:
    """Where the ground, or inland water, is seen clearly in that band."""
    return ~has(flags, NOT_CLEAR | Flag.SEA | against(band))


def is_snow(flags: Flags) -> Mask:
    """Where snow is seen, with nothing in the way."""
    return np.asarray(flags & np.uint16(NOT_CLEAR | Flag.SEA) == Flag.SNOW)
