"""How far a gap lies from its pixel's looks, in time and in season."""

from collections.abc import Callable, Iterable

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Floats, Mask
from tilewatch.blocks import Window
from tilewatch.gapfill.cases import Gaps

# A stretch of the year that no year saw: up to the first length in days it is bridged with confidence, as two
# cloudy months must be; from the second on it may hide a winter.
_BRIDGED, _HIDDEN = 75, 130
_TURN = 60  # days in which a season can turn wholly
_LOSS = 0.4  # of the highest value, so that two deviations reach from green cover to bare ground
_SPANNING = 12  # images, from all over the neighbourhood, that show how far a pixel ranges
_KELVIN, _SEASONAL_KELVIN = (200, 350), 12  # the range of land temperatures, and half a usual yearly swing


def days_to_look(images: Iterable[int], apart: Floats, looks: Callable[[int], Mask], wanted: Mask) -> Floats:
    """How far `apart` the nearest of these images is that saw each wanted pixel. Infinity if none did."""
    found = np.full(wanted.shape, np.inf, np.float32)
    left = wanted.copy()
    for image in sorted(images, key=apart.__getitem__):
        if not left.any():
            break
        np.copyto(found, np.float32(apart[image]), where=left & looks(image))
        left &= ~looks(image)
    return found


def too_long(before: Floats, after: Floats, record: tuple[float, float], longest: float) -> Mask:
    """Gaps of over `longest` days from look to look, or to the record's ends, which lie `record` days off.

    >>> too_long(np.array([8, 8, 40]), np.array([8, np.inf, np.inf]), (900, 16), 30).tolist()
    [False, False, True]
    """
    return np.asarray(np.minimum(before, record[0]) + np.minimum(after, record[1]) > longest)


def unseen_season(
    gaps: Gaps, window: Window, looks: Callable[[int], Mask], values: Floats, wanted: Mask
) -> Floats:
    """A standard deviation for the `values` of pixels never seen at this time of year, and 0 for the rest.

    The other seasons' scatter says nothing of such a one, so it comes from the size of the values: a green
    cover can lose most of its index.
    """
    ahead = (gaps.days - gaps.days[gaps.around.target]) % DAYS_PER_YEAR
    before = days_to_look(gaps.around.others, -ahead % DAYS_PER_YEAR, looks, wanted)
    after = days_to_look(gaps.around.others, ahead, looks, wanted)
    unknown = np.zeros(wanted.shape, np.float32)
    pixels = np.flatnonzero(wanted & (before + after > _BRIDGED))
    if not len(pixels):
        return unknown
    before, after = before.take(pixels), after.take(pixels)
    hidden = np.minimum((before + after - _BRIDGED) / (_HIDDEN - _BRIDGED), 1)
    share = hidden * np.minimum(np.minimum(before, after) / _TURN, 1) ** 1.5
    others = gaps.around.others
    spanning = gaps.stack.read("value", others[:: -(-len(others) // _SPANNING) or 1], window)
    series = np.array([each.take(pixels) for each in (values, *spanning)])
    low, high = (each.reduce(series, axis=0) for each in (np.fmin, np.fmax))
    kelvin = (_KELVIN[0] < low) & (high < _KELVIN[1])
    swing = np.fmax((high - low) / 2, np.where(kelvin, _SEASONAL_KELVIN, _LOSS * np.fmax(high, -low)))
    unknown.put(pixels, share * swing)
    return unknown
