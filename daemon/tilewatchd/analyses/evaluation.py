"""The part of a tile on which `tilewatch evaluate` scores the gap-filling methods, and with what settings."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from tilewatch.arrays import Days, Floats, Integers
from tilewatch.blocks import Blocks, Read, cells
from tilewatch.compositing.periods import periods_between
from tilewatch.cubes import Cube
from tilewatch.gapfill.methods import METHODS
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import StateError
from tilewatchd.queries.tiles import stored_series, stored_view
from tilewatchd.stages.gapfill.covariates import covariates_for, warp
from tilewatchd.stages.gapfill.fills import Periods
from tilewatchd.store.results import Stored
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
    recent = replace(series, images=series.images[-12:])
    window = max(cells(frame.grid.shape, _SIDE), key=lambda each: np.isfinite(recent.read_all(each)[0]).sum())
    grid = frame.grid.crop(window)
    starts, images = periods_between(series.dates[0], series.dates[-1], series.period), dict(series.images)
    dates, weights, delays = np.array(starts, "datetime64[D]"), None, None
    if series.cleaning:
        cube = series.read(window)
        dates = np.array(series.dates, "datetime64[D]")
    else:
        periods = Periods(series.variable, [(day, images.get(day)) for day in starts], frame, {})
        every = range(len(starts))
        cube = periods.read("value", every, window)
        weights = Cube("weights", periods.read("weight", every, window))
        delays = Cube("delays", periods.read("delay", every, window))
    if np.isfinite(cube).any(axis=(1, 2)).sum() < 3:
        raise StateError("it takes three periods with an image to test a method: let the tile catch up first")
    settings, covariates = tile.settings.gapfill, covariates_for(stored_view(state, tile))

    @cache
    def warped(raster: Stored) -> Read:
        return warp(Blocks(grid.shape), raster.path, grid).reader("value")

    def layers(target: int, season: Integers) -> list[Read]:
        found = covariates(dates[target].item(), dates[season].tolist())
        return found.on(grid, [warped(each) for each in found.files]) if found else []

    shared = {"smooth": settings.smooth, "envelope": settings.envelope, "weights": weights, "delays": delays}
    options: dict[str, dict[str, Any]] = {
        name: shared
        | {"reach": settings.reach_of(name), "covariates": layers if METHODS[name].takes_covariates else None}
        for name in methods
    }
    return cube, dates, options
