"""Zones on a grid: the pixels of each, and the area that each shares with an outline."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from tilewatch.arrays import Floats, Integers, Mask
from tilewatch.blocks import strips
from tilewatch.granules.grid import LONLAT, Bounds, Grid, metres_per_unit, transformer
from tilewatch.pixels import Pixels

Shapes = NDArray[Any]  # of shapely polygons and multipolygons

_LONGEST_EDGE = 0.01  # degrees. Over this length, a projection bends an edge by a few centimetres.
# Metres. Outlines are rounded to a centimetre, so a thinner overlap is only two edges that run together.
_THINNEST = 0.05


def on_grid(shapes: Shapes, grid: Grid) -> Shapes:
    """Bring shapes onto a grid, and cut them at its edges.

    Args:
        shapes: In longitude and latitude.
        grid: The pixels.

    Returns:
        Valid shapes in columns and rows from the grid's top left corner. One that is off the grid is empty.
    """
    west, south, east, north = _neighbourhood(grid)

    def to_pixels(lonlat: Floats) -> Floats:
        x, y = transformer(LONLAT, grid.wkt).transform(*lonlat.T)
        if metres_per_unit(grid.wkt) is None:  # in the turn of the globe that the grid uses
            x = x + 360 * (np.round((lonlat[:, 0] - x) / 360) + round((grid.left - west) / 360))
        return np.column_stack([(x - grid.left) / grid.dx, (grid.top - y) / grid.dy])

    # Far from the grid its projection may fold over, so shapes are cut to its neighbourhood first. One that
    # crosses the seam of a global grid comes to lie at both of its edges.
    result = np.full(len(shapes), shapely.Polygon())
    lefts, _, rights, _ = shapely.bounds(shapes).T
    for turn in (0, -360, 360):
        if (near := (lefts + turn < east) & (rights + turn > west)).any():
            turned = shapely.transform(shapes[near], partial(np.add, [turn, 0]))
            cut = _cut_to(turned, shapely.box(west, south, east, north))
            placed = shapely.transform(shapely.segmentize(cut, _LONGEST_EDGE), to_pixels)
            placed = _cut_to(placed, shapely.box(0, 0, grid.width, grid.height))
            earlier = result[near]
            twice = ~shapely.is_empty(earlier)
            placed[twice] = shapely.union(earlier[twice], placed[twice])
            result[near] = placed
    return result


def _neighbourhood(grid: Grid) -> Bounds:
    """In longitude and latitude, with east beyond west, and once round the globe at most."""
    west, south, east, north = grid.bounds_in(LONLAT)
    if not np.isfinite([west, south, east, north]).all():
        return -180, -90, 180, 90
    east += 360 * (east <= west)
    margin = _LONGEST_EDGE * (east - west < 359)
    return west - margin, south - _LONGEST_EDGE, east + margin, north + _LONGEST_EDGE


def _cut_to(shapes: Shapes, edge: Any) -> Shapes:
    shapes, invalid = shapes.copy(), ~shapely.is_valid(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    shapely.prepare(edge)
    beyond = ~shapely.covers(edge, shapes)
    # The buffer drops the lines that are left where a shape only borders on the edge.
    shapes[beyond] = shapely.buffer(shapely.intersection(shapes[beyond], edge), 0)
    return shapes


def pixels_in(shape: Any, grid: Grid) -> Pixels:
    """The pixels whose centres lie in a shape, or if there are none, the one pixel under its middle.

    Args:
        shape: One of those that `on_grid` gives.
        grid: The same grid.

    Returns:
        The pixels. An empty shape has none.

    >>> grid = Grid(LONLAT, 0, 0, 1, 1, 3, 3)
    >>> boxes = shapely.box(0, 0, 2, 1), shapely.box(1.1, 1.1, 1.2, 1.2)
    >>> [pixels_in(each, grid).sample().tolist() for each in boxes]
    [[0, 1], [4]]
    """
    if shape.is_empty:
        return Pixels.at(np.empty(0, np.int32), grid.shape)
    left, top, right, bottom = shape.bounds
    columns = np.arange(int(left), np.ceil(right), dtype=np.int32)
    rows = np.arange(int(top), np.ceil(bottom), dtype=np.int32)[:, None]
    shapely.prepare(shape)
    found = []
    for span, _ in strips((len(rows), len(columns))):
        # The nudge gives a centre that lies on the edge between two zones to just one of them.
        inside = shapely.contains_xy(shape, columns + 0.500_003, rows[span] + 0.500_002)
        found.append(Pixels.at((rows[span] * grid.width + columns)[inside], grid.shape))
    shapely.destroy_prepared(shape)
    if any(found):
        return Pixels.joined(found)
    middle = shape.representative_point()
    return Pixels.at(np.array([int(middle.y) * grid.width + int(middle.x)], np.int32), grid.shape)


@dataclass(frozen=True)
class Overlay:
    """Zones as `on_grid` gives them, to be laid over outlines."""

    zones: Shapes
    grid: Grid

    @cached_property
    def _tree(self) -> Any:
        return shapely.STRtree(self.zones)

    def hectares(self, outline: Any) -> dict[int, float]:
        """The area that an outline in longitude and latitude has in each zone, by the zone's index."""
        (placed,) = on_grid(np.array([outline]), self.grid)
        shapely.prepare(placed)
        touched = np.sort(self._tree.query(placed, "intersects"))
        shared = self.zones[touched]
        partly = ~shapely.contains_properly(placed, shared)
        shared[partly] = shapely.intersection(shared[partly], placed)
        real = self._are_real(shared)
        hectares = shape_hectares(shared[real], self.grid)
        return dict(zip(touched[real].tolist(), hectares.tolist(), strict=True))

    def shares(self, pixels: Pixels) -> tuple[Integers, Integers, Floats]:
        """Each run and zone that meet, by their indices, and the share of the run that lies in the zone."""
        runs, zones, shared = self.pieces(pixels)
        return runs, zones, shapely.area(shared) / pixels.lengths[runs]

    def pieces(self, pixels: Pixels) -> tuple[Integers, Integers, Shapes]:
        """Each run and zone that meet, by their indices, and the ground that they share."""
        rows, columns = np.divmod(pixels.starts, self.grid.width)
        boxes = shapely.box(columns, rows, columns + pixels.lengths, rows + 1)
        zones, runs = shapely.STRtree(boxes).query(self.zones, "intersects")
        shapely.prepare(self.zones)
        shared = boxes[runs]
        partly = ~shapely.covers(self.zones[zones], shared)
        shared[partly] = shapely.intersection(shared[partly], self.zones[zones[partly]])
        real = self._are_real(shared)
        return runs[real], zones[real], shared[real]

    def _are_real(self, overlaps: Shapes) -> Mask:
        twice = 2 * shapely.area(overlaps) * min(self.grid.pixel_metres)
        return np.asarray(twice > _THINNEST * shapely.length(overlaps))


def shape_hectares(shapes: Shapes, grid: Grid) -> Floats:
    """The areas on the ground of shapes as `on_grid` gives them.

    A pixel's area changes mostly from row to row, so each shape is weighed in slices of rows.
    """
    hectares = np.zeros(len(shapes))
    _, tops, _, bottoms = shapely.bounds(shapes).T
    for top, bottom in pairwise(grid.ground.slices):
        met = np.flatnonzero((tops < bottom) & (bottoms > top))
        parts = shapes[met]
        beyond = (tops[met] < top) | (bottoms[met] > bottom)
        parts[beyond] = shapely.intersection(parts[beyond], shapely.box(0, top, grid.width, bottom))
        middles, own = shapely.get_coordinates(shapely.centroid(parts), return_index=True)
        hectares[met[own]] += shapely.area(parts[own]) * grid.ground.at(middles[:, 1], middles[:, 0])
    return hectares
