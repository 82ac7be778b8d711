"""The one format of work files: named arrays in packed chunks, each of which is checked as it is read.

An array of one axis is a list, and is one chunk. Any other ends in the tile's rows and columns, and is cut
into squares, with an index of where each lies. A table of contents ends the file.
"""

import json
import os
import struct
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import IO, Any

import numpy as np
from numcodecs import blosc
from numpy.typing import NDArray

from tilewatch.blocks import (
    BLOCK_SIZE,
    Arrays,
    Blocks,
    InMemory,
    Layers,
    Part,
    Read,
    Shape,
    Window,
    cells,
    overlap,
    shape_of,
    whole,
    within,
)
from tilewatchd.errors import Damaged
from tilewatchd.store.state import own_folder

blosc.use_threads = False  # there is a worker for each core, and threads would lay the bytes out in any order

_SIDE = 128  # pixels: the smallest block of a method that reads twenty years
_PLACE = struct.Struct("<qq")  # of a chunk: its first byte, and its length
_HELD_BYTES = 120e6  # of one step's results: a batch of fills on a million pixels
_SUM = 4  # the bytes of the checksum that a chunk begins with


def write_layers(
    path: Path, shape: Shape, arrays: Mapping[str, Read | NDArray[Any]], brief: bool = False
) -> None:
    """A `brief` file, which only one job will read, is packed faster and less."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        contents = {name: _write_array(file, shape, each, brief) for name, each in arrays.items()}
        file.write(_put(file, json.dumps(contents).encode()))


def keep_layers(name: str, layers: Layers, out: Path) -> None:
    """The last step of a job whose result is all that its blocks gave."""
    write_layers(out / name, layers.shape, {each: layers.reader(each) for each in layers.names})


def _write_array(file: IO[bytes], shape: Shape, source: Read | NDArray[Any], brief: bool) -> list[Any]:
    """Gives its type, its shape, and the first byte of its index."""
    places = {}
    if not callable(source) and source.ndim == 1:
        places[0, 0] = _put(file, _packed(source, brief))
        dtype = source.dtype
        size = source.shape
    else:
        for window in cells(shape, BLOCK_SIZE):
            values = source(window) if callable(source) else source[..., *window]
            for rows, columns in cells(values.shape, _SIDE):
                corner = window[0].start + rows.start, window[1].start + columns.start
                places[corner] = _put(file, _packed(values[..., rows, columns], brief))
        dtype = values.dtype
        size = (*values.shape[:-2], *shape)
    index = file.tell()
    file.writelines(place for _, place in sorted(places.items()))
    return [np.lib.format.dtype_to_descr(dtype), size, index]


def _packed(values: NDArray[Any], brief: bool) -> bytes:
    """The same byte of every value is laid side by side, which packs far better."""
    if not values.size:
        return b""
    return bytes(blosc.compress(np.ascontiguousarray(values), b"lz4" if brief else b"zstd", 1, blosc.SHUFFLE))


def _put(file: IO[bytes], content: bytes) -> bytes:
    start = file.tell()
    file.write(_checksum(content, start) + content)
    return _PLACE.pack(start, _SUM + len(content))


def _checksum(content: bytes, start: int) -> bytes:
    """Of its place too, so that neither zeros nor another chunk can pass for it."""
    return zlib.crc32(content, zlib.crc32(b"%d" % start)).to_bytes(_SUM)


@dataclass(frozen=True)
class LayerFile:
    path: Path

    @property
    def names(self) -> Collection[str]:
        with self._opened() as file:
            return file.contents.keys()

    def read(self, name: str, window: Window | None = None) -> NDArray[Any]:
        """A new array: by default, all of it."""
        with self._opened() as file:
            description, size, index = file.contents[name]
            dtype = np.lib.format.descr_to_dtype(description)
            if len(size) == 1:
                return file.array(index, np.empty(size, dtype))
            window = window or whole(size)
            values = np.empty((*size[:-2], *shape_of(window)), dtype)
            for number, square in _squares(size[-2:], window):
                chunk = file.array(
                    index + number * _PLACE.size, np.empty((*size[:-2], *shape_of(square)), dtype)
                )
                shared = overlap(square, window) or window
                values[..., *within(shared, window)] = chunk[..., *within(shared, square)]
            return values

    @contextmanager
    def _opened(self) -> Iterator["_Open"]:
        try:
            with self.path.open("rb", buffering=0) as file:
                yield _Open(self.path, file.fileno())
        except FileNotFoundError:
            raise Damaged(self.path) from None


def _squares(shape: Shape, window: Window) -> Iterator[tuple[int, Window]]:
    """Those that a window touches, each with its number."""
    across = -(-shape[1] // _SIDE)
    for row, column in product(*(range(each.start // _SIDE, -(-each.stop // _SIDE)) for each in window)):
        rows = slice(row * _SIDE, min((row + 1) * _SIDE, shape[0]))
        columns = slice(column * _SIDE, min((column + 1) * _SIDE, shape[1]))
        yield row * across + column, (rows, columns)


class _Open:
    def __init__(self, path: Path, descriptor: int) -> None:
        self._path = path
        self._descriptor = descriptor
        self._size = os.fstat(descriptor).st_size
        self.contents: dict[str, Any] = json.loads(self._chunk(self._size - _PLACE.size))

    def array(self, place: int, room: NDArray[Any]) -> NDArray[Any]:
        if room.size:
            blosc.decompress(self._chunk(place), room)
        return room

    def _chunk(self, place: int) -> bytes:
        start, length = _PLACE.unpack(self._bytes(place, _PLACE.size))
        chunk = self._bytes(start, length)
        if chunk[:_SUM] != _checksum(chunk[_SUM:], start):
            raise Damaged(self._path)
        return chunk[_SUM:]

    def _bytes(self, start: int, length: int) -> bytes:
        if not 0 <= start <= start + length <= self._size:
            raise Damaged(self._path)
        return os.pread(self._descriptor, length, start)


@dataclass(frozen=True, kw_only=True)
class Spilling(Blocks):
    """What its blocks give waits in `scratch` if it is much, so that memory does not follow the tile."""

    scratch: Path

    def keep(self, step: Callable[[Window], Arrays], windows: Sequence[Window]) -> Layers:
        parts: list[Part] = []
        size = 0
        for window in windows:
            arrays = step(window)
            size += sum(each.nbytes for each in arrays.values())
            fits = size <= _HELD_BYTES or len(windows) == 1
            parts.append(InMemory(arrays) if fits else _spilt(arrays, self.scratch, window))
        return Layers(self.shape, windows, parts)


def spill(step: Callable[[Window], Arrays], scratch: Path, window: Window) -> LayerFile:
    return _spilt(step(window), scratch, window)


def _spilt(arrays: Arrays, scratch: Path, window: Window) -> LayerFile:
    path = own_folder(scratch) / "block"
    write_layers(path, shape_of(window), arrays, brief=True)
    return LayerFile(path)
