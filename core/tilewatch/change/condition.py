"""How a period compares with the same season of earlier years, as drought services publish it."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tilewatch.arrays import Floats, Integers, mean_of_valid, ratio
from tilewatch.compositing.periods import Period, longest, period_start, periods_between

YEARS = 10  # enough for a mean and a range, and few enough that the land is still the same
MIN_YEARS = 3  # two values give a range, but say next to nothing of the spread
_NEAR_DAYS = 16  # within which vegetation changes little, and Landsat has passed once
_NEAR_PERIODS = 8  # bounds the work on a daily series


def same_season(start: dt.date, period: Period, year: int) -> dict[dt.date, int]:
    """The periods that can stand for this one in another year.

    Args:
        start: The period's first day.
        period: Its kind.
        year: The other year.

    Returns:
        The first day of the same period in that year and of those near it, each with its distance in days.

    >>> {str(day): far for day, far in same_season(dt.date(2020, 3, 5), "16d", 2019).items()}
    {'2019-02-18': 16, '2019-03-06': 0, '2019-03-22': 16}
    """
    if period in ("month", "year"):
        return {start.replace(year=year): 0}
    day = min(dt.date(year, 1, 1) + (start - start.replace(month=1, day=1)), dt.date(year, 12, 31))
    same, reach = period_start(day, period), dt.timedelta(min(_NEAR_DAYS, _NEAR_PERIODS * longest(period)))
    near = periods_between(same - reach, same + reach, period)
    return {each: abs((each - same).days) for each in near if each >= same - reach}


def season_value(images: Floats, distances: Sequence[int]) -> Floats:
    """One earlier year's value: the same period's, or where that has none, a mean of those near it.

    Args:
        images: That year's periods from `same_season`, on axis 0, with NaN where nothing was seen.
        distances: The distance of each, in days. Its inverse is the weight, which interpolates between two.

    Returns:
        An image in the same unit.

    >>> season_value(np.array([[0.2, 0.2], [0.9, np.nan], [0.5, 0.5]]), [8, 0, 16]).round(2).tolist()
    [0.9, 0.3]
    """
    same = images[distances.index(0)] if 0 in distances else np.full(images.shape[1:], np.nan, images.dtype)
    if not (gaps := np.isnan(same)).any():
        return np.asarray(same)
    near = images[:, gaps]
    weights = np.isfinite(near) / np.maximum(distances, 1)[:, None]
    value = same.copy()
    # Python's sum takes the images in one order, however few the gaps are.
    value[gaps] = ratio(np.asarray(sum(np.nan_to_num(near) * weights)), np.asarray(sum(weights)))
    return np.asarray(value)


@dataclass(frozen=True)
class Condition:
    """`anomaly` is in the variable's unit, `score` in standard deviations, and `index` from 0 to 100.

    `count` is the number of earlier years that have a value.
    """

    anomaly: Floats
    score: Floats
    index: Floats
    count: Integers


def condition(
    now: Floats, earlier: Floats, min_years: int = MIN_YEARS, hot_is_bad: bool = False, least: float = 0
) -> Condition:
    """Compare an image with the same season of earlier years.

    Args:
        now: The period's values, with NaN where nothing was seen.
        earlier: One such image for each earlier year, on axis 0.
        min_years: A pixel with fewer earlier values gets NaN.
        hot_is_bad: Gives Kogan's temperature condition index (TCI), and not his vegetation one (VCI).
        least: The smallest anomaly that matters. A few like years must not make less than that look extreme,
            so the range reaches at least twice as far each way, and the deviation is at least half of it.

    Returns:
        The departure from the years' mean, that over their sample standard deviation, and the place in their
        range, where 0 is as bad as the worst year or worse. The last two are NaN if all years are equal,
        and there is no `least`.

    >>> found = condition(np.array([0.3]), np.array([[0.2], [0.4], [0.6]]))
    >>> [each.round(2).item() for each in (found.anomaly, found.score, found.index, found.count)]
    [-0.1, -0.5, 25.0, 3]
    """
    count = np.isfinite(earlier).sum(axis=0)
    mean, now = mean_of_valid(earlier), np.where(count >= min_years, now, np.nan)
    low, high = np.fmin.reduce(earlier), np.fmax.reduce(earlier)
    deviation = np.sqrt(np.nansum((earlier - mean) ** 2, axis=0) / np.maximum(count - 1, 1)) * (high > low)
    deviation = np.maximum(deviation, least / 2)
    middle = (low + high) / 2
    low, high = np.minimum(low, middle - 2 * least), np.maximum(high, middle + 2 * least)
    index = np.clip(100 * ratio(high - now if hot_is_bad else now - low, high - low), 0, 100)
    return Condition(now - mean, ratio(now - mean, deviation), index, count)
