"""Maps of each watched variable's significant cycles, from its whole years."""

import csv
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Floats
from tilewatch.blocks import Arrays, Blocks, Layers, Window, cells
from tilewatch.change.mean_year import second_crest
from tilewatch.change.seasonality import COMPONENTS, day_of_year, seasonality
from tilewatch.compositing.variables import Variable
from tilewatch.outputs import CYCLE_SHARES, SEASONALITY, Origin
from tilewatchd.planning.history import whole_years
from tilewatchd.planning.stage import SWITCHED_OFF, Gather, Stage, Task, View, require
from tilewatchd.stages.composite.series import Series, series_stages, watched
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.rasters import new_product, units_of, write_raster

_YEARS = 2  # a yearly cycle must have been seen twice
_CELL = 32  # pixels a side. A product of matrices rounds by their shapes, so those are fixed
_KINDS = ("yearly", "half-yearly", "other", "none")
_NEAR = 0.15  # of a period, within which it counts as the year or the half year
# In least anomalies: the amplitude that the yearly round of haze and sun gives to evergreen forest's NDVI.
_FAINTEST = 1.5
# In least changes. The dip between two crops is deeper, and that of a wet season's haze is not.
_SECOND_CREST = 1.5


def map_cycles(blocks: Blocks, series: Series, frame: Frame) -> Gather:
    return partial(
        _gather, series, frame, blocks.apply(partial(_apply, series, frame), 2 * len(series), _CELL)
    )


def _apply(series: Series, frame: Frame, window: Window) -> Arrays:
    dates = np.array(series.dates, "datetime64[D]")
    days = dates.astype(float) + series.half_period
    cube = series.read(window)
    layers: dict[str, Any] = defaultdict(lambda: np.empty(cube.shape[1:], np.float32))
    for cell in cells(cube.shape, _CELL):
        own = cube[:, *cell]
        for name, values in _cycles(own.reshape(len(own), -1), days, series.variable).items():
            layers[name][cell] = values.reshape(own.shape[1:])
    tested = np.isfinite(layers["false_alarm"])
    flag = np.select(
        [np.isfinite(layers["period"]), tested, ~frame.inside[window]],
        [Origin.OBSERVED, Origin.NOT_SIGNIFICANT, Origin.OUTSIDE_AREA],
        Origin.TOO_FEW_VALUES,
    )
    period = layers["period"]
    yearly, half = (np.abs(period * cycles / DAYS_PER_YEAR - 1) < _NEAR for cycles in (1, 2))
    yearly |= half
    # One crest between winters that are never seen fits a half-yearly wave too, so the mean year decides.
    least = np.where(half, layers["amplitude"], _SECOND_CREST * series.variable.least_change)
    half = yearly & (second_crest(cube, dates) >= least)
    layers["crests"] = np.select([half, yearly], [2, 1], np.nan).astype(np.float32)
    kinds = yearly & ~half, half, np.isfinite(period) & ~yearly, tested & np.isnan(period)
    return {**layers, "flag": flag.astype(np.uint8), "kinds": np.sum(kinds, axis=(1, 2))}


def _cycles(series: Floats, days: Floats, variable: Variable) -> dict[str, Floats]:
    found = seasonality(series, days, _FAINTEST * variable.least_anomaly)
    layers = {"peak_day": day_of_year(found.peak[0]), "false_alarm": found.false_alarm, "mean": found.mean}
    for rank in range(COMPONENTS):
        suffix = f"_{rank + 1}" * bool(rank)
        layers[f"period{suffix}"] = found.period[rank]
        layers[f"amplitude{suffix}"] = found.amplitude[rank]
        layers[f"crest_{rank + 1}"] = found.peak[rank]
    return layers


def _gather(series: Series, frame: Frame, layers: Layers, out: Path) -> None:
    variable = series.variable
    write_raster(
        new_product(out, SEASONALITY, variable), frame.grid, layers.read, units_of(SEASONALITY, variable)
    )
    counts = layers.listed("kinds").reshape(-1, len(_KINDS)).sum(axis=0)
    with new_product(out, CYCLE_SHARES, variable).open("w", newline="") as file:
        rows = zip(_KINDS, counts, (counts / max(counts.sum(), 1)).round(4), strict=True)
        csv.writer(file).writerows([["cycle", "pixels", "share"], *rows])


def _plan(view: View) -> Iterator[Task]:
    require(view.tile.settings.seasonality.enabled, SWITCHED_OFF)
    every, (years, end) = watched(view), whole_years(view)
    require(years >= _YEARS, f"it needs {_YEARS} whole years of images, and has {years}")
    require(view.tile.period != "year", "yearly periods show no seasons")
    for series in (each.until(end) for each in every):
        if len(series) > 1:
            yield Task(
                Key(series.variable), map_cycles, {"series": series, "frame": view.frame}, in_blocks=True
            )


STAGE = Stage("seasonality", 3, _plan, series_stages)
