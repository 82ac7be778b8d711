"""Choosing a tile's grid: its product's own where possible, so that no pixel is resampled.

Files of another place are left out, since they would stretch a tile that has no area of its own.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import scipy
import shapely

from tilewatch.blocks import overlap
from tilewatch.granules.grid import (
    LONLAT,
    METRES_PER_DEGREE,
    SINUSOIDAL,
    Bounds,
    Grid,
    canonical_crs,
    metres_per_unit,
)
from tilewatch.granules.product import Utm
from tilewatchd.config.area import Area
from tilewatchd.config.loading import Config
from tilewatchd.config.sources import Catalog
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import ConfigError
from tilewatchd.store.frame import outline
from tilewatchd.store.granules import Granules
from tilewatchd.store.recipes import stored_recipes
from tilewatchd.store.state import State
from tilewatchd.store.tiles import TileRecord

# Of the largest square: a whole Sentinel-2 tile, which is as far as memory has been measured.
LONGEST_SIDE = 10_980
_PACIFIC = "+proj=sinu +lon_0=180 +R=6371007.181 +units=m"


def declared_lattice(tile: Tile, stored: Grid | None = None) -> Grid | None:
    """None where a granule must be opened to find out. Files in a folder may be exports on any grid.

    Where both a folder and a catalog have the first product, the tile keeps to the grid that it has `stored`.
    """
    settings = tile.settings
    if settings.crs and settings.resolution:
        return Grid(settings.crs, 0, 0, settings.resolution, settings.resolution)
    first = next(iter(tile.products.values()))
    remote = [isinstance(tile.sources[name], Catalog) for name in tile.sources_of(first.name)]
    if stored and any(remote) and not all(remote):
        return stored
    lattice = first.lattice if any(remote) else None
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
    if grid.height * grid.width > LONGEST_SIDE**2:
        raise ConfigError(
            f"its grid would be {grid.height:,} x {grid.width:,} pixels, and the limit is as many as"
            f" {LONGEST_SIDE:,} x {LONGEST_SIDE:,}: split it into several tiles, or give it a smaller"
            " bbox or a coarser resolution"
        )
    return grid


def _as_asked(tile: Tile, native: Grid) -> Grid:
    wkt, size = tile.settings.crs or native.wkt, tile.settings.resolution
    if wkt == native.wkt:
        return native if size is None or math.isclose(size, native.dx) else Grid(wkt, 0, 0, size, size)
    size = size or float(f"{native.map_metres[1] / (metres_per_unit(wkt) or METRES_PER_DEGREE):.3g}")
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


# Fields of one farm may lie some kilometres apart, and still be meant as one tile.
_NEAR_METRES = 10_000
# A distant place with more than this share of the main one's images is taken to be meant.
_MINORITY = 0.25


def find_strays(images: Mapping[Grid, int], fits: Callable[[Sequence[Grid]], bool]) -> dict[Grid, str]:
    """Why each stray footprint is one, from the number of images on each. Their order does not matter.

    `fits` says whether one tile can hold some footprints.
    """
    footprints = sorted(
        images, key=lambda each: (-images[each], each.height * each.width, each.bounds, each.wkt)
    )
    if len(footprints) < 2:
        return {}
    boxes = _in_metres(footprints)
    outline = dict(zip(footprints, boxes, strict=True))
    main, *others = sorted(_places(footprints, boxes), key=lambda place: -sum(images[each] for each in place))
    most, strays, kept = sum(images[each] for each in main), {}, list(main)
    if not fits(main):
        kept = main[:1]
        if not fits(kept):
            return {}  # the tile itself is too large, which is said of the tile
        for each in main[1:]:
            if fits([*kept, each]):
                kept.append(each)
            else:
                strays[each] = "it would make the tile too large: move it away, or give the tile a bbox"
    for place in others:
        if sum(images[each] for each in place) > _MINORITY * most and fits([*kept, *place]):
            kept += place
            continue
        for each in place:
            distance = outline[each].distance(outline[main[0]]) / 1000
            strays[each] = (
                f"it lies {distance:,.0f} km from the tile's other files: move it away,"
                " or give the tile a bbox"
            )
    return strays


def _in_metres(footprints: Sequence[Grid]) -> np.ndarray:
    """Boxes on a plane that is true to scale around the first. One that is off the globe goes to the pole."""
    bounds = np.array([each.bounds_in(LONLAT) for each in footprints])
    west, south, east, north = np.where(np.isfinite(bounds).all(axis=1)[:, None], bounds, [0, 90, 0, 90]).T
    left, width = (west - west[0] + 180) % 360 - 180, np.where(east < west, east - west + 360, east - west)
    across = math.cos(math.radians(south[0] + north[0]) / 2)
    return np.asarray(
        shapely.box(*METRES_PER_DEGREE * np.array([left * across, south, (left + width) * across, north]))
    )


def _places(footprints: Sequence[Grid], boxes: np.ndarray) -> list[list[Grid]]:
    """Footprints that are near one another, or linked by others that are."""
    pairs = shapely.STRtree(boxes).query(boxes, "dwithin", _NEAR_METRES)
    count, labels = scipy.sparse.csgraph.connected_components(
        scipy.sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(boxes),) * 2)
    )
    return [[footprints[index] for index in np.flatnonzero(labels == each).tolist()] for each in range(count)]


def check_sizes(config: Config, footprints: Mapping[str, Grid] | None = None) -> None:
    """Refuse an oversized tile before any download, where its grid can be known without one.

    `footprints` has that of one file for some tiles.
    """
    for tile in config.tiles.values():
        lattice = declared_lattice(tile)
        try:
            if footprint := (footprints or {}).get(tile.name):
                choose_grid(tile, lattice or footprint, [footprint])
            elif lattice and tile.area:
                choose_grid(tile, lattice)
        except ConfigError as error:
            raise ConfigError(f"tiles.{tile.name}: {error}") from error
