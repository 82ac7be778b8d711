"""What may help to fill a period: the user's rasters, and weather stations' readings spread over the tile."""

import datetime as dt
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from statistics import fmean, median

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.compositing.periods import Period, period_start
from tilewatch.gapfill.covariates import FEWEST_STATIONS, Place, between_stations, covering_raster
from tilewatch.granules.grid import Grid
from tilewatchd.config.stations import read_stations
from tilewatchd.planning.stage import View
from tilewatchd.store.digests import digest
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

    def on(self, grid: Grid) -> Floats:
        layers = [covering_raster(each.path, grid) for each in (self.elevation, *self.rasters) if each]
        heights = layers[0] if self.elevation else None
        layers += [between_stations(each, grid, heights) for each in self.weather.values()]
        return np.array(layers, np.float32).reshape(-1, *grid.shape)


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


def covariates_for(
    view: View,
) -> Callable[[dt.date, Sequence[dt.date]], Covariates | None]:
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
