"""A scene or a cube in a zip or a tar, or one file in a gzip.

Members are read where they lie if their format allows. The others are unpacked to a temporary folder.
"""

import datetime as dt
import gzip
import shutil
import tarfile
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path, PurePosixPath
from typing import Any
from zipfile import ZipFile

from tilewatch.errors import GranuleError
from tilewatch.granules.baseline import LARGEST_SIDECAR
from tilewatch.granules.formats import HEAD, STORE, format_of, open_file
from tilewatch.granules.geotiff import DRIVERS, open_raster
from tilewatch.granules.layer import Contents
from tilewatch.granules.stores import MARKERS, open_store

_MOST_PACKED = 100  # real rasters pack to a third, and a scene that is mostly fill far further
_ALWAYS_ALLOWED = 2**29  # bytes, so that a small archive may be of nothing but fill
_CHUNK = 2**20


@dataclass(frozen=True)
class _Member:
    open: Callable[[], Any]
    address: str | None = None  # for GDAL, if it can be read where it lies


class Archive:
    """What it opens stays open as long as `stack`."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._path = path.absolute()
        self._stack = stack
        self._limit = max(_ALWAYS_ALLOWED, _MOST_PACKED * path.stat().st_size)
        self._size = 0
        self._members: dict[PurePosixPath, _Member] = {}
        with path.open("rb") as file:
            head = file.read(HEAD)
        self._is_zip = head.startswith(b"PK")
        if self._is_zip:
            self._list_zip()
        elif head.startswith(b"\x1f\x8b") and not tarfile.is_tarfile(path):
            self._add(path.stem, 0, _Member(partial(gzip.open, path)))
        else:
            self._list_tar(packed=b"ustar" not in head)

    def _list_zip(self) -> None:
        file = self._stack.enter_context(ZipFile(self._path))
        for each in (each for each in file.infolist() if not each.is_dir()):
            address = f"/vsizip/{{{self._path}}}/{PurePosixPath(each.filename)}"
            self._add(each.filename, each.file_size, _Member(partial(file.open, each), address))

    def _list_tar(self, packed: bool) -> None:
        """Links are not followed."""
        file = self._stack.enter_context(tarfile.TarFile.open(self._path))
        for each in file:
            self._count(tarfile.BLOCKSIZE + each.size * (not each.isfile()))
            if each.isfile():
                in_place = not (packed or each.issparse())
                address = f"/vsisubfile/{each.offset_data}_{each.size},{self._path}" if in_place else None
                self._add(each.name, each.size, _Member(partial(file.extractfile, each), address))

    def _add(self, name: str, size: int, member: _Member) -> None:
        if name.startswith("/") or "\\" in name or ".." in name.split("/"):
            raise GranuleError(f"its member {name!r} points outside it: download it again from the archive")
        self._count(size)
        self._members[PurePosixPath(name)] = member

    def _count(self, size: int) -> None:
        self._size += size
        if self._size > self._limit:
            raise GranuleError(
                f"it would unpack to over {self._limit / 1e9:.1f} GB, more than {_MOST_PACKED} times its"
                " size: if you trust it, unpack it yourself"
            )

    @cached_property
    def _store(self) -> PurePosixPath | None:
        """The folder of a zipped Zarr store."""
        folders = (each.parent for each in self._members if self._is_zip and each.name in MARKERS)
        return min(folders, key=lambda each: len(each.parts), default=None)

    @property
    def names(self) -> list[PurePosixPath]:
        """A store is one."""
        if self._store is not None:
            return [PurePosixPath(self._path.stem.removesuffix(STORE) + STORE)]
        return list(self._members)

    def open(self, name: PurePosixPath, dates: tuple[dt.date, ...]) -> AbstractContextManager[Contents]:
        if (store := self._store) is not None:
            return open_store(self._path, dates, within="/".join(store.parts))
        member = self._members[name]
        if member.address and (kind := format_of(self._start_of(name, HEAD))) in DRIVERS:
            return open_raster(self._path / name, kind, dates, member.address)
        return open_file(self._unpacked(name), dates)

    def text(self, name: str) -> str:
        """Of the uppermost member with that file name, or an empty string."""
        found = sorted((each for each in self._members if each.name == name), key=lambda e: len(e.parts))
        return self._start_of(found[0], LARGEST_SIDECAR).decode(errors="replace") if found else ""

    def _start_of(self, name: PurePosixPath, size: int) -> bytes:
        with self._members[name].open() as file:
            return bytes(file.read(size))

    def _unpacked(self, name: PurePosixPath) -> Path:
        """The bytes are counted as they come, since a gzip does not tell its size."""
        folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory()))
        room = shutil.disk_usage(folder).free // 2
        self._size = 0
        with self._members[name].open() as source, (folder / name.name).open("wb") as copy:
            while chunk := source.read(_CHUNK):
                self._count(copy.write(chunk))
                if self._size > room:
                    raise GranuleError(
                        f"there is no room to unpack it in {folder.parent}: set TMPDIR elsewhere"
                    )
        return folder / name.name
