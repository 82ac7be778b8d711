"""Variogram models, and their fit to an empirical variogram."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.errors import InputError
from tilewatch.screening.variogram import Variogram


def _exponential(lag: Floats) -> Floats:
    return -np.expm1(-3 * lag)


def _quadratic(lag: Floats) -> Floats:
    return np.asarray(1 - (1 - np.minimum(lag, 1)) ** 2)


# Each rises from 0 to 1 as a function of lag / range.
MODELS: dict[str, Callable[[Floats], Floats]] = {"exponential": _exponential, "quadratic": _quadratic}

# A variogram that is still straight at its last lag has no finite range, so the search must stop somewhere.
_LONGEST_RANGE = 10


@dataclass(frozen=True)
class VariogramFit:
    """`sill` is the partial sill: the model levels off at nugget + sill, from about `range` on."""

    nugget: float
    sill: float
    range: float


def fit_variogram(variogram: Variogram, model: str = "exponential") -> VariogramFit:
    """Fit by least squares with weights pairs / lag^2, keeping nugget and sill at or above zero.

    >>> lag = np.arange(1.0, 20.0)
    >>> fit = fit_variogram(Variogram(lag, 2 + 5 * (1 - np.exp(-3 * lag / 12)), np.full(19, 100)))
    >>> round(fit.nugget, 3), round(fit.sill, 3), round(fit.range, 3)
    (2.0, 5.0, 12.0)
    """
    if model not in MODELS:
        raise InputError(f"unknown variogram model {model!r}: use {' or '.join(MODELS)}")
    lag, gamma, pairs = (
        np.asarray(each, float) for each in (variogram.lag, variogram.gamma, variogram.pairs)
    )
    used = (pairs > 0) & (lag > 0) & np.isfinite(gamma)
    if used.sum() < 3:
        raise InputError(
            f"a fit needs 3 bins that hold pairs, not {used.sum()}: use more pixels or more bins"
        )
    lag, gamma, weights = lag[used], gamma[used], pairs[used] / lag[used] ** 2
    weights /= weights.sum()

    # For a given range the model is linear, so a narrowing scan over ranges needs no starting guess.
    low, high = lag.min(), _LONGEST_RANGE * lag.max()
    for _ in range(5):
        ranges = np.geomspace(low, high, 65)
        nuggets, sills, errors = _linear_fits(MODELS[model](lag / ranges[:, None]), gamma, weights)
        best = int(np.argmin(errors))
        low, high = ranges[max(best - 1, 0)], ranges[min(best + 1, 64)]
    return VariogramFit(float(nuggets[best]), float(sills[best]), float(ranges[best]))


def _linear_fits(shapes: Floats, gamma: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The non-negative nugget and sill, and the error left, for each row of `shapes`."""
    mean_shape, mean_gamma = shapes @ weights, gamma @ weights
    centred = shapes - mean_shape[:, None]
    spread = centred**2 @ weights
    sills = np.maximum((centred * gamma) @ weights / np.where(spread > 1e-20, spread, np.inf), 0)
    nuggets = mean_gamma - sills * mean_shape
    sills = np.where(nuggets < 0, (shapes * gamma) @ weights / (shapes**2 @ weights), sills)
    nuggets = np.maximum(nuggets, 0)
    return nuggets, sills, (nuggets[:, None] + sills[:, None] * shapes - gamma) ** 2 @ weights
