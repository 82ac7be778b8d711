"""Refusing HDF files that keep their data in other files: their libraries follow such links to any path."""

import struct
from pathlib import Path
from typing import Any, BinaryIO

from tilewatch.errors import GranuleError

_HDF4, _HDF5 = b"\x0e\x03\x13\x01", b"\x89HDF"
# An HDF4 tag with these two top bits is of a special element, whose first two bytes say of which kind.
_SPECIAL, _EXTERNAL = 0b01, b"\0\2"


def refuse_external_links(path: Path) -> None:
    with path.open("rb") as file:
        signature = file.read(4)
        linked = _hdf4_is_linked(file) if signature == _HDF4 else signature == _HDF5 and _hdf5_is_linked(path)
    if linked:
        raise GranuleError(
            "it links to data in another file, which is never followed: save it as one whole file"
        )


def _hdf4_is_linked(file: BinaryIO) -> bool:
    """The file's directory is a chain of blocks. Damage to it is left for the HDF4 library to report."""
    block, seen = len(_HDF4), set()
    while block > 0 and block not in seen:
        seen.add(block)
        file.seek(block)
        if len(head := file.read(6)) < 6:
            break
        count, block = struct.unpack(">Hi", head)
        entries = file.read(12 * count)
        for tag, _, offset, _ in struct.iter_unpack(">HHII", entries[: len(entries) // 12 * 12]):
            if tag >> 14 == _SPECIAL:
                file.seek(offset)
                if file.read(2) == _EXTERNAL:
                    return True
    return False


def _hdf5_is_linked(path: Path) -> bool:
    """netCDF4 follows links as it opens a file, and cannot list them, so h5py looks first."""
    import h5py

    with h5py.File(path.absolute(), "r", locking=False) as file:
        links: dict[bytes, int] = {}
        file.id.links.visit(lambda name, info: links.update({name: info.type}), info=True)
        if set(links.values()) - {h5py.h5l.TYPE_HARD, h5py.h5l.TYPE_SOFT}:
            return True
        members: Any = (file[name] for name, kind in links.items() if kind == h5py.h5l.TYPE_HARD)
        return any(each.external or each.is_virtual for each in members if isinstance(each, h5py.Dataset))
