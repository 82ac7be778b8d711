"""Layers that help a fill, made to cover a grid: a user's raster, and weather stations' readings."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.errors import GranuleError
from tilewatch.gapfill.pyramid import spread
from tilewatch.gapfill.spline import fit_spline
from tilewatch.granules.grid import LONLAT, Grid, transformer
from tilewatch.granules.rasters import raster_on

FEWEST_STATIONS = 5  # a plane and a slope in elevation take four

Place = tuple[float, float, float | None]  # longitude and latitude in degrees, and elevation in metres


def covering_raster(path: Path, grid: Grid) -> Floats:
    values = raster_on(path, grid)
    if np.isnan(values).all():
        raise GranuleError(f"{path.name} has no value on this part of the tile: give a raster that covers it")
    return spread(values)


def between_stations(readings: Sequence[tuple[Place, float]], grid: Grid, heights: Floats | None) -> Floats:
    """A spline, which is linear in elevation if the tile's and every station's is known."""
    (lon, lat, height), values = (
        np.array([e for e, _ in readings], float).T,
        np.array([e for _, e in readings]),
    )
    x, y = transformer(LONLAT, grid.wkt).transform(lon, lat)
    knots = np.column_stack([(grid.top - y) / grid.dy - 0.5, (x - grid.left) / grid.dx - 0.5])
    sloped = heights is not None and np.isfinite(height).all()
    # Two stations on one spot would make the spline singular.
    knots += np.linspace(0, 1e-3, len(knots))[:, None]
    spline = fit_spline(knots, values, covariates=(height[:, None] - height.mean()) / 100 if sloped else None)
    places = np.moveaxis(np.indices(grid.shape, float), 0, -1)
    surface = np.array([spline(row) for row in places])
    if heights is not None and sloped:
        surface += spline.slopes[0] * (heights - height.mean()) / 100
    return np.asarray(np.clip(surface, values.min() - np.ptp(values), values.max() + np.ptp(values)))
