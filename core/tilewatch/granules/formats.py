"""Telling file formats apart by their leading bytes, and opening each with its reader."""

import datetime as dt
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from zipfile import BadZipFile

from pyhdf.error import HDF4Error
from pyproj.exceptions import ProjError
from rasterio.errors import RasterioError

from tilewatch.errors import GranuleError
from tilewatch.granules.geotiff import DRIVERS, TIFF_SIGNATURES, open_raster
from tilewatch.granules.hdf4 import open_hdf4
from tilewatch.granules.layer import Contents
from tilewatch.granules.links import refuse_external_links
from tilewatch.granules.netcdf import open_netcdf

SUFFIXES = (".hdf", ".tif", ".tiff", ".nc", ".nc4", ".h5", ".jp2", ".zip")

_SIGNATURES = {
    "HDF4": (b"\x0e\x03\x13\x01",),
    "GeoTIFF": TIFF_SIGNATURES,
    "netCDF": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "JPEG 2000": (b"\0\0\0\x0cjP  ",),
    "zip": (b"PK\x03\x04",),
}
_DAMAGE = (
    HDF4Error,
    RasterioError,
    ProjError,
    BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    RuntimeError,
    ValueError,
)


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


def format_of_file(path: Path) -> str:
    with path.open("rb") as file:
        return format_of(file.read(256))


def open_file(path: Path, dates: tuple[dt.date, ...] = ()) -> AbstractContextManager[Contents]:
    """HDF5 opens as netCDF, whose newer format it underlies."""
    kind = format_of_file(path)
    if kind == "zip":
        raise GranuleError("it is a zip, which must hold a whole scene of a built-in product: unpack it")
    if kind in DRIVERS:
        return open_raster(path.absolute(), kind, dates)
    refuse_external_links(path)
    return open_hdf4(path) if kind == "HDF4" else open_netcdf(path, dates)


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Turn whatever a format's library raises into an error that names the file."""
    try:
        yield
    except GranuleError as error:
        raise GranuleError(f"{name}: {error}") from error
    except (FileNotFoundError, PermissionError) as error:
        raise GranuleError(f"{name}: {error.strerror}: check the path and its permissions") from error
    except _DAMAGE as error:
        detail = getattr(error, "strerror", None) or error.__cause__ or error
        raise GranuleError(
            f"{name}: it is truncated or damaged ({detail}): copy or download it again"
        ) from error
