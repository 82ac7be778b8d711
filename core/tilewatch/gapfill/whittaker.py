"""The Whittaker smoother (Eilers 2003), with weights and an upper envelope (Atzberger and Eilers 2011)."""

from functools import partial

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.blocks import Blocks
from tilewatch.gapfill.cases import Estimate, Gaps
from tilewatch.gapfill.savgol import by_series

# For steps of one period: from a curve through every value to one that bends over some twenty periods.
_SMOOTHNESS = 10.0 ** np.arange(-1, 3.1, 0.5)
_FEWEST = 4  # values: without one of them, three are left to tell a bend
_ROUNDS = 5  # of weighing by side, after which hardly a value changes sides
_TENSION = 0.02  # on the slope, beside 1 on the bend: or the last slope would run on through any gap


def whittaker(blocks: Blocks, gaps: Gaps) -> Estimate:
    return by_series(blocks, gaps, partial(_smoothed, envelope=gaps.envelope), weighted=True)


def _smoothed(days: Floats, series: Floats, weights: Floats, envelope: float) -> Floats:
    """Each pixel's smoothness is the one that best foretells its values when each is left out in turn."""
    days, node = np.unique(days, return_inverse=True)
    joins = (np.arange(len(days))[:, None] == node).astype(float)  # images of one day become one value
    weights = np.where(np.isnan(series), 0, weights)
    total, weights = joins @ (weights * np.nan_to_num(series)), joins @ weights
    found, enough = np.full(series.shape[1], np.nan), np.count_nonzero(weights, axis=0) >= _FEWEST
    if not enough.any():
        return found
    values, weights = (total / np.maximum(weights, 1e-30))[:, enough], weights[:, enough]
    weights *= np.count_nonzero(weights, axis=0) / weights.sum(axis=0)
    penalty, errors = roughness(days), []
    for each in _SMOOTHNESS:
        curve, leverage = smooth(values, weights, penalty, np.asarray(each))
        errors.append((weights * ((values - curve) / np.maximum(1 - leverage, 1e-9)) ** 2).sum(axis=0))
    best = _SMOOTHNESS[np.argmin(errors, axis=0)]
    curve, _ = smooth(values, weights, penalty, best)
    for _ in range(_ROUNDS * (envelope != 0.5)):
        curve, _ = smooth(
            values, 2 * weights * np.where(values > curve, envelope, 1 - envelope), penalty, best
        )
    found[enough] = curve[np.abs(days).argmin()]
    return found


def roughness(days: Floats) -> Floats:
    """The penalty's matrix. Divided differences allow uneven dates."""
    steps = np.diff(days)[:, None] / np.median(np.diff(days))
    slope, spans = np.diff(np.eye(len(days)), axis=0) / steps, (steps[1:] + steps[:-1]) / 2
    bend = np.diff(slope, axis=0) / spans
    return np.asarray(bend.T @ (spans * bend) + _TENSION * slope.T @ (steps * slope))


def smooth(values: Floats, weights: Floats, penalty: Floats, smoothness: Floats) -> tuple[Floats, Floats]:
    """The curves of (date, pixel) values, and each value's leverage, by factoring the five diagonals."""
    count = len(values)
    # Two rows of zeros at the end stand for whatever lies beyond either end.
    pivot, one, two, curve = np.zeros((4, count + 2, values.shape[1]))
    band = np.pad(penalty, (0, 2))
    for i in range(count):
        near, far = one[i - 1] * pivot[i - 1], two[i - 2] * pivot[i - 2]
        pivot[i] = weights[i] + smoothness * band[i, i] - one[i - 1] * near - two[i - 2] * far
        one[i] = (smoothness * band[i, i + 1] - two[i - 1] * near) / pivot[i]
        two[i] = smoothness * band[i, i + 2] / pivot[i]
        curve[i] = weights[i] * values[i] - one[i - 1] * curve[i - 1] - two[i - 2] * curve[i - 2]
    inverse, beside = np.zeros(curve.shape), np.zeros(values.shape[1])
    for i in reversed(range(count)):
        curve[i] = curve[i] / pivot[i] - one[i] * curve[i + 1] - two[i] * curve[i + 2]
        beyond = -one[i] * beside - two[i] * inverse[i + 2]
        beside = -one[i] * inverse[i + 1] - two[i] * beside
        inverse[i] = 1 / pivot[i] - one[i] * beside - two[i] * beyond
    return curve[:count], weights * inverse[:count]
