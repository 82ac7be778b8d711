"""A tile's area, from a box or a file of polygons, as one shape in longitude and latitude."""

from pathlib import Path
from typing import Any

import shapely

from tilewatch.granules.grid import Bounds
from tilewatchd.config.polygons import read_features
from tilewatchd.errors import ConfigError

# A shapely polygon or multipolygon. Across the antimeridian, its longitudes run on past 180.
Area = Any


def area_of_box(box: Bounds) -> Area:
    """West may exceed east only for a box that crosses the antimeridian, and is under 180 degrees wide.

    >>> area_of_box((179.5, -17, -179.5, -16)).bounds
    (179.5, -17.0, 180.5, -16.0)
    """
    west, south, east, north = box
    order = "write it as [west, south, east, north] in degrees"
    if max(abs(west), abs(east)) > 180 or max(abs(south), abs(north)) > 90:
        raise ConfigError(f"bbox lies outside the globe: {order}")
    if south > north or 0 < west - east <= 180:
        raise ConfigError(f"bbox has its corners swapped: {order}")
    if south == north or west == east:
        raise ConfigError(f"bbox has no area: {order}")
    return shapely.box(west, south, east + 360 if east < west else east, north)


def read_area(path: Path) -> Area:
    """The union of the polygons in a file."""
    return _joined([polygon for each in read_features(path) for polygon in each.polygons])


def _joined(parts: list[Any]) -> Area:
    """Of the ways to lay the parts out, the narrower: RFC 7946 cuts shapes in two at the antimeridian."""
    layouts = [
        shapely.union_all([_turned(each, -360 * ((each.bounds[0] - west) // 360)) for each in parts])
        for west in (-180, 0)
    ]
    area = min(layouts, key=lambda each: round(each.bounds[2] - each.bounds[0], 6))
    return _turned(area, -360) if area.bounds[0] >= 180 else area


def _turned(polygon: Any, degrees: float) -> Any:
    return shapely.affinity.translate(polygon, degrees) if degrees else polygon
