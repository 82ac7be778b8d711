"""A tile's pixels: its grid, and which of them lie in its area and its mask."""

import hashlib
import json
import zlib
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import shapely

from tilewatch.arrays import Mask
from tilewatch.granules.grid import LONLAT, Grid, reproject
from tilewatchd.store.digests import digest


def outline(area: Any, wkt: str) -> Any:
    """An area in another coordinate system, with enough vertices for its edges to bend."""
    west, south, east, north = area.bounds
    return reproject(shapely.segmentize(area, max(east - west, north - south) / 200), LONLAT, wkt)


@dataclass(frozen=True)
class Kept:
    """The pixels that a tile's mask keeps. They are packed, since they travel with every job."""

    packed: bytes
    shape: tuple[int, ...]
    digest: str

    @classmethod
    def of(cls, pixels: Mask) -> "Kept":
        bits = np.packbits(pixels).tobytes()
        return cls(zlib.compress(bits), pixels.shape, hashlib.sha256(bits).hexdigest()[:32])

    @property
    def pixels(self) -> Mask:
        """Unpacked once in each process, and shared: do not write to it."""
        return _unpacked(self)


@lru_cache(maxsize=4)
def _unpacked(kept: Kept) -> Mask:
    bits = np.frombuffer(zlib.decompress(kept.packed), np.uint8)
    return np.unpackbits(bits, count=int(np.prod(kept.shape))).view(bool).reshape(kept.shape)


@dataclass(frozen=True)
class Frame:
    """Observations are stored, screened and calibrated with no mask, so that one can change at no cost."""

    grid: Grid
    area: Any | None
    kept: Kept | None = None

    @property
    def unmasked(self) -> "Frame":
        return self._without_mask if self.kept else self

    @cached_property
    def _without_mask(self) -> "Frame":
        """Kept, so that its digest is worked out once."""
        return Frame(self.grid, self.area)

    @cached_property
    def digest(self) -> str:
        vertices = None if self.area is None else shapely.get_coordinates(self.area.normalize()).tolist()
        return digest([_stored(self.grid), vertices, *filter(None, [self.kept])])

    @property
    def inside(self) -> Mask:
        """Worked out once in each process, and shared: do not write to it."""
        return _inside(self)


@lru_cache(maxsize=4)
def _inside(frame: Frame) -> Mask:
    """Pixels whose centre is in the area; for an area that holds no centre, those that it touches."""
    from rasterio import features  # here, so that `status` need not load GDAL

    if frame.kept:
        return frame.unmasked.inside & frame.kept.pixels
    if frame.area is None:
        return np.broadcast_to(True, frame.grid.shape)
    shapes, grid = [outline(frame.area, frame.grid.wkt)], frame.grid
    centres = features.geometry_mask(shapes, grid.shape, grid.transform, invert=True)
    return np.asarray(
        centres if centres.any() else features.geometry_mask(shapes, grid.shape, grid.transform, True, True)
    )


# Observations are found by a digest of these names, so they stay as they are whatever becomes of `Grid`.
_GRID_KEYS = ("wkt", "left", "top", "dx", "dy", "height", "width")


def _stored(grid: Grid) -> dict[str, Any]:
    values = grid.wkt, grid.left, grid.top, grid.dx, grid.dy, grid.height, grid.width
    return dict(zip(_GRID_KEYS, values, strict=True))


def grid_to_json(grid: Grid) -> str:
    return json.dumps(_stored(grid))


def grid_from_json(text: str) -> Grid:
    return Grid(*map(json.loads(text).get, _GRID_KEYS))
