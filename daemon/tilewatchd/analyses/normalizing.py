"""Bringing a user's own image to the reflectance of a tile's invariant areas."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
import rasterio

from tilewatch.arrays import Floats, Mask
from tilewatch.blocks import Blocks, Window
from tilewatch.errors import GranuleError
from tilewatch.granules.formats import blaming, format_of_file
from tilewatch.granules.grid import Grid, canonical_crs
from tilewatch.granules.rasters import raster_on
from tilewatch.pia.sensors import Line, robust_line, unfit
from tilewatch.pixels import Pixels
from tilewatchd.config.fields import nearest
from tilewatchd.errors import ConfigError
from tilewatchd.store.rasters import band_names, check_written, read_raster

_PURE = 0.75  # of a pixel coarser than the tile's, that must be invariant


def fit_image(
    statistics: Path, tile_grid: Grid, image: Path, numbers: Mapping[str, int]
) -> dict[str, tuple[int, Line]]:
    """For each band, its number in the image and the line from its stored values to reflectance.

    `numbers` may be empty if the image's band descriptions name its bands.
    """
    own, described = _describe(image)
    held = [name.removesuffix("_mean") for name in band_names(statistics) if name.endswith("_mean")]
    numbers = numbers or {name: number for number, name in enumerate(described, 1) if name in held}
    if not numbers:
        raise ConfigError(f"say which band of {image.name} is which, like --band red=1 --band nir=2")
    # The two are compared on the coarser grid, where a pixel of either is a mean over the same ground.
    coarser = own if own.pixel_metres[1] > 1.5 * tile_grid.pixel_metres[1] else tile_grid
    blocks = Blocks(coarser.shape)

    def statistic(name: str, window: Window) -> Floats:
        if coarser == tile_grid:
            return read_raster(statistics, [name], window)[0, ...]
        return raster_on(statistics, coarser.crop(window), band=band_names(statistics).index(name) + 1)

    def stored(number: int, window: Window) -> Floats:
        return raster_on(image, coarser.crop(window), band=number)

    def is_shared(number: int, window: Window) -> Mask:
        return (statistic("invariant", window) >= _PURE) & np.isfinite(stored(number, window))

    lines = {}
    for name, number in numbers.items():
        if name not in held:
            raise ConfigError(f'the invariant areas have no band "{name}": {nearest(name, held)}')
        if not 1 <= number <= len(described):
            raise ConfigError(f"{image.name} has no band {number}: it has {len(described)}")
        pixels = Pixels.where(partial(is_shared, number), coarser.shape).sample()
        mean = blocks.sample(partial(statistic, f"{name}_mean"), pixels) if len(pixels) else np.empty(0)
        if fault := unfit(mean):
            raise GranuleError(
                f"{name} is not corrected: under the image {fault}: use a larger image, or min_areas"
            )
        # The areas' mean is the less noisy of the two, so it is the one to regress on.
        line = robust_line(mean, blocks.sample(partial(stored, number), pixels))
        if line.gain <= 0:
            raise GranuleError(
                f"{name} does not rise with the invariant areas': check the band's number, and for cloud"
            )
        lines[name] = number, Line(1 / line.gain, -line.offset / line.gain)
    return lines


def _describe(image: Path) -> tuple[Grid, list[str]]:
    with blaming(image.name):
        if format_of_file(image) != "GeoTIFF":
            raise GranuleError("it is not a GeoTIFF: convert it, for example with gdal_translate")
        with rasterio.open(image, driver="GTiff") as file:
            if not file.crs:
                raise GranuleError("it has no coordinate system: export it with one")
            wkt = canonical_crs(file.crs.to_wkt())
            grid = Grid(wkt, file.bounds.left, max(file.bounds[1::2]), *file.res, *file.shape)
            return grid, [(name or "").lower() for name in file.descriptions]


def write_normalized(image: Path, lines: Mapping[str, tuple[int, Line]], target: Path) -> None:
    """On the image's own grid, a block at a time."""
    with blaming(image.name), rasterio.open(image, driver="GTiff") as source:
        layout = {"tiled": True, "compress": "deflate", "bigtiff": "if_safer", "nodata": np.nan}
        place = {name: source.profile[name] for name in ("height", "width", "crs", "transform")}
        with rasterio.open(
            target, "w", "GTiff", count=len(lines), dtype="float32", **place, **layout
        ) as file:
            file.descriptions = tuple(lines)
            for _, window in file.block_windows(1):
                for index, (number, line) in enumerate(lines.values(), 1):
                    stored = source.read(number, window=window, masked=True).astype(float).filled(np.nan)
                    file.write(line(stored).astype(np.float32), index, window=window)
    check_written(target)
