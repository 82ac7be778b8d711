"""TIMESAT's seasonal curves (Jönsson and Eklundh 2002, 2004), fitted to each pixel by Gauss-Newton steps.

Time is in years from the peak. Parameters start with the base level and the amplitude. Widths are held
as logarithms, so they need no bounds.
"""

import math
from functools import partial

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Floats, quantiles_of_valid
from tilewatch.blocks import Blocks
from tilewatch.gapfill.cases import Estimate, Gaps
from tilewatch.gapfill.savgol import by_series, deviation, without_spikes
from tilewatch.kernels import kernel

# Rise, its width, fall, its width. The Gaussian: peak, then the width and flatness of each side.
_LOGISTIC_PRIOR_SD = (0.3, 0.5, 0.15, 0.7, 0.15, 0.7)
_GAUSSIAN_PRIOR_SD = (0.3, 0.5, 0.15, 0.7, 0.7, 0.7, 0.7)
# Each round weighs the values by the last one's misfits. The other two end a descent.
_FIRST_NOISE, _ROUNDS, _MOST_STEPS, _SETTLED = 0.1, 3, 12, 0.01
_CAUCHY = 2.4  # deviations at which a value's weight is halved: 95% efficient on Gaussian noise


def double_logistic(blocks: Blocks, gaps: Gaps) -> Estimate:
    return by_series(blocks, gaps, partial(_season, gaussian=False))


def asymmetric_gaussian(blocks: Blocks, gaps: Gaps) -> Estimate:
    return by_series(blocks, gaps, partial(_season, gaussian=True))


def _season(days: Floats, series: Floats, gaussian: bool) -> Floats:
    """A weak prior on the first guess stands in for TIMESAT's bounds, and settles what gaps leave open."""
    series = without_spikes(series)
    times, guess = _first_guess(days / DAYS_PER_YEAR, series, gaussian)
    precision = np.array(_GAUSSIAN_PRIOR_SD if gaussian else _LOGISTIC_PRIOR_SD) ** -2
    parameters, weights = guess.copy(), np.where(np.isnan(series), 0, _FIRST_NOISE**-2)
    fitted = np.empty(series.shape)
    for _ in range(_ROUNDS):
        _fit(np.stack([times.T, series.T, weights.T], axis=2).copy(), parameters, guess, precision, fitted)
        noise = deviation(series - fitted)
        weights = np.nan_to_num(1 / (noise**2 + ((series - fitted) / _CAUCHY) ** 2))
    return np.where(np.isfinite(series).sum(axis=0) > len(precision), fitted[np.abs(days).argmin()], np.nan)


def _first_guess(years: Floats, series: Floats, gaussian: bool) -> tuple[Floats, Floats]:
    """The year is wrapped around each pixel's peak, so a season cut in two is whole again."""
    low, high = quantiles_of_valid(series, (0.1, 0.9))
    excess = np.fmax(np.minimum(series, high) - (low + high) / 2, 0) + 1e-9
    peak = np.arctan2(np.sin(2 * np.pi * years) @ excess, np.cos(2 * np.pi * years) @ excess) / (2 * np.pi)
    times = (years[:, None] - peak + 0.5) % 1 - 0.5
    half = np.clip(2 * np.sqrt(np.average(times**2, axis=0, weights=excess)), 0.03, 0.35)
    width, slope = np.log(1.15 * half), np.log(half / 4)
    shape = (0, width, 0.5, width, 0.5) if gaussian else (-half, slope, half, slope)
    return times, np.stack(np.broadcast_arrays(low, high - low, *shape), axis=1)


@kernel
def _fit(looks: Floats, found: Floats, guess: Floats, precision: Floats, fitted: Floats) -> None:
    """`looks` is (pixel, date, [time, value, weight]). Improves `found`, and puts its curves in `fitted`."""
    size = len(precision)
    trial, step, slopes, system = np.empty(size), np.empty(size), np.empty(size), np.empty((size, size + 1))
    for pixel in range(len(looks)):
        best = np.inf
        step[:] = 0
        for _ in range(_MOST_STEPS):
            for i in range(size):
                trial[i], step[i] = (
                    found[pixel, i] + step[i],
                    step[i] / 3,
                )  # shortened, in case it does not pay
            cost = _linearise(looks[pixel], trial, guess[pixel], precision, slopes, system)
            if cost < best:
                gain, best = best - cost, cost
                for i in range(size):
                    found[pixel, i] = trial[i]
                if gain < _SETTLED * cost:
                    break
                _solve(system, step)
        for date in range(len(fitted)):
            fitted[date, pixel] = _curve(looks[pixel, date, 0], found[pixel], slopes)


@kernel
def _linearise(
    looks: Floats, trial: Floats, guess: Floats, precision: Floats, slopes: Floats, system: Floats
) -> float:
    """The cost. `system` gets the upper triangle of the normal equations, with their right side."""
    size, cost = len(trial), 0.0
    system[:] = 0
    for i in range(size):
        system[i, i], system[i, size] = precision[i], precision[i] * (guess[i] - trial[i])
        cost += precision[i] * (guess[i] - trial[i]) ** 2
    for date in range(len(looks)):
        weight = looks[date, 2]
        if weight > 0:
            residual = looks[date, 1] - _curve(looks[date, 0], trial, slopes)
            cost += weight * residual**2
            for i in range(size):
                weighted = weight * slopes[i]
                system[i, size] += weighted * residual
                for j in range(i, size):
                    system[i, j] += weighted * slopes[j]
    return cost


@kernel
def _solve(system: Floats, step: Floats) -> None:
    """The prior makes the system positive definite, so elimination needs no pivoting."""
    size = len(step)
    for i in range(size):
        for j in range(i + 1, size):
            factor = system[i, j] / system[i, i]
            for k in range(j, size + 1):
                system[j, k] -= factor * system[i, k]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            system[i, size] -= system[i, j] * step[j]
        step[i] = system[i, size] / system[i, i]


@kernel
def _curve(time: float, p: Floats, slopes: Floats) -> float:
    """The value. `slopes` gets its derivative by each parameter, whose number tells which curve it is."""
    if len(p) == len(_GAUSSIAN_PRIOR_SD):
        side, other, offset = (3, 5, time - p[2]) if time < p[2] else (5, 3, time - p[2] + 1e-12)
        flatness, distance = 1 + math.exp(p[side + 1]), math.log(abs(offset)) - p[side]
        power = math.exp(min(flatness * distance, 5.0))
        shape = math.exp(-power)
        fall = p[1] * shape * power
        slopes[2], slopes[side] = fall * flatness / offset, fall * flatness
        slopes[side + 1], slopes[other], slopes[other + 1] = -fall * distance * (flatness - 1), 0, 0
    else:
        shape = 0.0
        for edge, sign in ((2, 1), (4, -1)):
            rate = math.exp(-p[edge + 1])
            level = 1 / (1 + math.exp((p[edge] - time) * rate))
            slopes[edge] = -sign * p[1] * level * (1 - level) * rate
            slopes[edge + 1] = slopes[edge] * (time - p[edge])
            shape += sign * level
    slopes[0], slopes[1] = 1, shape
    return float(p[0] + p[1] * shape)
