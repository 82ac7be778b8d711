"""Which bytes of a Cloud-Optimised GeoTIFF hold a part of its image."""

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import rasterio

from tilewatch.granules.grid import Grid, canonical_crs, overlap

_MARGIN = 2  # pixels


def byte_spans(head: Path, grids: Sequence[Grid]) -> list[tuple[int, int]] | None:
    """The (start, end) of each block that the grids touch, from a file that holds only the first bytes.

    None unless the whole header is certain to be among them.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        try:
            with rasterio.open(head.absolute(), driver="GTiff") as file:
                smallest = len(file.overviews(1)) - 1
                first = _span(file, 1, 0, 0, smallest if smallest >= 0 else None)
                # A mask's blocks are not among the bands'.
                if file.mask_flag_enums[0] == [rasterio.enums.MaskFlags.per_dataset]:
                    return None
                if not file.crs or first is None or first[0] > head.stat().st_size:
                    return None
                spans = {_span(file, *block) for grid in grids for block in _blocks(file, grid)}
        except (rasterio.errors.RasterioError, ValueError):
            return None
    return None if None in spans else sorted(filter(None, spans))


def _blocks(file: Any, wanted: Grid) -> Iterator[tuple[int, int, int]]:
    dx, skew, left, _, dy, top = file.transform[:6]
    own = Grid(canonical_crs(file.crs.to_wkt()), left, top, dx, -dy, file.height, file.width)
    west, south, east, north = bounds = wanted.bounds_in(own.wkt)
    wraps = west > east or (file.crs.is_geographic and max(east, own.bounds[2]) > 180)
    if skew or dx <= 0 or dy >= 0 or wraps or not all(map(math.isfinite, bounds)):
        raise ValueError("no simple window")
    pad = _MARGIN * dx
    if window := overlap(own.window((west - pad, south - pad, east + pad, north + pad)), own.whole):
        rows, columns = (
            range(span.start // size, (span.stop - 1) // size + 1)
            for span, size in zip(window, file.block_shapes[0], strict=True)
        )
        yield from itertools.product(file.indexes, rows, columns)


def _span(file: Any, band: int, row: int, column: int, overview: int | None = None) -> tuple[int, int] | None:
    start, size = (
        file.get_tag_item(f"BLOCK_{what}_{column}_{row}", "TIFF", bidx=band, ovr=overview)
        for what in ("OFFSET", "SIZE")
    )
    # GDAL checks the four bytes on either side of a block, where its own COGs repeat the size and the end.
    return (int(start) - 4, int(start) + int(size) + 4) if start and size else None
