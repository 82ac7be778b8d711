"""Choosing a tile's grid: its product's own where possible, so that no pixel is resampled."""

import math
from collections.abc import Sequence

from tilewatch.granules.grid import Bounds, Grid, canonical_crs, metres_per_unit
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import ConfigError
from tilewatchd.store.frame import outline

MOST_PIXELS = 25_000_000
_METRES_PER_DEGREE = 111_195


def declared_lattice(tile: Tile, from_catalog: bool) -> Grid | None:
    """None where a granule must be opened to find out. Files in a folder may be exports on any grid."""
    settings = tile.settings
    if settings.crs and settings.resolution:
        return Grid(settings.crs, 0, 0, settings.resolution, settings.resolution)
    return next(iter(tile.products.values())).lattice if from_catalog else None


def choose_grid(tile: Tile, native: Grid, footprints: Sequence[Grid] = ()) -> Grid:
    """The grid over the tile's area, or if it has none, over all of `footprints`."""
    lattice = _as_asked(tile, native)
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
    size = size or float(f"{native.pixel_metres[1] / (metres_per_unit(wkt) or _METRES_PER_DEGREE):.3g}")
    return Grid(wkt, 0, 0, size, size)


def same_grid(stored: Grid, chosen: Grid) -> bool:
    """A newer PROJ may spell the same system differently, which is no reason to fetch an archive again."""
    aligned = all(abs(a - b) < 1e-3 * stored.dx for a, b in zip(stored.bounds, chosen.bounds, strict=True))
    same_system = stored.wkt == chosen.wkt or canonical_crs(stored.wkt) == chosen.wkt
    return aligned and stored.shape == chosen.shape and same_system
