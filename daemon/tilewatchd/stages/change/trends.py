"""Trend maps from the observed composites of finished periods, and the trends that are worth an alert."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Floats, mean_of_valid
from tilewatch.change.mann_kendall import MIN_POINTS, mann_kendall
from tilewatch.change.trend_patches import Drifting, TrendRule, least_slope, trend_patches
from tilewatch.change.trends import MIN_YEARS, yearly_means
from tilewatch.compositing.variables import title, unit
from tilewatch.granules.grid import Window
from tilewatchd.config.stages import Trend
from tilewatchd.planning.history import whole_years
from tilewatchd.planning.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.planning.tracing import remembered
from tilewatchd.stages.change import breaks, sentences
from tilewatchd.stages.composite.series import Series, watched
from tilewatchd.stages.pia import sensors
from tilewatchd.stages.pia.calibration import calibration_file
from tilewatchd.stages.strips import in_strips
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.rasters import Origin, read_raster, write_raster
from tilewatchd.store.results import Stored

_LEVEL = 0.05  # the thesis's
_VALUES_AT_ONCE = 3_000_000  # the test makes about ten copies in double precision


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


def _plan_maps(view: View) -> Iterator[Task]:
    require(view.tile.settings.trend.enabled, SWITCHED_OFF)
    every = watched(view)
    most = max(map(len, every), default=0)
    require(most >= MIN_POINTS, f"it needs {MIN_POINTS} finished periods with an image, and has {most}")
    for series in every:
        if len(series) >= MIN_POINTS:
            yield Task(Key(series.variable), map_trend, {"series": series, "frame": view.frame})


def _years(out: Path, series: Series, frame: Frame) -> tuple[Floats, Floats, Floats]:
    """`yearly_means` of the whole tile, kept on disk since they grow with its history; and the mean."""
    both, mean = None, np.empty(frame.grid.shape, np.float32)
    for window in frame.grid.strips(_VALUES_AT_ONCE // len(series)):
        part = np.stack(yearly_means(cube := series.read(window), series.dates))
        if both is None:
            with tempfile.TemporaryFile(dir=out) as file:
                both = np.memmap(file, np.float32, "w+", shape=(*part.shape[:2], *frame.grid.shape))
        both[:, :, *window], mean[window] = part, mean_of_valid(cube)
    assert both is not None
    return both[0], both[1], mean


def find_trends(
    out: Path, series: Series, frame: Frame, settings: Trend, calibration: Stored | None, leave_steps: bool
) -> list[dict[str, Any]]:
    """`calibration` is given if a sensor drifts. `leave_steps` leaves jumps to the break alerts."""
    variable, (level, when, mean) = series.variable, _years(out, series, frame)
    rule = TrendRule(
        least_slope(variable) if settings.min_slope is None else settings.min_slope,
        settings.min_pixels,
        leave_steps,
    )
    drift = Drifting(variable, np.load(calibration.path)[0].astype(int), mean) if calibration else None
    return [
        _finding(series, each.slope, each.hectares, 1 - each.p) | {"geometry": each.outline}
        for each in trend_patches(level, when, frame.grid, rule, drift)
    ]


def _finding(series: Series, rate: float, hectares: float, confidence: float) -> dict[str, Any]:
    details = sentences.details(series.variable, rate, hectares, min(confidence, 0.99), "warning")
    amount, area = sentences.amount(rate, series.variable), sentences.area(hectares)
    words = f"has been {details['direction']} by {amount} a year over {area} since {series.dates[0]}"
    return {
        "date": str(series.dates[-1]),
        "summary": f"{title(series.variable)} {words}.",
        "details": details,
    }


@remembered
def _has_broken(view: View, variable: str) -> bool:
    return any(each["state"] != "provisional" for each in view.value(breaks.STAGE.name, Key(variable)) or ())


def _plan_alerts(view: View) -> Iterator[Task]:
    """Only whole years count, so the test is taken once a year: each further look is a chance to err."""
    require(view.tile.settings.trend.enabled, SWITCHED_OFF)
    years, end = whole_years(view)
    require(years >= MIN_YEARS, f"it needs {MIN_YEARS} whole years of images, and has {years}")
    drifting = any(each.value for each in view.results(sensors.DRIFT.name).values())
    shared = {
        "frame": view.frame,
        "settings": view.tile.settings.trend,
        "calibration": calibration_file(view) if drifting else None,
    }
    for series in (each.until(end) for each in watched(view)):
        if len(series):
            leave_steps = _has_broken(view, series.variable)
            yield Task(
                Key(series.variable), find_trends, {"series": series, "leave_steps": leave_steps} | shared
            )


MAPS = Stage("trend", 1, _plan_maps)
ALERTS = Stage("trend.alerts", 1, _plan_alerts, findings="trend")
