"""A tile's folder of products as one lazy xarray dataset, with CF metadata."""

import os
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import rasterio
import xarray as xr
from affine import Affine
from xarray.backends import BackendArray
from xarray.core import indexing

from tilewatch.arrays import Floats
from tilewatch.compositing.variables import VARIABLES
from tilewatch.errors import InputError
from tilewatch.outputs import COMPOSITE, FILLED, MAPS, RADAR, RPV, Output

_YEAR = "[0-9][0-9][0-9][0-9]"
_DATE = f"{_YEAR}-[0-9][0-9]-[0-9][0-9]"
# As UDUNITS spells them. xarray would turn "days" into a time span.
_UNITS = {"days": "day", "day of year": "1", "%": "percent"}


def open_products(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a tile's maps. Pixels are read when they are asked for, and only those.

    Args:
        path: The folder `STATE/products/TILE`.

    Returns:
        A dataset on the tile's grid, with `x` and `y` at the pixels' centres and `time` at the first day of
        each period. A variable such as `ndvi` is the filled map, with `ndvi_sd`, `ndvi_flag` and
        `ndvi_distance`; one that is not filled is the composite. Any other band is named after its file, as
        in `composite_ndvi`, `condition_ndvi_score` and `trend_ndvi_slope`. RPV windows, such as `rpv_red_k`,
        lie along `rpv_time`, and seasons and losses along `year`. A date that a variable has no map for
        is NaN.

    Raises:
        InputError: The folder holds no maps, or one of them cannot be read.
    """
    folder = Path(path).expanduser().absolute()
    if not (products := list(_products(folder))):
        raise InputError(_why_empty(folder))
    with _opened(products[0].files[-1]) as file:
        shape, transform, crs = file.shape, file.transform, pyproj.CRS.from_wkt(file.crs.to_wkt())
    dates = {
        axis: sorted({path.stem for each in products if each.axis == axis for path in each.files})
        for axis in dict.fromkeys(each.axis for each in products if each.axis)
    }
    variables: dict[str, xr.Variable] = {}
    for product in products:
        by_date = {each.stem: each for each in product.files}
        files = [by_date.get(day) for day in dates[product.axis]] if product.axis else product.files
        dims = (product.axis, "y", "x") if product.axis else ("y", "x")
        for band, attributes in _bands(product).items():
            for name, words in _names(product, band):
                pixels = _Band(files, band, (len(files), *shape)[-len(dims) :], transform)
                described = {"long_name": words, **attributes, "grid_mapping": "spatial_ref"}
                # As `xarray.open_dataset` wraps a file's variable: once read, it is kept and may be changed.
                lazy: Any = indexing.LazilyIndexedArray(pixels)
                lazy = indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))  # type: ignore[no-untyped-call]
                variables.setdefault(name, xr.Variable(dims, lazy, described))
    coordinates = _place(shape, transform, crs)
    if years := dates.pop("year", None):
        coordinates["year"] = xr.Variable("year", np.array(years, int), {"long_name": "calendar year"})
    for axis, days in dates.items():
        named = {"standard_name": "time", "long_name": "first day of the period", "axis": "T"}
        coordinates[axis] = xr.Variable(axis, np.array(days, "datetime64[ns]"), named)
    return xr.Dataset(variables, coordinates, {"Conventions": "CF-1.8", "title": f"Maps of {folder.name}"})


@dataclass(frozen=True)
class _Product:
    """The maps of one subject, such as a variable."""

    output: Output
    subject: str
    files: list[Path]

    @property
    def name(self) -> str:
        """Like "filled/ndvi"."""
        return f"{self.output.path.partition('/')[0]}/{self.subject}".rstrip("/")

    @property
    def axis(self) -> str | None:
        """That of its dates, if it has a file for each."""
        if self.output.is_yearly:
            return "year"
        if "DATE" not in self.output.path:
            return None
        return "rpv_time" if self.output is RPV else "time"


def _products(folder: Path) -> Iterator[_Product]:
    """Filled maps come first, so that they and not the composites take the variables' own names."""
    for output in MAPS:
        subjects = defaultdict(list)
        for each in sorted(folder.glob(output.file("*", _YEAR if output.is_yearly else _DATE))):
            subjects[output.subject_of(each.relative_to(folder).as_posix()) or ""].append(each)
        yield from (_Product(output, *each) for each in subjects.items())


def _why_empty(folder: Path) -> str:
    if not folder.is_dir():
        return f"{folder} is not a folder: give STATE/products/TILE"
    for pattern in ("*/collection.json", "products/*/collection.json"):
        if tiles := sorted(folder.glob(pattern)):
            return f"{folder} is not one tile's folder: give one such as {tiles[0].parent}"
    return f"{folder} holds no maps: give STATE/products/TILE, and see `tilewatch status`"


def _names(product: _Product, band: str) -> Iterator[tuple[str, str]]:
    """Each name that a band goes by, with what it is in words."""
    if product.output is FILLED:
        name = product.subject
        title = VARIABLES[name].title if name in VARIABLES else name
        declared = FILLED.band(band)
        yield (
            name if band == "value" else f"{name}_{band}",
            f"{title}: {declared.meaning if declared else band}",
        )
        return
    if product.output is COMPOSITE and band in VARIABLES:
        yield band, f"{VARIABLES[band].title}: composite, not gap-filled"
    words = f"{product.name.replace('/', ' of ')}: {band}"
    yield f"{product.name}/{band}".replace("/", "_").replace(".", "_"), words


def _bands(product: _Product) -> dict[str, dict[str, Any]]:
    """The attributes of each. Only composites and radar differ in their bands, as periods do in sensors."""
    found: dict[str, dict[str, Any]] = {}
    for path in product.files[::-1] if product.output in (COMPOSITE, RADAR) else product.files[-1:]:
        quiet = warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning)
        with quiet, _opened(path, GEOREF_SOURCES="NONE") as file:  # parsing its place is most of the cost
            for index, band, unit in zip(file.indexes, file.descriptions, file.units, strict=True):
                if band and band not in found:
                    found[band] = {"units": _UNITS.get(unit, unit or "1")}
                    if "flag_values" in (tags := file.tags(index)):
                        values = np.array(tags["flag_values"].split(), np.float32)
                        found[band] = {"flag_values": values, "flag_meanings": tags["flag_meanings"]}
    return found


def _place(shape: tuple[int, int], transform: Affine, crs: pyproj.CRS) -> dict[str, xr.Variable]:
    axes = {each["axis"]: each for each in crs.cs_to_cf()}
    corner = " ".join(map(repr, transform.to_gdal()))
    return {
        "y": xr.Variable("y", transform.f + transform.e * (np.arange(shape[0]) + 0.5), axes["Y"]),
        "x": xr.Variable("x", transform.c + transform.a * (np.arange(shape[1]) + 0.5), axes["X"]),
        "spatial_ref": xr.Variable((), np.int32(0), crs.to_cf() | {"GeoTransform": corner}),
    }


def _opened(path: Path, **options: str) -> Any:
    try:
        return rasterio.open(path, driver="GTiff", **options)
    except rasterio.errors.RasterioError as error:
        raise _unreadable(path) from error


def _unreadable(path: Path) -> InputError:
    if not path.exists():
        return InputError(f"{path} has gone since the products were opened: open them again")
    return InputError(f"{path} cannot be read: check its permissions, and run `tilewatch verify`")


class _Band(BackendArray):
    """One band of a file for each date, or of one file. It keeps none open, so Dask may send it anywhere."""

    def __init__(self, files: Sequence[Path | None], band: str, shape: tuple[int, ...], transform: Affine):
        self.files, self.band, self.transform = files, band, transform
        self.shape, self.dtype = shape, np.dtype(np.float32)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Floats:
        picked = [np.arange(size)[each] for size, each in zip(self.shape, key, strict=True)]
        dates, rows, columns = map(np.atleast_1d, [0, *picked][-3:])
        values = np.full((dates.size, rows.size, columns.size), np.nan, np.float32)
        for image, date in zip(values, dates, strict=True):
            if image.size and (path := self.files[date]):
                self._fill(image, path, rows, columns)
        return values.reshape([each.size for each in picked if each.ndim])

    def _fill(self, image: Floats, path: Path, rows: Any, columns: Any) -> None:
        with _opened(path) as file:
            if (file.shape, file.transform) != (self.shape[-2:], self.transform):
                raise InputError(
                    f"{path} is on another grid than the tile's other maps: wait until `tilewatch run` has"
                    " caught up with the tile's new area, and open the products again"
                )
            if self.band in file.descriptions:
                window = tuple((int(each.min()), int(each.max()) + 1) for each in (rows, columns))
                try:
                    block = file.read(file.descriptions.index(self.band) + 1, window=window)
                except rasterio.errors.RasterioError as error:
                    raise _unreadable(path) from error
                image[:] = block[np.ix_(rows - rows.min(), columns - columns.min())]
