"""Dates as they are spelled in the names of files, folders and bands, and the local day of an overpass."""

import datetime as dt
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import PurePath

MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
MONTH_NAME = "|".join((*MONTHS, "sept", *(name[:3] for name in MONTHS)))

_YEAR = r"(?P<year>19[7-9]\d|20\d\d)"
_DAY = re.compile(
    rf"(?<!\d){_YEAR}(?:(?P<sep>[-_./ ]?)(?P<month>\d\d)(?P=sep)(?P<day>\d\d)(?:\d{{4}}|\d{{6,7}})?"
    r"|[-_./]?(?:doy[-_]?)?(?P<ordinal>\d{3})(?:\d{6})?)"  # a time of day may follow at once
    r"(?!\d|k?m(?![a-z]))"  # a size such as 10m is no day
)
_MONTH = rf"[-_. ]?(?P<month>{MONTH_NAME})[-_. ]?"
# Landsat's names before Collection 1, and ESPA's, run the path and row into the date.
_RUN_TOGETHER = [
    re.compile(rf"L[COTEM][1-8]\d{{6}}{_YEAR}(?P<ordinal>\d{{3}})[A-Z]{{3}}"),
    re.compile(rf"L[COTE]0\d{{7}}{_YEAR}(?P<month>\d\d)(?P<day>\d\d)\d\d(?:T[12]|RT)"),
]
_SPELT_DAYS = [
    re.compile(rf"(?<![^\W_])(?P<day>\d\d){_MONTH}{_YEAR}(?!\d)", re.IGNORECASE),
    re.compile(rf"(?<!\d){_YEAR}{_MONTH}(?P<day>\d\d)(?![^\W_])", re.IGNORECASE),
]
_WEEK = re.compile(rf"VHP?\.\S*\.P{_YEAR}(?P<week>0[0-5]\d)\.")  # NOAA's Vegetation Health
_UNPADDED_DAY = re.compile(
    rf"(?<![\d.]){_YEAR}(?P<sep>[-_./])(?P<month>\d\d?)(?P=sep)(?P<day>\d\d?)(?![^\W_]|(?P=sep)\d\d?(?!\d))"
)
_CLOCK = re.compile(r"(?:[Tt_ ]|-(?=\d{6}))?([01]\d|2[0-3])([-:.]?)([0-5]\d)\2([0-5]\d)(?!\d)")

_START, _END = r"(?<![^\W_])[A-Z]?", r"(?![^\W_])"  # of a word. R puts an X before a number.
_PART = (
    r"(?:[-_. ]?(?:(?:dekad|dek|d)[-_ ]?0?(?P<dekad>[123])|(?:half|h)[-_ ]?(?P<half>[12]))|(?P<letter>[ab]))?"
)
_PERIODS = [
    re.compile(rf"{_START}{each}{_END}", re.IGNORECASE)
    for each in (
        rf"{_YEAR}[-_./ ]?m?(?P<month>0[1-9]|1[0-2]){_PART}",
        rf"{_YEAR}[-_./ ]?(?P<month>{MONTH_NAME}){_PART}",
        rf"(?P<month>{MONTH_NAME})[-_. ]?{_YEAR}{_PART}",
        rf"{_YEAR}[-_. ]?(?:dekad|dek)[-_ ]?(?P<of_year>0?[1-9]|[12]\d|3[0-6])",
    )
]
_LONE_MONTH_OR_YEAR = re.compile(rf"\D*{_YEAR}(?:[-.](?P<month>0[1-9]|1[0-2]))?\D*")
# Numbers that are no part of a date: of a sensor, band or version, a pixel's size, and Earth Engine's parts.
_OTHER_NUMBERS = re.compile(
    r"-\d{10}-\d{10}|(?<![^\W_])(?:(?:[sblv]|lc|le|lt|aid)\d{1,4}[a-d]?(?:\.\d+)*|\d+(?:m|km)"
    r"|(?:m[oyc]d|vnp|vj[12])\d\d[a-z0-9]+(?:\.\d{3})?)(?![^\W_])",
    re.IGNORECASE,
)
_LONE_NUMBER = re.compile(r"(?<![^\W_])\d+(?![^\W_])")


def month_number(text: str) -> int:
    """Of a month's number or English name."""
    return int(text) if text.isdigit() else [name[:3] for name in MONTHS].index(text[:3].lower()) + 1


def _days(text: str) -> Iterator[tuple[dt.date, re.Match[str]]]:
    patterns = (_WEEK, *_RUN_TOGETHER, _DAY, _UNPADDED_DAY, *_SPELT_DAYS)
    for match in (each for pattern in patterns for each in pattern.finditer(text)):
        parts = match.groupdict()
        year = int(parts["year"])
        try:
            if parts.get("day"):
                day = dt.date(year, month_number(parts["month"]), int(parts["day"]))
            else:
                ordinal = int(parts.get("ordinal") or 7 * int(parts["week"]) - 6)
                day = dt.date(year, 1, 1) + dt.timedelta(ordinal - 1)
        except ValueError:
            continue
        if day.year == year:
            yield day, match


def _period(text: str) -> tuple[dt.date, re.Match[str]] | None:
    """The first day of a month, dekad or half-month. A number beside it might be a day, and rules it out."""
    for match in filter(None, (pattern.search(text) for pattern in _PERIODS)):
        if _LONE_NUMBER.search(f"{text[: match.start()]} {text[match.end() :]}"):
            continue
        parts = match.groupdict()
        if parts.get("of_year"):
            months, dekads = divmod(int(match["of_year"]) - 1, 3)
            return dt.date(int(match["year"]), months + 1, 10 * dekads + 1), match
        later_half = parts["half"] == "2" or parts["letter"] in ("b", "B")
        day = 16 if later_half else 10 * int(parts["dekad"] or 1) - 9
        return dt.date(int(match["year"]), month_number(match["month"]), day), match
    return None


def find_date(text: str) -> tuple[dt.date, tuple[int, int]] | None:
    """As `date_in_text`, with the place of the date in the text."""
    plain = _OTHER_NUMBERS.sub(lambda number: " " * len(number[0]), text)
    if found := next(_days(text), None) or _period(plain):
        return found[0], found[1].span()
    if match := _LONE_MONTH_OR_YEAR.fullmatch(text) or _LONE_MONTH_OR_YEAR.fullmatch(plain):
        span = match.start("year"), match.end("month" if match["month"] else "year")
        return dt.date(int(match["year"]), int(match["month"] or 1), 1), span
    return None


def date_in_text(text: str) -> dt.date | None:
    """The first day, year first; or else the first day of a dekad, half-month, month or year.

    >>> [str(date_in_text(each)) for each in ("b_2021-08-10", "MOD09GA.A2021222.h17", "X1986", "10-08-2021")]
    ['2021-08-10', '2021-08-10', '1986-01-01', 'None']
    >>> [str(date_in_text(each)) for each in ("S2_NDVI_2021-08", "202108_d3", "Aug2021")]
    ['2021-08-01', '2021-08-21', '2021-08-01']
    """
    return found[0] if (found := find_date(text)) else None


def names_a_day(text: str) -> bool:
    return any(_days(text))


def _endings(path: PurePath) -> Iterator[str]:
    """The file's name, and then with one folder more each time, as far as in 2021/08/10/red.tif."""
    return ("/".join(path.parts[-depth:]) for depth in range(1, min(len(path.parts), 4) + 1))


def date_in_path(path: PurePath) -> dt.date | None:
    """The day in the file's name, or else in the nearest folder's; or else a longer period, likewise.

    >>> [str(date_in_path(PurePath(each))) for each in ("archive/2021/08/10/red.tif", "2021/08/red.tif")]
    ['2021-08-10', '2021-08-01']
    """
    if day := next((day for text in _endings(path) for day, _ in _days(text)), None):
        return day
    periods = (_period(_OTHER_NUMBERS.sub(" ", text)) for text in _endings(path))
    return date_in_text(path.stem) or next((each[0] for each in periods if each), None)


def time_in_text(text: str) -> dt.datetime | None:
    """The first day, if a time of day follows it. It is taken to be UTC.

    >>> [str(time_in_text(each)) for each in ("S2A_20210807T235950_R030", "doy2021219235950", "20210807")]
    ['2021-08-07 23:59:50', '2021-08-07 23:59:50', 'None']
    """
    for day, match in _days(text):
        clock = _CLOCK.match(text, max(match.end(e) for e in match.groupdict() if match[e] is not None))
        return clock and dt.datetime.combine(day, dt.time(int(clock[1]), int(clock[3]), int(clock[4])))
    return None


def time_in_path(path: PurePath) -> dt.datetime | None:
    return next(filter(None, map(time_in_text, _endings(path))), None)


def moment_in_text(text: str) -> dt.datetime | None:
    """In UTC, with no zone. A date alone gives its midnight."""
    if re.match(r"\d{4}-\d\d-\d\d[T ]", text):
        with suppress(ValueError):
            moment = dt.datetime.fromisoformat(text)
            return moment.astimezone(dt.UTC).replace(tzinfo=None) if moment.tzinfo else moment
    day = date_in_text(text)
    return (time_in_text(text) or dt.datetime.combine(day, dt.time())) if day else None


def solar_day(moment: dt.datetime, longitude: float) -> dt.date:
    """The day, by the sun at that longitude, of a time in UTC.

    The first and the last second of a day are no overpass: they are how files and catalogs name the day.

    >>> str(solar_day(dt.datetime(2021, 8, 7, 23, 59, 50), 147)), str(solar_day(dt.datetime(2021, 8, 7), -70))
    ('2021-08-08', '2021-08-07')
    """
    return (solar_time(moment, longitude) or moment).date()


def solar_time(moment: dt.datetime, longitude: float) -> dt.datetime | None:
    """None where only the day is known."""
    if moment.time().replace(microsecond=0) in (dt.time(), dt.time(23, 59, 59)):
        return None
    return moment + dt.timedelta(hours=((longitude + 180) % 360 - 180) / 15)
