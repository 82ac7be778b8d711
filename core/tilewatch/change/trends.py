"""A trend test that seasons, serial correlation and the number of pixels do not fool."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tilewatch.arrays import (
    DAYS_PER_YEAR,
    Dates,
    Days,
    Floats,
    Mask,
    as_days,
    as_floats,
    mean_of_valid,
    ratio,
)
from tilewatch.blocks import Arrays, Blocks, Layers, Read, Shape, Window, strips, whole
from tilewatch.change.mean_year import paired, seasons_of
from tilewatch.cubes import Cube
from tilewatch.errors import InputError
from tilewatch.pixels import Pixels

MIN_YEARS = 4  # a line takes two, and two more are the least that show its scatter
# Low, because a daemon takes two tests again each year, and a run of good years moves all pixels together.
FALSE_DISCOVERY_RATE = 0.01
_BORROWED = 3  # degrees of freedom, from the scatter of the other pixels
_COPIES = 10  # that a test makes of its values, counted in single precision
_TESTED = ("slope", "p", "local slope", "local p")
_FEWEST_TO_POOL = 25  # pixels, below which their median is no surer than one of them
_MOST_RANKS = 2**20  # at which discoveries are counted: every rank up to 50,000, and then one in 50,000 more


@dataclass(frozen=True)
class Trends:
    """`slope` is per year, and NaN where a pixel has fewer than four years of values."""

    significant: Mask
    slope: Floats


def detect_trends(cube: ArrayLike, dates: Dates | None = None) -> Trends:
    """Find the pixels whose level rises or falls, outright or against the rest. The slope is per YEAR.

    Args:
        cube: Values in any unit, with time on axis 0 or named, and NaN where there are none. Give all of a
            place's pixels in one call, since they are judged together.
        dates: The day of each image, as `datetime.date` or `datetime64`. By default they are the time
            coordinate's.

    Returns:
        For each pixel, whether its trend is `significant` at a false discovery rate of 1%, and its `slope`
        in the cube's unit per YEAR, whereas `mann_kendall` gives it per day.

    >>> dates = np.arange("2010-01", "2020-01", dtype="datetime64[M]")
    >>> years = np.arange(120) / 12
    >>> season = np.sin(2 * np.pi * years) + np.random.default_rng(0).normal(0, 0.02, 120)
    >>> trends = detect_trends(np.stack([season, season - 0.05 * years], axis=1), dates)
    >>> trends.significant.tolist(), trends.slope[1].round(2).item()
    ([False, True], -0.05)
    """
    given = Cube.of(cube, "cube")
    days = given.days(dates)
    pixels = given.shape[1:]
    plane = math.prod(pixels[:-1]), math.prod(pixels[-1:])
    if not math.prod(plane):
        return Trends(np.zeros(pixels, bool), np.zeros(pixels))
    flat = replace(given, data=given.data.reshape(len(days), *plane))
    judged = judge_years(flat.blocks, flat.series, days, Pixels.every(plane))
    return Trends(
        judged.significant(whole(plane)).reshape(pixels), judged.layers.read("slope").reshape(pixels)
    )


@dataclass(frozen=True)
class Judged:
    """A tile's trends, outright and "local", which is against the years that its pixels share.

    `years` has each pixel's "mean", and `yearly_means` as "level N" and "when N" for `count` years. `layers`
    has each test's "slope" and "p". `limits` are the largest p that count as discoveries.
    """

    years: Layers
    count: int
    layers: Layers
    limits: tuple[float, float]

    def significant(self, window: Window) -> Mask:
        slope, p, local_slope, local_p = (self.layers.read(name, window) for name in _TESTED)
        # Most of the slope must be the pixel's own: where most of a tile declines, the rest has not risen.
        local = (local_p <= self.limits[1]) & (ratio(slope, local_slope) > 0.5)
        return np.asarray((p <= self.limits[0]) | local)

    def p(self, window: Window) -> Floats:
        """Of both tests together."""
        return np.asarray(2 * np.fmin(self.layers.read("p", window), self.layers.read("local p", window)))


def judge_years(blocks: Blocks, series: Read, dates: Dates, inside: Pixels) -> Judged:
    """`series` gives a window's images.

    What pixels have in common is learnt from a sample of those `inside`.
    """
    years = blocks.apply(partial(_yearly_block, series, dates), _COPIES * len(dates))
    count = len(np.unique(_year_of(as_days(dates, len(dates)))))
    read = partial(_read_years, years, count)
    tests = blocks.learn(_learn_tests, blocks.sample(read, inside.sample(), 2 * count))
    layers = blocks.apply(partial(_test_block, read, tests), _COPIES * count)
    limit, local_limit = blocks.map(
        partial(_discovery_limit, blocks.shape), map(layers.reader, ("p", "local p"))
    )
    return Judged(years, count, layers, (limit, local_limit))


def _yearly_block(series: Read, dates: Dates, window: Window) -> Arrays:
    cube = series(window)
    both = zip(("level", "when"), yearly_means(cube, dates), strict=True)
    years = {f"{name} {number}": year for name, own in both for number, year in enumerate(own)}
    return years | {"mean": mean_of_valid(cube).astype(np.float32)}


def _read_years(years: Layers, count: int, window: Window) -> Floats:
    return np.array(
        [[years.read(f"{name} {each}", window) for each in range(count)] for name in ("level", "when")]
    )


def _learn_tests(sample: Floats) -> list["_Test"]:
    level, when = sample
    return [_Test.learn(level, when, shared) for shared in (np.zeros(len(level)), _shared_years(level))]


def _test_block(read: Read, tests: Sequence["_Test"], window: Window) -> Arrays:
    level, when = read(window)
    return dict(zip(_TESTED, (each for test in tests for each in test(level, when)), strict=True))


def _shared_years(level: Floats) -> Floats:
    """The good and bad years that the pixels have in common, which hide a local trend. 0 if they are few."""
    usable = (year[np.isfinite(year)] for year in level)
    return np.array([np.median(year) if len(year) >= _FEWEST_TO_POOL else 0 for year in usable], float)


def yearly_means(cube: ArrayLike, dates: Dates) -> tuple[Floats, Floats]:
    """Each pixel's mean anomaly in each year, and its time in years, both about their own mean.

    Values within a year are correlated, and a good or bad year moves them together, so a year counts once.
    """
    values = as_floats(cube, "cube")
    if values.ndim == 0 or not len(values):
        raise InputError("cube needs its images on axis 0, but has none")
    days = as_days(dates, len(values))
    series = paired(values.reshape(len(values), math.prod(values.shape[1:])), days)
    elapsed = (days - days.min()).astype(float) / DAYS_PER_YEAR
    season = seasons_of(days)

    # Time is centred within each season just as the values are, so gaps cannot turn a season into a trend.
    anomaly, time = series.astype(float), np.where(np.isfinite(series), elapsed[:, None], np.nan)
    for each in np.unique(season):
        for array in (anomaly, time):
            array[season == each] -= mean_of_valid(array[season == each])
    year = _year_of(days)
    level, when = (
        np.stack([mean_of_valid(array[year == each]) for each in np.unique(year)])
        for array in (anomaly, time)
    )
    shape = (len(level), *values.shape[1:])
    level, when = ((each - mean_of_valid(each)).astype(np.float32).reshape(shape) for each in (level, when))
    return level, when


def _year_of(days: Days) -> Floats:
    """Counted from the first. A 365-day year must not fall short of a whole one."""
    return np.asarray(np.floor((days - days.min()).astype(float) / DAYS_PER_YEAR + 2 / DAYS_PER_YEAR))


def _line(level: Floats, when: Floats, shared: Floats) -> Floats:
    """The years with a value, their times' spread, the slope, and the misfits' squares and products."""
    level = level - shared.reshape(-1, *[1] * (level.ndim - 1))
    when = when.astype(float)
    count = np.isfinite(level).sum(axis=0)
    spread = np.nansum(when**2, axis=0)
    spread = np.where((count < MIN_YEARS) | (spread < 1e-6), np.nan, spread)
    slope = np.nansum(level * when, axis=0) / spread
    misfit = level - slope * when
    return np.stack(
        [count, spread, slope, np.nansum(misfit**2, axis=0), np.nansum(misfit[1:] * misfit[:-1], axis=0)]
    )


@dataclass(frozen=True)
class _Test:
    """A t-test of the slope that is left without the `shared` years.

    `typical` is the scatter of most pixels, if they are enough to tell. `persistence` is how far one year
    resembles the next.
    """

    shared: Floats
    typical: float | None
    persistence: float

    @classmethod
    def learn(cls, level: Floats, when: Floats, shared: Floats) -> "_Test":
        lines = _line(level, when, shared)
        count, _, _, squares, products = lines[:, np.isfinite(lines[2])]
        if not len(count):
            return cls(shared, None, 0)
        typical = float(np.median(squares / scipy.special.chdtri(count - 2, 0.5)))
        persistence = _persistence(ratio(products, squares), float(count.mean()))
        return cls(shared, typical if len(count) >= _FEWEST_TO_POOL else None, persistence)

    def __call__(self, level: Floats, when: Floats) -> tuple[Floats, Floats]:
        """The slope, and its two-sided p-value."""
        count, spread, slope, squares, _ = _line(level, when, self.shared)
        freedom = np.maximum(count - 2, 1)
        scatter = squares / freedom
        if self.typical is not None:
            # A few years can line up by chance. The other pixels show how unlikely so little scatter is.
            freedom = freedom + _BORROWED
            scatter = np.maximum(scatter, (squares + _BORROWED * self.typical) / freedom)
        inflation = (1 + self.persistence) / (1 - self.persistence)
        # The floor keeps a constant series, whose slope and scatter are both rounding, from passing.
        error = np.maximum(np.sqrt(scatter / spread * inflation), 1e-9)
        return slope, 2 * scipy.special.stdtr(freedom, -np.abs(ratio(slope, error)))


def _persistence(each: Floats, years: float) -> float:
    """The correlation of one year with the next, over all pixels. A fitted line biases it low."""
    seen = float(np.nanmean(each)) if np.isfinite(each).any() else 0
    return float(np.clip((seen + 2 / years) / max(1 - 5 / years, 0.4), 0, 0.85))


def _discovery_limit(shape: Shape, p: Read) -> float:
    """By Benjamini and Hochberg's rule, among the pixels that were tested. -1 if there is no discovery."""
    tested = max(sum(int(np.isfinite(p(each)).sum()) for each in strips(shape)), 1)
    ranks = np.unique(np.geomspace(1, tested, min(32 * tested, _MOST_RANKS)).round())
    limits = FALSE_DISCOVERY_RATE * ranks / tested
    below = sum(np.searchsorted(np.sort(p(each), axis=None), limits, "right") for each in strips(shape))
    return float(limits[below >= ranks].max(initial=-1))
