"""What may help to fill a period: the user's rasters, and weather stations' readings spread over the tile."""

import datetime as dt
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from statistics import fmean, median

import numpy as np

from tilewatch.blocks import BLOCK_SIZE, Arrays, Blocks, Layers, Read, Window, cells
from tilewatch.compositing.periods import Period, period_start
from tilewatch.errors import GranuleError
from tilewatch.gapfill.covariates import FEWEST_STATIONS, BetweenStations, Place
from tilewatch.gapfill.pyramid import without_gaps
from tilewatch.granules.grid import Grid
from tilewatch.granules.rasters import raster_on
from tilewatchd.config.stations import read_stations
from tilewatchd.planning.stage import SWITCHED_OFF, Blocked, Gather, Stage, Task, View, require
from tilewatchd.store.digests import digest
from tilewatchd.store.keys import Key
from tilewatchd.store.layers import LayerFile, keep_layers
from tilewatchd.store.results import Stored

_Means = Mapping[str, Mapping[dt.date, Mapping[Place, float]]]


@dataclass(frozen=True)
class Covariates:
    """`weather` holds, for each quantity, places with their departure from the neighbourhood's median."""

    elevation: Stored | None
    rasters: Sequence[Stored]
    weather: Mapping[str, Sequence[tuple[Place, float]]]

    @property
    def digest(self) -> str:
        return digest([self.elevation, self.rasters, self.weather, self.names])

    @property
    def names(self) -> list[str]:
        """In the order of the layers."""
        return (
            ["elevation"] * bool(self.elevation) + [each.path.stem for each in self.rasters] + [*self.weather]
        )

    @property
    def files(self) -> list[Stored]:
        return [each for each in (self.elevation, *self.rasters) if each]

    def on(self, grid: Grid, warped: Sequence[Read]) -> list[Read]:
        """`warped` are its `files` on that grid."""
        heights = warped[0] if self.elevation else None
        return [*warped, *(BetweenStations.fit(each, grid, heights) for each in self.weather.values())]


def warp(blocks: Blocks, path: Path, grid: Grid) -> Layers:
    """A raster's "value" on a grid, with no gap. GDAL's warp depends on its window, so those are fixed."""
    layers = blocks.keep(partial(_warp_cell, path, grid), cells(grid.shape, BLOCK_SIZE))
    if not layers.listed("any").any():
        raise GranuleError(f"{path.name} has no value on the tile: give a raster that covers it")
    return without_gaps(blocks, layers.reader("value"))


def _warp_cell(path: Path, grid: Grid, window: Window) -> Arrays:
    values = raster_on(path, grid.crop(window))
    return {"value": values, "any": np.array([np.isfinite(values).any()])}


def _warped_name(raster: Stored) -> str:
    return f"work/covariates/{raster.digest}.layers"


def keep_warped(blocks: Blocks, raster: Stored, grid: Grid) -> Gather:
    return partial(keep_layers, _warped_name(raster), warp(blocks, raster.path, grid))


def _rasters(view: View) -> list[Stored]:
    settings = view.tile.settings.gapfill
    return [view.users_file(path) for path in (settings.elevation, *settings.covariates) if path]


def warped_files(view: View) -> list[LayerFile]:
    """In the order of `Covariates.files`."""
    rasters = _rasters(view)
    results = view.results(STAGE.name)
    if any(Key(f"raster {each.digest}") not in results for each in rasters):
        raise Blocked(f"it waits for {STAGE.name}, which has failed")
    return [LayerFile(view.state.result_path(view.tile.name, _warped_name(each))) for each in rasters]


@lru_cache(maxsize=4)
def _period_means(file: Stored, period: Period) -> _Means:
    means = {}
    for name, days in read_stations(file.path).readings.items():
        lists: dict[dt.date, dict[Place, list[float]]] = defaultdict(lambda: defaultdict(list))
        for day, places in days.items():
            for place, value in places.items():
                lists[period_start(day, period)][place].append(value)
        means[name] = {start: {place: fmean(e) for place, e in own.items()} for start, own in lists.items()}
    return means


def covariates_for(view: View) -> Callable[[dt.date, Sequence[dt.date]], Covariates | None]:
    """Gives a period's, among its neighbours. New lines in the CSV then refill only their own periods."""
    settings, period = view.tile.settings.gapfill, view.tile.period
    if not (settings.elevation or settings.covariates or settings.stations):
        return lambda start, neighbours: None
    elevation = view.users_file(settings.elevation) if settings.elevation else None
    rasters = [view.users_file(path) for path in settings.covariates]
    means = _period_means(view.users_file(settings.stations), period) if settings.stations else {}

    def of(start: dt.date, neighbours: Sequence[dt.date]) -> Covariates:
        weather = {
            name: [
                (place, value - median(own[day][place] for day in neighbours if place in own.get(day, ())))
                for place, value in sorted(own[start].items(), key=str)
            ]
            for name, own in sorted(means.items())
            if len(own.get(start, ())) >= FEWEST_STATIONS
        }
        return Covariates(elevation, rasters, weather)

    return of


def _plan(view: View) -> Iterator[Task]:
    require(view.tile.settings.gapfill.enabled, SWITCHED_OFF)
    require(rasters := _rasters(view), "the tile has no elevation or covariates")
    for key, raster in {Key(f"raster {each.digest}"): each for each in rasters}.items():
        yield Task(key, keep_warped, {"raster": raster, "grid": view.frame.grid}, in_blocks=True)


STAGE = Stage("gapfill.covariates", 1, _plan)
