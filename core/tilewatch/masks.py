"""Which of a grid's pixels a user's polygons or land-cover raster keep."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from affine import Affine
from rasterio import features

from tilewatch.arrays import Mask
from tilewatch.blocks import Window, shape_of
from tilewatch.granules.grid import Grid
from tilewatch.granules.rasters import raster_on
from tilewatch.pixels import Pixels
from tilewatch.zones import Shapes, on_grid, pixels_in

_SAMPLES = 3  # along each side of a pixel: the fewest that include its centre and cannot tie


def polygon_mask(polygons: Shapes, grid: Grid) -> Pixels:
    """The pixels whose centres lie in some polygons.

    Args:
        polygons: In longitude and latitude.
        grid: The pixels.

    Returns:
        Those pixels; or if there are none, the pixel under each polygon.
    """
    placed = on_grid(polygons, grid)

    def covered(window: Window) -> Mask:
        corner = Affine.translation(window[1].start, window[0].start)
        shapes = [each for each in placed if not each.is_empty]
        return np.asarray(features.geometry_mask(shapes, shape_of(window), corner, invert=True))

    return Pixels.where(covered, grid.shape) or Pixels.joined([pixels_in(each, grid) for each in placed])


def raster_mask(path: Path, values: Sequence[tuple[float, float]] | None, grid: Grid) -> Pixels:
    """The pixels that a raster mostly covers with some values.

    Args:
        path: A GeoTIFF or netCDF file, on any grid.
        values: The least and greatest of each range of stored values to keep. None keeps all but 0.
        grid: The pixels.

    Returns:
        Those pixels. Where the raster has no value, nothing is kept.
    """

    def covered(window: Window) -> Mask:
        part = grid.crop(window)
        n = _SAMPLES
        fine = replace(part, dx=part.dx / n, dy=part.dy / n, height=part.height * n, width=part.width * n)
        cover = raster_on(path, fine, classes=True)
        wanted = [(low <= cover) & (cover <= high) for low, high in values] if values else [abs(cover) > 0]
        samples = np.logical_or.reduce(wanted).reshape(part.height, n, part.width, n)
        return np.asarray(samples.sum(axis=(1, 3)) > n * n / 2)

    return Pixels.where(covered, grid.shape, depth=_SAMPLES**2)
