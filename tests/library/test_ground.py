"""Areas and distances are those on the ground. The right ones come from GeographicLib, through pyproj."""

import numpy as np
import pyproj
import pytest
import shapely

from tilewatch.blocks import Blocks
from tilewatch.change.shifts import PARTS, shares_of, tally
from tilewatch.change.spells import departures
from tilewatch.granules.grid import LONLAT, SINUSOIDAL, Grid, canonical_crs, reproject
from tilewatch.granules.ground import total_size
from tilewatch.patches import Patches
from tilewatch.pixels import Pixels
from tilewatch.zones import shape_hectares

GEOD = pyproj.Geod(ellps="WGS84")
GRIDS = {
    "UTM": Grid(canonical_crs("EPSG:32631"), 200_000, 4_600_000, 100, 100, 900, 800),
    "Web Mercator at 61 N": Grid(canonical_crs("EPSG:3857"), 1_670_000, 8_625_000, 10, 10, 80, 80),
    "Web Mercator from 0 to 75 N": Grid(canonical_crs("EPSG:3857"), 0, 13e6, 1e4, 1e4, 1300, 200),
    "degrees from 80 S to 80 N": Grid(LONLAT, 10, 80, 0.1, 0.1, 1600, 300),
    "degrees across 180": Grid(LONLAT, 179, -16, 0.01, 0.01, 200, 200),
    "MODIS": Grid(SINUSOIDAL, 3_335_851, 7_783_653, 463.3127, 463.3127, 600, 600),
    "polar stereographic": Grid(canonical_crs("EPSG:3413"), 200_000, -600_000, 5000, 5000, 500, 400),
    "feet": Grid(canonical_crs("EPSG:2263"), 980_000, 200_000, 100, 100, 60, 60),
}


def geodesic_hectares(shape, grid):
    """Of a shape in columns and rows."""
    dense = shapely.segmentize(shape, 1)
    placed = shapely.transform(dense, lambda xy: xy * [grid.dx, -grid.dy] + [grid.left, grid.top])
    return abs(GEOD.geometry_area_perimeter(reproject(placed, grid.wkt, LONLAT))[0]) / 1e4


@pytest.mark.parametrize("name", GRIDS)
def test_pixels_have_their_area_on_the_ground_wherever_they_lie(name):
    grid = GRIDS[name]
    height, width = grid.shape
    for top, left, bottom, right in (0, 0, 1, 1), (3, 5, 40, 30), (height - 9, 0, height, width):
        image = np.zeros(grid.shape, bool)
        image[top:bottom, left:right] = True
        pixels = Pixels.where(image.__getitem__, grid.shape)
        right_area = pytest.approx(geodesic_hectares(shapely.box(left, top, right, bottom), grid), rel=1e-3)
        assert grid.ground.hectares(pixels) == right_area
        assert Patches.find(pixels).hectares(grid).tolist() == [right_area]
        assert grid.ground.sizes(grid.whole)[image].sum() * grid.pixel_hectares == right_area


@pytest.mark.parametrize("name", GRIDS)
def test_a_shape_as_tall_as_the_grid_has_its_area_on_the_ground(name):
    grid = GRIDS[name]
    wedge = shapely.Polygon([(0.5, 0.5), (grid.width, 2), (3, grid.height)])
    shapes = np.array([wedge, shapely.box(1.2, 1.2, 1.7, 1.9)])
    right = [geodesic_hectares(each, grid) for each in shapes]
    assert shape_hectares(shapes, grid) == pytest.approx(right, rel=3e-3)


def test_sizes_add_up_alike_however_the_grid_is_cut():
    grid = GRIDS["degrees from 80 S to 80 N"]
    parts = [total_size(grid.ground.sizes(each)) for each in Blocks(grid.shape, 77).cut(1)]
    assert len(parts) > 20
    assert total_size(parts) == total_size(parts[::-1]) == total_size(grid.ground.sizes(grid.whole))


def test_a_share_of_the_tile_is_a_share_of_its_area():
    sizes = np.array([[0.5, 1.5]])
    counts = tally(np.array([[[0.1, 0.8]]]), np.array(["2020-06-01"], "datetime64[D]"), sizes)
    assert shares_of(counts).tolist() == [[0.25, 0, 0, 0.75]]
    assert counts[2, 0].sum() / PARTS == 2
    anomaly = np.array([[0, -0.2]])
    found = departures(anomaly, 50 * anomaly, np.full((1, 2), 9.0), sizes, -1, 0.03)
    assert (found.seen, found.far, found.total) == (2, 1.5, -0.3)


def test_a_pixel_has_its_sides_on_the_ground_unless_the_map_is_nearly_true():
    assert GRIDS["Web Mercator at 61 N"].pixel_metres == pytest.approx((4.86, 4.85), abs=0.01)
    assert GRIDS["UTM"].pixel_metres == (100, 100)
    assert GRIDS["MODIS"].pixel_metres == (463.3127, 463.3127)


def test_pixels_that_are_nowhere_on_the_earth_keep_the_size_that_the_map_gives_them():
    beyond_the_disc = Grid(canonical_crs("+proj=ortho +R=6371000"), 7e6, 7e6, 100, 100, 4, 4)
    assert beyond_the_disc.ground.hectares(Pixels.every((4, 4))) == pytest.approx(16)
