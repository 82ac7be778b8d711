"""Zarr stores, of formats 2 and 3. They follow netCDF's conventions, so they are given to its reader."""

import base64
import datetime as dt
import math
import struct
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from tilewatch.errors import GranuleError
from tilewatch.granules.layer import Contents
from tilewatch.granules.netcdf import contents_of

MARKERS = (".zgroup", "zarr.json")  # one of these lies at the top of a store
_LARGEST_CHUNK = 2**31  # bytes. One is unpacked whole, and real ones have under a tenth of this.


@contextmanager
def open_store(path: Path, dates: tuple[dt.date, ...], within: str = "") -> Iterator[Contents]:
    """`path` is its folder, or a zip with the store in the folder `within`."""
    import zarr
    from zarr.storage import LocalStore, ZipStore

    store = LocalStore(path, read_only=True) if path.is_dir() else ZipStore(path, mode="r")
    with closing(store):
        with warnings.catch_warnings(action="ignore"):  # of codecs and files that its standard lacks
            try:
                root = _Group(zarr.open_group(store, mode="r", path=within, use_consolidated=False), None)
            except (FileNotFoundError, LookupError, TypeError) as error:
                raise GranuleError(f"it is not a whole Zarr store ({error}): save it again") from error
        yield contents_of(root, path.stem, dates)


class _Group:
    """As netCDF4's. Its `__dict__` holds the attributes alone."""

    __slots__ = ("__dict__", "groups", "parent", "variables")

    def __init__(self, group: Any, parent: "_Group | None") -> None:
        vars(self).update(group.attrs)
        self.parent = parent
        self.variables = {name: _Variable(each, self) for name, each in sorted(group.arrays())}
        self.groups = {name: _Group(each, self) for name, each in sorted(group.groups())}


class _Variable:
    """As netCDF4's. Its `__dict__` holds the attributes alone."""

    __slots__ = ("__dict__", "_array", "dimensions", "dtype", "group", "name", "ndim", "shape", "size")

    def __init__(self, array: Any, group: _Group) -> None:
        _vet(array)
        vars(self).update(_attributes(array))
        self._array = array
        self.group = lambda: group
        self.name = array.basename
        self.dtype = array.dtype
        self.shape = array.shape
        self.ndim = array.ndim
        self.size = array.size
        named = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
        self.dimensions = tuple(named or (f"{self.name}_{axis}" for axis in range(array.ndim)))

    def __getitem__(self, index: Any) -> Any:
        return self._array[index]


def _vet(array: Any) -> None:
    """Before any of its chunks is decoded."""
    encoding = {name: value for name, value in array.metadata.to_dict().items() if name != "attributes"}
    if "pickle" in repr([encoding.get(name) for name in ("filters", "compressor", "codecs")]).lower():
        raise GranuleError(
            f"its {array.basename} is pickled, and to read that would run code: save it without"
        )
    if math.prod(array.chunks) * array.dtype.itemsize > _LARGEST_CHUNK:
        raise GranuleError(f"its {array.basename} has chunks of over 2 GB: save it with smaller ones")


def _attributes(array: Any) -> dict[str, Any]:
    """With the nodata value where xarray keeps it in each format, and GDAL's coordinate system."""
    own = dict(array.attrs)
    if array.metadata.zarr_format == 2 and array.metadata.fill_value is not None:
        own.setdefault("_FillValue", array.metadata.fill_value)
    elif isinstance(fill := own.get("_FillValue"), str) and array.dtype.kind == "f":
        own["_FillValue"] = struct.unpack("<d", base64.b64decode(fill))[0]
    if isinstance(crs := own.get("_CRS"), dict):
        own["_CRS"] = crs.get("wkt")
    return own
