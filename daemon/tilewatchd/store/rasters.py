"""Product rasters: Cloud-Optimised GeoTIFFs whose bands have names and units."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import IntEnum
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
from numpy.typing import NDArray

from tilewatch.arrays import Floats
from tilewatch.granules.grid import Grid, Window

# `open_pixels` leaves a file's place unread on purpose. A filter around each call would not be thread-safe.
warnings.filterwarnings("ignore", "Dataset has no geotransform", rasterio.errors.NotGeoreferencedWarning)

TRUE_COLOUR = ("red", "green", "blue")


class Origin(IntEnum):
    """The values of a `flag` band: where a pixel's value came from, or from 10 on, why it has none."""

    OBSERVED = 0
    FILLED = 1
    WIDENED_WINDOW = 2
    PRIOR_LED = 3
    PROVISIONAL_FILL = 4
    OUTLIER_REPLACED = 5
    FALLBACK = 6
    NO_CLEAR_LOOK = 10
    SEA = 11
    OUTSIDE_AREA = 12
    TOO_FEW_VALUES = 13
    NO_FIT = 14
    NOT_OBSERVED = 15
    LOOKS_TOO_ALIKE = 16
    NOT_SIGNIFICANT = 17
    SNOW = 18
    GAP_TOO_LONG = 19


class Packing(NamedTuple):
    """How a raster is deflated. It changes no value."""

    predictor: str
    level: int


ANY_VALUES = Packing("floating_point", 1)
ROUNDED = Packing("floating_point", 6)  # a tenth smaller than at level 1, in twice the time
# A sensor's integers times a scale. The same few values recur, which a predictor would hide.
AS_MEASURED = Packing("no", 6)


@cache
def crs_for_files(wkt: str) -> Any:
    """For each file, GDAL searches its whole database for a datum that has no code, such as MODIS's.

    That is nine tenths of a small write. GeoTIFF's code for "user-defined" gives the same file at once.
    """
    crs = rasterio.CRS.from_string(wkt)
    coded, count = re.subn(
        r'(DATUM\["unknown",SPHEROID\[[^][]*])]', r'\1,AUTHORITY["EPSG","32767"]]', crs.to_wkt()
    )
    return rasterio.CRS.from_wkt(coded) if count else crs


@contextmanager
def creating(path: Path, **profile: Any) -> Iterator[Any]:
    """A new raster. It is made in memory, because GDAL is silent if the disk fills as it closes a file."""
    with rasterio.MemoryFile() as memory:
        with memory.open(**profile) as file:
            yield file
        path.write_bytes(memory.getbuffer())


def check_written(path: Path) -> None:
    """In place of `creating`, for a raster that may not fit in memory."""
    try:
        with open_pixels(path) as file:
            for band in file.indexes:
                for _, window in file.block_windows(band):
                    file.read(band, window=window)
    except rasterio.errors.RasterioError as error:
        raise OSError("it was cut short, so the disk may be full") from error


def write_raster(
    path: Path,
    grid: Grid,
    bands: Mapping[str, NDArray[Any]],
    units: Mapping[str, str] | None = None,
    packing: Packing = ANY_VALUES,
) -> None:
    """Values are physical, so the scale is 1. A band that `units` does not name has none."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with creating(
        path,
        driver="COG",
        height=grid.height,
        width=grid.width,
        count=len(bands),
        dtype="float32",
        crs=crs_for_files(grid.wkt),
        transform=grid.transform,
        nodata=np.nan,
        compress="deflate",
        level=packing.level,
        predictor=packing.predictor,
        blocksize=128 if max(grid.shape) <= 128 else 256,
        resampling="nearest",  # an overview must not average flags
    ) as file:
        for index, values in enumerate(bands.values(), 1):
            # NaN has many bit patterns, and equal results should be equal files.
            file.write(np.where(np.isnan(values), np.nan, values).astype(np.float32), index)
        file.descriptions = tuple(bands)
        file.units = tuple((units or {}).get(name, "1") for name in bands)
        if set(TRUE_COLOUR) <= bands.keys():
            colours = rasterio.enums.ColorInterp
            file.colorinterp = [colours[name if name in TRUE_COLOUR else "undefined"] for name in bands]
        if "flag" in bands:
            file.update_tags(
                list(bands).index("flag") + 1,
                flag_values=" ".join(str(each.value) for each in Origin),
                flag_meanings=" ".join(each.name.lower() for each in Origin),
            )


def open_pixels(path: Path) -> Any:
    """One of our own rasters, without its coordinate system: parsing that is two thirds of a small read."""
    return rasterio.open(path, driver="GTiff", GEOREF_SOURCES="NONE")


def read_raster(path: Path, names: Sequence[str], window: Window | None = None) -> Floats:
    """The named bands' physical values, on axis 0, and NaN where there are none."""
    with open_pixels(path) as file:
        return read_bands(file, [file.descriptions.index(name) for name in names], window)


def read_bands(
    file: Any, bands: Sequence[int], window: Window | None = None, shape: tuple[int, int] | None = None
) -> Floats:
    """As `read_raster`, from an open file, and thinned to `shape` if that is given. Bands count from 0."""
    spans = window and tuple((axis.start, axis.stop) for axis in window)
    stored = file.read([band + 1 for band in bands], window=spans, out_shape=shape and (len(bands), *shape))
    scales, offsets, nodata = file.scales, file.offsets, file.nodata
    values: Floats = stored.astype(np.float32, copy=False)  # a product's bands are then not held twice
    for index, band in enumerate(bands):
        values[index] = physical(stored[index], scales[band], offsets[band], nodata)
    return values


def physical(stored: NDArray[Any], scale: float, offset: float, nodata: float | None) -> Floats:
    """A new array, in single precision."""
    values = np.empty(stored.shape, np.float32)
    if offset:
        values[...] = stored * np.float64(scale) + offset
    elif scale == 1:
        values[...] = stored
    else:
        np.multiply(stored, np.float64(scale), out=values, casting="same_kind")
    if nodata is not None and not np.isnan(nodata):
        np.copyto(values, np.nan, where=stored == (int(nodata) if float(nodata).is_integer() else nodata))
    return values


def band_names(path: Path) -> list[str]:
    with open_pixels(path) as file:
        return list(file.descriptions)
