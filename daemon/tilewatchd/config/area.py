"""A tile's area, from a box or a GeoJSON file, as one shape in longitude and latitude."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import shapely

from tilewatch.errors import InputError
from tilewatch.granules.grid import LONLAT, Bounds, canonical_crs, reproject
from tilewatchd.config.text_files import read_text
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
    """The union of the polygons in a geometry, a Feature or a collection."""
    try:
        document = json.loads(read_text(path))
        polygons = list(_polygons(document))
        crs = named_crs(document)
    except json.JSONDecodeError as error:
        raise ConfigError(f"{path} is not GeoJSON ({error}): export the area as GeoJSON") from error
    except InputError as error:
        raise ConfigError(f"{path}: {error}") from error
    except (AttributeError, LookupError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise ConfigError(f"{path} is not valid GeoJSON ({error!r}): export the area again") from error
    if not polygons:
        raise ConfigError(f"{path} holds no polygon: an area cannot be a point or a line")
    area = _joined([_unwrapped(reproject(each, crs, LONLAT), path) for each in polygons])
    if not area.area:
        raise ConfigError(f"the polygons in {path} enclose nothing: draw the area again")
    return area


def named_crs(document: dict[str, Any]) -> str:
    """Older GeoJSON, and QGIS's, may name a system other than longitude and latitude."""
    named = ((document.get("crs") or {}).get("properties") or {}).get("name", "CRS84")
    return LONLAT if named.endswith("CRS84") else canonical_crs(named)


def _polygons(node: dict[str, Any] | None) -> Iterator[Any]:
    if node is None:
        return
    kind = node["type"].lower()
    if kind == "feature":
        yield from _polygons(node["geometry"])
    elif kind in ("featurecollection", "geometrycollection"):
        for member in node["features" if kind == "featurecollection" else "geometries"]:
            yield from _polygons(member)
    elif kind in ("polygon", "multipolygon"):
        parts = shapely.get_parts(shapely.force_2d(shapely.geometry.shape(node)))
        yield from (part for part in parts if not part.is_empty)


def _unwrapped(polygon: Any, path: Path) -> Any:
    """A polygon that jumps from 180 to -180 is taken to cross there, not to go round the globe."""
    west, south, east, north = polygon.bounds
    if not (west >= -360 and east <= 360 and south >= -90 and north <= 90):
        raise ConfigError(f"{path} is not in longitude and latitude, in that order: export it as EPSG:4326")
    if east - west > 180:
        polygon = shapely.transform(polygon, lambda xy: xy + (xy[:, :1] < 0) * [360, 0])
    return shapely.make_valid(polygon, method="structure", keep_collapsed=False)


def _joined(polygons: list[Any]) -> Area:
    """Of the ways to lay the parts out, the narrower: RFC 7946 cuts shapes in two at the antimeridian."""
    parts = [each for each in polygons if not each.is_empty]
    layouts = [
        shapely.union_all([_turned(each, -360 * ((each.bounds[0] - west) // 360)) for each in parts])
        for west in (-180, 0)
    ]
    area = min(layouts, key=lambda each: round(each.bounds[2] - each.bounds[0], 6))
    return _turned(area, -360) if area.bounds[0] >= 180 else area


def _turned(polygon: Any, degrees: float) -> Any:
    return shapely.affinity.translate(polygon, degrees) if degrees else polygon
