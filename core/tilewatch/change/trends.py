"""A trend test that seasons, serial correlation and the number of pixels do not fool."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tilewatch.arrays import DAYS_PER_YEAR, Dates, Floats, Mask, as_days, as_floats, mean_of_valid, ratio
from tilewatch.cubes import Cube, by_block
from tilewatch.errors import InputError

MIN_YEARS = 4  # a line takes two, and two more are the least that show its scatter
# Low, because a daemon takes two tests again each year, and a run of good years moves all pixels together.
FALSE_DISCOVERY_RATE = 0.01
_BORROWED = 3  # degrees of freedom, from the scatter of the other pixels
_SEASONS = 24  # half months, within which vegetation changes little
_FEWEST_TO_POOL = 25  # pixels, below which their median is no surer than one of them
_PIXELS_AT_ONCE = 200_000  # bounds memory, and changes no result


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
    significant, slope, _ = judge_years(*by_block(lambda block: yearly_means(block, days), given))
    return Trends(significant, slope)


def judge_years(level: Floats, when: Floats) -> tuple[Mask, Floats, Floats]:
    """From `yearly_means`: the significant pixels, their slope, and the p-value of both tests together."""
    shape, (level, when) = level.shape[1:], (each.reshape(len(each), -1) for each in (level, when))
    slope, p = _yearly_trend(level, when, np.zeros(len(level)))
    local_slope, local_p = _yearly_trend(level, when, _shared_years(level))
    # Most of the slope must be the pixel's own: where most of a tile declines, the rest has not risen.
    significant = _discoveries(p) | (_discoveries(local_p) & (ratio(slope, local_slope) > 0.5))
    return significant.reshape(shape), slope.reshape(shape), (2 * np.fmin(p, local_p)).reshape(shape)


def _shared_years(level: Floats) -> Floats:
    """The good and bad years that the pixels have in common, which hide a local trend. 0 if they are few."""
    usable = (year[np.isfinite(year)] for year in level)
    return np.array([np.median(year) if len(year) >= _FEWEST_TO_POOL else 0 for year in usable], float)


def yearly_means(cube: ArrayLike, dates: Dates) -> tuple[Floats, Floats]:
    """Each pixel's mean anomaly in each year, and its time in years, both about their own mean.

    Values within a year are correlated, and a good or bad year moves them together, so a year counts once.
    Both are in single precision, in which a large tile's are kept on disk, so strips and a whole cube agree.
    """
    values = as_floats(cube, "cube")
    if values.ndim == 0 or not len(values):
        raise InputError("cube needs its images on axis 0, but has none")
    days = as_days(dates, len(values))
    series = values.reshape(len(values), math.prod(values.shape[1:]))
    elapsed = (days - days.min()).astype(float) / DAYS_PER_YEAR
    season = (days - days.astype("datetime64[Y]")).astype(int) * _SEASONS // 366

    # Time is centred within each season just as the values are, so gaps cannot turn a season into a trend.
    anomaly, time = series.astype(float), np.where(np.isfinite(series), elapsed[:, None], np.nan)
    for each in np.unique(season):
        for array in (anomaly, time):
            array[season == each] -= mean_of_valid(array[season == each])
    year = np.floor(elapsed + 2 / DAYS_PER_YEAR)  # a 365-day year must not fall short of a whole one
    level, when = (
        np.stack([mean_of_valid(array[year == each]) for each in np.unique(year)])
        for array in (anomaly, time)
    )
    shape = (len(level), *values.shape[1:])
    level, when = ((each - mean_of_valid(each)).astype(np.float32).reshape(shape) for each in (level, when))
    return level, when


def _line(level: Floats, when: Floats) -> Floats:
    """The years with a value, their times' spread, the slope, and the misfits' squares and products."""
    count, spread = np.isfinite(level).sum(axis=0), np.nansum(when**2, axis=0)
    spread = np.where((count < MIN_YEARS) | (spread < 1e-6), np.nan, spread)
    slope = np.nansum(level * when, axis=0) / spread
    misfit = level - slope * when
    return np.stack(
        [count, spread, slope, np.nansum(misfit**2, axis=0), np.nansum(misfit[1:] * misfit[:-1], axis=0)]
    )


def _yearly_trend(level: Floats, when: Floats, shared: Floats) -> tuple[Floats, Floats]:
    """The slope, and its two-sided p-value by a t-test that allows for one year resembling the next."""
    parts = (
        slice(first, first + _PIXELS_AT_ONCE) for first in range(0, max(level.shape[1], 1), _PIXELS_AT_ONCE)
    )
    lines = [_line(level[:, part] - shared[:, None], when[:, part].astype(float)) for part in parts]
    count, spread, slope, squares, products = np.hstack(lines)
    freedom = np.maximum(count - 2, 1)
    if not (tested := np.isfinite(slope)).any():
        return slope, slope
    scatter = squares / freedom
    if tested.sum() >= _FEWEST_TO_POOL:
        # A few years can line up by chance. The other pixels show how unlikely so little scatter is.
        typical = np.median((squares / scipy.special.chdtri(freedom, 0.5))[tested])
        scatter = np.maximum(scatter, (squares + _BORROWED * typical) / (freedom + _BORROWED))
        freedom = freedom + _BORROWED
    persistence = _persistence(ratio(products, squares), float(np.mean(count[tested])))
    # The floor keeps a constant series, whose slope and scatter are both rounding, from passing.
    error = np.maximum(np.sqrt(scatter / spread * (1 + persistence) / (1 - persistence)), 1e-9)
    return slope, 2 * scipy.special.stdtr(freedom, -np.abs(ratio(slope, error)))


def _persistence(each: Floats, years: float) -> float:
    """The correlation of one year with the next, over all pixels. A fitted line biases it low."""
    seen = float(np.nanmean(each)) if np.isfinite(each).any() else 0
    return float(np.clip((seen + 2 / years) / max(1 - 5 / years, 0.4), 0, 0.85))


def _discoveries(p: Floats) -> Mask:
    """The Benjamini-Hochberg selection among the pixels that were tested."""
    ordered = np.sort(p[np.isfinite(p)])
    passing = ordered[ordered * len(ordered) <= FALSE_DISCOVERY_RATE * np.arange(1, len(ordered) + 1)]
    return np.asarray(p <= (passing[-1] if len(passing) else -1))
