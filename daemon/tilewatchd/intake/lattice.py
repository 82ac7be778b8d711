"""Choosing a tile's grid: its product's own where possible, so that no pixel is resampled."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from tilewatch.granules.grid import (
    LONLAT,
    METRES_PER_DEGREE,
    SINUSOIDAL,
    Bounds,
    Grid,
    canonical_crs,
    metres_per_unit,
    overlap,
)
from tilewatch.granules.product import Utm
from tilewatchd.config.area import Area
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import ConfigError
from tilewatchd.intake.strays import find_strays
from tilewatchd.store.frame import outline
from tilewatchd.store.granules import Granules
from tilewatchd.store.recipes import stored_recipes
from tilewatchd.store.state import State
from tilewatchd.store.tiles import TileRecord

MOST_PIXELS = 25_000_000
_PACIFIC = "+proj=sinu +lon_0=180 +R=6371007.181 +units=m"


def declared_lattice(tile: Tile, from_catalog: bool) -> Grid | None:
    """None where a granule must be opened to find out. Files in a folder may be exports on any grid."""
    settings = tile.settings
    if settings.crs and settings.resolution:
        return Grid(settings.crs, 0, 0, settings.resolution, settings.resolution)
    lattice = next(iter(tile.products.values())).lattice if from_catalog else None
    return _in_own_zone(lattice, tile.area) if isinstance(lattice, Utm) else lattice


def _in_own_zone(utm: Utm, area: Area) -> Grid:
    """The zone of the area's middle. Granules of the next zone are resampled."""
    west, south, east, north = area.bounds
    zone = int(((west + east) / 2 + 180) % 360 // 6) + 1
    code = (32700 if utm.southern_zones and south + north < 0 else 32600) + zone
    return Grid(canonical_crs(f"EPSG:{code}"), utm.shift, utm.shift, utm.size, utm.size)


def choose_grid(tile: Tile, native: Grid, footprints: Sequence[Grid] = ()) -> Grid:
    """The grid over the tile's area, or if it has none, over all of `footprints`."""
    lattice = _as_asked(tile, native)
    if lattice.wkt == SINUSOIDAL and tile.area is not None and tile.area.bounds[2] > 180:
        lattice = replace(lattice, wkt=canonical_crs(_PACIFIC))  # the usual map is cut in two there
    if tile.area is not None:
        bounds: Bounds = outline(tile.area, lattice.wkt).bounds
    else:
        west, south, east, north = zip(
            *(each.bounds_in(lattice.wkt) for each in set(footprints)), strict=True
        )
        bounds = min(west), min(south), max(east), max(north)
    if not all(map(math.isfinite, bounds)):
        raise ConfigError("its area lies outside its coordinate system: check bbox, area and crs")
    grid = lattice.covering(bounds)
    if grid.height * grid.width > MOST_PIXELS:
        raise ConfigError(
            f"its grid would be {grid.height:,} x {grid.width:,} pixels, and the limit is {MOST_PIXELS:,}:"
            " give it a smaller bbox or a coarser resolution"
        )
    return grid


def _as_asked(tile: Tile, native: Grid) -> Grid:
    wkt, size = tile.settings.crs or native.wkt, tile.settings.resolution
    if wkt == native.wkt:
        return native if size is None or math.isclose(size, native.dx) else Grid(wkt, 0, 0, size, size)
    size = size or float(f"{native.pixel_metres[1] / (metres_per_unit(wkt) or METRES_PER_DEGREE):.3g}")
    return Grid(wkt, 0, 0, size, size)


def same_grid(stored: Grid, chosen: Grid) -> bool:
    return stored.place_of(chosen) == stored.whole


def grid_from_footprints(
    state: State, tile: Tile, declared: Grid | None, footprints: Sequence[Grid]
) -> tuple[Grid, dict[Grid, str]]:
    """The tile's grid, and why some footprints are left out of it.

    They come the first product's earliest first.
    """
    granules, strays, own = Granules(state, tile.name), {}, tile.settings
    if tile.area is None:
        images = sum(
            (granules.images_by_footprint(each, own.start, own.end) for each in tile.products),
            Counter[Grid](),
        )
        strays = find_strays(images, lambda some: _fits(tile, declared or some[0], some))
    kept = [each for each in footprints if each not in strays and may_touch(tile, each)] or list(footprints)
    record = TileRecord(state, tile.name)
    if (frame := record.frame) and granules.any_missing():
        # An earlier file on another lattice must not move a tile whose own files cannot be read again.
        kept.sort(key=lambda each: frame.grid.place_of(each) is None)
    grid = choose_grid(tile, declared or kept[0], kept)
    known = [record.grid] + [
        recipe.frame.grid
        for name in tile.products
        for recipe in stored_recipes(state, tile.name, name).values()
    ]
    return next((each for each in known if each and same_grid(each, grid)), grid), strays


def may_touch(tile: Tile, footprint: Grid) -> bool:
    """Judged by their boxes. Degrees wrap round, so with them only the latitudes are compared."""
    if tile.area is None:
        return True
    _, south, _, north = footprint.bounds_in(LONLAT)
    if north < tile.area.bounds[1] or south > tile.area.bounds[3]:
        return False
    if metres_per_unit(footprint.wkt) is None:
        return True
    bounds = outline(tile.area, footprint.wkt).bounds
    return all(map(math.isfinite, bounds)) and overlap(footprint.window(bounds), footprint.whole) is not None


def _fits(tile: Tile, native: Grid, footprints: Sequence[Grid]) -> bool:
    try:
        choose_grid(tile, native, footprints)
    except ConfigError:
        return False
    return True
