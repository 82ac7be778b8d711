"""Simulated NDVI put through the monitors directly, which is many times quicker than through the daemon.

No image is screened here, so cloud that QA misses reaches the monitors: harsher than what the daemon does.
"""

import datetime as dt
import itertools

import numpy as np
import scipy

from kit.series import class_shares
from kit.simulated import FIRST, near_nadir
from tilewatch import detect_trends
from tilewatch.arrays import median_of_valid
from tilewatch.change.events import patches
from tilewatch.change.monitor import Monitor, Rule
from tilewatch.change.shifts import shifts
from tilewatch.change.signals import signals_of
from tilewatch.change.trend_patches import Drifting, TrendRule, least_slope, trend_patches
from tilewatch.change.trends import judge_years
from tilewatch.compositing.variables import VARIABLES
from tilewatch.cubes import Cube
from tilewatch.pixels import Pixels
from tilewatchd.config.stages import Breaks, Trend
from tilewatchd.demo.sensor import Sensor


def ndvi_looks(land, years, step=1):
    """The images that are at least a quarter clear, and their days since 1970."""
    sensor, images, days = Sensor(), [], []
    for day in near_nadir(sensor, 0, round(365.25 * years), step):
        layers = sensor.observe(land, day).layers
        clear = layers["state_1km_1"].repeat(2, 0).repeat(2, 1) & 0x2407 == 0
        red, nir = layers["sur_refl_b01_1"].astype("f4"), layers["sur_refl_b02_1"]
        if clear.mean() >= 0.25:
            images.append(np.where(clear, (nir - red) / np.maximum(nir + red, 1), np.nan))
            days.append((day - dt.date(1970, 1, 1)).days)
    return np.array(images, "f4"), np.array(days)


def composites(cube, days, length=16):
    period = (days - (FIRST - dt.date(1970, 1, 1)).days) // length
    starts = np.datetime64(FIRST) + length * np.unique(period)
    return np.array([median_of_valid(cube[period == each]) for each in np.unique(period)]), starts


def break_events(cube, days):
    """The patches confirmed at any time: a confirmed one never shrinks."""
    settings = Breaks()
    monitor = Monitor.start(cube[0].size, Rule(signals_of(VARIABLES["ndvi"], []), settings.looks))
    images = zip(cube, days, strict=True)
    found = np.concatenate([monitor.update(*each, weather=monitor.weather(*each)) for each in images])
    return list(patches(found, cube.shape[2], settings.min_pixels))


def trends_of(cube, dates, years):
    """The patches that the daemon's test finds in so many years of NDVI."""
    given = Cube("cube", cube)
    judged = judge_years(given.blocks, given.series, dates, Pixels.every(given.plane))
    rule = TrendRule(least_slope(VARIABLES["ndvi"], years), 25)
    return [each for each in trend_patches(judged, rule, Drifting()) if each.steep]


def trend_labels(cube, dates, years):
    """As labels, from the first so many years."""
    known = dates < dates[0] + round(365.25 * years)
    trends = detect_trends(cube[known], dates[known])
    labels, _ = scipy.ndimage.label(trends.significant & (np.abs(trends.slope) > 0.005))
    return np.where(np.bincount(labels.ravel())[labels] >= Trend().min_pixels, labels, 0)


def autocorrelated(rng, steps, pixels, correlation):
    noise = rng.normal(0, 0.03, (steps + 30, pixels))
    return scipy.signal.lfilter([1], [1, -correlation], noise, axis=0)[30:]


def with_drops(land, cube, days, drop, rng):
    """Squares of 25 land pixels, apart from each other, each lose `drop` from a day of the last year on.

    Gives the new cube, and for each square its window and the index of its first image.
    """
    cube, squares = cube.copy(), []
    for top, left in itertools.product(*(range(1, length - 5, 8) for length in land.shape)):
        if not land.water[window := (slice(top, top + 5), slice(left, left + 5))].any():
            first = int(np.searchsorted(days, days[-1] - rng.integers(90, 365)))
            cube[first:, *window] -= drop
            squares.append((window, first))
    return cube, squares


def looks_until_confirmed(cube, days, squares):
    """For each square, the looks in which all of it was clear, up to its alert; or infinity."""
    found, counts = break_events(cube, days), []
    for window, first in squares:
        pixels = np.arange(cube[0].size).reshape(cube.shape[1:])[window]
        when = min((e.found for e in found if np.isin(pixels, e.pixels).sum() >= 10), default=None)
        clear = np.isfinite(cube[first:, *window]).all(axis=(1, 2))
        counts.append(np.inf if when is None else int(clear[days[first:] < when].sum()) + 1)
    return np.array(counts)


def trend_alerts(cube, dates, years):
    """With a look each year, as the daemon takes. A patch that overlaps an earlier one is the same alert."""
    count, alerted = 0, np.zeros(cube.shape[1:], bool)
    for year in range(4, years + 1):
        labels = trend_labels(cube, dates, year)
        count += len(set(labels.flat) - {0} - set(labels[alerted]))
        alerted |= labels > 0
    return count


def shift_alerts(cube, dates):
    """`shifts` takes a look each quarter, as the daemon does."""
    return len(shifts(*class_shares(cube, dates)))
