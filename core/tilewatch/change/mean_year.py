"""A series by its half months, within which vegetation changes little: without its season, and its crests."""

from typing import NamedTuple

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Days, Floats, Integers, median_of_valid, ratio

_SEASONS = 24
# They begin so much early, so that a leap day moves no month's first or middle across one.
_EARLY = np.timedelta64(4, "D")
SHORTEST_TREND = 690  # days from a series' first value to its last: two years, less the last period


def seasons_of(days: Days) -> Integers:
    return np.asarray((days + _EARLY - _years_of(days)).astype(int) * _SEASONS // 366)


def _years_of(days: Days) -> Days:
    return np.asarray((days + _EARLY).astype("datetime64[Y]"))


def paired(cube: Floats, days: Days) -> Floats:
    """A copy without the values whose season no other year saw, which say nothing of a trend.

    >>> days = np.array(["2020-06-01", "2020-06-09", "2020-09-01", "2021-09-01"], "datetime64[D]")
    >>> paired(np.arange(4.0), days).tolist()
    [nan, nan, 2.0, 3.0]
    """
    kept = cube.copy()
    seasons = seasons_of(days)
    years = _years_of(days).astype(np.int16).reshape(-1, *[1] * (cube.ndim - 1))
    for own in (seasons == each for each in np.unique(seasons)):
        first, last = _ends(np.isfinite(cube[own]), years[own])
        if not np.all(last > first):
            kept[own] = np.where(last > first, cube[own], np.nan)
    return kept


def _ends(seen: np.ndarray, times: Integers) -> tuple[Integers, Integers]:
    """The first and the last time with a value. If there is none, the last is not after the first."""
    every = np.broadcast_to(times, seen.shape)
    return every.min(0, where=seen, initial=times.max()), every.max(0, where=seen, initial=times.min())


class Adjusted(NamedTuple):
    """The `values` are NaN where one is not `paired`, or a series is too short.

    Fitted seasons take up some of the scatter, so a slope's standard score is to be multiplied by `discount`.
    """

    values: Floats
    discount: Floats


def without_season(cube: Floats, days: Days) -> Adjusted:
    """What a trend can be taken of.

    Each season's level is fitted together with a line, since a plain mean would take some of the trend too.

    >>> days = np.arange("2020-01", "2023-01", dtype="datetime64[M]").astype("datetime64[D]")
    >>> left = without_season(np.tile([0.0, 5, 9, 2], 9) + np.arange(36) / 12, days)
    >>> np.diff(left.values).round(1).tolist() == [0.1] * 35
    True
    """
    values = paired(cube, days)
    elapsed = (days - days[0]).astype(np.int32)
    years = (elapsed / DAYS_PER_YEAR).tolist()
    seasons = seasons_of(days).tolist()
    # Image by image, so that the sums are the same in any block, and stay in the processor's cache.
    count, level, when = np.zeros((3, _SEASONS, *cube.shape[1:]))
    products, squares = np.zeros((2, *cube.shape[1:]))
    for image, year, season in zip(values, years, seasons, strict=True):
        seen = np.isfinite(image)
        own = np.where(seen, image, np.float64(0))
        count[season] += seen
        level[season] += own
        when[season] += year * seen
        products += year * own
        squares += year**2 * seen
    level, when = (each / np.maximum(count, 1) for each in (level, when))
    within = np.maximum(squares - sum(count * when**2), 0)
    slope = ratio(products - sum(count * when * level), within)
    first, last = _ends(np.isfinite(cube), elapsed.reshape(-1, *[1] * (cube.ndim - 1)))
    usual = np.where(last - first >= SHORTEST_TREND, level - slope * when, np.nan)
    for index, season in enumerate(seasons):
        values[index] -= usual[season]
    total = count.sum(axis=0)
    spread = squares - ratio(np.asarray(sum(count * when)) ** 2, total)
    return Adjusted(values, np.sqrt(ratio((total - (count > 0).sum(axis=0)) * within, (total - 1) * spread)))


def second_crest(cube: Floats, days: Days) -> Floats:
    """How far the second highest crest of the mean year stands above the dips on both its sides.

    >>> days = np.arange("2020-01", "2022-01", dtype="datetime64[M]").astype("datetime64[D]")
    >>> second_crest(np.tile([1.0, 8, 4, 7, *[1] * 8], 2), days).item()
    3.0
    """
    values = paired(cube, days)
    seasons = seasons_of(days)
    year = np.array([median_of_valid(values[seasons == each]) for each in np.unique(seasons)])
    # Round the year from the highest crest, and back to it.
    turn = np.arange(len(year) + 1).reshape(-1, *[1] * (cube.ndim - 1))
    year = np.take_along_axis(year, (np.nan_to_num(year, nan=-np.inf).argmax(0) + turn) % len(year), 0)
    dips = np.maximum(np.fmin.accumulate(year), np.fmin.accumulate(year[::-1])[::-1])
    return np.asarray(np.fmax.reduce(year - dips))
