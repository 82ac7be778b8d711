"""Telling file formats apart by their leading bytes, and opening each with its reader."""

import datetime as dt
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path, PurePath
from tarfile import TarError
from zipfile import BadZipFile

from pyproj.exceptions import ProjError
from rasterio.errors import RasterioError

from tilewatch.errors import NO_ROOM, GranuleError
from tilewatch.granules.geotiff import DRIVERS, TIFF_SIGNATURES, open_raster
from tilewatch.granules.hdf4 import open_hdf4
from tilewatch.granules.layer import Contents
from tilewatch.granules.links import refuse_external_links
from tilewatch.granules.netcdf import open_netcdf
from tilewatch.granules.stores import open_store

SUFFIXES = (".hdf", ".tif", ".tiff", ".nc", ".nc4", ".h5", ".jp2", ".zip")
ARCHIVES = (".zip", ".tar", ".tgz")
AN_ARCHIVE = "an archive"  # the name of the format of any of them, or of a gzip
STORE = ".zarr"  # the suffix of a folder that is one cube
HEAD = 512  # bytes, which tell a format

_SIGNATURES = {
    "HDF4": (b"\x0e\x03\x13\x01",),
    "GeoTIFF": TIFF_SIGNATURES,
    "netCDF": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "JPEG 2000": (b"\0\0\0\x0cjP  ",),
    AN_ARCHIVE: (b"PK\x03\x04", b"\x1f\x8b", b"BZh", b"\xfd7zXZ"),
}
_TAR = slice(257, 262), b"ustar"
_DAMAGE = (
    RasterioError,
    ProjError,
    BadZipFile,
    TarError,
    lzma.LZMAError,
    zlib.error,
    EOFError,
    OSError,
    RuntimeError,
    ValueError,
)


def suffix_of(path: PurePath) -> str:
    """In lower case, and under any compression.

    >>> [suffix_of(PurePath(each)) for each in ("a.TIF", "a.nc.gz", "a.tar.xz", "a.csv.xz")]
    ['.tif', '.nc', '.tar', '.xz']
    """
    name = re.sub(r"\.gz$|(?<=\.tar)\.(bz2|xz)$", "", path.name.lower())
    return name[name.rfind(".") :] if "." in name else ""


def may_hold_images(path: PurePath) -> bool:
    return suffix_of(path) in (*SUFFIXES, *ARCHIVES, STORE)


def format_of(leading_bytes: bytes) -> str:
    """The format's name, or an error that says what the file is instead.

    >>> format_of(b"II*\\0...")
    'GeoTIFF'
    """
    for name, signatures in _SIGNATURES.items():
        if leading_bytes.startswith(signatures):
            return name
    if leading_bytes[_TAR[0]] == _TAR[1]:
        return AN_ARCHIVE
    if not leading_bytes:
        raise GranuleError("it is empty: copy or download it again")
    if leading_bytes.lstrip().lower().startswith((b"<!doctype html", b"<html")):
        raise GranuleError("it is a web page, probably a login form: check the account and download it again")
    raise GranuleError(f"it is not a raster ({', '.join(_SIGNATURES)}): replace it, or move it elsewhere")


def format_of_file(path: Path) -> str:
    if path.is_dir():
        return "Zarr"
    with path.open("rb") as file:
        return format_of(file.read(HEAD))


def open_file(path: Path, dates: tuple[dt.date, ...] = ()) -> AbstractContextManager[Contents]:
    """HDF5 opens as netCDF, whose newer format it underlies."""
    kind = format_of_file(path)
    if kind == AN_ARCHIVE:
        raise GranuleError("it is an archive, which cannot be read here: unpack it")
    if kind == "Zarr":
        return open_store(path, dates)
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
        if getattr(error, "errno", None) in NO_ROOM:
            raise
        detail = getattr(error, "strerror", None) or error.__cause__ or error
        raise GranuleError(
            f"{name}: it is truncated or damaged ({detail}): copy or download it again"
        ) from error
