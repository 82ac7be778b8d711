"""Trend maps from the observed composites of finished periods, and the trends that are worth an alert."""

import csv
import datetime as dt
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.errors import RasterioError

from tilewatch.arrays import DAYS_PER_YEAR, Floats
from tilewatch.blocks import Arrays, Blocks, Layers, Window, shape_of
from tilewatch.change.mann_kendall import in_order
from tilewatch.change.mean_year import without_season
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
from tilewatch.change.trends import MIN_YEARS, Judged, judge_years
from tilewatch.compositing.variables import Variable
from tilewatch.granules.ground import total_size
from tilewatch.outputs import TREND, TREND_SHARES, Origin
from tilewatch.patches import outline_of
from tilewatch.pixels import Pixels
from tilewatchd.planning.history import after_whole_years, open_period, record_ends, whole_years
from tilewatchd.planning.stage import SWITCHED_OFF, Gather, Stage, Task, View, require
from tilewatchd.planning.tracing import remembered
from tilewatchd.stages.change import events, sentences
from tilewatchd.stages.composite.series import Series, between, series_stages, watched
from tilewatchd.stages.pia import drift
from tilewatchd.stages.pia.calibration import calibration_file
from tilewatchd.stages.screening.use import usable
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.layers import LayerFile, write_layers
from tilewatchd.store.periods import read_period
from tilewatchd.store.rasters import new_product, product_name, read_raster, units_of, write_raster
from tilewatchd.store.results import Stored

_LEVEL = 0.05  # the thesis's
_FEW_MORE = 8  # values, after which the last slope is a worse guess than a sample of the pairs
_SIGNS = {"rising": 1, "falling": -1, "steady": 0}


def map_trend(blocks: Blocks, series: Series, frame: Frame, last: Path) -> Gather:
    """`last` may hold the map as it was. Its slopes are quick to start from, and change no result."""
    return partial(
        _write_map, series, frame, blocks.apply(partial(_test, series, frame, last), 2 * len(series))
    )


def _last_map(path: Path, window: Window) -> Floats:
    """Its slopes and counts, or NaN if it has none there."""
    with suppress(RasterioError, ValueError):
        if (bands := read_raster(path, ["slope", "count"], window)).shape[1:] == shape_of(window):
            return bands
    return np.full((2, *shape_of(window)), np.nan, np.float32)


def _test(series: Series, frame: Frame, last: Path, window: Window) -> Arrays:
    years = np.array([day.toordinal() / DAYS_PER_YEAR for day in series.dates])
    cube = series.read(window)
    count = np.isfinite(cube).sum(axis=0)
    slopes, counts = _last_map(last, window)
    adjusted, discount = without_season(cube, np.array(series.dates, "datetime64[D]"))
    test = in_order(adjusted, years, np.where(np.abs(count - counts) <= _FEW_MORE, slopes, np.nan), discount)
    sea = read_period(series.images[-1][1], "flag", window) == Origin.SEA
    flag = np.select(
        [np.isfinite(test.slope), ~frame.inside[window], sea, count == 0],
        [Origin.OBSERVED, Origin.OUTSIDE_AREA, Origin.SEA, Origin.NO_CLEAR_LOOK],
        Origin.TOO_FEW_VALUES,
    )
    layers = {
        name: each.astype(np.float32) for name, each in (vars(test) | {"count": count, "flag": flag}).items()
    }
    direction = np.sign(layers["s"]) * (layers["p"] < _LEVEL)
    sizes = frame.grid.ground.sizes(window)
    for name, sign in _SIGNS.items():
        own = sizes[direction == sign]
        layers[name] = np.array([len(own)])
        layers[f"{name}_size"] = np.array([total_size(own)])
    return layers


def _write_map(series: Series, frame: Frame, layers: Layers, out: Path) -> dict[str, Any]:
    variable = series.variable
    write_raster(new_product(out, TREND, variable), frame.grid, layers.read, units_of(TREND, variable))
    counts = {name: int(layers.listed(name).sum()) for name in _SIGNS}
    tested = sum(counts.values())
    shares = {name: round(count / tested, 4) if tested else None for name, count in counts.items()}
    with new_product(out, TREND_SHARES, variable).open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["trend", "share", "pixels", "hectares"])
        for name, count in counts.items():
            hectares = total_size(layers.listed(f"{name}_size")) * frame.grid.pixel_hectares
            table.writerow([name, shares[name], count, round(hectares, 2)])
    return shares


def _plan_maps(view: View) -> Iterator[Task]:
    require(view.tile.settings.trend.enabled, SWITCHED_OFF)
    # An image that gives no look closes no period here, so that it does not cost a map of the whole record.
    finished = (each.until(open_period(view, each.period, usable)) for each in watched(view))
    every = [each.until(record_ends(view, usable)) for each in finished]
    most = max(map(len, every), default=0)
    require(most >= MIN_POINTS, f"it needs {MIN_POINTS} finished periods with an image, and has {most}")
    for series in every:
        if len(series) >= MIN_POINTS:
            hints = {"last": view.state.result_path(view.tile.name, product_name(TREND, series.variable))}
            inputs = {"series": series, "frame": view.frame}
            yield Task(Key(series.variable), map_trend, inputs, hints, in_blocks=True)


def _patches_name(key: Key) -> str:
    return f"work/trends/{key.subject}/{key.year}.layers"


def judge_trends(
    blocks: Blocks, key: Key, series: Series, frame: Frame, rule: TrendRule, calibration: Stored | None
) -> Gather:
    """One year's test. `calibration` is given if the slope of those pixels is a sensor's."""
    judged = judge_years(blocks, series.read, series.dates, frame.inside)
    sensor = Drifting()
    if calibration:
        sensor = Drifting.learn(blocks, judged, series.variable, np.load(calibration.checked)[0].astype(int))
    return partial(_write_patches, key, series, judged, rule, sensor)


def _write_patches(
    key: Key, series: Series, judged: Judged, rule: TrendRule, sensor: Drifting, out: Path
) -> dict[str, Any]:
    if patches := list(trend_patches(judged, rule, sensor)):
        runs = {
            end: np.concatenate([getattr(each.pixels, end) for each in patches])
            for end in ("starts", "stops")
        }
        write_layers(out / _patches_name(key), judged.layers.shape, runs)
    return {
        "first": str(series.dates[0]),
        "last": str(series.dates[-1]),
        "patches": [[len(each.pixels.starts), each.slope, each.p, each.steep] for each in patches],
    }


@remembered
def _had_broken(view: View, variable: Variable, end: dt.date) -> bool:
    found = (
        e for year in view.years() if year <= end.year for e in events.confirmed_in(view, year, variable)
    )
    return any(each["details"]["confirmed_on"] < str(end) for each in found)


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
                "key": Key.of(year, variable.name),
                "series": series,
                "frame": view.frame,
                "rule": TrendRule(slope, settings.min_pixels, _had_broken(view, variable, end)),
                "calibration": calibration_file(view) if drift.was_moving(view, variable, end) else None,
            }
            yield Task(Key.of(year, variable.name), judge_trends, inputs, in_blocks=True)


def _patches(test: Mapping[str, Any], file: Stored | None, frame: Frame) -> Iterator[TrendPatch]:
    if file:
        ends = np.cumsum([runs for runs, *_ in test["patches"]])[:-1]
        every = (np.split(LayerFile(file.path).read(name), ends) for name in ("starts", "stops"))
        for starts, stops, (_, *figures) in zip(*every, test["patches"], strict=True):
            yield TrendPatch(Pixels(starts, stops, frame.grid.shape), *figures)


def find_trends(
    out: Path, variable: Variable, tests: Sequence[tuple[Mapping[str, Any], Stored | None]], frame: Frame
) -> list[dict[str, Any]]:
    followed = follow_trends(list(_patches(*each, frame)) for each in tests)
    return [_finding(variable, each, tests[each.last][0], frame) for each in followed]


def _finding(
    variable: Variable, trend: FollowedTrend, test: Mapping[str, Any], frame: Frame
) -> dict[str, Any]:
    patch = trend.patch
    hectares = frame.grid.ground.hectares(patch.pixels)
    details = sentences.details(variable, patch.slope, hectares, min(1 - patch.p, 0.99), "warning")
    how = f"{details['direction']} by {sentences.amount(patch.slope, variable)} a year"
    how += f" over {sentences.area(hectares)}"
    first, last = test["first"], test["last"]
    words = f"was {how} from {first} to {last}" if trend.over else f"has been {how} since {first}"
    return {
        "state": "resolved" if trend.over else "confirmed",
        "date": last,
        "summary": f"{variable.title} {words}.",
        "geometry": outline_of(patch.pixels, frame.grid),
        "details": details,
    }


def _plan_alerts(view: View) -> Iterator[Task]:
    view.follows(YEARLY.name)
    tests = defaultdict(list)
    for key, each in sorted(view.results(YEARLY.name).items()):
        tests[key.subject].append((each.value, view.file(each, _patches_name(key)) if each.files else None))
    for variable, own in tests.items():
        yield Task(
            Key(variable),
            find_trends,
            {"variable": view.tile.variable(variable), "tests": own, "frame": view.frame},
        )


MAPS = Stage("trend", 5, _plan_maps, series_stages)
YEARLY = Stage(
    "trend.years",
    3,
    _plan_year,
    lambda tile: [*series_stages(tile), events.ALERTS.name, drift.RATES.name],
    yearly=True,
)
ALERTS = Stage("trend.alerts", 4, _plan_alerts, [YEARLY.name], findings="trend")
