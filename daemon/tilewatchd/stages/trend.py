"""Trend maps from the observed composites of finished periods, and the findings that alerts come from."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR
from tilewatch.change.mann_kendall import MIN_POINTS, mann_kendall
from tilewatch.change.trends import MIN_YEARS, discoveries, yearly_trend
from tilewatch.compositing.variables import TEMPERATURES, title, unit
from tilewatch.granules.grid import Window
from tilewatch.patches import Patches
from tilewatchd.config.stages import Trend
from tilewatchd.stages.looks import in_strips
from tilewatchd.stages.series import Series, watched, whole_years
from tilewatchd.stages.stage import SWITCHED_OFF, Stage, Task, View, require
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


def find_trends(out: Path, series: Series, frame: Frame, settings: Trend) -> list[dict[str, Any]]:
    variable, dates = series.variable, series.dates

    def strip(window: Window) -> dict[str, Any]:
        return dict(zip(("slope", "p"), yearly_trend(series.read(window), dates), strict=True))

    test = in_strips(frame.grid, 4 * len(series), strip)
    least = settings.min_slope
    if least is None:
        least = 0.2 if variable in TEMPERATURES else 0.005
    marked, slope = discoveries(test["p"]), np.nan_to_num(test["slope"])
    findings = []
    for sign, word in ((-1, "falling"), (1, "rising")):
        patches = Patches.find(marked & (sign * slope > least), frame.grid, settings.min_pixels)
        for outline, hectares, rate in zip(
            patches.outlines(), patches.hectares, patches.mean(slope), strict=True
        ):
            amount = f"{abs(rate):.2g}{' K' if variable in TEMPERATURES else ''} a year"
            area = f"{hectares:,.0f}" if hectares >= 10 else f"{hectares:.2g}"
            summary = f"{title(variable)} has been {word} by {amount} over {area} ha since {dates[0]}."
            findings.append(
                {
                    "date": str(dates[-1]),
                    "summary": summary,
                    "geometry": outline,
                    "details": {
                        "variable": variable,
                        "direction": word,
                        "slope": round(float(rate), 5),
                        "hectares": round(float(hectares), 2),
                    },
                }
            )
    return findings


def _plan_maps(view: View) -> Iterator[Task]:
    require(view.tile.settings.trend.enabled, SWITCHED_OFF)
    every = watched(view)
    most = max(map(len, every), default=0)
    require(most >= MIN_POINTS, f"it needs {MIN_POINTS} finished periods with an image, and has {most}")
    for series in every:
        if len(series) >= MIN_POINTS:
            yield Task(series.variable, map_trend, {"series": series, "frame": view.frame})


def _plan_findings(view: View) -> Iterator[Task]:
    """Only whole years count, so the test is taken once a year: each further look is a chance to err."""
    view.needs(MAPS.name)
    years, end = whole_years(view)
    require(years >= MIN_YEARS, f"it needs {MIN_YEARS} whole years of images, and has {years}")
    for series in (each.until(end) for each in watched(view)):
        if len(series):
            inputs = {"series": series, "frame": view.frame, "settings": view.tile.settings.trend}
            yield Task(series.variable, find_trends, inputs)


MAPS = Stage("trend", 1, _plan_maps)
FINDINGS = Stage("trend-alerts", 1, _plan_findings, findings="trend")
