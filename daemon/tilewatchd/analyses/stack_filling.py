"""Filling a user's own GeoTIFF stack, with no config and no state."""

import datetime as dt
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

from tilewatch.blocks import strips
from tilewatch.cubes import Cube
from tilewatch.errors import GranuleError
from tilewatch.gapfill.cube import Filler
from tilewatch.granules.dates import date_in_text
from tilewatch.granules.formats import blaming, format_of_file
from tilewatchd.store.rasters import check_written, spans_of


def fill_stack(
    source: Path,
    targets: tuple[Path, Path, Path],
    dates: Sequence[dt.date],
    nodata: float | None,
    progress: Callable[[int, int], None],
    **options: Any,
) -> tuple[int, int, int]:
    """Writes values and deviations in the stack's own unit, and the days to the nearest look.

    Gives the numbers filled, filled by the fallback, and left empty.
    """
    with warnings.catch_warnings(), blaming(source.name):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        if format_of_file(source) != "GeoTIFF":
            raise GranuleError("it is not a GeoTIFF: convert it, or watch it with a folder source")
        with (
            rasterio.open(source, driver="GTiff") as file,
            tempfile.TemporaryFile(dir=targets[0].parent) as spill,
        ):
            days = _dates(file, dates)
            given, *result = np.memmap(spill, np.float32, "w+", shape=(4, file.count, *file.shape))
            gaps = _read(file, nodata, given)
            filler = Filler(Cube("stack", np.asarray(given)), np.array(days, "datetime64[D]"), **options)
            fallen = 0
            for index in range(file.count):
                *images, fallback = filler.image(index)
                for cube, image in zip(result, images, strict=True):
                    cube[index] = image
                fallen += int(fallback.sum())
                progress(index + 1, file.count)
            units = (file.scales, file.offsets), (file.scales, None), (None, None)
            for path, cube, unit in zip(targets, result, units, strict=True):
                _write(path, file, cube, days, *unit)
            empty = sum(int(np.isnan(image).sum()) for image in result[0])
            return gaps - empty, fallen, empty


def _dates(file: Any, given: Sequence[dt.date]) -> list[dt.date]:
    days = list(given) or [day for text in file.descriptions if (day := date_in_text(text or ""))]
    if len(days) != file.count:
        found = f"--dates lists {len(days)}" if given else f"the descriptions of only {len(days)} hold a date"
        raise GranuleError(
            f"it has {file.count} bands, but {found}: give --dates, a file with one date a line"
        )
    return days


def _read(file: Any, nodata: float | None, cube: Any) -> int:
    """Into `cube`. Gives the number of its gaps."""
    gaps = 0
    for window in strips(file.shape, file.count):
        values = file.read(window=spans_of(window), masked=True).astype(np.float32).filled(np.nan)
        values[np.isinf(values) | (values == nodata)] = np.nan
        cube[:, *window] = values
        gaps += int(np.isnan(values).sum())
    return gaps


def _write(
    path: Path,
    like: Any,
    cube: Any,
    days: Sequence[dt.date],
    scales: Sequence[float] | None,
    offsets: Sequence[float] | None,
) -> None:
    place = {name: like.profile[name] for name in ("height", "width", "count", "crs", "transform")}
    layout = {"compress": "deflate", "interleave": "band", "bigtiff": "if_safer", "nodata": np.nan}
    with rasterio.open(path, "w", "GTiff", dtype="float32", **place, **layout) as file:
        file.descriptions, file.scales = tuple(map(str, days)), scales or [1] * like.count
        file.offsets = offsets or [0] * like.count
        for index, image in enumerate(cube, 1):
            file.write(image, index)
    check_written(path)
