"""What was seen at a point of a sample, for the person who judges it."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.blocks import Window, with_halo, within
from tilewatch.outputs import COMPOSITE, RADAR
from tilewatchd.config.tiles import Tile
from tilewatchd.figures import maps
from tilewatchd.queries import Report
from tilewatchd.queries.places import pixel_at
from tilewatchd.queries.tiles import stored_series
from tilewatchd.stages.composite.series import Series
from tilewatchd.store.periods import read_period
from tilewatchd.store.rasters import band_names, product_name, read_raster
from tilewatchd.store.samples import Point, Sample
from tilewatchd.store.state import State

_REACH = 15  # pixels to each side: enough to see whether a change has the shape of a clearing
_ZOOM = 8  # of the picture's pixels to one of the tile's, so that the frame does not hide it
_PICTURES = 12
_CONTEXT = dt.timedelta(365)  # before and after the sample's dates, to show what is usual in each season


@dataclass(frozen=True)
class Surroundings:
    state: State
    tile: Tile
    series: Series
    pixel: Window
    window: Window

    @classmethod
    def of(cls, state: State, tile: Tile, point: Point) -> "Surroundings":
        variable = next((each for each in tile.composited if each.of_plants), tile.shown_variable(None))
        frame, series = stored_series(state, tile, variable.name)
        pixel = pixel_at(frame.grid, point.longitude, point.latitude)
        return cls(state, tile, series, pixel, with_halo(pixel, _REACH, frame.grid.shape))

    def _seen(self, first: dt.date, last: dt.date) -> dict[dt.date, Floats]:
        """The periods in which the point itself was seen."""
        images = (each for each in self.series.images if first <= each[0] <= last)
        every = ((day, read_period(file, self.series.variable.layer, self.window)) for day, file in images)
        return {day: values for day, values in every if np.isfinite(values[self._own]).all()}

    @cached_property
    def _own(self) -> Window:
        return within(self.pixel, self.window)

    def rows(self, sample: Sample) -> list[Report]:
        """The point's series."""
        first, last = map(dt.date.fromisoformat, (sample.start, sample.end))
        return [
            {
                "date": str(day),
                "value": round(values[self._own].item(), 4),
                "origin": "observed",
                "trend": None,
            }
            for day, values in self._seen(first - 2 * _CONTEXT, last + _CONTEXT).items()
        ]

    def shown(self, sample: Sample) -> list[str]:
        """The best seen period in each of some equal stretches. They do not depend on what the map says."""
        first, last = map(dt.date.fromisoformat, (sample.start, sample.end))
        seen = self._seen(first - _CONTEXT, last + _CONTEXT)
        stretches = np.array_split(np.array(list(seen), object), _PICTURES)
        return [str(max(own, key=lambda day: np.isfinite(seen[day]).sum())) for own in stretches if len(own)]

    def _bands(self, date: str) -> dict[str, Floats]:
        """Three for a picture in colour, or else the variable."""
        output = RADAR if self.series.variable.radar else COMPOSITE
        path = self.state.result_path(self.tile.name, product_name(output, date=date))
        names = maps.quicklook_bands(band_names(path))
        names = names if len(names) == 3 else [self.series.variable.name]
        return dict(zip(names, read_raster(path, names, self.window), strict=True))

    def white(self, dates: Sequence[str]) -> float:
        """One for all the pictures, so that they can be compared: a little above the brightest ground."""
        brightest = [maps.spread(np.array(list(self._bands(each).values())))[1] for each in dates]
        return round(max(1.3 * float(np.median(brightest or [maps.WHITE])), 0.01), 3)

    def picture(self, date: str, white: float) -> maps.Pixels:
        """With a frame around the point."""
        bands = self._bands(date)
        low, high, ramp = self.series.variable.colours
        if len(bands) > 1:
            pixels = maps.quicklook(bands, maps.quicklook_bands(list(bands)), white)
        else:
            pixels = maps.coloured(bands[self.series.variable.name], ramp, low, high)
        return maps.framed(pixels, self._own, _ZOOM)
