"""A map for each period of how it compares with the same season of earlier years."""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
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
from tilewatchd.stages.composite.series import finished
from tilewatchd.stages.strips import in_strips
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.rasters import Origin, read_raster, write_raster
from tilewatchd.store.results import Stored

SIGNS = {"falling": -1, "rising": 1}
COUNTED = ("anomaly", "score", "count")  # the bands from which departures are counted
_COPIES = 5  # of the earlier years that the statistics make, counted in single precision


def map_name(key: Key) -> str:
    return f"products/condition/{key.subject}/{key.date}.tif"


@dataclass(frozen=True)
class _Composite:
    """`stack` and `index` say where it is quicker to read."""

    file: Stored
    stack: Path | None = None
    index: int = 0

    @property
    def digest(self) -> str:
        return self.file.digest

    def read(self, variable: str, window: Window) -> Floats:
        if self.stack:
            with suppress(FileNotFoundError):
                return np.array(np.load(self.stack, "r")[self.index, 0, *window])
        return np.asarray(read_raster(self.file.path, [variable], window)[0])


def _earlier_value(season: Sequence[tuple[int, _Composite]], variable: str, window: Window) -> Floats:
    """`season` is one year's composites, nearest first, with their distances in days."""
    (distance, nearest), *rest = season
    image = nearest.read(variable, window)
    if distance == 0 and not np.isnan(image).any():
        return image
    images = np.stack([image, *(each.read(variable, window) for _, each in rest)])
    return season_value(images, [far for far, _ in season])


def map_condition(
    out: Path,
    key: Key,
    composite: Stored,
    seasons: Sequence[Sequence[tuple[int, _Composite]]],
    min_years: int,
    least: float,
    frame: Frame,
) -> dict[str, Any]:
    """Gives the tile's departures in each direction."""
    variable = key.subject

    def strip(window: Window) -> dict[str, Any]:
        now, origin = read_raster(composite.path, [variable, "flag"], window)
        earlier = np.stack([_earlier_value(each, variable, window) for each in seasons])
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


def _finished(view: View, years: range, variable: str) -> Mapping[dt.date, _Composite]:
    every = ((year, finished(view, year, variable)) for year in years)
    return {
        day: _Composite(file, series.stacks[year][0], index)
        for year, series in every
        for index, (day, file) in enumerate(series.images)
    }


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
        known = {**_finished(view, years, variable), **{day: _Composite(file) for day, file in own}}
        for start, file in own:
            near = (same_season(start, view.tile.period, each).items() for each in years)
            seasons = [
                [(far, known[day]) for day, far in sorted(e, key=_distance) if day in known] for e in near
            ]
            if len(seasons := list(filter(None, seasons))) >= settings.min_years:
                inputs = {
                    "key": Key.of(start, variable),
                    "composite": file,
                    "seasons": seasons,
                    "min_years": settings.min_years,
                    "least": least_of(view, variable),
                    "frame": view.frame,
                }
                yield Task(Key.of(start, variable), map_condition, inputs)


def _distance(period: tuple[dt.date, int]) -> int:
    return period[1]


STAGE = Stage("condition", 1, _plan, yearly=True)
