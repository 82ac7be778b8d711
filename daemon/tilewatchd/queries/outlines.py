"""What the map draws over and under a tile's pixels, in the tile's own columns and rows."""

import json
import math
from collections.abc import Iterator, Sequence

import numpy as np
import shapely
from shapely.geometry import shape

from tilewatch.blocks import Window
from tilewatch.granules.grid import LONLAT, Grid, metres_per_unit, transformer
from tilewatch.zones import on_grid
from tilewatchd.alerts.states import WITHDRAWN
from tilewatchd.queries import Report
from tilewatchd.queries.worklist import heading_of, list_of
from tilewatchd.store.state import State

_EQUATOR_METRES, _BASE_SIDE = 40_075_017, 256  # Web Mercator's, and the pixels of a square of a base map
_DEEPEST_ZOOM, _LAST_LATITUDE = 18, 85.05  # as far as base maps go
_MOST_SQUARES = 64  # more than fill a screen


def _drawn(grid: Grid, features: Sequence[Report]) -> Iterator[tuple[Report, Report]]:
    """Each that lies on the grid, with an SVG path, the box around it, and a point inside it."""
    shapes = on_grid(np.array([shape(each["geometry"]) for each in features]), grid) if features else ()
    for feature, own in zip(features, shapes, strict=True):
        if not own.is_empty:
            rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(own)))
            corners = (shapely.get_coordinates(each)[:-1].tolist() for each in rings)
            path = "".join(f"M{' '.join(f'{x:.2f},{y:.2f}' for x, y in each)}Z" for each in corners)
            box, inside = (np.round(e, 2).tolist() for e in (own.bounds, own.point_on_surface().coords[0]))
            yield feature, {"path": path, "box": box, "inside": inside}


def alert_outlines(grid: Grid, alerts: Sequence[Report], always: str | None) -> list[Report]:
    """Of those that have not been withdrawn, and of the one whose id is `always`."""
    shown = [e for e in alerts if e["geometry"] and (e["state"] != WITHDRAWN or e["id"] == always)]
    return [
        {name: each.get(name) for name in ("id", "kind", "date", "variable", "direction")}
        | {"list": list_of(each), "heading": heading_of(each)}
        | drawn
        for each, drawn in _drawn(grid, shown)
    ]


def zone_outlines(state: State, tile: str, grid: Grid) -> list[Report]:
    try:
        text = state.result_path(tile, "products/zones/outlines.geojson").read_bytes()
    except FileNotFoundError:
        return []
    zones = [each for each in json.loads(text)["features"] if each["geometry"]]
    return [{"name": each["properties"]["name"]} | drawn for each, drawn in _drawn(grid, zones)]


def base_squares(grid: Grid, address: str, window: Window, magnification: float) -> list[Report]:
    """The squares of a Web Mercator base map that cover a window, which may reach beyond the grid.

    `magnification` is the screen's pixels to one of the grid's. Each square has its `url`, and in `corners`
    the column and row of its north-west, north-east and south-west corners.
    """
    left, bottom, right, top = grid.crop(window).bounds
    xs, ys = np.meshgrid(np.linspace(left, right, 5), np.linspace(bottom, top, 5))
    lons, lats = transformer(grid.wkt, LONLAT).transform(xs.ravel(), ys.ravel())
    if not (known := np.isfinite(lons) & (np.abs(lats) < _LAST_LATITUDE)).any():
        return []
    lons, lats = np.unwrap(lons[known], period=360), np.radians(lats[known])
    across, down = (lons + 180) / 360, (1 - np.arcsinh(np.tan(lats)) / math.pi) / 2
    wanted = _EQUATOR_METRES * math.cos(lats.mean()) * magnification / (_BASE_SIDE * grid.pixel_metres[1])
    for zoom in range(min(max(round(math.log2(wanted)), 0), _DEEPEST_ZOOM), -1, -1):
        columns, rows = (
            range(math.floor(each.min() * 2**zoom), math.floor(each.max() * 2**zoom) + 1)
            for each in (across, down)
        )
        if len(columns) * len(rows) <= _MOST_SQUARES:
            break
    squares = (_square(grid, address, zoom, x, y) for x in columns for y in rows)
    return [each for each in squares if np.isfinite(each["corners"]).all()]


def _square(grid: Grid, address: str, zoom: int, x: int, y: int) -> Report:
    count = 2**zoom
    across, down = (np.array([(x, y), (x + 1, y), (x, y + 1)]) / count).T
    lons, lats = across * 360 - 180, np.degrees(np.arctan(np.sinh(math.pi * (1 - 2 * down))))
    xs, ys = transformer(LONLAT, grid.wkt).transform(lons, lats)
    if metres_per_unit(grid.wkt) is None:  # a grid in degrees may run on past 180
        xs = xs + 360 * round((grid.left - xs[0]) / 360)
    url = address.replace("{z}", str(zoom)).replace("{x}", str(x % count)).replace("{y}", str(y))
    corners = np.column_stack([(xs - grid.left) / grid.dx, (grid.top - ys) / grid.dy])
    return {"url": url, "corners": corners.tolist()}
