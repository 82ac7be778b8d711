"""The place that a user asks about: a pixel, by its coordinates, or a zone, by its name."""

import re
from dataclasses import dataclass

import numpy as np

from tilewatch.arrays import Floats, ratio
from tilewatch.blocks import Read, Window, moved, shape_of, strips
from tilewatch.granules.grid import LONLAT, Grid, metres_per_unit, transformer
from tilewatch.pixels import Pixels
from tilewatchd.config.zones import unknown_zone, zone_name
from tilewatchd.errors import ConfigError
from tilewatchd.planning.stage import View
from tilewatchd.queries.zones import find_zones, require_zones, stored_zones, why_no_table
from tilewatchd.store.frame import Frame

_NUMBER = r"\d+(?:\.\d+)?"
_ANGLE = re.compile(rf"(-?)({_NUMBER})(?:°\s*({_NUMBER})'(?:\s*({_NUMBER})(?:\"|''))?)?")
_SIGNS = str.maketrans("\u2212\u00ba\u2032\u2019\u2033\u201d", "-°''\"\"")  # as phones and papers type them


@dataclass(frozen=True)
class Place:
    pixels: Pixels
    words: str
    zone: str | None = None

    @classmethod
    def of_pixel(cls, grid: Grid, row: int, column: int) -> "Place":
        lon, lat = lonlat_of(grid, row + 0.5, column + 0.5)
        pixels = Pixels.at(np.array([row * grid.width + column], np.int32), grid.shape)
        return cls(pixels, f"latitude {lat:.5f}, longitude {lon:.5f}")

    @classmethod
    def middle(cls, frame: Frame) -> "Place":
        """A pixel that is watched, in the middle of a row halfway through them."""
        rows = frame.inside.starts // frame.grid.width
        row = frame.inside.only(rows == rows[len(rows) // 2])
        return cls.of_pixel(frame.grid, *divmod(int(row.ranked(np.array(len(row) // 2))), frame.grid.width))

    @classmethod
    def at(cls, grid: Grid, lon: float, lat: float) -> "Place":
        rows, columns = pixel_at(grid, lon, lat)
        return cls.of_pixel(grid, rows.start, columns.start)

    @classmethod
    def of_zone(cls, view: View, name: str) -> "Place":
        require_zones(view.tile)
        if not (placed := stored_zones(view)):
            raise why_no_table(view.state, view.tile)
        (index,) = find_zones(placed, [name])
        return cls(placed.members.only([index]).pixels, placed.names[index], placed.names[index])

    @classmethod
    def named(cls, view: View, text: str) -> "Place":
        """By a zone's name, or by coordinates as people write them."""
        placed = stored_zones(view)
        if placed and zone_name(text) in placed.names:
            return cls.of_zone(view, text)
        grid = view.frame.grid
        if not (readings := read_coordinates(text)):
            hint = f"{unknown_zone(text, placed.names)}; or " if placed else ""
            raise ConfigError(f"{hint}give a latitude and a longitude, like 45.205, 22.152")
        if max(map(abs, readings[0])) > 360:  # they are the grid's own easting and northing
            readings = [transformer(grid.wkt, LONLAT).transform(*each) for each in readings]
        return cls.at(grid, *next((each for each in readings if _pixel(grid, *each)), readings[0]))

    def mean(self, read: Read) -> Floats:
        """Over its pixels that have a value. `read` may give several images."""
        sums, counts = np.zeros(()), np.zeros(())
        for strip in (moved(each, self.pixels.bounds) for each in strips(shape_of(self.pixels.bounds))):
            values = read(strip)[..., self.pixels[strip]]
            sums = sums + np.nansum(values, axis=-1, dtype=float)
            counts = counts + np.isfinite(values).sum(axis=-1)
        return ratio(sums, counts)


def read_coordinates(text: str) -> list[tuple[float, float]]:
    """What it may mean as longitude and latitude, the likelier first. Empty unless it is two angles.

    >>> read_coordinates("45,2 22,15"), read_coordinates("3°30'S 60°15'W"), read_coordinates("Stand 4, 5")
    ([(22.15, 45.2), (45.2, 22.15)], [(-60.25, -3.5)], [])
    """
    text = text.upper().translate(_SIGNS).removeprefix("GEO:").partition("?")[0]
    text = re.sub("LONGITUDE|LONG?|LNG", "E", re.sub("LATITUDE|LAT", "N", text))
    if "." not in text and len(re.findall(r"\d,\d", text)) == 2:
        text = re.sub(r"(\d),(\d)", r"\1.\2", text)
    angles = [
        (-1 if sign else 1) * (float(degrees) + float(minutes or 0) / 60 + float(seconds or 0) / 3600)
        for sign, degrees, minutes, seconds in _ANGLE.findall(text)
    ]
    letters = re.sub(r"[\s,;:=°()/]", "", _ANGLE.sub("", text))
    if len(angles) != 2 or not re.fullmatch("([NS][EW]|[EW][NS])?", letters):
        return []
    if not letters:
        return [(angles[1], angles[0]), (angles[0], angles[1])]
    first, second = (-abs(each) if side in "SW" else each for each, side in zip(angles, letters, strict=True))
    return [(first, second) if letters[0] in "EW" else (second, first)]


def _pixel(grid: Grid, lon: float, lat: float) -> Window | None:
    x, y = transformer(LONLAT, grid.wkt).transform(lon, lat)
    across = (x - grid.left) % 360 if metres_per_unit(grid.wkt) is None else x - grid.left
    row, column = (grid.top - y) / grid.dy, across / grid.dx
    if not (0 <= row < grid.height and 0 <= column < grid.width):
        return None
    return slice(int(row), int(row) + 1), slice(int(column), int(column) + 1)


def pixel_at(grid: Grid, lon: float, lat: float) -> Window:
    if not (pixel := _pixel(grid, lon, lat)):
        west, south, east, north = grid.bounds_in(LONLAT)
        extent = f"longitude {west:.4f} to {east:.4f}, latitude {south:.4f} to {north:.4f}"
        raise ConfigError(f"longitude {lon:g}, latitude {lat:g} lies outside the tile, which spans {extent}")
    return pixel


def lonlat_of(grid: Grid, row: float, column: float) -> tuple[float, float]:
    x, y = grid.left + column * grid.dx, grid.top - row * grid.dy
    lon, lat = transformer(grid.wkt, LONLAT).transform(x, y)
    return round((lon + 180) % 360 - 180, 6), round(lat, 6)
