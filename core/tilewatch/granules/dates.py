"""Dates as they are spelled in the names of files, folders and bands."""

import datetime as dt
import re
from collections.abc import Iterator
from pathlib import PurePath

_YEAR = r"(?P<year>19[7-9]\d|20\d\d)"
_DAY = re.compile(
    rf"(?<!\d){_YEAR}(?:(?P<sep>[-_./ ]?)(?P<month>\d\d)(?P=sep)(?P<day>\d\d)|[-_./]?(?P<ordinal>\d{{3}}))"
    r"(?:\d{6})?(?!\d)"  # a time of day may follow at once
)
_MONTH_OR_YEAR = re.compile(rf"\D*{_YEAR}(?:[-.](?P<month>0[1-9]|1[0-2]))?\D*")


def _days(text: str) -> Iterator[dt.date]:
    for match in _DAY.finditer(text):
        year = int(match["year"])
        try:
            if match["ordinal"]:
                day = dt.date(year, 1, 1) + dt.timedelta(int(match["ordinal"]) - 1)
            else:
                day = dt.date(year, int(match["month"]), int(match["day"]))
        except ValueError:
            continue
        if day.year == year:
            yield day


def date_in_text(text: str) -> dt.date | None:
    """The first date, year first. A year or month counts only where there is no other number.

    >>> [str(date_in_text(each)) for each in ("b_2021-08-10", "MOD09GA.A2021222.h17", "X1986", "10-08-2021")]
    ['2021-08-10', '2021-08-10', '1986-01-01', 'None']
    """
    if day := next(_days(text), None):
        return day
    match = _MONTH_OR_YEAR.fullmatch(text)
    return dt.date(int(match["year"]), int(match["month"] or 1), 1) if match else None


def date_in_path(path: PurePath) -> dt.date | None:
    """The day in the file's name, or else in the nearest folder's, or else the name's month or year.

    >>> str(date_in_path(PurePath("archive/2021/08/10/red.tif")))
    '2021-08-10'
    """
    for depth in range(1, min(len(path.parts), 4) + 1):
        if day := next(_days("/".join(path.parts[-depth:])), None):
            return day
    return date_in_text(path.stem)
