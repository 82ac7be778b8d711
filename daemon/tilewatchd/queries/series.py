"""One pixel's series, from a tile's products."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import rasterio

from tilewatch.anisotropy.outliers import Removed
from tilewatch.change.pixel import PixelSeries
from tilewatch.compositing.periods import periods_between
from tilewatch.granules.grid import LONLAT, Window, metres_per_unit, transformer
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import ConfigError
from tilewatchd.queries.tiles import stored_series
from tilewatchd.store.frame import Frame
from tilewatchd.store.rasters import read_raster
from tilewatchd.store.state import State

_REASONS = {Removed.NO: "", Removed.BY_COST: "cost", Removed.BY_BOX_PLOT: "box plot"}


def pixel_at(frame: Frame, lon: float, lat: float) -> Window:
    grid = frame.grid
    x, y = transformer(LONLAT, grid.wkt).transform(lon, lat)
    across = (x - grid.left) % 360 if metres_per_unit(grid.wkt) is None else x - grid.left
    row, column = (grid.top - y) / grid.dy, across / grid.dx
    if not (0 <= row < grid.height and 0 <= column < grid.width):
        west, south, east, north = grid.bounds_in(LONLAT)
        extent = f"longitude {west:.4f} to {east:.4f}, latitude {south:.4f} to {north:.4f}"
        raise ConfigError(f"longitude {lon:g}, latitude {lat:g} lies outside the tile, which spans {extent}")
    return slice(int(row), int(row) + 1), slice(int(column), int(column) + 1)


def pixel_series(state: State, tile: Tile, variable: str, lon: float, lat: float) -> PixelSeries:
    """One value for every period, whether or not it has an image."""
    frame, series = stored_series(state, tile, variable)
    window = pixel_at(frame, lon, lat)
    dates = np.array(periods_between(series.dates[0], series.dates[-1], series.period), "datetime64[D]")
    own = np.searchsorted(dates, np.array(series.dates, "datetime64[D]"))
    (values, filled, sd), removed = np.full((3, len(dates)), np.nan), np.zeros(len(dates), np.uint8)
    values[own], removed[own] = (each[:, 0, 0] for each in series.read_all(window))
    with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):  # or each file's folder is listed anew
        for gap in np.flatnonzero(np.isnan(values)):
            path = state.result_path(tile.name, f"products/filled/{variable}/{dates[gap]}.tif")
            if path.exists():
                filled[gap], sd[gap] = read_raster(path, ("value", "sd"), window)[:, 0, 0]
    return PixelSeries(dates, values, removed, filled, sd)


def as_rows(series: PixelSeries) -> Iterator[dict[str, Any]]:
    """`value` is the observed one, or else the filled."""
    observed, trend, seasonal = np.isfinite(series.values), series.trend, series.seasonal
    for index, date in enumerate(series.dates):
        value = series.values[index] if observed[index] else series.filled[index]
        yield {
            "date": str(date),
            "value": _rounded(value),
            "sd": _rounded(series.sd[index]),
            "origin": "observed" if observed[index] else "" if math.isnan(value) else "filled",
            "removed": _REASONS[series.removed[index]],
            "trend": _rounded(trend[index]),
            "seasonal": _rounded(seasonal[index]),
        }


def _rounded(value: float) -> float | None:
    return None if math.isnan(value) else float(f"{value:.6g}")
