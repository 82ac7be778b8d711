"""A map for each period of how it compares with the same season of earlier years."""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.change.condition import condition, same_season, season_value
from tilewatch.change.spells import departures, least_anomaly
from tilewatch.compositing.variables import TEMPERATURES, unit
from tilewatch.granules.grid import Window
from tilewatchd.planning.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.stages.composite.composites import composites_of
from tilewatchd.stages.composite.series import Reader, Stacks, finished
from tilewatchd.stages.strips import in_strips
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.rasters import Origin, read_raster, write_raster
from tilewatchd.store.results import Stored

SIGNS = {"falling": -1, "rising": 1}
COUNTED = ("anomaly", "score", "count")  # the bands from which departures are counted
_COPIES = 5  # of the earlier years that the statistics make, counted in single precision

# One earlier year's composites, nearest first, with their distances in days.
_Season = Sequence[tuple[int, tuple[dt.date, Stored]]]


def map_name(key: Key) -> str:
    return f"products/condition/{key.subject}/{key.date}.tif"


def _earlier_value(season: _Season, reader: Reader, window: Window) -> Floats:
    distances, periods = zip(*season, strict=True)
    image = reader.read(periods[:1], window)[0]
    if distances[0] == 0 and not np.isnan(image).any():
        return np.asarray(image[0])
    return season_value(np.concatenate([image, reader.read(periods[1:], window)[0]]), distances)


def map_condition(
    out: Path,
    key: Key,
    composite: Stored,
    seasons: Sequence[_Season],
    min_years: int,
    least: float,
    frame: Frame,
    stacks: Stacks,
) -> dict[str, Any]:
    """Gives the tile's departures in each direction."""
    variable, reader = key.subject, Reader(key.subject, stacks)

    def strip(window: Window) -> dict[str, Any]:
        now, origin = read_raster(composite.path, [variable, "flag"], window)
        earlier = np.stack([_earlier_value(each, reader, window) for each in seasons])
        found = condition(now, earlier, min_years, variable in TEMPERATURES)
        flag = np.select(
            [np.isfinite(found.anomaly), np.isfinite(now), origin == Origin.OBSERVED],
            [Origin.OBSERVED, Origin.TOO_FEW_VALUES, Origin.NO_CLEAR_LOOK],
            origin,
        )
        return vars(found) | {"flag": flag}

    layers = in_strips(frame.grid, _COPIES * (len(seasons) + max(map(len, seasons))), strip)
    write_raster(out / map_name(key), frame.grid, layers, {"anomaly": unit(variable), "index": "%"})
    anomaly, score, count = (layers[name] for name in COUNTED)
    return {way: departures(anomaly, score, count, sign, least) for way, sign in SIGNS.items()}


def least_of(view: View, variable: str) -> float:
    return view.tile.settings.condition.min_anomaly or least_anomaly(variable)


def _plan(view: View, year: int) -> Iterator[Task]:
    settings, first = view.tile.settings.condition, view.years()[0]
    require(settings.enabled, SWITCHED_OFF)
    require(view.tile.composited, "the tile watches no band or index")
    most = len(view.years()) - 1
    require(most >= settings.min_years, f"it needs {settings.min_years} earlier years, and has {most}")
    years = range(max(year - settings.years, first), year)
    for variable in view.tile.composited:
        own = composites_of(view, year, variable)
        if len(years) < settings.min_years:
            continue
        # Last year's season may reach into this January.
        earlier = [finished(view, each, variable) for each in years]
        known = dict([*(image for each in earlier for image in each.images), *own])
        stacks = {day: place for each in earlier for day, place in each.places.items()}
        for start, file in own:
            seasons = [_season(same_season(start, view.tile.period, each), known) for each in years]
            if len(seasons := list(filter(None, seasons))) >= settings.min_years:
                wanted = {day: stacks[day] for each in seasons for _, (day, _) in each if day in stacks}
                inputs = {
                    "key": Key.of(start, variable),
                    "composite": file,
                    "seasons": seasons,
                    "min_years": settings.min_years,
                    "least": least_of(view, variable),
                    "frame": view.frame,
                }
                yield Task(Key.of(start, variable), map_condition, inputs, {"stacks": wanted})


def _season(distances: Mapping[dt.date, int], known: Mapping[dt.date, Stored]) -> _Season:
    near = sorted(distances.keys() & known.keys(), key=lambda day: (distances[day], day))
    return [(distances[day], (day, known[day])) for day in near]


STAGE = Stage("condition", 1, _plan, yearly=True)
