"""A tile's pixels: its grid, and which of them lie in its area and its mask."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import shapely

from tilewatch.arrays import Mask
from tilewatch.blocks import Window
from tilewatch.granules.grid import LONLAT, Grid, reproject
from tilewatch.pixels import Pixels
from tilewatchd.store.digests import digest


def outline(area: Any, wkt: str) -> Any:
    """An area in another coordinate system, with enough vertices for its edges to bend."""
    west, south, east, north = area.bounds
    return reproject(shapely.segmentize(area, max(east - west, north - south) / 200), LONLAT, wkt)


@dataclass(frozen=True)
class Kept:
    """The pixels of a tile's area that its mask keeps."""

    pixels: Pixels = field(compare=False)
    digest: str

    @classmethod
    def of(cls, pixels: Pixels) -> "Kept":
        runs = np.array([pixels.starts, pixels.stops], np.int64)
        return cls(pixels, hashlib.sha256(runs.tobytes()).hexdigest()[:32])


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
    def inside(self) -> Pixels:
        return self.kept.pixels if self.kept else _in_area(self)


@lru_cache(maxsize=4)
def _in_area(frame: Frame) -> Pixels:
    """Pixels whose centre is in the area; for an area that holds no centre, those that it touches."""
    from rasterio import features  # here, so that `status` need not load GDAL

    grid = frame.grid
    if frame.area is None:
        return Pixels.every(grid.shape)
    shapes = [outline(frame.area, grid.wkt)]

    def covered(touched: bool, window: Window) -> Mask:
        part = grid.crop(window)
        return np.asarray(features.geometry_mask(shapes, part.shape, part.transform, touched, invert=True))

    return Pixels.where(partial(covered, False), grid.shape) or Pixels.where(
        partial(covered, True), grid.shape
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
