"""Product rasters: Cloud-Optimised GeoTIFFs whose bands have names and units."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray

from tilewatch.arrays import Floats
from tilewatch.blocks import Window
from tilewatch.compositing.variables import Variable
from tilewatch.granules.grid import Grid
from tilewatch.outputs import TRUE_COLOUR, Origin, Output
from tilewatchd.store.cog import Tag, tags_of, write_cog

# `open_pixels` leaves a file's place unread on purpose. A filter around each call would not be thread-safe.
warnings.filterwarnings("ignore", "Dataset has no geotransform", rasterio.errors.NotGeoreferencedWarning)

_IN_MEMORY = 32_000_000  # values of a raster. A larger one is put together on disk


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
    """A new raster.

    GDAL is silent if the disk fills as it closes a file, so one is made in memory or read back.
    """
    if not _fits_in_memory(profile):
        with rasterio.open(path, "w", bigtiff="if_safer", **profile) as file:
            yield file
        check_written(path)
        return
    with rasterio.MemoryFile() as memory:
        with memory.open(**profile) as file:
            yield file
        path.write_bytes(memory.getbuffer())


def _fits_in_memory(profile: Mapping[str, Any]) -> bool:
    return bool(profile["height"] * profile["width"] * profile["count"] <= _IN_MEMORY)


def check_written(path: Path) -> None:
    try:
        with open_pixels(path) as file:
            for _, window in file.block_windows(1):
                file.read(window=window)
    except rasterio.errors.RasterioError as error:
        raise OSError("it was cut short, so the disk may be full") from error


ReadLayer = Callable[[str, Window], NDArray[Any]]


def product_name(output: Output, subject: object = "", date: object = "") -> str:
    """As a job writes it, below its `out`."""
    return f"products/{output.file(subject, date)}"


def new_product(out: Path, output: Output, subject: object = "", date: object = "") -> Path:
    """A path whose folder is there."""
    path = out / product_name(output, subject, date)
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def units_of(output: Output, variable: Variable | None = None) -> dict[str, str]:
    return {band.name: band.unit.format(variable and variable.unit) for band in output.bands}


def write_raster(
    path: Path, grid: Grid, read: ReadLayer, units: Mapping[str, str], measured: bool = False
) -> None:
    """It has a band for each of `units`. Values are physical, so the scale is 1.

    `measured` says that most are a sensor's integers times a scale. The same few then recur, which a
    predictor would hide.
    """
    bands = [partial(_canonical_band, read, name) for name in units]
    write_cog(path, grid.shape, bands, _tags(grid, tuple(units.items())), predict=not measured)


def _canonical_band(read: ReadLayer, name: str, window: Window) -> Floats:
    return canonical(read(name, window))


@lru_cache(maxsize=64)
def _tags(grid: Grid, units: tuple[tuple[str, str], ...]) -> dict[int, Tag]:
    """As GDAL writes them, for a raster of one pixel."""
    names = [name for name, _ in units]
    place = {"crs": crs_for_files(grid.wkt), "transform": grid.transform}
    with rasterio.MemoryFile() as memory:
        with memory.open(
            "GTiff", 1, 1, len(units), dtype="float32", nodata=np.nan, endianness="little", **place
        ) as file:
            file.descriptions = names
            file.units = [unit for _, unit in units]
            if set(TRUE_COLOUR) <= set(names):
                colours = rasterio.enums.ColorInterp
                file.colorinterp = [colours[name if name in TRUE_COLOUR else "undefined"] for name in names]
            if "flag" in names:
                file.update_tags(
                    names.index("flag") + 1,
                    flag_values=" ".join(str(each.value) for each in Origin),
                    flag_meanings=" ".join(each.name.lower() for each in Origin),
                )
        return tags_of(memory.read())


def canonical(values: NDArray[Any]) -> Floats:
    """In single precision.

    NaN and zero have several bit patterns, and equal results should be equal files.
    """
    single: Floats = np.add(values, 0, dtype=np.float32)
    np.copyto(single, np.nan, where=np.isnan(single))
    return single


def spans_of(window: Window) -> tuple[tuple[int, int], ...]:
    """As rasterio takes it."""
    return tuple((axis.start, axis.stop) for axis in window)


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
    spans = window and spans_of(window)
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
