"""GeoTIFF and JPEG 2000 files: one layer, several bands, or a stack whose bands have dates."""

import datetime as dt
import json
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.enums import ColorInterp, MaskFlags

from tilewatch.blocks import Window
from tilewatch.errors import GranuleError
from tilewatch.granules.baseline import read_sidecar
from tilewatch.granules.dates import moment_in_text, names_a_day
from tilewatch.granules.grid import Grid, canonical_crs
from tilewatch.granules.layer import Contents, Layer
from tilewatch.granules.product import Names
from tilewatch.granules.stacks import series_in, with_sensors_joined
from tilewatch.granules.statements import (
    first_number,
    plain,
    stated_crs,
    stated_flags,
    stated_nodata,
    stated_range,
)
from tilewatch.granules.time_axes import decode_times

DRIVERS = {"GeoTIFF": "GTiff", "JPEG 2000": "JP2OpenJPEG"}
_NO_SIDECARS = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"}
TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


@contextmanager
def open_raster(
    path: Path, kind: str, dates: tuple[dt.date, ...] = (), address: str | None = None
) -> Iterator[Contents]:
    """`dates` are those of a stack that carries none. An archive's member has an `address` for GDAL."""
    with ExitStack() as stack:
        # In an archive, GDAL is to open no sidecar, since none can be vetted as `_has_mask` does.
        with rasterio.Env(**_NO_SIDECARS if address else {}), warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            # Naming the driver keeps a file that poses as a TIFF, such as a VRT, from pointing elsewhere.
            dataset = rasterio.open(address or path, driver=DRIVERS[kind])
            stack.callback(dataset.close)
            contents = _Raster(dataset, path).contents(dates)
        yield contents


class _Raster:
    def __init__(self, dataset: Any, path: Path) -> None:
        self._dataset, self._path, self._grid = dataset, path, _grid(dataset)
        # stackstac's name for an array is a random number, which may look like a date.
        self._descriptions = [re.sub(r"^stackstac-\w+$", "", each or "") for each in dataset.descriptions]
        # An alpha band has no other description. GDAL also calls the fourth of any four bytes alpha.
        self._alpha = [
            band
            for band, colour in enumerate(dataset.colorinterp)
            if band and colour == ColorInterp.alpha and self._descriptions[band].lower() in ("", "alpha")
        ]

    def contents(self, dates: tuple[dt.date, ...]) -> Contents:
        count, path = self._dataset.count, self._path
        count -= self._alpha == [count - 1] and len(dates) != count
        texts, file_names = self._descriptions[:count], (path.stem, path.name)
        stamps = self._stamps()[:count]
        # A date that one image states of itself yields to its name's, unless it describes the band.
        vague = count == 1 and not names_a_day(texts[0]) and len(re.findall(r"\d+", texts[0])) > 1
        series = series_in([""] if vague else texts, dates, stamps if count > 1 else ())
        if len(series) > 1:
            layers = [
                replace(self._layer((each.name or number, number), each.bands, each.times), in_stack=True)
                for number, each in enumerate(series, 1)
            ]
            layers = with_sensors_joined(layers, file_names)
        elif series or count == 1:
            bands, times, own = (
                (series[0].bands, series[0].times, series[0].name) if series else ((0,), (), texts[0])
            )
            layers = [self._layer((*file_names, *filter(None, [own]), 1), bands, times)]
        else:
            layers = [self._layer(self._names(band), (band,)) for band in range(count)]
        layers += [self._layer(self._names(band), (band,)) for band in self._alpha if band >= count]
        return Contents(layers, time=moment_in_text(texts[0]) or next(iter(stamps), None))

    def _names(self, band: int) -> Names:
        return *filter(None, [self._descriptions[band]]), band + 1

    def _stamps(self) -> Sequence[dt.datetime | None]:
        """terra keeps the bands' times in their metadata, or in a sidecar. GDAL keeps a netCDF file's."""
        tags, own = self._dataset.tags(), [self._dataset.tags(band) for band in self._dataset.indexes]
        if "time#units" in tags and all("NETCDF_DIM_time" in each for each in own):
            values = np.array([each["NETCDF_DIM_time"] for each in own], float)
            return decode_times(values, tags["time#units"], tags.get("time#calendar", "standard"))
        texts = [each.get("DATE_TIME", "") for each in own]
        with suppress(ValueError, LookupError, TypeError):
            texts = texts if any(texts) else json.loads(read_sidecar(Path(f"{self._path}.aux.json")))["time"]
        return [moment_in_text(str(each)) for each in texts]

    def _layer(self, names: Names, bands: Sequence[int], times: tuple[dt.datetime, ...] = ()) -> Layer:
        dataset, first = self._dataset, bands[0]
        tags = plain(dataset.tags()) | plain(dataset.tags(first + 1))
        scale, offset = dataset.scales[first], dataset.offsets[first]
        # Tags outlive the scaling of the values into floats, and a factor over 1 is MODIS's divisor.
        packed = (
            np.dtype(dataset.dtypes[first]).kind in "iu" and 0 < first_number(tags.get("scalefactor"), 1) < 1
        )
        if packed and (scale, offset) == (1, 0):
            scale, offset = first_number(tags["scalefactor"]), first_number(tags.get("addoffset"), 0)
        return Layer(
            names,
            self._grid,
            partial(self._read, dataset.read, bands),
            times,
            (*(each for each in [dataset.nodatavals[first]] if each is not None), *stated_nodata(tags)),
            scale,
            offset,
            stated_range(tags),
            stated_flags(tags),
            () if first in self._alpha else self._masks,
            unit=dataset.units[first] or tags.get("units") or tags.get("unit", ""),
        )

    @cached_property
    def _masks(self) -> tuple[Layer, ...]:
        masks = [
            Layer(self._names(band), self._grid, partial(self._read, self._dataset.read, [band]))
            for band in self._alpha
        ]
        if _has_mask(self._dataset, self._path):
            masks.append(Layer((), self._grid, partial(self._read, self._dataset.read_masks, [0])))
        return tuple(masks)

    def _read(self, read: Any, bands: Sequence[int], step: int, window: Window) -> NDArray[Any]:
        (rows, columns), height, upright = window, self._dataset.height, self._dataset.transform.e < 0
        lines = (rows.start, rows.stop) if upright else (height - rows.stop, height - rows.start)
        # Decoding JPEG 2000 in several threads turns the tiles of a cut-off file into zeros, with no error.
        with rasterio.Env(GDAL_NUM_THREADS=1):
            values = np.asarray(read(bands[step] + 1, window=(lines, (columns.start, columns.stop))))
        return values if upright else values[::-1]


def _has_mask(dataset: Any, path: Path) -> bool:
    """GDAL opens a mask beside the file with any driver, so that too must be known to be a TIFF."""
    for sidecar in filter(Path.is_file, (Path(f"{path}.msk"), Path(f"{path}.MSK"))):
        with sidecar.open("rb") as file:
            if file.read(4) not in TIFF_SIGNATURES:
                raise GranuleError(f"its mask {sidecar.name} is not a TIFF: replace or remove that")
    # So that it tries only those two names, or in an archive, none.
    with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="TRUE" if path.is_file() else "EMPTY_DIR"):
        return bool(dataset.mask_flag_enums[0] == [MaskFlags.per_dataset])


@lru_cache(maxsize=64)  # each answer is a search of PROJ's database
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
    wkt = _wkt(dataset.crs) if dataset.crs else stated_crs(dataset.tags())
    return Grid(wkt, left, max(edge, edge + dy * dataset.height), dx, abs(dy), dataset.height, dataset.width)
