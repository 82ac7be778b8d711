"""The Mann-Kendall test and Sen's slope, for every pixel."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tilewatch.arrays import Floats, as_floats, ratio
from tilewatch.errors import InputError
from tilewatch.kernels import kernel

MIN_POINTS = 8  # below this the normal approximation to S does not hold


@dataclass(frozen=True)
class MannKendall:
    """`p` is two-sided. All four are NaN where a pixel has fewer than 8 values."""

    s: Floats
    z: Floats
    p: Floats
    slope: Floats


def mann_kendall(cube: ArrayLike, times: ArrayLike) -> MannKendall:
    """Test each series on axis 0, with tie and continuity corrections.

    `slope` is per unit of `times`, or per day if they are dates. The test takes the values to be
    independent, which seasons and serial correlation break: see `detect_trends`.

    >>> result = mann_kendall([1, 2, 4, 3, 5, 6, 7, 8, 9], np.arange(9) / 2)
    >>> float(result.s), float(result.slope), bool(result.p < 0.05)
    (34.0, 2.0, True)
    """
    values, when = as_floats(cube, "cube"), _as_numbers(times)
    if values.ndim == 0 or when.shape != values.shape[:1] or np.isnan(when).any():
        raise InputError(
            f"times needs one value for each image of a cube of shape {values.shape}, not {when.size}"
        )
    order = np.argsort(when, kind="stable")
    if (np.diff(when[order]) == 0).any():
        raise InputError("times holds the same value twice: average the images that share a time")
    series = values.reshape(len(values), math.prod(values.shape[1:]))[order].T
    s, variance, slope = _test_pixels(np.ascontiguousarray(series, float), when[order]).reshape(
        3, *values.shape[1:]
    )
    z = np.where(s == 0, 0, ratio(s - np.sign(s), np.sqrt(variance)))
    return MannKendall(s, z, scipy.special.erfc(np.abs(z) / math.sqrt(2)), slope)


def _as_numbers(times: ArrayLike) -> Floats:
    array = np.asarray(times)
    if array.dtype.kind in "MO":
        array = (array.astype("datetime64[s]") - np.datetime64(0, "s")) / np.timedelta64(1, "D")
    return as_floats(array, "times").astype(np.float64)


@kernel
def _test_pixels(series: Floats, times: Floats) -> Floats:
    results = np.full((3, len(series)), np.nan)
    values, when = np.empty(len(times)), np.empty(len(times))
    slopes = np.empty(len(times) * (len(times) - 1) // 2)
    for pixel in range(len(series)):
        n = 0
        for index in range(len(times)):
            if math.isfinite(series[pixel, index]):
                values[n], when[n] = series[pixel, index], times[index]
                n += 1
        if n < MIN_POINTS:
            continue
        s = pairs = ties = 0
        for first in range(n):
            later_equals = 0
            for second in range(first + 1, n):
                rise = values[second] - values[first]
                s += int(rise > 0) - int(rise < 0)
                later_equals += int(rise == 0)
                slopes[pairs] = rise / (when[second] - when[first])
                pairs += 1
            # Over a group of t equal values these terms add up to t (t - 1) (2t + 5).
            ties += 6 * later_equals * (later_equals + 2)
        results[0, pixel] = s
        results[1, pixel] = (n * (n - 1) * (2 * n + 5) - ties) / 18
        results[2, pixel] = np.median(slopes[:pairs])
    return results
