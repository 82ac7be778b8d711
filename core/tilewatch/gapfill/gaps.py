"""How far a gap lies from its pixel's looks, in time and in season."""

from collections.abc import Callable, Iterable

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Floats, Mask
from tilewatch.gapfill.methods import Case

# A stretch of the year that no year saw: up to the first length in days it is bridged with confidence, as two
# cloudy months must be; from the second on it may hide a winter.
_BRIDGED, _HIDDEN = 75, 130
_TURN = 60  # days in which a season can turn wholly
_LOSS = 0.4  # of the highest value, so that two deviations reach from green cover to bare ground
_KELVIN, _SEASONAL_KELVIN = (200, 350), 12  # the range of land temperatures, and half a usual yearly swing


def days_to_looks(days: Floats, seen: Callable[[int], Mask], wanted: Mask) -> tuple[Floats, Floats]:
    """The days back and on to each wanted pixel's nearest look, and infinity where there is none.

    `days` count from the target, and `seen` gives an image's looks. Images are asked for only as needed.
    """
    order = np.argsort(np.abs(days), kind="stable").tolist()
    before, after = (
        _first(((abs(days[each]), seen(each)) for each in order if side * days[each] >= 0), wanted)
        for side in (-1, 1)
    )
    return before, after


def _first(images: Iterable[tuple[float, Mask]], wanted: Mask) -> Floats:
    found, left = np.full(wanted.shape, np.inf, np.float32), wanted.copy()
    for days, seen in images if left.any() else ():
        found[left & seen] = days
        left &= ~seen
        if not left.any():
            break
    return found


def too_long(before: Floats, after: Floats, record: tuple[float, float], longest: float) -> Mask:
    """Gaps of over `longest` days from look to look, or to the record's ends, which lie `record` days off.

    >>> too_long(np.array([8, 8, 40]), np.array([8, np.inf, np.inf]), (900, 16), 30).tolist()
    [False, False, True]
    """
    return np.asarray(np.minimum(before, record[0]) + np.minimum(after, record[1]) > longest)


def unseen_season(case: Case, wanted: Mask) -> Floats:
    """A standard deviation for pixels that were never seen at this time of year, and 0 for the rest.

    The other seasons' scatter says nothing of such a one, so it comes from the size of the values: a green
    cover can lose most of its index.
    """
    indices = np.delete(np.arange(len(case.cube)), case.target)
    ahead = (case.days[indices] - case.days[case.target]) % DAYS_PER_YEAR
    before, after = (
        _first(((days[i], np.isfinite(case.cube[indices[i]])) for i in np.argsort(days)), wanted)
        for days in (-ahead % DAYS_PER_YEAR, ahead)
    )
    hidden = np.clip((before + after - _BRIDGED) / (_HIDDEN - _BRIDGED), 0, 1)
    share = np.where(wanted, hidden * np.minimum(np.minimum(before, after) / _TURN, 1) ** 1.5, 0)
    if not share.any():
        return share
    low, high = np.fmin.reduce(case.cube, axis=0), np.fmax.reduce(case.cube, axis=0)
    kelvin = _KELVIN[0] < np.nanmin(low) and np.nanmax(high) < _KELVIN[1]
    swing = np.fmax((high - low) / 2, _SEASONAL_KELVIN if kelvin else _LOSS * np.fmax(high, -low))
    return np.asarray(np.nan_to_num(share * swing))
