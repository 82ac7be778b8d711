"""The part of a tile on which `tilewatch evaluate` scores the gap-filling methods."""

from dataclasses import replace

import numpy as np

from tilewatch.arrays import Days, Floats, block_means
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import StateError
from tilewatchd.queries.tiles import stored_series
from tilewatchd.store.rasters import read_raster
from tilewatchd.store.state import State

_SIDE, _YEARS = 150, 6  # about the size of the thesis's images, and enough years for every method's reach


def sample_of(state: State, tile: Tile, variable: str) -> tuple[Floats, Days]:
    """The tile's last years, over its best-seen square of a size that every method is quick on."""
    frame, series = stored_series(state, tile, variable)
    series = replace(series, images=[e for e in series.images if e[0].year > series.dates[-1].year - _YEARS])
    seen = sum(np.isfinite(read_raster(each.path, series.layers[:1])[0]) for _, each in series.images[-12:])
    shares = block_means(np.pad(np.asarray(seen, float), [(0, -n % _SIDE) for n in frame.grid.shape]), _SIDE)
    corner = np.unravel_index(shares.argmax(), shares.shape)
    rows, columns = (
        slice(int(n) * _SIDE, min(int(n + 1) * _SIDE, most))
        for n, most in zip(corner, frame.grid.shape, strict=True)
    )
    cube = series.read((rows, columns))
    if len(cube) < 3 or np.isnan(cube).all():
        raise StateError("it takes three periods with an image to test a method: let the tile catch up first")
    return cube, np.array(series.dates, "datetime64[D]")
