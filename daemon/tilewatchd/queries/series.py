"""One pixel's series, from a tile's products."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import rasterio

from tilewatch.anisotropy.outliers import Removed
from tilewatch.blocks import Window
from tilewatch.change.pixel import PixelSeries
from tilewatch.compositing.periods import periods_between
from tilewatch.granules.grid import LONLAT, metres_per_unit, transformer
from tilewatch.outputs import FILLED, Origin
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import ConfigError
from tilewatchd.queries.tiles import stored_series
from tilewatchd.store.frame import Frame
from tilewatchd.store.periods import read_period
from tilewatchd.store.rasters import open_pixels, product_name, read_bands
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
    seen, images = np.isfinite(values), dict(series.images)
    flags, distance = np.where(seen, Origin.OBSERVED, Origin.NOT_OBSERVED), np.where(seen, 0, np.nan)
    # An observed value has no other flag, unless it is an RPV fit or outliers are being replaced.
    flagged = ~seen | bool(series.cleaning or tile.settings.gapfill.smooth)
    with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):  # or each file's folder is listed anew
        for index in np.flatnonzero(flagged):
            path = state.result_path(tile.name, product_name(FILLED, variable, dates[index]))
            if path.exists():
                with open_pixels(path) as file:  # a map that 0.1.0 wrote has no distance
                    value, error, flags[index], *days = read_bands(file, range(file.count), window)[:, 0, 0]
                if flags[index] != Origin.OBSERVED:
                    filled[index], sd[index], distance[index] = value, error, days[0] if days else np.nan
            elif image := images.get(dates[index].item()):
                flags[index] = read_period(image, "flag", window).item()
    return PixelSeries(dates, values, removed, filled, sd, flags, distance)


def as_rows(series: PixelSeries) -> Iterator[dict[str, Any]]:
    """`value` is the filled one where there is one, as in the map."""
    filled, trend, seasonal = np.isfinite(series.filled), series.trend, series.seasonal
    for index, date in enumerate(series.dates):
        value = series.filled[index] if filled[index] else series.values[index]
        row: dict[str, Any] = {
            "date": str(date),
            "value": _rounded(value),
            "sd": _rounded(series.sd[index]),
            "origin": "filled" if filled[index] else "" if math.isnan(value) else "observed",
            "removed": _REASONS[series.removed[index]],
            "trend": _rounded(trend[index]),
            "seasonal": _rounded(seasonal[index]),
        }
        if series.flags is not None and series.distance is not None:
            flag = Origin(series.flags[index])
            row |= {
                "flag": flag.value,
                "meaning": flag.name.lower(),
                "distance": _rounded(series.distance[index]),
            }
        yield row


def _rounded(value: float) -> float | None:
    return None if math.isnan(value) else float(f"{value:.6g}")
