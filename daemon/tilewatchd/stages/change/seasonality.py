"""Maps of each watched variable's significant cycles, from its whole years."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Floats
from tilewatch.change.seasonality import COMPONENTS, day_of_year, seasonality
from tilewatch.compositing.variables import unit
from tilewatch.granules.grid import Window
from tilewatchd.planning.history import whole_years
from tilewatchd.planning.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.stages.composite.series import Series, watched
from tilewatchd.stages.strips import in_strips
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.rasters import Origin, write_raster

_YEARS = 2  # a yearly cycle must have been seen twice
_NEAR = 0.15  # of a period, within which it counts as the year or the half year


def map_cycles(out: Path, series: Series, frame: Frame) -> None:
    days = np.array(series.dates, "datetime64[D]").astype(float) + series.half_period

    def strip(window: Window) -> dict[str, Any]:
        cube = series.read(window)
        found = seasonality(cube.reshape(len(cube), -1), days)
        layers = {
            "period": found.period[0],
            "amplitude": found.amplitude[0],
            "peak_day": day_of_year(found.peak[0]),
        }
        layers |= {"false_alarm": found.false_alarm, "mean": found.mean}
        for index in range(COMPONENTS):
            own = zip(
                ("period", "amplitude", "crest"), (found.period, found.amplitude, found.peak), strict=True
            )
            layers |= {f"{name}_{index + 1}": each[index] for name, each in own if index or name == "crest"}
        return {name: values.reshape(cube.shape[1:]) for name, values in layers.items()}

    layers = in_strips(frame.grid, 40 * len(series), strip)
    tested = np.isfinite(layers["false_alarm"])
    flag = np.select(
        [np.isfinite(layers["period"]), tested, ~frame.inside],
        [Origin.OBSERVED, Origin.NOT_SIGNIFICANT, Origin.OUTSIDE_AREA],
        Origin.TOO_FEW_VALUES,
    )
    units = {
        "period": "days",
        "amplitude": unit(series.variable),
        "peak": "day of year",
        "crest": "days since 1970",
    }
    units = {name: units.get(name.split("_")[0], "1") for name in layers}
    write_raster(
        out / f"products/seasonality/{series.variable}.tif", frame.grid, layers | {"flag": flag}, units
    )
    _write_shares(out / f"products/seasonality/{series.variable}-shares.csv", layers["period"][tested])


def _write_shares(path: Path, period: Floats) -> None:
    yearly, half = (np.abs(period * cycles / DAYS_PER_YEAR - 1) < _NEAR for cycles in (1, 2))
    kinds = {
        "yearly": yearly,
        "half-yearly": half,
        "other": np.isfinite(period) & ~yearly & ~half,
        "none": np.isnan(period),
    }
    with path.open("w", newline="") as file:
        rows = ([name, own.sum(), round(own.sum() / max(own.size, 1), 4)] for name, own in kinds.items())
        csv.writer(file).writerows([["cycle", "pixels", "share"], *rows])


def _plan(view: View) -> Iterator[Task]:
    require(view.tile.settings.seasonality.enabled, SWITCHED_OFF)
    every, (years, end) = watched(view), whole_years(view)
    require(years >= _YEARS, f"it needs {_YEARS} whole years of images, and has {years}")
    require(view.tile.period != "year", "yearly periods show no seasons")
    for series in (each.until(end) for each in every):
        if len(series) > 1:
            yield Task(Key(series.variable), map_cycles, {"series": series, "frame": view.frame})


STAGE = Stage("seasonality", 1, _plan)
