"""The part of a tile on which `tilewatch evaluate` scores the gap-filling methods, and with what settings."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tilewatch.arrays import Days, Floats, Integers, block_means
from tilewatch.compositing.periods import periods_between
from tilewatch.gapfill.methods import METHODS
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import StateError
from tilewatchd.queries.tiles import stored_series, stored_view
from tilewatchd.stages.composite.series import Reader
from tilewatchd.stages.gapfill.covariates import covariates_for
from tilewatchd.store.state import State

_SIDE, _YEARS = 150, 6  # about the size of the thesis's images, and enough years for every method's reach


def sample_of(
    state: State, tile: Tile, variable: str, methods: Sequence[str]
) -> tuple[Floats, Days, dict[str, dict[str, Any]]]:
    """The tile's last years, over its best-seen square of a size that every method is quick on.

    And for each method, the options with which the tile would run it.
    """
    frame, series = stored_series(state, tile, variable)
    series = replace(series, images=[e for e in series.images if e[0].year > series.dates[-1].year - _YEARS])
    reader = Reader(variable, series.places)
    seen = sum(np.isfinite(reader.read([each], frame.grid.whole)[0, 0]) for each in series.images[-12:])
    shares = block_means(np.pad(np.asarray(seen, float), [(0, -n % _SIDE) for n in frame.grid.shape]), _SIDE)
    corner = np.unravel_index(shares.argmax(), shares.shape)
    rows, columns = (
        slice(int(n) * _SIDE, min(int(n + 1) * _SIDE, most))
        for n, most in zip(corner, frame.grid.shape, strict=True)
    )
    starts, images = periods_between(series.dates[0], series.dates[-1], series.period), dict(series.images)
    dates, weights, delays = np.array(starts, "datetime64[D]"), None, None
    if series.cleaning:
        cube, dates = series.read((rows, columns)), np.array(series.dates, "datetime64[D]")
    else:
        periods = [(day, images.get(day)) for day in starts]
        cube, weights, delays = reader.looks(periods, (rows, columns))
    if np.isfinite(cube).any(axis=(1, 2)).sum() < 3:
        raise StateError("it takes three periods with an image to test a method: let the tile catch up first")
    settings, covariates = tile.settings.gapfill, covariates_for(stored_view(state, tile))

    def layers(target: int, season: Integers) -> Floats:
        found = covariates(dates[target].item(), dates[season].tolist())
        return found.on(frame.grid.crop((rows, columns))) if found else np.empty((0, 0, 0))

    shared = {"smooth": settings.smooth, "envelope": settings.envelope, "weights": weights, "delays": delays}
    options: dict[str, dict[str, Any]] = {
        name: shared
        | {"reach": settings.reach_of(name), "covariates": layers if METHODS[name].takes_covariates else None}
        for name in methods
    }
    return cube, dates, options
