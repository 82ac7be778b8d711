"""A scene in a zip. Its members are read in place, and nothing is ever unpacked."""

from contextlib import AbstractContextManager
from pathlib import Path, PurePosixPath
from zipfile import ZipFile

from tilewatch.errors import GranuleError
from tilewatch.granules.baseline import LARGEST_SIDECAR, METADATA
from tilewatch.granules.formats import format_of
from tilewatch.granules.geotiff import DRIVERS, open_raster
from tilewatch.granules.grouping import LAYER_SUFFIXES
from tilewatch.granules.layer import Contents


def rasters_in(archive: Path) -> list[PurePosixPath]:
    with ZipFile(archive) as file:
        names = file.namelist()
    for name in names:
        if name.startswith("/") or "\\" in name or ".." in name.split("/"):
            raise GranuleError(f"its member {name!r} points outside it: download it again from the archive")
    return [path for path in map(PurePosixPath, names) if path.suffix.lower() in LAYER_SUFFIXES]


def open_member(archive: Path, member: PurePosixPath) -> AbstractContextManager[Contents]:
    kind = format_of(_start_of(archive, member, 256))
    if kind not in DRIVERS:
        raise GranuleError(f"it is {kind}, which cannot be read inside a zip: unpack it")
    return open_raster(f"/vsizip/{{{archive.absolute()}}}/{member}", kind)


def metadata_in(archive: Path, member: PurePosixPath) -> str:
    """The Sentinel-2 metadata nearest above a member, or an empty string."""
    texts = (_start_of(archive, folder / METADATA, LARGEST_SIDECAR) for folder in member.parents)
    return next(filter(None, texts), b"").decode(errors="replace")


def _start_of(archive: Path, member: PurePosixPath, size: int) -> bytes:
    with ZipFile(archive) as file:
        name = next((name for name in file.namelist() if PurePosixPath(name) == member), None)
        if name is None:
            return b""
        with file.open(name) as content:
            return content.read(size)
