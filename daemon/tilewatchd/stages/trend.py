"""Trend maps from the observed composites of finished periods."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR
from tilewatch.change.mann_kendall import MIN_POINTS, mann_kendall
from tilewatch.compositing.variables import unit
from tilewatch.granules.grid import Window
from tilewatchd.stages.looks import in_strips
from tilewatchd.stages.series import Series, watched
from tilewatchd.stages.stage import Stage, Task
from tilewatchd.stages.view import SWITCHED_OFF, View, require
from tilewatchd.store.frame import Frame
from tilewatchd.store.rasters import Origin, read_raster, write_raster

_LEVEL = 0.05


def map_trend(out: Path, series: Series, frame: Frame) -> dict[str, Any]:
    variable, years = series.variable, [day.toordinal() / DAYS_PER_YEAR for day in series.dates]

    def strip(window: Window) -> dict[str, Any]:
        cube = series.read(window)
        test, count = mann_kendall(cube, years), np.isfinite(cube).sum(axis=0)
        sea = read_raster(series.images[-1][1].path, ["flag"], window)[0] == Origin.SEA
        flag = np.select(
            [count >= MIN_POINTS, ~frame.inside[window], sea, count == 0],
            [Origin.OBSERVED, Origin.OUTSIDE_AREA, Origin.SEA, Origin.NO_CLEAR_LOOK],
            Origin.TOO_FEW_VALUES,
        )
        return {"slope": test.slope, "p": test.p, "z": test.z, "s": test.s, "count": count, "flag": flag}

    layers = in_strips(frame.grid, len(series), strip)
    write_raster(
        out / f"products/trend/{variable}.tif", frame.grid, layers, {"slope": f"{unit(variable)}/year"}
    )
    direction = (np.sign(layers["s"]) * (layers["p"] < _LEVEL))[np.isfinite(layers["s"])]
    signs = {"rising": 1, "falling": -1, "steady": 0}
    return {
        name: round(np.count_nonzero(direction == sign) / max(direction.size, 1), 4)
        for name, sign in signs.items()
    }


def _plan(view: View) -> Iterator[Task]:
    require(view.tile.settings.trend.enabled, SWITCHED_OFF)
    every = watched(view)
    most = max(map(len, every), default=0)
    require(most >= MIN_POINTS, f"it needs {MIN_POINTS} finished periods with an image, and has {most}")
    for series in every:
        if len(series) >= MIN_POINTS:
            yield Task(series.variable, map_trend, {"series": series, "frame": view.frame})


STAGE = Stage("trend", 1, _plan)
