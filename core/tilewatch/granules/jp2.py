"""Which bytes of a tiled JPEG 2000 file hold a part of its image.

After the main header come the tiles, in a row. Each begins with a marker that gives its number and length, so
a reader hops from one to the next. Newer Sentinel-2 files also list the lengths in the main header.
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import rasterio

from tilewatch.granules.cog import open_head, rows_needed
from tilewatch.granules.grid import Grid

END = b"\xff\xd9"
# The standard calls these SOT, SIZ and TLM.
_TILE, _SIZES, _LENGTHS = 0xFF90, 0xFF51, 0xFF55
_MARKER = struct.Struct(">HHHIBB")


@dataclass(frozen=True)
class Part:
    """One tile, which lies from byte `start` up to `end`."""

    number: int
    start: int
    end: int
    wanted: bool

    @property
    def marker(self) -> bytes:
        """Its first bytes, which are all that a reader needs to pass over it."""
        return _MARKER.pack(_TILE, _MARKER.size - 2, self.number, self.end - self.start, 0, 1)


def parts_up_to(head: Path, grids: Sequence[Grid], read: Callable[[int, int], bytes]) -> list[Part] | None:
    """The file's tiles, as far as the last that the grids touch. None unless each is stored in one piece.

    `head` holds the file's first bytes, and `read` gives those from a start up to an end.
    """
    with suppress(rasterio.errors.RasterioError, ValueError, struct.error):
        segments, start = _main_header(head.read_bytes())
        width, height, left, top, across, down, *origin = struct.unpack_from(">2x8I", segments[0][1])
        if segments[0][0] != _SIZES or any((left, top, *origin)) or not (across and down):
            return None
        columns, rows = -(-width // across), -(-height // down)
        with open_head(head, "JP2OpenJPEG") as file:
            wanted = {row * columns + column for row, column in rows_needed(file, grids, (down, across))}
        listed = [each for kind, content in segments if kind == _LENGTHS for each in _lengths(content)]
        if listed and len(listed) != rows * columns:
            return None
        parts: list[Part] = []
        while wanted:
            if len(parts) == rows * columns:
                return None
            number, length = listed[len(parts)] if listed else _marked(read(start, start + _MARKER.size))
            number = len(parts) if number is None else number
            parts.append(Part(number, start, start + length, number in wanted))
            wanted, start = wanted - {number}, start + length
        return parts
    return None


def _main_header(content: bytes) -> tuple[list[tuple[int, bytes]], int]:
    """The kind and content of each of its segments, and where the first tile starts."""
    position = 0
    while True:
        length, name = struct.unpack_from(">I4s", content, position)
        if name == b"jp2c":
            break
        if length == 1:  # the true length follows, in eight bytes
            (length,) = struct.unpack_from(">Q", content, position + 8)
        if not 8 <= length <= len(content):
            raise ValueError("the image does not start in the first bytes")
        position += length
    position += (16 if length == 1 else 8) + 2  # the box's own header, and the marker that opens the image
    segments: list[tuple[int, bytes]] = []
    while True:
        kind, length = struct.unpack_from(">HH", content, position)
        if kind == _TILE and segments:
            return segments, position
        segments.append((kind, content[position + 4 : position + 2 + length]))
        position += 2 + length


def _lengths(segment: bytes) -> Iterator[tuple[int | None, int]]:
    """Each tile's number and length. The numbers are left out where the tiles come in order."""
    (layout,) = struct.unpack_from(">xB", segment)
    numbered, sized = layout >> 4 & 3, 4 if layout & 64 else 2
    for start in range(2, len(segment), numbered + sized):
        number, length = segment[start : start + numbered], segment[start + numbered :][:sized]
        yield int.from_bytes(number) if numbered else None, int.from_bytes(length)


def _marked(marker: bytes) -> tuple[int, int]:
    kind, _, number, length, _, pieces = _MARKER.unpack(marker)
    if kind != _TILE or pieces != 1 or length < _MARKER.size:
        raise ValueError("the tile is not one piece of a stated length")
    return number, length
