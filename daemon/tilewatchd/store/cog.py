"""Writing a Cloud-Optimised GeoTIFF whose bands are packed one by one.

Before version 3.11, GDAL writes a COG only with its bands mixed pixel by pixel. That takes half as many bytes
again, and several times as long. So GDAL makes the tags that describe a raster, and its tiles are laid out
here, as later versions do: https://gdal.org/drivers/raster/cog.html#file-format-details
"""

import math
import shutil
import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, NamedTuple

import numpy as np
from isal import isal_zlib

from tilewatch.arrays import Floats, Integers
from tilewatch.blocks import Read, Shape

_TILE = 256  # pixels a side, at most
_FIRST_OVERVIEW = 4  # pixels across one of its own. One of 2 would add a quarter to the time and the bytes
_LEVEL = 2  # of ISA-L's deflate, which packs nearly as well as GDAL's fastest in half the time
_AT_ONCE = 1_000_000  # pixels that are read and packed, unless one row of tiles has more
_HELD_BYTES = 32_000_000  # of packed tiles, beyond which they wait on disk
_LARGEST_CLASSIC = 2**32 - 2**26  # bytes of tiles, which with the header a TIFF's offsets can reach

# What tells a reader that the file is a COG. Each tile has its length before it, and its last bytes again.
_PROMISES = (
    "LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    "BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_GHOST = f"GDAL_STRUCTURAL_METADATA_SIZE={len(_PROMISES):06} bytes\n{_PROMISES}".encode()
_FRAME = 4  # bytes, on each side of a tile

# TIFF's types, with their bytes; and its tags.
_SHORT, _LONG, _LONG8 = 3, 4, 16
_SIZES = {2: 1, _SHORT: 2, _LONG: 4, 12: 8, _LONG8: 8}
_IS_OVERVIEW, _WIDTH, _HEIGHT, _COMPRESSION, _PLANES, _PREDICTOR = 254, 256, 257, 259, 284, 317
_TILE_WIDTH, _TILE_HEIGHT, _OFFSETS, _LENGTHS = 322, 323, 324, 325
# Of the samples: their bits, colours, number, extra ones, format and nodata value.
_OF_SAMPLES = (258, 262, 277, 338, 339, 42113)
# Of the main image alone: its place and coordinate system, and its bands' names and units.
_OF_THE_MAP = (33550, 33922, 34264, 34735, 34736, 34737, 42112)
_DEFLATE, _BAND_BY_BAND, _NO_PREDICTOR, _FLOATING_POINT = 8, 2, 1, 3


class Tag(NamedTuple):
    kind: int
    content: bytes

    @classmethod
    def of(cls, kind: int, numbers: Integers | Sequence[int]) -> "Tag":
        return cls(kind, np.array(numbers, f"<u{_SIZES[kind]}").tobytes())


def tags_of(tiff: bytes) -> dict[int, Tag]:
    """Those that describe a small, little-endian GeoTIFF, whatever its size and layout."""
    (start,) = struct.unpack_from("<I", tiff, 4)
    (count,) = struct.unpack_from("<H", tiff, start)
    tags = {}
    for entry in range(start + 2, start + 2 + 12 * count, 12):
        code, kind, values, offset = struct.unpack_from("<HHII", tiff, entry)
        if code in _OF_SAMPLES + _OF_THE_MAP:
            length = values * _SIZES[kind]
            first = offset if length > 4 else entry + 8
            tags[code] = Tag(kind, tiff[first : first + length])
    return tags


def write_cog(
    path: Path, shape: Shape, bands: Sequence[Read], tags: Mapping[int, Tag], predict: bool
) -> None:
    """The `bands` give single precision. With `predict`, each value is stored as a step from the last."""
    side = _tile_side(max(shape))
    with ExitStack() as stack:
        images = []
        for step in _steps(max(shape)):
            tiles = stack.enter_context(SpooledTemporaryFile(_HELD_BYTES, dir=str(path.parent)))
            thinned = math.ceil(shape[0] / step), math.ceil(shape[1] / step)
            images.append(_Image(thinned, side, predict, tiles))
        for read in bands:
            _add_band(read, images)
        with path.open("wb") as file:
            file.write(_header(images, tags))
            for image in reversed(images):
                image.tiles.seek(0)
                shutil.copyfileobj(image.tiles, file)


def deflate(content: bytes) -> bytes:
    """The same bytes in every process, so that a map which is made again counts as unchanged.

    How ISA-L packs the start of a long input varies from one process to the next. It packs a very short one
    in another way, which does not vary. So the first value goes in alone.
    """
    packer = isal_zlib.compressobj(_LEVEL)
    first = packer.compress(content[:4]) + packer.flush(isal_zlib.Z_SYNC_FLUSH)
    return first + packer.compress(content[4:]) + packer.flush()


def _tile_side(length: int) -> int:
    """A multiple of 16, as TIFF demands, that leaves little of the last tile empty."""
    return 16 * math.ceil(length / math.ceil(length / _TILE) / 16)


def _steps(length: int) -> list[int]:
    """Of the main image and its overviews, down to one that a single tile holds."""
    steps = [1]
    while length > _TILE * steps[-1]:
        steps.append(max(2 * steps[-1], _FIRST_OVERVIEW))
    return steps


@dataclass
class _Image:
    """The main image or an overview. Its `tiles` come band by band, and row by row."""

    shape: Shape
    side: int
    predict: bool
    tiles: IO[bytes]
    lengths: list[int] = field(default_factory=list)

    def add(self, strip: Floats) -> None:
        for tile in _tiles(strip, self.side, self.predict):
            packed = deflate(tile.tobytes())
            self.tiles.write(len(packed).to_bytes(_FRAME, "little") + packed + packed[-_FRAME:])
            self.lengths.append(len(packed))

    @property
    def size(self) -> int:
        return sum(self.lengths) + 2 * _FRAME * len(self.lengths)

    def layout(self, start: int, offset_kind: int) -> dict[int, Tag]:
        """If its tiles begin at that byte."""
        lengths = np.array(self.lengths)
        offsets = start + np.cumsum(lengths + 2 * _FRAME) - lengths - _FRAME
        return {
            _WIDTH: Tag.of(_LONG, [self.shape[1]]),
            _HEIGHT: Tag.of(_LONG, [self.shape[0]]),
            _COMPRESSION: Tag.of(_SHORT, [_DEFLATE]),
            _PLANES: Tag.of(_SHORT, [_BAND_BY_BAND]),
            _PREDICTOR: Tag.of(_SHORT, [_FLOATING_POINT if self.predict else _NO_PREDICTOR]),
            _TILE_WIDTH: Tag.of(_SHORT, [self.side]),
            _TILE_HEIGHT: Tag.of(_SHORT, [self.side]),
            _OFFSETS: Tag.of(offset_kind, offsets),
            _LENGTHS: Tag.of(_LONG, lengths),
        }


def _add_band(read: Read, images: Sequence[_Image]) -> None:
    """An overview takes the nearest pixels, since it must not average flags."""
    main, *overviews = images
    height, width = main.shape
    places = [
        [_nearest(*lengths) for lengths in zip(main.shape, each.shape, strict=True)] for each in overviews
    ]
    thinned = [np.empty(each.shape, np.float32) for each in overviews]
    step = main.side * max(_AT_ONCE // (main.side * width), 1)
    for top in range(0, height, step):
        strip = read((slice(top, min(top + step, height)), slice(0, width)))
        main.add(strip)
        for values, (rows, columns) in zip(thinned, places, strict=True):
            own = slice(*np.searchsorted(rows, [top, top + step]))
            values[own] = strip[rows[own] - top].take(columns, axis=1)
    for overview, values in zip(overviews, thinned, strict=True):
        overview.add(values)


def _nearest(length: int, fewer: int) -> Integers:
    return (2 * np.arange(fewer) + 1) * length // (2 * fewer)


def _tiles(strip: Floats, side: int, predict: bool) -> Iterator[Integers]:
    """Ready to deflate. TIFF's predictor lays a row's bytes out by their weight, and takes their steps."""
    for top in range(0, strip.shape[0], side):
        for left in range(0, strip.shape[1], side):
            own = strip[top : top + side, left : left + side].view(np.uint32)
            tile = np.zeros((side, side), "<u4")
            tile[: own.shape[0], : own.shape[1]] = own
            if not predict:
                yield tile
                continue
            planes = np.empty((side, 4, side), np.uint8)
            for weight in range(4):
                planes[:, 3 - weight] = tile >> 8 * weight
            steps = planes.reshape(side, -1).copy()
            steps[:, 1:] -= planes.reshape(side, -1)[:, :-1]
            yield steps


def _header(images: Sequence[_Image], tags: Mapping[int, Tag]) -> bytes:
    """All that comes before the tiles. Its length does not depend on where they begin."""
    big = sum(each.size for each in images) > _LARGEST_CLASSIC
    return _directories(images, tags, big, len(_directories(images, tags, big, 0)))


def _directories(images: Sequence[_Image], tags: Mapping[int, Tag], big: bool, tiles_start: int) -> bytes:
    """A BigTIFF differs only in the width of its counts and offsets."""
    word = 8 if big else 4
    opening = b"II+\0\x08\0\0\0" if big else b"II*\0"
    ghost = _GHOST + bytes(len(_GHOST) % 2)
    header = opening + (len(opening) + word + len(ghost)).to_bytes(word, "little") + ghost
    for number, image in enumerate(images):
        own = image.layout(tiles_start + sum(e.size for e in images[number + 1 :]), _LONG8 if big else _LONG)
        own |= {code: tag for code, tag in tags.items() if code in _OF_SAMPLES or not number}
        own |= {_IS_OVERVIEW: Tag.of(_LONG, [1])} if number else {}
        header += _directory(own, len(header), word, last=image is images[-1])
    return header


def _directory(tags: Mapping[int, Tag], start: int, word: int, last: bool) -> bytes:
    """One image's entries, the place of the next one's, and the contents that are too long for an entry."""
    entries = len(tags).to_bytes(8 if word == 8 else 2, "little")
    end = start + len(entries) + len(tags) * (4 + 2 * word) + word
    contents = b""
    for code, (kind, content) in sorted(tags.items()):
        entries += struct.pack("<HH", code, kind) + (len(content) // _SIZES[kind]).to_bytes(word, "little")
        if len(content) <= word:
            entries += content.ljust(word, b"\0")
        else:
            entries += (end + len(contents)).to_bytes(word, "little")
            contents += content + bytes(len(content) % 2)
    return entries + (0 if last else end + len(contents)).to_bytes(word, "little") + contents
