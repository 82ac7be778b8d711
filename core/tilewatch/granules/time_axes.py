"""The times along an axis, in the units of the CF conventions and of the tools that stretch them."""

import calendar as months
import datetime as dt
import re
from typing import Any

import cftime
from numpy.typing import NDArray

from tilewatch.errors import GranuleError

_SINCE = re.compile(r"\s*(\w+?)s?\s+(?:since|from|after)\s+(.*)", re.IGNORECASE)
_AS_DIGITS = re.compile(r"%Y%m%d|yyyymmdd", re.IGNORECASE)  # CDO's absolute time axis


def is_time(units: str) -> bool:
    return bool(_SINCE.match(units) or _AS_DIGITS.search(units))


def decode_times(values: NDArray[Any], units: str, calendar: str) -> tuple[dt.datetime, ...]:
    """In UTC, as the calendar labels them: AppEEARS says "julian" but means the ordinary dates.

    >>> from numpy import array
    >>> [str(each) for each in decode_times(array([0, 13]), "months since 2020-01-01", "standard")]
    ['2020-01-01 00:00:00', '2021-02-01 00:00:00']
    """
    try:
        if not (match := _SINCE.match(units)):
            return tuple(dt.datetime.fromisoformat(str(int(each))) for each in values)
        unit, origin, calendar = match[1].lower(), match[2].strip(), calendar.lower()
        origin += (
            {0: "-01-01", 1: "-01"}.get(origin.count("-"), "") if re.fullmatch(r"[\d-]+", origin) else ""
        )
        if unit in ("month", "year"):
            start = _ordinary(cftime.num2date(0, f"days since {origin}", calendar))
            return tuple(_months_on(start, each * (12 if unit == "year" else 1)) for each in values.tolist())
        if unit in ("nanosecond", "week"):
            values, unit = (values / 1e9, "second") if unit == "nanosecond" else (values * 7.0, "day")
        known = unit if len(unit) < 3 else f"{unit}s"
        return tuple(map(_ordinary, cftime.num2date(values, f"{known} since {origin}", calendar)))
    except (ValueError, OverflowError, TypeError, AttributeError) as error:
        raise GranuleError(
            f"its times, in {units!r}, cannot be read as dates ({error}): export it with a time for each"
            ' image, in units like "days since 1970-01-01"'
        ) from error


def _ordinary(moment: Any) -> dt.datetime:
    """To the nearest second, since a time in floats can fall just short of its midnight."""
    day = min(moment.day, months.monthrange(moment.year, moment.month)[1])  # some calendars have 30 February
    seconds = 3600 * moment.hour + 60 * moment.minute + moment.second + round(moment.microsecond / 1e6)
    return dt.datetime.combine(dt.date(moment.year, moment.month, day), dt.time()) + dt.timedelta(0, seconds)


def _months_on(start: dt.datetime, count: float) -> dt.datetime:
    """Calendar months, as those who write such units mean them."""
    whole, part = divmod(round(count, 2), 1)
    year, month = divmod(12 * start.year + start.month - 1 + int(whole), 12)
    length = months.monthrange(year, month + 1)[1]
    day = dt.date(year, month + 1, min(start.day, length)) + dt.timedelta(int(part * length))
    return dt.datetime.combine(day, dt.time())
