"""The Mann-Kendall test and Sen's slope, for every pixel."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tilewatch.arrays import Floats, as_floats, ratio
from tilewatch.cubes import Cube, by_block
from tilewatch.errors import InputError
from tilewatch.kernels import kernel

MIN_POINTS = 8  # below this the normal approximation to S does not hold
# The search for the median slope: they change its speed, and never its result.
_SAMPLE, _PROBES, _MARGIN = 31, 10, 40


@dataclass(frozen=True)
class MannKendall:
    """`p` is two-sided. On dates, `slope` is per day. All four are NaN for a pixel with under 8 values."""

    s: Floats
    z: Floats
    p: Floats
    slope: Floats


def mann_kendall(cube: ArrayLike, times: ArrayLike | None = None) -> MannKendall:
    """The Mann-Kendall test, with tie and continuity corrections, and Sen's slope, which on dates is per DAY.

    The test takes the values to be independent, which seasons and serial correlation break: on series of
    the land, prefer `detect_trends`.

    Args:
        cube: Values in any unit, with time on axis 0 or named, and NaN where there are none.
        times: One number or one date for each step of time. By default they are the time coordinate's.

    Returns:
        For each series the statistic `s`, its standard score `z`, the two-sided `p`, and the `slope`. That
        is per unit of `times`, or per DAY if they are dates, whereas `detect_trends` gives it per year.

    >>> result = mann_kendall([1, 2, 4, 3, 5, 6, 7, 8, 9], np.arange(9) / 2)
    >>> float(result.s), float(result.slope), bool(result.p < 0.05)
    (34.0, 2.0, True)
    """
    given = Cube.of(cube, "cube")
    when = _as_numbers(given.times(times, "times"))
    if not given.shape or when.shape != given.shape[:1] or np.isnan(when).any():
        raise InputError(
            f"times needs one value for each image of a cube of shape {given.shape}, not {when.size}"
        )
    order = np.argsort(when, kind="stable")
    if (np.diff(when[order]) == 0).any():
        raise InputError("times holds the same value twice: average the images that share a time")

    def test(values: Floats) -> list[Floats]:
        series = values.reshape(len(values), math.prod(values.shape[1:]))[order].T
        return [_test_pixels(np.ascontiguousarray(series, float), when[order]).reshape(3, *values.shape[1:])]

    s, variance, slope = by_block(test, given)[0]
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
        for first in range(n - 1):
            later = slice(first + 1, n)
            rises, falls = _compare(values[first], when[first], values[later], when[later], slopes[pairs:])
            s, pairs = s + rises - falls, pairs + n - first - 1
            # Over a group of t equal values these terms add up to t (t - 1) (2t + 5).
            later_equals = n - first - 1 - rises - falls
            ties += 6 * later_equals * (later_equals + 2)
        results[0, pixel] = s
        results[1, pixel] = (n * (n - 1) * (2 * n + 5) - ties) / 18
        results[2, pixel] = _median(slopes[:pairs])
    return results


@kernel
def _compare(value: float, time: float, values: Floats, times: Floats, slopes: Floats) -> tuple[int, int]:
    """Writes the slope to each later value, and counts the rises and falls. Indexed from 0, it vectorises."""
    rises = falls = 0
    for index in range(len(values)):
        rise = values[index] - value
        rises, falls = rises + (rise > 0), falls + (rise < 0)
        slopes[index] = rise / (times[index] - time)
    return rises, falls


@kernel
def _median(numbers: Floats) -> float:
    """Exact, and overwrites `numbers`. Only those within a narrow bracket have to be put in order."""
    low, high, below = _bracket(numbers)
    kept, centre = 0, (low + high) / 2
    for number in numbers:
        # The first test seldom passes, so the processor predicts it. It is false for an open bracket's NaN.
        if not abs(number - centre) > high - low and low <= number <= high:
            numbers[kept] = number
            kept += 1
    lower, upper = (len(numbers) - 1) // 2 - below, len(numbers) // 2 - below
    higher = _select(numbers[:kept], upper)
    return higher if lower == upper else (_select(numbers[:upper], lower) + higher) / 2


@kernel
def _select(numbers: Floats, rank: int) -> float:
    """Quickselect, which leaves the smaller numbers in front. numba's own takes many seconds to compile."""
    start, end = 0, len(numbers) - 1
    while start < end:
        pivot, left, right = numbers[rank], start, end
        while left <= right:
            while numbers[left] < pivot:
                left += 1
            while pivot < numbers[right]:
                right -= 1
            if left <= right:
                numbers[left], numbers[right] = numbers[right], numbers[left]
                left, right = left + 1, right - 1
        start, end = left if right < rank else start, right if rank < left else end
    return float(numbers[rank])


@kernel
def _bracket(numbers: Floats) -> tuple[float, float, int]:
    """Bounds that hold the middle numbers, and how many lie below. Counting is cheaper than sorting."""
    total = len(numbers)
    low, high, below, under_high = -math.inf, math.inf, 0, total
    sample = numbers[:: total // _SAMPLE + 1].copy()
    for turn in range(_PROBES):
        if under_high - below <= 4 * _MARGIN:
            break
        raise_low = total // 2 - below > under_high - total // 2
        if math.isinf(high - low):
            reach = min(0.15 + 0.1 * turn, 0.49)
            probe = _select(sample, int(len(sample) * (0.5 - reach if math.isinf(low) else 0.5 + reach)))
        else:
            rank = total // 2 + (-_MARGIN if raise_low else _MARGIN)
            probe = low + (high - low) * (rank - below) / (under_high - below)
        count = 0
        for index in range(total):
            count += numbers[index] < probe
        if below <= count <= (total - 1) // 2:
            low, below = probe, count
        elif total // 2 < count <= under_high:
            high, under_high = probe, count
    return low, high, below
