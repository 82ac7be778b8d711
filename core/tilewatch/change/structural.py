"""Structural change in a linear regression: Bai and Perron's breakpoints, tests for any, and BFAST.

BFAST (Verbesselt and others, 2010) finds breaks in a linear trend and in a harmonic season in turn.
A break is the index of the first value after it, which is also R's one-based index of the last before it.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from tilewatch.arrays import Floats

WINDOW = 0.15  # of the series, in a moving sum
# Chu, Hornik and Kuan (1995), for that window.
_MOSUM_LIMITS, _MOSUM_P = (0, 1.1211, 1.2059, 1.2845, 1.3767), (1, 0.1, 0.05, 0.025, 0.01)
_TINY = 1e-12  # keeps an exact fit from dividing by zero


@dataclass(frozen=True)
class Partitions:
    """The best breaks for each number of them, from none up."""

    breaks: list[list[int]]
    rss: Floats
    bic: Floats

    @property
    def best(self) -> list[int]:
        return self.breaks[int(self.bic.argmin())]


def fitted(values: Floats, design: Floats, breaks: list[int]) -> Floats:
    """By least squares in each segment."""
    segments = zip(np.split(design, breaks), np.split(values, breaks), strict=True)
    return np.concatenate([x @ np.linalg.lstsq(x, y)[0] for x, y in segments])


def _segment_rss(values: Floats, design: Floats, least: int) -> Floats:
    """By (start, stop), and infinite for a segment that is too short."""
    both = np.column_stack([design, values])
    sums = np.cumsum(np.pad(both[:, :, None] * both[:, None], [(1, 0), (0, 0), (0, 0)]), axis=0)
    start, stop = np.triu_indices(len(sums), least)
    own = sums[stop] - sums[start]
    xx, xy = own[:, :-1, :-1] + 1e-10 * np.eye(design.shape[1]), own[:, :-1, -1:]
    table = np.full((len(sums), len(sums)), np.inf)
    table[start, stop] = np.maximum(own[:, -1, -1] - (xy * np.linalg.solve(xx, xy)).sum(axis=(1, 2)), 0)
    return table


def best_partitions(table: Floats, most: int) -> tuple[list[list[int]], Floats]:
    """The cheapest cuts for each number of them up to `most`, and their costs. `table` has each segment's."""
    cost = table[0]
    paths = [list[int]() for _ in table]
    breaks = [paths[-1]]
    totals = [cost[-1]]
    for _ in range(most):
        options = cost[:, None] + table
        cost = options.min(axis=0)
        paths = [[*paths[last], int(last)] for last in options.argmin(axis=0)]
        breaks.append(paths[-1])
        totals.append(cost[-1])
    return breaks, np.array(totals)


def breakpoints(values: Floats, design: Floats, least: int) -> Partitions:
    """No segment has fewer than `least` values."""
    count = len(values)
    breaks, rss = best_partitions(_segment_rss(values, design, least), count // least - 1)
    parameters = (design.shape[1] + 1) * np.arange(1, len(rss) + 1)
    deviance = count * (np.log(2 * np.pi * np.maximum(rss / count, _TINY)) + 1)
    return Partitions(breaks, rss, deviance + parameters * np.log(count))


def _fluctuation(values: Floats, design: Floats) -> Floats:
    residuals = values - fitted(values, design, [])
    variance = max(residuals @ residuals / (len(values) - design.shape[1]), _TINY)
    return np.asarray(np.r_[0, residuals.cumsum()] / np.sqrt(variance * len(values)))


def ols_cusum(values: Floats, design: Floats) -> tuple[float, float]:
    """The statistic and its p-value."""
    statistic = float(np.abs(_fluctuation(values, design)).max())
    return statistic, float(scipy.special.kolmogorov(statistic))


def ols_mosum(values: Floats, design: Floats) -> tuple[float, float]:
    """The statistic and its p-value, which comes from a table that ends at 0.01."""
    sums, width = _fluctuation(values, design), max(int(WINDOW * len(values)), 1)
    statistic = float(np.abs(sums[width:] - sums[:-width]).max())
    return statistic, float(np.interp(statistic, _MOSUM_LIMITS, _MOSUM_P))


def sup_f(values: Floats, design: Floats, least: int) -> tuple[float, float]:
    """The statistic, and its p-value by DeLong's approximation, which holds for small ones."""
    (count, terms), table = design.shape, _segment_rss(values, design, least)
    split = max((table[0] + table[:, -1]).min(), _TINY)
    statistic = float((table[0, -1] - split) / split * (count - 2 * terms))
    if statistic <= terms + 1:
        return statistic, 1.0
    span = 2 * math.log(count / least - 1)
    density = (statistic / 2) ** (terms / 2) * math.exp(-statistic / 2) / math.gamma(terms / 2)
    return statistic, min(float(density * ((1 - terms / statistic) * span + 4 / statistic)), 1.0)


_ROUNDS = 10  # at most, as in R's bfast
_LEVEL = 0.05  # as in R's bfast


@dataclass(frozen=True)
class Decomposition:
    trend: Floats
    season: Floats
    trend_breaks: list[int]
    season_breaks: list[int]


def bfast(values: Floats, years: Floats, least: int, harmonics: int = 3) -> Decomposition:
    """`years` is each value's time in years. No segment has fewer than `least` values."""
    angles = 2 * np.pi * years[:, None] * np.arange(1, harmonics + 1)
    line = np.column_stack([np.ones(len(years)), years - years.mean()])
    waves = np.column_stack([np.ones(len(years)), np.cos(angles), np.sin(angles)])
    near = np.abs(years[:, None] - years) <= 0.5
    season = fitted(values - near @ values / near.sum(axis=1), waves, [])
    before = None
    for _ in range(_ROUNDS):
        trend, trend_breaks = _piecewise(values - season, line, least)
        season, season_breaks = _piecewise(values - trend, waves, max(least, 2 * waves.shape[1]))
        if before == (trend_breaks, season_breaks):
            break
        before = trend_breaks, season_breaks
    return Decomposition(trend, season, trend_breaks, season_breaks)


def _piecewise(values: Floats, design: Floats, least: int) -> tuple[Floats, list[int]]:
    breaks = breakpoints(values, design, least).best if ols_mosum(values, design)[1] <= _LEVEL else []
    return fitted(values, design, breaks), breaks
