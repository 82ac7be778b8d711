"""A tile's pixels: its grid, and which of them lie in its area."""

import json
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
class Frame:
    grid: Grid
    area: Any | None

    @cached_property
    def digest(self) -> str:
        vertices = None if self.area is None else shapely.get_coordinates(self.area.normalize()).tolist()
        return digest([_stored(self.grid), vertices])

    @property
    def inside(self) -> Mask:
        """Worked out once in each process, and shared: do not write to it."""
        return _inside(self)


@lru_cache(maxsize=4)
def _inside(frame: Frame) -> Mask:
    """Pixels whose centre is in the area; for an area that holds no centre, those that it touches."""
    from rasterio import features  # here, so that `status` need not load GDAL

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
