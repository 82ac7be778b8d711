"""North-up pixel grids, and the coordinate systems they lie in."""

import math
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pyproj
import shapely
from affine import Affine

from tilewatch.blocks import Window
from tilewatch.errors import InputError
from tilewatch.granules.ground import Ground

Bounds = tuple[float, float, float, float]

LONLAT = pyproj.CRS.from_epsg(4326).to_wkt()
_SINUSOIDAL_PROJ = "+proj=sinu +lon_0=0 +x_0=0 +y_0=0 +R=6371007.181 +units=m +no_defs"
SINUSOIDAL = pyproj.CRS.from_proj4(_SINUSOIDAL_PROJ).to_wkt()
METRES_PER_DEGREE = 111_195.0
_NEARLY_TRUE = 0.01  # of a map's scale: so a pixel of 10 m in UTM stays one of 10 m, in rules and in print


def _for_gdal(text: str) -> Any:
    from rasterio.crs import CRS  # here, so that commands which open no raster need not load GDAL

    return CRS.from_string(text)


@cache
def canonical_crs(text: str) -> str:
    """One WKT for the many ways in which files and people spell the same coordinate system."""
    try:
        crs = pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError as error:
        raise InputError(f'{text[:60]!r} is not a coordinate system: write it like "EPSG:32631"') from error
    crs = (crs.source_crs if crs.is_bound else None) or crs
    if _for_gdal(crs.to_wkt()).to_dict() == _for_gdal(_SINUSOIDAL_PROJ).to_dict():
        return SINUSOIDAL
    code = crs.to_epsg()
    return (pyproj.CRS.from_epsg(code) if code else crs).to_wkt()


@cache
def _epsg(wkt: str) -> int | None:
    """Only a code that the text itself states: a search for one is slow, and may find a near miss."""
    stated = pyproj.CRS.from_user_input(wkt).to_json_dict().get("id", {})
    return int(stated["code"]) if stated.get("authority") == "EPSG" else None


@cache
def transformer(source: str, target: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


@cache
def metres_per_unit(wkt: str) -> float | None:
    """None for a system in degrees."""
    crs = pyproj.CRS.from_wkt(wkt)
    return None if crs.is_geographic else float(crs.axis_info[0].unit_conversion_factor)


def reproject(geometry: Any, source: str, target: str) -> Any:
    """Move a shapely geometry's vertices. Long edges need `segmentize` first, since they bend."""
    if source == target:
        return geometry
    return shapely.transform(
        geometry, lambda xy: np.column_stack(transformer(source, target).transform(*xy.T))
    )


@dataclass(frozen=True)
class Grid:
    """`left` and `top` are the outer corner of the first pixel; `dx` and `dy` are positive."""

    wkt: str
    left: float
    top: float
    dx: float
    dy: float
    height: int = 0
    width: int = 0

    @property
    def crs(self) -> Any:
        """A `rasterio.crs.CRS`."""
        return _for_gdal(self.wkt)

    @property
    def epsg(self) -> int | None:
        """None for a system that has no code, such as MODIS's."""
        return _epsg(self.wkt)

    @property
    def transform(self) -> Affine:
        return Affine(self.dx, 0, self.left, 0, -self.dy, self.top)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def bounds(self) -> Bounds:
        return self.left, self.top - self.height * self.dy, self.left + self.width * self.dx, self.top

    @property
    def whole(self) -> Window:
        return slice(0, self.height), slice(0, self.width)

    @property
    def map_metres(self) -> tuple[float, float]:
        """A pixel's width and height as the map has them; for a grid in degrees, at its middle."""
        if (unit := metres_per_unit(self.wkt)) is not None:
            return self.dx * unit, self.dy * unit
        latitude = math.radians(self.top - self.height * self.dy / 2)
        return self.dx * METRES_PER_DEGREE * math.cos(latitude), self.dy * METRES_PER_DEGREE

    @property
    def ground(self) -> Ground:
        return _ground(self)

    @property
    def pixel_metres(self) -> tuple[float, float]:
        """The middle pixel's width and height on the ground, to 1%."""
        true = self.ground.metres
        return self.map_metres if np.allclose(self.map_metres, true, rtol=_NEARLY_TRUE, atol=0) else true

    @property
    def pixel_hectares(self) -> float:
        """The middle pixel's area on the ground. `ground` gives that of the others."""
        return self.ground.middle

    def bounds_in(self, wkt: str) -> Bounds:
        """The box around this grid in another system: infinite if it lies outside that system's domain."""
        if wkt == self.wkt:
            return self.bounds
        west, south, east, north = transformer(self.wkt, wkt).transform_bounds(*self.bounds, densify_pts=101)
        return west, south, east, north

    def covering(self, bounds: Bounds) -> "Grid":
        """The smallest grid on the same lattice that holds `bounds`.

        >>> Grid(LONLAT, 0, 0, 2, 2).covering((1, 1, 6, 3)).bounds
        (0, 0, 6, 4)
        """
        return self.crop(self.window(bounds))

    def window(self, bounds: Bounds) -> Window:
        """The rows and columns that `bounds` touches, which may lie beyond this grid."""
        west, south, east, north = bounds
        return (
            _span((self.top - north) / self.dy, (self.top - south) / self.dy),
            _span((west - self.left) / self.dx, (east - self.left) / self.dx),
        )

    def crop(self, window: Window) -> "Grid":
        rows, columns = window
        return replace(
            self,
            left=self.left + columns.start * self.dx,
            top=self.top - rows.start * self.dy,
            height=rows.stop - rows.start,
            width=columns.stop - columns.start,
        )

    def place_of(self, other: "Grid") -> Window | None:
        """The rows and columns of this lattice that are the other grid's pixels. None if there are none such.

        A newer PROJ may spell the same coordinate system differently, which makes it no other.
        """
        same_system = self.wkt == other.wkt or canonical_crs(self.wkt) == canonical_crs(other.wkt)
        row, column = round((self.top - other.top) / self.dy), round((other.left - self.left) / self.dx)
        place = slice(row, row + other.height), slice(column, column + other.width)
        edges = zip(self.crop(place).bounds, other.bounds, strict=True)
        return place if same_system and all(abs(a - b) < 1e-3 * self.dx for a, b in edges) else None

    def coarsened(self, factor: int) -> "Grid":
        """From the same corner, and at least as large."""
        height, width = (math.ceil(length / factor) for length in self.shape)
        return replace(self, dx=self.dx * factor, dy=self.dy * factor, height=height, width=width)


@lru_cache(maxsize=512)
def _ground(grid: Grid) -> Ground:
    return Ground.measure(grid.wkt, grid.transform, grid.shape, grid.map_metres)


def _span(low: float, high: float) -> slice:
    # Files round their corners, so an overhang of a thousandth of a pixel does not earn another row.
    start = math.floor(low + 1e-3)
    return slice(start, max(math.ceil(high - 1e-3), start + 1))
