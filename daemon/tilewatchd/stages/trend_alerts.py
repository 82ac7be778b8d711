"""The trends that are worth an alert."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Floats, mean_of_valid
from tilewatch.change.trends import MIN_YEARS, is_a_step, judge_years, yearly_means
from tilewatch.compositing.variables import REFLECTANCES, TEMPERATURES, title
from tilewatch.patches import Patches
from tilewatchd.config.stages import Trend
from tilewatchd.stages import breaks, sensors, sentences, yardstick
from tilewatchd.stages.history import whole_years
from tilewatchd.stages.series import Series, watched
from tilewatchd.stages.stage import Stage, Task
from tilewatchd.stages.tracing import remembered
from tilewatchd.stages.view import SWITCHED_OFF, View, require
from tilewatchd.store.frame import Frame
from tilewatchd.store.results import Stored

_VALUES_AT_ONCE = 3_000_000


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
    out: Path, series: Series, frame: Frame, settings: Trend, invariant: Stored | None, leave_steps: bool
) -> list[dict[str, Any]]:
    """`invariant` is the yardstick, if a sensor drifts. `leave_steps` leaves jumps to the break alerts."""
    variable, (level, when, mean), findings = series.variable, _years(out, series, frame), []
    marked, slope, chance = judge_years(level, when)
    least = (
        settings.min_slope if settings.min_slope is not None else 0.2 if variable in TEMPERATURES else 0.005
    )
    slope, chance = np.nan_to_num(slope), np.nan_to_num(chance)
    lands = slope - _sensors_share(slope, mean, variable, invariant)
    for sign in (-1, 1):
        patches = Patches.find(
            marked & (sign * slope > least) & (sign * lands > least), frame.grid, settings.min_pixels
        )
        yearly = np.array([patches.mean(np.nan_to_num(year)) for year in level])
        figures = patches.hectares, patches.mean(lands), patches.mean(chance), yearly.T
        for outline, hectares, rate, p, levels in zip(patches.outlines(), *figures, strict=True):
            if not (leave_steps and is_a_step(levels, np.arange(len(levels), dtype=float))):
                findings.append(
                    _finding(series, float(rate), float(hectares), 1 - float(p)) | {"geometry": outline}
                )
    return findings


def _sensors_share(slope: Floats, mean: Floats, variable: str, invariant: Stored | None) -> Floats | float:
    """The slope that the invariant areas have too. A gain moves reflectance in proportion to itself."""
    if invariant is None or variable in TEMPERATURES:
        return 0
    pixels = np.load(invariant.path)[0].astype(int)
    scale = (
        np.nan_to_num(mean) if variable in REFLECTANCES or variable.endswith(".rho") else np.ones(mean.shape)
    )
    return float(np.median(slope.flat[pixels] / np.maximum(scale.flat[pixels], 1e-3))) * scale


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
    return any(each["state"] != "provisional" for each in view.value(breaks.STAGE.name, variable) or ())


def _plan(view: View) -> Iterator[Task]:
    """Only whole years count, so the test is taken once a year: each further look is a chance to err."""
    require(view.tile.settings.trend.enabled, SWITCHED_OFF)
    years, end = whole_years(view)
    require(years >= MIN_YEARS, f"it needs {MIN_YEARS} whole years of images, and has {years}")
    drifting = any(each.value for each in view.results(sensors.DRIFT.name).values())
    shared = {
        "frame": view.frame,
        "settings": view.tile.settings.trend,
        "invariant": yardstick.stored(view) if drifting else None,
    }
    for series in (each.until(end) for each in watched(view)):
        if len(series):
            leave_steps = _has_broken(view, series.variable)
            yield Task(series.variable, find_trends, {"series": series, "leave_steps": leave_steps} | shared)


STAGE = Stage("trend.alerts", 1, _plan, findings="trend")
