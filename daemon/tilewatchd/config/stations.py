"""A CSV of weather stations' daily readings."""

import datetime as dt
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from tilewatch.gapfill.covariates import Place
from tilewatchd.config.text_files import Line, read_table
from tilewatchd.errors import ConfigError
from tilewatchd.log import log

_COLUMNS = {
    "date": ("day", "time", "datetime"),
    "lon": ("longitude", "long", "lng", "x"),
    "lat": ("latitude", "y"),
}
_HEIGHTS = ("elevation", "altitude", "height", "elev", "alt", "z")
_NAMES = ("", "station", "station_id", "station_name", "name", "id", "code", "site", "unnamed_0")
_FILLS = (-99.9, -999, -999.9, -9999, 9999.9)


@dataclass(frozen=True)
class Stations:
    """For each measured quantity and day, each place's reading."""

    readings: dict[str, dict[dt.date, dict[Place, float]]]


def read_stations(path: Path) -> Stations:
    """Every column of numbers but the date, the place and the station's name is a quantity."""
    readings: dict[str, dict[dt.date, dict[Place, float]]] = defaultdict(lambda: defaultdict(dict))
    lines = [each for each in read_table(path, _COLUMNS) if not _is_aside(each)]
    numeric = {name for line in lines for name, text in line.cells.items() if re.match(r"\W*\d", text)}
    quantities = sorted(numeric - {*_COLUMNS, *_HEIGHTS, *_NAMES})
    _check_points(lines, ["lon", "lat", *_HEIGHTS, *quantities])
    for line, (lon, lat) in zip(lines, _positions(lines), strict=True):
        lon -= 360 * (180 < lon <= 360)
        if not (abs(lon) <= 180 and abs(lat) <= 90):
            raise ConfigError(f"{line.place}: lon and lat must be given, in degrees")
        height = next((line.number(name) for name in _HEIGHTS if name in line.cells), math.nan)
        place = lon, lat, None if math.isnan(height) or height in _FILLS else height
        for name in quantities:
            value = line.number(name)
            if math.isnan(value) or value in _FILLS:
                continue
            if readings[name][line.date()].setdefault(place, value) != value:
                raise ConfigError(
                    f"{line.place}: this station has another {name} on that day: keep one a day"
                )
    if not readings:
        raise ConfigError(f"{path} has no readings: add a column of numbers, such as temperature")
    return Stations({name: dict(days) for name, days in readings.items()})


def _is_aside(line: Line) -> bool:
    """A row of units or of totals, which has words or nothing for its date."""
    date = line.cells.get("date", "")
    summed = any(
        re.fullmatch(r"(grand )?(total|sum|mean|average)\W*", e.lower()) for e in line.cells.values()
    )
    placed = any(re.search(r"\d", line.cells.get(name, "")) for name in ("lon", "lat"))
    if aside := not re.search(r"\d", date) and (summed or not placed):
        log.warning("a line with no date is left out, as one of units or totals", place=line.place)
    return aside


def _positions(lines: list[Line]) -> Iterator[tuple[float, float]]:
    """Where a line lacks it, that of its station's other lines, so long as they agree."""
    given = [(each.number("lon"), each.number("lat")) for each in lines]
    known = defaultdict(set)
    for line, own in zip(lines, given, strict=True):
        if _station(line) and not any(map(math.isnan, own)):
            known[_station(line)].add(own)
    for line, own in zip(lines, given, strict=True):
        yield next(iter(known[_station(line)])) if len(known[_station(line)]) == 1 else own


def _station(line: Line) -> str:
    return " ".join(line.cells[name] for name in _NAMES if line.cells.get(name))


def _check_points(lines: list[Line], columns: list[str]) -> None:
    """Among decimal commas, 1.894 may be a height of 1894."""
    cells = [(line, name, line.cells.get(name, "")) for line in lines for name in columns]
    if any(line.decimal_comma and "," in text for line, _, text in cells):
        for line, name, text in cells:
            if re.fullmatch(r"\W?[1-9]\d{0,2}\.\d{3}", text):
                raise ConfigError(
                    f"{line.place}: {name} {text!r} is ambiguous among decimal commas: write it like 1234,5"
                )
