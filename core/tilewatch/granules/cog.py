"""Which bytes of a Cloud-Optimised GeoTIFF hold a part of its image."""

import itertools
import math
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import Compression, MaskFlags

from tilewatch.blocks import overlap
from tilewatch.granules.grid import Grid, canonical_crs

_MARGIN = 2  # pixels


@dataclass(frozen=True)
class Block:
    """It lies from byte `start` up to `end`.

    Deflate can be unpacked from the top down. For such a block, `size` is the number of bytes that it unpacks
    to, and the first `wanted` of them hold the rows that are needed. For any other, both are 1.
    """

    start: int
    end: int
    wanted: int = 1
    size: int = 1

    def from_top(self, beginning: bytes) -> bytes | None:
        """A sound block with the wanted rows and zeros below them, made from this one's first bytes.

        None if they are too few or damaged, or if the new block would not fit in this one's place.
        """
        with suppress(zlib.error):
            rows = zlib.decompressobj().decompress(beginning, self.wanted)
            if len(rows) == self.wanted:
                packed = zlib.compress(rows.ljust(self.size, b"\0"), 1)
                # GDAL's own COGs repeat a block's last four bytes after it, and GDAL may compare the two.
                return packed if len(packed) <= self.end - self.start - 4 else None
        return None


def blocks_under(head: Path, grids: Sequence[Grid]) -> list[Block] | None:
    """The blocks that the grids touch, in the file's order, from a file that holds only the first bytes.

    None unless the whole header is certain to be among them.
    """
    with suppress(rasterio.errors.RasterioError, ValueError), open_head(head, "GTiff") as file:
        smallest = len(file.overviews(1)) - 1
        # A mask band has blocks of its own, whose places GDAL does not tell.
        masked = file.mask_flag_enums[0] == [MaskFlags.per_dataset]
        if masked or _span(file, 1, 0, 0, smallest if smallest >= 0 else None)[0] > head.stat().st_size:
            return None
        line, height = _line_bytes(file), file.block_shapes[0][0]
        blocks = {
            Block(*_span(file, band, *place), *((rows * line, height * line) if line else ()))
            for place, rows in rows_needed(file, grids, file.block_shapes[0]).items()
            for band in file.indexes
        }
        return sorted(blocks, key=lambda each: each.start)
    return None


@contextmanager
def open_head(head: Path, driver: str) -> Iterator[Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        file = rasterio.open(head.absolute(), driver=driver)
    with file:
        yield file


def rows_needed(file: Any, grids: Sequence[Grid], shape: tuple[int, int]) -> dict[tuple[int, int], int]:
    """By the row and column of each block of this shape that the grids touch: how far down they reach in it.

    Raises ValueError where a grid is no simple window of the file.
    """
    if not file.crs:
        raise ValueError("no coordinate system")
    dx, skew, left, _, dy, top = file.transform[:6]
    own = Grid(canonical_crs(file.crs.to_wkt()), left, top, dx, -dy, file.height, file.width)
    needed: dict[tuple[int, int], int] = {}
    for grid in grids:
        west, south, east, north = bounds = grid.bounds_in(own.wkt)
        wraps = west > east or (file.crs.is_geographic and max(east, own.bounds[2]) > 180)
        if skew or dx <= 0 or dy >= 0 or wraps or not all(map(math.isfinite, bounds)):
            raise ValueError("no simple window")
        pad = _MARGIN * max(dx, -dy)
        if window := overlap(own.window((west - pad, south - pad, east + pad, north + pad)), own.whole):
            spans = (range(e.start // n, (e.stop - 1) // n + 1) for e, n in zip(window, shape, strict=True))
            for row, column in itertools.product(*spans):
                reach = min(window[0].stop - row * shape[0], shape[0])
                needed[row, column] = max(reach, needed.get((row, column), 0))
    return needed


def _line_bytes(file: Any) -> int:
    """Of one row of a block, unpacked. 0 unless the file is one deflated band, in square tiles."""
    height, width = file.block_shapes[0]
    if file.compression != Compression.deflate or file.count > 1 or height != width or width == file.width:
        return 0
    bits = file.tags(1, "IMAGE_STRUCTURE").get("NBITS") or 8 * np.dtype(file.dtypes[0]).itemsize
    return math.ceil(int(width) * int(bits) / 8)


def _span(file: Any, band: int, row: int, column: int, overview: int | None = None) -> tuple[int, int]:
    start, size = (
        file.get_tag_item(f"BLOCK_{what}_{column}_{row}", "TIFF", bidx=band, ovr=overview)
        for what in ("OFFSET", "SIZE")
    )
    if not (start and size):
        raise ValueError("the block's place is not known")
    return int(start), int(start) + int(size)
