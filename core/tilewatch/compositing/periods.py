"""Calendar periods. Each kind restarts on 1 January, so a year's last period may be short."""

import datetime as dt
from collections import Counter
from collections.abc import Collection
from itertools import pairwise
from typing import Literal

Period = Literal["1d", "8d", "10d", "16d", "month", "year", "dekad", "half-month"]

# The days of the month on which they begin.
_IN_A_MONTH: dict[Period, tuple[int, ...]] = {"dekad": (1, 11, 21), "half-month": (1, 16), "month": (1,)}
# The days of the month by which products date such periods: their first, last (0) or middle.
_STAMPS: dict[Period, tuple[set[int], ...]] = {
    "dekad": ({1, 11, 21}, {10, 20, 0}),
    "half-month": ({1, 16}, {15, 0}, {7, 8, 22, 23}),
    "month": ({1}, {0}, {14, 15, 16}),
    "year": ({1}, {0}),
}
# What a product's `days` is where each of its images is one such period.
USUAL_DAYS: dict[Period, int] = {"8d": 8, "dekad": 10, "half-month": 15, "16d": 16, "month": 31, "year": 366}


def period_start(day: dt.date, period: Period) -> dt.date:
    """The first day of the period that holds `day`.

    >>> period_start(dt.date(2021, 12, 31), "8d"), period_start(dt.date(2021, 12, 31), "dekad")
    (datetime.date(2021, 12, 27), datetime.date(2021, 12, 21))
    """
    if period in _IN_A_MONTH:
        return day.replace(day=max(first for first in _IN_A_MONTH[period] if first <= day.day))
    new_year = dt.date(day.year, 1, 1)
    return new_year if period == "year" else day - dt.timedelta((day - new_year).days % int(period[:-1]))


def longest(period: Period) -> int:
    """In days."""
    return {"dekad": 11, "half-month": 16, "month": 31, "year": 366}.get(period) or int(period[:-1])


def next_period(start: dt.date, period: Period) -> dt.date:
    return min(period_start(start + dt.timedelta(longest(period)), period), dt.date(start.year + 1, 1, 1))


def periods_between(first: dt.date, last: dt.date, period: Period) -> list[dt.date]:
    """The first day of every period from the one that holds `first` to the one that holds `last`.

    >>> [str(day) for day in periods_between(dt.date(2021, 12, 20), dt.date(2022, 1, 2), "8d")]
    ['2021-12-19', '2021-12-27', '2022-01-01']
    """
    starts = [period_start(first, period)]
    while (following := next_period(starts[-1], period)) <= last:
        starts.append(following)
    return starts


def period_of(dates: Collection[dt.date]) -> Period | None:
    """The period of which these dates are one each, if they keep such a step. Some may be missing.

    >>> period_of([dt.date(2021, 2, 1) + dt.timedelta(days) for days in (0, 10, 20, 28)])
    'dekad'
    """
    days = sorted(set(dates))
    if len(days) < 3:  # two dates have some step by chance
        return None
    gaps = Counter((later - earlier).days for earlier, later in pairwise(days))
    of_month = {0 if (day + dt.timedelta(1)).day == 1 else day.day for day in days}
    for period in ("year", "month", "half-month", "dekad", "16d", "8d", "10d"):
        starts = [period_start(day, period) for day in days]
        steps = sum(next_period(earlier, period) == later for earlier, later in pairwise(starts))
        if period in _STAMPS:
            regular = any(of_month <= each for each in _STAMPS[period])
        else:
            regular = 2 * gaps[longest(period)] >= len(days) - 1
        if regular and len(set(starts)) == len(days) and 2 * steps >= len(days) - 1:
            return period
    return None
