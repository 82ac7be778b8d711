"""Telling file formats apart by their leading bytes, and opening each with its reader."""

import datetime as dt
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from pyhdf.error import HDF4Error
from pyproj.exceptions import ProjError
from rasterio.errors import RasterioError

from tilewatch.errors import GranuleError
from tilewatch.granules.geotiff import open_geotiff
from tilewatch.granules.hdf4 import open_hdf4
from tilewatch.granules.layer import Contents
from tilewatch.granules.netcdf import open_netcdf

SUFFIXES = (".hdf", ".tif", ".tiff", ".nc", ".nc4")

_SIGNATURES = {
    "HDF4": (b"\x0e\x03\x13\x01",),
    "GeoTIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "netCDF": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
}


def format_of(leading_bytes: bytes) -> str:
    """The format's name, or an error that says what the file is instead.

    >>> format_of(b"II*\\0...")
    'GeoTIFF'
    """
    for name, signatures in _SIGNATURES.items():
        if leading_bytes.startswith(signatures):
            return name
    if not leading_bytes:
        raise GranuleError("it is empty: copy or download it again")
    if leading_bytes.lstrip().lower().startswith((b"<!doctype html", b"<html")):
        raise GranuleError("it is a web page, probably a login form: check the account and download it again")
    raise GranuleError(f"it is not a raster ({', '.join(_SIGNATURES)}): replace or remove it")


def open_file(path: Path, dates: tuple[dt.date, ...] = ()) -> AbstractContextManager[Contents]:
    with path.open("rb") as file:
        kind = format_of(file.read(256))
    if kind == "GeoTIFF":
        return open_geotiff(path, dates)
    return open_hdf4(path) if kind == "HDF4" else open_netcdf(path)


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Turn whatever a format's library raises into an error that names the file."""
    try:
        yield
    except GranuleError as error:
        raise GranuleError(f"{name}: {error}") from error
    except (FileNotFoundError, PermissionError) as error:
        raise GranuleError(f"{name}: {error.strerror}: check the path and its permissions") from error
    except (HDF4Error, RasterioError, ProjError, OSError, RuntimeError, ValueError) as error:
        detail = getattr(error, "strerror", None) or error.__cause__ or error
        raise GranuleError(
            f"{name}: it is truncated or damaged ({detail}): copy or download it again"
        ) from error
