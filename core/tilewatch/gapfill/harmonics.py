"""Harmonic analysis of time series (HANTS; Roerink, Menenti and Verhoef 2000)."""

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Floats, Integers, Mask
from tilewatch.blocks import Blocks
from tilewatch.gapfill.cases import Estimate, Gaps
from tilewatch.gapfill.savgol import by_series, deviation, linear_fit

_HARMONICS = 3  # enough for two crops a year, and too few to follow cloud
_OVERDETERMINED = 3  # values kept beyond the number of coefficients
_DAMPING = 0.1  # on the amplitudes, or the curve would swing freely in a long gap
_SHORTEST = 60  # days of values. In fewer, the damping leaves nothing but their mean.
_TOLERANCE = 3  # deviations of the residuals
_ORDERS = np.arange(1, 2 * _HARMONICS + 2) // 2  # of the mean, then of each sine and cosine


def hants(blocks: Blocks, gaps: Gaps) -> Estimate:
    return by_series(blocks, gaps, _harmonic_fit)


def _harmonic_fit(days: Floats, series: Floats) -> Floats:
    """Fit, drop the worst values and fit again, until all are within the tolerance or too few are left."""
    used, basis = np.isfinite(series), _basis(days)
    harmonics = np.minimum((used.sum(axis=0) - 1 - _OVERDETERMINED) // 2, _HARMONICS)
    when = np.where(used, days[:, None], np.nan)
    harmonics[np.nanmax(when, axis=0) - np.nanmin(when, axis=0) < _SHORTEST] = 0
    ridge = np.where(harmonics[:, None] >= _ORDERS, _DAMPING, 1e15) * (_ORDERS > 0)
    fewest = 2 * harmonics + 1 + _OVERDETERMINED
    coefficients, active = np.full(ridge.shape, np.nan), np.flatnonzero(harmonics > 0)
    while len(active):
        coefficients[active] = linear_fit(basis, series[:, active], used[:, active], ridge[active])
        errors = np.abs(series[:, active] - basis @ coefficients[active].T)
        rejected = _worst(errors, used[:, active], fewest[active])
        used[:, active] &= ~rejected
        active = active[rejected.any(axis=0)]
    return np.asarray(coefficients @ _basis(np.zeros(1))[0])


def _basis(days: Floats) -> Floats:
    angles = 2 * np.pi / DAYS_PER_YEAR * days[:, None] * _ORDERS
    return np.where(np.arange(len(_ORDERS)) % 2, np.sin(angles), np.cos(angles))


def _worst(errors: Floats, used: Mask, fewest: Integers) -> Mask:
    """Beyond the tolerance and half the largest error. Rejected values still count toward the deviation."""
    remaining = np.where(used, errors, 0)
    ordered = np.sort(np.where(used, errors, np.inf), axis=0)
    needed = ordered[fewest - 1, np.arange(len(fewest))]
    limit = np.maximum(_TOLERANCE * deviation(errors), remaining.max(axis=0) / 2)
    return np.asarray(remaining > np.maximum(limit, needed))
