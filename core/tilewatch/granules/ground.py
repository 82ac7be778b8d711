"""The size of a grid's pixels on the ground, which a map's units give only near its lines of true scale."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pyproj
from affine import Affine
from numpy.typing import ArrayLike

from tilewatch.arrays import Floats, Integers
from tilewatch.blocks import Shape, Window
from tilewatch.pixels import Pixels

# Rows and columns at which pixels are measured. Between them, an area is right to 0.1% on a map of the world
# from 80 S to 80 N. Both are odd, so that the middle is measured.
_KNOTS = 257, 33
# Of a pixel's size. Sums that are rounded alike come out the same in any order.
SIZE_DECIMALS = 4
_EVEN = 0.01  # the change in a pixel's area within one of the `slices`
# So many are measured at once. Each takes over 100 bytes meanwhile, and a tile may have millions.
_RUNS = 100_000
_RADIUS = 6_378_137.0  # of WGS 84, in metres
_ECCENTRICITY_SQUARED = 0.006_694_379_990_14


@dataclass(frozen=True, eq=False)
class Ground:
    """`areas` are those of the pixels at the knots, in hectares. `metres` are the middle pixel's sides.

    `widths` are in metres too: those of the middle column's pixels, at evenly spaced rows from top to bottom.
    """

    shape: Shape
    areas: Floats
    metres: tuple[float, float]
    widths: Floats

    @classmethod
    def measure(cls, wkt: str, place: Affine, shape: Shape, on_map: tuple[float, float]) -> "Ground":
        """A pixel that is nowhere on the Earth is given the size that it has `on_map`, in metres."""
        rows, columns = np.meshgrid(*map(np.linspace, (0, 0), shape, _KNOTS), indexing="ij")
        x = place.c + columns * place.a
        y = place.f + rows * place.e

        def side(across: float, down: float) -> Floats:
            start, end = (_geocentric(wkt, x + way * across, y + way * down) for way in (-0.5, 0.5))
            return end - start

        with np.errstate(invalid="ignore"):
            across = side(place.a, 0)
            areas = np.linalg.norm(np.cross(across, side(0, place.e)), axis=-1)
        known = areas > 0
        middle = _KNOTS[0] // 2, _KNOTS[1] // 2
        widths = np.where(known, np.linalg.norm(across, axis=-1), on_map[0])[:, middle[1]]
        width = float(widths[middle[0]])
        metres = (width, float(areas[middle]) / width) if known[middle] else on_map
        return cls(shape, np.where(known, areas, on_map[0] * on_map[1]) / 10_000, metres, widths)

    @property
    def middle(self) -> float:
        """The middle pixel's hectares."""
        return self.metres[0] * self.metres[1] / 10_000

    def at(self, rows: ArrayLike, columns: ArrayLike) -> Floats:
        """The hectares of a pixel whose centre is so far from the grid's top left corner."""
        row, down = _between_knots(rows, self.shape[0], _KNOTS[0])
        column, across = _between_knots(columns, self.shape[1], _KNOTS[1])
        left, right = (
            self.areas[row, each] * (1 - down) + self.areas[row + 1, each] * down
            for each in (column, column + 1)
        )
        return np.asarray(left + (right - left) * across)

    @cached_property
    def slices(self) -> Floats:
        """The rows between which areas change so evenly that a shape's centroid can speak for it."""
        change = np.abs(np.diff(np.log(self.areas), axis=0)).max(axis=1).cumsum()
        cuts = np.flatnonzero(np.diff(change // _EVEN, prepend=0)) + 1
        return np.linspace(0, self.shape[0], _KNOTS[0])[sorted({0, *cuts.tolist(), _KNOTS[0] - 1})]

    def sizes(self, window: Window) -> Floats:
        """An image of the pixels' areas, with the middle pixel's as the unit."""
        rows, columns = np.ogrid[window]
        return (self.at(rows + 0.5, columns + 0.5) / self.middle).round(SIZE_DECIMALS)

    def of_runs(self, pixels: Pixels) -> Floats:
        """The hectares of each run, by Simpson's rule."""
        hectares = np.empty(len(pixels.starts))
        for some in (slice(start, start + _RUNS) for start in range(0, len(hectares), _RUNS)):
            rows, columns = np.divmod(pixels.starts[some], self.shape[1])
            lengths = pixels.stops[some] - pixels.starts[some]
            first, centre, last = (self.at(rows + 0.5, columns + each * lengths) for each in (0, 0.5, 1))
            hectares[some] = (first + 4 * centre + last) / 6 * lengths
        return hectares

    def hectares(self, pixels: Pixels) -> float:
        return float(self.of_runs(pixels).sum())


def total_size(sizes: Floats) -> float:
    """The sum of some `Ground.sizes`, or of such sums."""
    return round(float(np.sum(sizes)), SIZE_DECIMALS)


def _between_knots(places: ArrayLike, length: int, knots: int) -> tuple[Integers, Floats]:
    """The knot before each place, and the share of the way to the next."""
    steps = np.asarray(places) * ((knots - 1) / max(length, 1))
    before = steps.astype(int).clip(0, knots - 2)
    return before, steps - before


@cache
def _projection(wkt: str) -> pyproj.Proj | None:
    crs = pyproj.CRS.from_wkt(wkt)
    return pyproj.Proj(crs) if crs.geodetic_crs else None


def _geocentric(wkt: str, x: Floats, y: Floats) -> Floats:
    """No datum is shifted: that changes no area, and may jump between one pixel and the next."""
    if (projection := _projection(wkt)) is None:
        return np.full((*x.shape, 3), np.nan)
    lon, lat = np.radians((x, y) if projection.crs.is_geographic else projection(x, y, inverse=True))
    radius = _RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
    from_axis = radius * np.cos(lat)
    height = radius * (1 - _ECCENTRICITY_SQUARED) * np.sin(lat)
    return np.stack([from_axis * np.cos(lon), from_axis * np.sin(lon), height], axis=-1)
