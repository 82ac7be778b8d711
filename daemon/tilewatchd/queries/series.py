"""A pixel's or a zone's series, from a tile's products."""

import datetime as dt
import math
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

from tilewatch.anisotropy.outliers import Removed, removals
from tilewatch.arrays import Days, Floats
from tilewatch.blocks import Window
from tilewatch.change.pixel import PixelSeries
from tilewatch.compositing.periods import periods_between
from tilewatch.outputs import FILLED, SEEN, Origin
from tilewatchd.config.tiles import Tile
from tilewatchd.queries.places import Place
from tilewatchd.queries.tiles import stored_series
from tilewatchd.stages.composite.series import Series
from tilewatchd.store.periods import read_period
from tilewatchd.store.rasters import open_pixels, read_bands, read_raster
from tilewatchd.store.results import Stored
from tilewatchd.store.state import State

REASONS = {Removed.NO: "", Removed.BY_COST: "cost", Removed.BY_BOX_PLOT: "box plot"}
_MOSTLY = 0.5  # of a zone's land, that must have been seen for its mean to count as observed


def place_series(state: State, tile: Tile, variable: str, place: Place) -> PixelSeries:
    """One value for every period, from the tile's first map to its last."""
    _, series = stored_series(state, tile, variable)
    found = state.tile_folder("products", tile.name).glob(FILLED.file(variable, "????-??-??"))
    fills = {dt.date.fromisoformat(each.stem): each for each in found}
    every = [*series.dates, *fills]
    dates = np.array(periods_between(min(every), max(every), series.period), "datetime64[D]")
    with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):  # or each file's folder is listed anew
        if place.zone:
            return _of_zone(series, fills, dates, place)
        return _of_pixel(series, fills, dates, place.pixels.bounds, tile.settings.gapfill.smooth)


def _of_pixel(
    series: Series, fills: Mapping[dt.date, Path], dates: Days, window: Window, smoothed: bool
) -> PixelSeries:
    own = np.searchsorted(dates, np.array(series.dates, "datetime64[D]"))
    (values, filled, sd), removed = np.full((3, len(dates)), np.nan), np.zeros(len(dates), np.uint8)
    values[own], removed[own] = (each[:, 0, 0] for each in series.read_all(window))
    seen, images = np.isfinite(values), dict(series.images)
    flags, distance = np.where(seen, Origin.OBSERVED, Origin.NOT_OBSERVED), np.where(seen, 0, np.nan)
    # An observed value has no other flag, unless it is an RPV fit or outliers are being replaced.
    for index in np.flatnonzero(~seen | bool(series.cleaning or smoothed)):
        if path := fills.get(dates[index].item()):
            with open_pixels(path) as file:  # a map that 0.1.0 wrote has no distance
                value, error, flags[index], *days = read_bands(file, range(file.count), window)[:, 0, 0]
            if flags[index] != Origin.OBSERVED:
                filled[index], sd[index], distance[index] = value, error, days[0] if days else np.nan
        elif image := images.get(dates[index].item()):
            flags[index] = read_period(image, "flag", window).item()
    return PixelSeries(dates, values, removed, filled, sd, flags, distance)


def _of_zone(series: Series, fills: Mapping[dt.date, Path], dates: Days, place: Place) -> PixelSeries:
    """The mean of its filled maps, as in its table; or where there are none, of what was seen."""
    images = dict(series.images)
    values, filled, cost, sd = np.full((4, len(dates)), np.nan)
    for index, day in enumerate(dates.tolist()):
        if day in fills:
            mean, seen = place.mean(partial(_filled_and_seen, fills[day]))
            (values if seen >= _MOSTLY else filled)[index] = mean
        elif day in images and series.cleaning:
            values[index], cost[index] = place.mean(partial(_with_cost, series, images[day]))
        elif day in images:
            values[index] = place.mean(partial(read_period, images[day], series.variable.layer))
    removed = removals(values, cost, *series.cleaning) if series.cleaning else np.zeros(len(dates), np.uint8)
    return PixelSeries(dates, values, removed, filled, sd)


def _filled_and_seen(path: Path, window: Window) -> Floats:
    values, flag = read_raster(path, ["value", "flag"], window)
    seen = np.isin(flag, SEEN)
    return np.array([values, np.where(flag == Origin.SEA, np.nan, seen)])


def _with_cost(series: Series, image: Stored, window: Window) -> Floats:
    values, cost = (read_period(image, name, window) for name in (series.variable.layer, "cost"))
    return np.array([values, np.where(np.isnan(values), np.nan, cost)])


def as_rows(series: PixelSeries) -> Iterator[dict[str, Any]]:
    """`value` is the filled one where there is one, as in the map."""
    filled, trend, seasonal = np.isfinite(series.filled), series.trend, series.seasonal
    for index, date in enumerate(series.dates):
        value = series.filled[index] if filled[index] else series.values[index]
        row: dict[str, Any] = {
            "date": str(date),
            "value": significant(value),
            "sd": significant(series.sd[index]),
            "origin": "filled" if filled[index] else "" if math.isnan(value) else "observed",
            "removed": REASONS[series.removed[index]],
            "trend": significant(trend[index]),
            "seasonal": significant(seasonal[index]),
        }
        if series.flags is not None and series.distance is not None:
            flag = Origin(series.flags[index])
            row |= {
                "flag": flag.value,
                "meaning": flag.name.lower(),
                "distance": significant(series.distance[index]),
            }
        yield row


def significant(value: float) -> float | None:
    """As JSON and CSV hold it."""
    return None if math.isnan(value) else float(f"{value:.6g}")
