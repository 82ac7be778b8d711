"""Calendar periods. Each kind restarts on 1 January, so a year's last period may be short."""

import datetime as dt
from typing import Literal

Period = Literal["1d", "8d", "10d", "16d", "month", "year"]


def period_start(day: dt.date, period: Period) -> dt.date:
    """The first day of the period that holds `day`.

    >>> period_start(dt.date(2021, 12, 31), "8d")
    datetime.date(2021, 12, 27)
    """
    if period == "month":
        return day.replace(day=1)
    new_year = dt.date(day.year, 1, 1)
    return new_year if period == "year" else day - dt.timedelta((day - new_year).days % int(period[:-1]))


def longest(period: Period) -> int:
    """In days."""
    return {"month": 31, "year": 366}.get(period) or int(period[:-1])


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
