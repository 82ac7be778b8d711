"""BFAST (Verbesselt and others, 2010): breaks in a linear trend and in a harmonic season, found in turn."""

from dataclasses import dataclass

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.change.structural import breakpoints, fitted, ols_mosum

_ROUNDS = 10
_LEVEL = 0.05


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
