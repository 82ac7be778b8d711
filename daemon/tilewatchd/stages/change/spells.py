"""The `condition` alerts: one for each spell in which most of the tile departs from its usual season."""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rasterio import features
from shapely.geometry import shape

from tilewatch.arrays import Floats
from tilewatch.blocks import strips
from tilewatch.change.spells import Departures, Spell, departures, spells
from tilewatch.compositing.periods import Period, next_period
from tilewatch.compositing.variables import Variable
from tilewatch.granules.grid import LONLAT, Grid, reproject
from tilewatch.patches import outline_of
from tilewatchd.planning.history import finished_before
from tilewatchd.planning.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.planning.tracing import derived
from tilewatchd.stages.change import condition, events, sentences
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.rasters import read_raster
from tilewatchd.store.results import Stored

# By then three earlier years have the new cover, and a pixel no longer stands out against them.
_BROKEN_YEARS = 3
_NONE = Departures(0, 0, 0, 0, 0, 0)
_BROKEN_DAYS = 366 * _BROKEN_YEARS
_Counts = Mapping[str, Mapping[str, Sequence[Any]]]  # `Departures`, by period and direction


class _Break(NamedTuple):
    onset: dt.date
    direction: str
    outline: dict[str, Any]


@derived
def _breaks_felt_in(view: View, year: int, variable: Variable) -> list[_Break]:
    years = (each for each in view.years() if 0 <= year - each <= _BROKEN_YEARS + 1)
    return [
        _Break(dt.date.fromisoformat(each["date"]), _direction(each["details"], variable), each["geometry"])
        for own in years
        for each in events.confirmed_in(view, own, variable)
    ]


def _direction(details: Mapping[str, Any], variable: Variable) -> str:
    if details["variable"] == variable.name:
        return str(details["direction"])
    return "falling" if details["changes"][variable.name] < 0 else "rising"


def _onsets(broken: Sequence[_Break], grid: Grid) -> Floats:
    """Each pixel's last, as the day's ordinal, and 0 where there is none."""
    shapes = [(reproject(shape(e.outline), LONLAT, grid.wkt), e.onset.toordinal()) for e in broken]
    ordered = sorted(shapes, key=lambda each: each[1])
    return np.asarray(features.rasterize(ordered, grid.shape, transform=grid.transform, dtype="float32"))


def count_departures(
    out: Path,
    maps: Sequence[tuple[dt.date, Stored, Mapping[str, Sequence[Any]]]],
    broken: Sequence[_Break],
    period: Period,
    least: float,
    frame: Frame,
) -> _Counts:
    """A year's departures, less those of ground that has broken the same way."""
    counts = {str(start): dict(own) for start, _, own in maps}
    for way, sign in condition.SIGNS.items():
        again: dict[str, Departures] = {}
        for window in strips(frame.grid.shape):
            begun: list[_Break] = []
            for start, file, own in maps:
                since = [e for e in broken if e.direction == way and e.onset < next_period(start, period)]
                if since and Departures(*own[way]).off:
                    if len(since) != len(begun):
                        begun = since
                        onsets = _onsets(since, frame.grid.crop(window))
                        sizes = frame.grid.ground.sizes(window)
                    anomaly, score, count = read_raster(file.checked, condition.COUNTED, window)
                    lately = onsets > start.toordinal() - _BROKEN_DAYS
                    part = departures(anomaly, score, count, sizes, sign, least, lately)
                    again[str(start)] = counts[str(start)][way] = part.plus(again.get(str(start), _NONE))
    return counts


def _plan_shares(view: View, year: int) -> Iterator[Task]:
    require(view.tile.settings.condition.enabled, SWITCHED_OFF)
    view.follows(condition.STAGE.name)
    maps, end = defaultdict(list), finished_before(view, year, view.tile.period)
    for key, each in sorted(view.results(condition.STAGE.name, year).items()):
        if key.date < end:
            maps[key.subject].append((key.date, view.file(each, condition.map_name(key)), each.value))
    for variable, own in maps.items():
        inputs = {
            "maps": own,
            "broken": _breaks_felt_in(view, year, view.tile.variable(variable)),
            "period": view.tile.period,
            "least": condition.least_of(view, view.tile.variable(variable)),
            "frame": view.frame,
        }
        yield Task(Key.of(year, variable), count_departures, inputs)


def find_spells(
    out: Path,
    variable: Variable,
    years: Sequence[_Counts],
    period: Period,
    min_share: float,
    usual: str,
    frame: Frame,
) -> list[dict[str, Any]]:
    """`usual` names the years that were compared with."""
    every = [(dt.date.fromisoformat(start), own) for year in years for start, own in year.items()]
    found = [
        spell
        for way in condition.SIGNS
        for spell in spells([(start, Departures(*own[way])) for start, own in every], period, min_share)
    ]
    place = {"geometry": outline_of(frame.inside, frame.grid)} if found else {}
    return [
        _finding(each, variable, usual, frame) | place for each in sorted(found, key=lambda each: each.onset)
    ]


def _finding(spell: Spell, variable: Variable, usual: str, frame: Frame) -> dict[str, Any]:
    below, hectares = spell.anomaly < 0, spell.pixels * frame.grid.pixel_hectares
    what = variable.departure[0].format(variable.title)
    how = variable.departure[1 if below else 2]
    verb, when = (
        ("was", f"from {spell.onset} to {spell.last}") if spell.last else ("has been", f"since {spell.onset}")
    )
    extent = f"as much as {spell.share:.0%} of the tile ({sentences.area(hectares)})"
    size = f"{sentences.amount(spell.anomaly, variable)} {'below' if below else 'above'}"
    return {
        "state": "resolved" if spell.last else "confirmed",
        "date": str(spell.onset),
        "summary": f"{what} {verb} {how} usual for the season {when}, over {extent}. "
        f"{variable.title} there was {size} the mean of {usual} in {spell.peak:%B %Y}.",
        "details": sentences.details(variable, spell.anomaly, hectares, min(spell.share, 0.99), "warning")
        | {
            "confirmed_on": str(spell.confirmed),
            "share": round(spell.share, 3),
            "peak": str(spell.peak),
            "until": spell.last and str(spell.last),
        },
    }


def _plan(view: View) -> Iterator[Task]:
    settings = view.tile.settings.condition
    require(settings.enabled, SWITCHED_OFF)
    view.follows(SHARES.name)
    years = defaultdict(list)
    for key, each in sorted(view.results(SHARES.name).items()):
        years[key.subject].append(each.value)
    usual = " to ".join(map(str, settings.reference or ["earlier years"]))
    shared = {
        "period": view.tile.period,
        "min_share": settings.min_share,
        "usual": usual,
        "frame": view.frame,
    }
    for variable, own in years.items():
        yield Task(
            Key(variable), find_spells, {"variable": view.tile.variable(variable), "years": own} | shared
        )


SHARES = Stage("condition.shares", 2, _plan_shares, [condition.STAGE.name, events.ALERTS.name], yearly=True)
STAGE = Stage("condition.alerts", 2, _plan, [SHARES.name], findings="condition")
