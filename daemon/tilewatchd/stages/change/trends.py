"""Trend maps from the observed composites of finished periods, and the trends that are worth an alert."""

import csv
import datetime as dt
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.errors import RasterioError

from tilewatch.arrays import DAYS_PER_YEAR, Floats, mean_of_valid
from tilewatch.change.mann_kendall import in_order
from tilewatch.change.pairs import MIN_POINTS
from tilewatch.change.trend_patches import (
    MOST_YEARS,
    Drifting,
    FollowedTrend,
    TrendPatch,
    TrendRule,
    follow_trends,
    least_slope,
    trend_patches,
)
from tilewatch.change.trends import MIN_YEARS, yearly_means
from tilewatch.compositing.variables import title, unit
from tilewatch.granules.grid import Window
from tilewatch.patches import outline_of
from tilewatchd.planning.history import after_whole_years, whole_years
from tilewatchd.planning.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.planning.tracing import remembered
from tilewatchd.stages.change import breaks, sentences
from tilewatchd.stages.composite.series import Series, between, watched
from tilewatchd.stages.pia import drift
from tilewatchd.stages.pia.calibration import calibration_file
from tilewatchd.stages.strips import in_strips
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.rasters import Origin, read_raster, write_raster
from tilewatchd.store.results import Stored

_LEVEL = 0.05  # the thesis's
_FEW_MORE = 8  # values, after which the last slope is a worse guess than a sample of the pairs
_VALUES_AT_ONCE = 3_000_000  # the test makes about ten copies in double precision


def _map_name(variable: str) -> str:
    return f"products/trend/{variable}.tif"


def _last_map(path: Path, frame: Frame) -> Floats:
    """Its slopes and counts, or NaN if there is none for this grid."""
    with suppress(RasterioError, ValueError):
        if (bands := read_raster(path, ["slope", "count"])).shape[1:] == frame.grid.shape:
            return bands
    return np.full((2, *frame.grid.shape), np.nan, np.float32)


def map_trend(out: Path, series: Series, frame: Frame, last: Path) -> dict[str, Any]:
    """`last` may hold the map as it was. Its slopes are quick to start from, and change no result."""
    variable, years = series.variable, np.array([day.toordinal() / DAYS_PER_YEAR for day in series.dates])
    slopes, counts = _last_map(last, frame)

    def strip(window: Window) -> dict[str, Any]:
        cube = series.read(window)
        count = np.isfinite(cube).sum(axis=0)
        guess = np.where(np.abs(count - counts[window]) <= _FEW_MORE, slopes[window], np.nan)
        test = in_order(cube, years, guess)
        sea = read_raster(series.images[-1][1].path, ["flag"], window)[0] == Origin.SEA
        flag = np.select(
            [count >= MIN_POINTS, ~frame.inside[window], sea, count == 0],
            [Origin.OBSERVED, Origin.OUTSIDE_AREA, Origin.SEA, Origin.NO_CLEAR_LOOK],
            Origin.TOO_FEW_VALUES,
        )
        return {"slope": test.slope, "p": test.p, "z": test.z, "s": test.s, "count": count, "flag": flag}

    layers = in_strips(frame.grid, len(series), strip)
    write_raster(out / _map_name(variable), frame.grid, layers, {"slope": f"{unit(variable)}/year"})
    direction = (np.sign(layers["s"]) * (layers["p"] < _LEVEL))[np.isfinite(layers["s"])]
    signs = {"rising": 1, "falling": -1, "steady": 0}
    counts = {name: int(np.count_nonzero(direction == sign)) for name, sign in signs.items()}
    shares = {name: round(count / max(direction.size, 1), 4) for name, count in counts.items()}
    with (out / f"products/trend/{variable}-shares.csv").open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["trend", "share", "pixels", "hectares"])
        table.writerows([e, shares[e], n, round(n * frame.grid.pixel_hectares, 2)] for e, n in counts.items())
    return shares


def _plan_maps(view: View) -> Iterator[Task]:
    require(view.tile.settings.trend.enabled, SWITCHED_OFF)
    every = watched(view)
    most = max(map(len, every), default=0)
    require(most >= MIN_POINTS, f"it needs {MIN_POINTS} finished periods with an image, and has {most}")
    for series in every:
        if len(series) >= MIN_POINTS:
            hints = {"last": view.state.result_path(view.tile.name, _map_name(series.variable))}
            yield Task(Key(series.variable), map_trend, {"series": series, "frame": view.frame}, hints)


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


def _patches_name(key: Key) -> str:
    return f"work/trends/{key.subject}/{key.year}.npy"


def judge_trends(
    out: Path,
    key: Key,
    series: Series,
    frame: Frame,
    rule: TrendRule,
    calibration: Stored | None,
) -> dict[str, Any]:
    """One year's test. `calibration` is given if the slope of those pixels is a sensor's."""
    level, when, mean = _years(out, series, frame)
    sensor = (
        Drifting(series.variable, np.load(calibration.path)[0].astype(int), mean) if calibration else None
    )
    if patches := list(trend_patches(level, when, frame.grid, rule, sensor)):
        (path := out / _patches_name(key)).parent.mkdir(parents=True)
        np.save(path, np.concatenate([each.pixels for each in patches]).astype(np.int32))
    return {
        "first": str(series.dates[0]),
        "last": str(series.dates[-1]),
        "patches": [[len(each.pixels), each.slope, each.p] for each in patches],
    }


@remembered
def _had_broken(view: View, variable: str, end: dt.date) -> bool:
    found = view.value(breaks.STAGE.name, Key(variable)) or ()
    return any(e["state"] != "provisional" and (e["details"]["confirmed_on"] or "") < str(end) for e in found)


def _plan_year(view: View, year: int) -> Iterator[Task]:
    """The test at the end of the tile's whole year that begins in this one, with what was known by then.

    Only whole years count, so the test is taken once a year: each further look is a chance to err.
    """
    settings = view.tile.settings.trend
    require(settings.enabled, SWITCHED_OFF)
    require(view.tile.variables, "the tile watches no variable")
    years, number = whole_years(view)[0], year - view.years()[0] + 1
    require(years >= MIN_YEARS, f"it needs {MIN_YEARS} whole years of images, and has {years}")
    if not MIN_YEARS <= number <= years:
        return
    span, end = min(number, MOST_YEARS), after_whole_years(view, number)
    start = after_whole_years(view, number - span) - dt.timedelta(1)
    for variable in view.tile.variables:
        if len(series := between(view, variable, start, end)):
            slope = least_slope(variable, span) if settings.min_slope is None else settings.min_slope
            inputs = {
                "key": Key.of(year, variable),
                "series": series,
                "frame": view.frame,
                "rule": TrendRule(slope, settings.min_pixels, _had_broken(view, variable, end)),
                "calibration": calibration_file(view) if drift.was_moving(view, variable, end) else None,
            }
            yield Task(Key.of(year, variable), judge_trends, inputs)


def _patches(test: Mapping[str, Any], file: Stored | None) -> list[TrendPatch]:
    if file is None:
        return []
    members = np.split(np.load(file.path), np.cumsum([size for size, _, _ in test["patches"]]))[:-1]
    return [TrendPatch(own, slope, p) for own, (_, slope, p) in zip(members, test["patches"], strict=True)]


def find_trends(
    out: Path, variable: str, tests: Sequence[tuple[Mapping[str, Any], Stored | None]], frame: Frame
) -> list[dict[str, Any]]:
    followed = follow_trends(_patches(*each) for each in tests)
    return [_finding(variable, each, tests[each.last][0], frame) for each in followed]


def _finding(variable: str, trend: FollowedTrend, test: Mapping[str, Any], frame: Frame) -> dict[str, Any]:
    patch, hectares = trend.patch, len(trend.patch.pixels) * frame.grid.pixel_hectares
    details = sentences.details(variable, patch.slope, hectares, min(1 - patch.p, 0.99), "warning")
    how = f"{details['direction']} by {sentences.amount(patch.slope, variable)} a year"
    how += f" over {sentences.area(hectares)}"
    first, last = test["first"], test["last"]
    words = f"was {how} from {first} to {last}" if trend.over else f"has been {how} since {first}"
    return {
        "state": "resolved" if trend.over else "confirmed",
        "date": last,
        "summary": f"{title(variable)} {words}.",
        "geometry": outline_of(patch.pixels, frame.grid),
        "details": details,
    }


def _plan_alerts(view: View) -> Iterator[Task]:
    view.follows(YEARLY.name)
    tests = defaultdict(list)
    for key, each in sorted(view.results(YEARLY.name).items()):
        tests[key.subject].append((each.value, view.file(each, _patches_name(key)) if each.files else None))
    for variable, own in tests.items():
        yield Task(Key(variable), find_trends, {"variable": variable, "tests": own, "frame": view.frame})


MAPS = Stage("trend", 2, _plan_maps)
YEARLY = Stage("trend.years", 1, _plan_year, yearly=True)
ALERTS = Stage("trend.alerts", 2, _plan_alerts, findings="trend")
