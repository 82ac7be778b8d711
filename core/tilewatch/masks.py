"""Which of a grid's pixels a user's polygons or land-cover raster keep."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from rasterio import features

from tilewatch.arrays import Mask
from tilewatch.granules.grid import Grid
from tilewatch.granules.rasters import raster_on
from tilewatch.zones import Shapes, on_grid, pixels_in

_SAMPLES = 3  # along each side of a pixel: the fewest that include its centre and cannot tie
_PIXELS_AT_ONCE = 500_000  # whose samples take 36 MB


def polygon_mask(polygons: Shapes, grid: Grid) -> Mask:
    """The pixels whose centres lie in some polygons.

    Args:
        polygons: In longitude and latitude.
        grid: The pixels.

    Returns:
        An image that is true for those pixels; or if there are none, for the pixel under each polygon.
    """
    kept = np.zeros(grid.shape, bool)
    if placed := [each for each in on_grid(polygons, grid) if not each.is_empty]:
        kept[:] = features.rasterize(placed, grid.shape, dtype="uint8")
        if not kept.any():
            kept.flat[np.concatenate([pixels_in(each, grid) for each in placed])] = True
    return kept


def raster_mask(path: Path, values: Sequence[tuple[float, float]] | None, grid: Grid) -> Mask:
    """The pixels that a raster mostly covers with some values.

    Args:
        path: A GeoTIFF or netCDF file, on any grid.
        values: The least and greatest of each range of stored values to keep. None keeps all but 0.
        grid: The pixels.

    Returns:
        An image that is true for those pixels. Where the raster has no value, nothing is kept.
    """
    kept = np.zeros(grid.shape, bool)
    for window in grid.strips(_PIXELS_AT_ONCE):
        part, n = grid.crop(window), _SAMPLES
        fine = replace(part, dx=part.dx / n, dy=part.dy / n, height=part.height * n, width=part.width * n)
        cover = raster_on(path, fine, classes=True)
        wanted = [(low <= cover) & (cover <= high) for low, high in values] if values else [abs(cover) > 0]
        samples = np.logical_or.reduce(wanted).reshape(part.height, n, part.width, n)
        kept[window] = samples.sum(axis=(1, 3)) > n * n / 2
    return kept
