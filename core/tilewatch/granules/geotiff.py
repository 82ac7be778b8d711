"""GeoTIFF and JPEG 2000 files: one layer, several bands, or a stack whose band descriptions are dates."""

import datetime as dt
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray

from tilewatch.errors import GranuleError
from tilewatch.granules.dates import date_in_text
from tilewatch.granules.grid import Grid, Window, canonical_crs
from tilewatch.granules.layer import Contents, Layer
from tilewatch.granules.product import Names

DRIVERS = {"GeoTIFF": "GTiff", "JPEG 2000": "JP2OpenJPEG"}


@contextmanager
def open_raster(address: Path | str, kind: str, dates: tuple[dt.date, ...] = ()) -> Iterator[Contents]:
    """`address` may be GDAL's for a zip's member. `dates` are those of a stack that carries none."""
    path = PurePath(address)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        # Naming the driver keeps a file that only poses as a TIFF, such as a VRT, from pointing elsewhere.
        dataset = rasterio.open(address, driver=DRIVERS[kind])
    with dataset:
        if dates and len(dates) != dataset.count:
            raise GranuleError(
                f"it has {dataset.count} bands, but the product's dates file lists {len(dates)} dates"
            )
        dates = dates or _described_dates(dataset.descriptions)
        if dates or dataset.count == 1:
            own = () if dates else _description(dataset, 1)
            yield Contents([_layer(dataset, (path.stem, path.name, *own, 1), 1, dates)])
        else:
            yield Contents(
                [_layer(dataset, (*_description(dataset, band), band), band) for band in dataset.indexes]
            )


def _description(dataset: Any, band: int) -> Names:
    return tuple(filter(None, [dataset.descriptions[band - 1]]))


def _described_dates(descriptions: tuple[str | None, ...]) -> tuple[dt.date, ...]:
    """Bands that all carry the same date are one scene's bands, not a series."""
    dates = tuple(day for text in descriptions if (day := date_in_text(text or "")))
    return dates if len(dates) == len(descriptions) and (len(dates) == 1 or len(set(dates)) > 1) else ()


def _layer(dataset: Any, names: Names, band: int, dates: tuple[dt.date, ...] = ()) -> Layer:
    def read(step: int, window: Window) -> NDArray[Any]:
        rows, columns = window
        upright = dataset.transform.e < 0
        lines = (
            (rows.start, rows.stop) if upright else (dataset.height - rows.stop, dataset.height - rows.start)
        )
        # Decoding JPEG 2000 in several threads turns the tiles of a cut-off file into zeros, with no error.
        with rasterio.Env(GDAL_NUM_THREADS=1):
            values = np.asarray(dataset.read(band + step, window=(lines, (columns.start, columns.stop))))
        return values if upright else values[::-1]

    index = band - 1
    return Layer(
        names,
        _grid(dataset),
        read,
        dates,
        dataset.nodatavals[index],
        dataset.scales[index],
        dataset.offsets[index],
    )


def _wkt(crs: Any) -> str:
    """HLS files name no datum, only the WGS 84 ellipsoid, for what are the ordinary UTM zones."""
    terms = crs.to_dict()
    if (terms.get("proj"), terms.get("ellps"), terms.get("units")) == ("utm", "WGS84", "m") and (
        "towgs84" not in terms
    ):
        return canonical_crs(f"EPSG:{(32700 if terms.get('south') else 32600) + terms['zone']}")
    return canonical_crs(crs.to_wkt())


def _grid(dataset: Any) -> Grid:
    dx, skew_x, left, skew_y, dy, edge = dataset.transform[:6]
    if dataset.transform.is_identity:
        raise GranuleError("it is not georeferenced: export it again with its position and coordinate system")
    if skew_x or skew_y or dx <= 0:
        raise GranuleError("its grid is rotated: warp it to north-up first, for example with gdalwarp")
    wkt = _wkt(dataset.crs) if dataset.crs else ""
    return Grid(wkt, left, max(edge, edge + dy * dataset.height), dx, abs(dy), dataset.height, dataset.width)
