"""A tile's frame with its mask, which says where to watch."""

from tilewatch.masks import polygon_mask, raster_mask
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import ConfigError
from tilewatchd.store.frame import Frame, Kept


def masked(tile: Tile, frame: Frame) -> Frame:
    if (mask := tile.mask) is None:
        return frame
    if mask.polygons is None:
        kept = raster_mask(mask.path, mask.values, frame.grid)
    else:
        kept = polygon_mask(mask.polygons, frame.grid)
    both = kept & frame.inside
    if not both:
        values = ", and mask_values" * (mask.polygons is None)
        raise ConfigError(
            f"the mask {mask.path.name} keeps no pixel of the tile: check where it lies{values}"
        )
    return Frame(frame.grid, frame.area, Kept.of(both))
