"""A trend test that seasons, serial correlation and the number of pixels do not fool."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tilewatch.arrays import DAYS_PER_YEAR, Dates, Floats, Mask, as_days, as_floats, mean_of_valid, ratio
from tilewatch.errors import InputError

MIN_YEARS = 4
FALSE_DISCOVERY_RATE = 0.05
_SEASONS = 24


@dataclass(frozen=True)
class Trends:
    """`slope` is per year, and NaN where a pixel has fewer than four years of values."""

    significant: Mask
    slope: Floats


def detect_trends(cube: ArrayLike, dates: Dates) -> Trends:
    """Find the pixels whose yearly level rises or falls, allowing 5% false discoveries among those marked.

    >>> dates = np.arange("2010-01", "2020-01", dtype="datetime64[M]")
    >>> years = np.arange(120) / 12
    >>> season = np.sin(2 * np.pi * years) + np.random.default_rng(0).normal(0, 0.02, 120)
    >>> trends = detect_trends(np.stack([season, season - 0.05 * years], axis=1), dates)
    >>> trends.significant.tolist(), trends.slope[1].round(2).item()
    ([False, True], -0.05)
    """
    slope, p = yearly_trend(cube, dates)
    return Trends(discoveries(p), slope)


def yearly_trend(cube: ArrayLike, dates: Dates) -> tuple[Floats, Floats]:
    """Each pixel's slope per year and its two-sided p-value, from a t-test on yearly mean anomalies.

    Values within a year are correlated, and a good or bad year moves them together, so a year counts once.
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
    slope, p = _regress(level - mean_of_valid(level), when - mean_of_valid(when))
    return slope.reshape(values.shape[1:]), p.reshape(values.shape[1:])


def _regress(level: Floats, when: Floats) -> tuple[Floats, Floats]:
    count = np.isfinite(level).sum(axis=0)
    spread = np.nansum(when**2, axis=0)
    spread[(count < MIN_YEARS) | (spread < 1e-6)] = np.nan
    slope = np.nansum(level * when, axis=0) / spread
    freedom = np.maximum(count - 2, 1)
    # The floor keeps a constant series, whose slope and scatter are both rounding, from passing.
    error = np.maximum(np.sqrt(np.nansum((level - slope * when) ** 2, axis=0) / (freedom * spread)), 1e-9)
    return slope, 2 * scipy.special.stdtr(freedom, -np.abs(ratio(slope, error)))


def discoveries(p: Floats) -> Mask:
    """The Benjamini-Hochberg selection among the pixels that were tested."""
    ordered = np.sort(p[np.isfinite(p)])
    passing = ordered[ordered * len(ordered) <= FALSE_DISCOVERY_RATE * np.arange(1, len(ordered) + 1)]
    return np.asarray(p <= (passing[-1] if len(passing) else -1))
