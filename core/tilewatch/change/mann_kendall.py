"""The Mann-Kendall test and Sen's slope, for every pixel.

Neither goes through every pair of values. Take a slope off a series and sort what is left: the pairs that
then stand out of the order of time are those with a lesser slope. So S comes from one sort, and the median
slope from tilting the series until half of the pairs have changed places.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tilewatch.arrays import Floats, Integers, as_floats, ratio
from tilewatch.cubes import Cube, by_block
from tilewatch.errors import InputError
from tilewatch.kernels import kernel

MIN_POINTS = 8  # below this the normal approximation to S does not hold
# The search for the median slope: they change its speed, and never its result.
_SHORT, _BEYOND, _MARGIN = 0.85, 1.15, 20  # shares of the way that a step goes, and pairs further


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
    keys, order = np.empty((2, len(times))), np.empty((2, len(times)), np.int32)
    slopes = np.empty(len(times) * (len(times) - 1) // 2)
    for pixel in range(len(series)):
        n = 0
        for index in range(len(times)):
            if math.isfinite(series[pixel, index]):
                values[n], when[n] = series[pixel, index], times[index]
                n += 1
        if n < MIN_POINTS:
            continue
        falls, equals, run, ties = _sort(values[:n], when, 0.0, keys, order), 0, 0, 0
        for index in range(1, n):
            run = run + 1 if keys[0, index] == keys[0, index - 1] else 0
            # Over a group of t equal values the second terms add up to t (t - 1) (2t + 5).
            equals, ties = equals + run, ties + 6 * run * (run + 2)
        pairs = n * (n - 1) // 2
        results[0, pixel] = pairs - equals - 2 * falls
        results[1, pixel] = (n * (n - 1) * (2 * n + 5) - ties) / 18
        if falls <= (pairs - 1) // 2 and pairs // 2 < falls + equals:
            results[2, pixel] = 0
        else:
            results[2, pixel] = _median_slope(values[:n], when, keys, order, slopes)
    return results


@kernel
def _sort(values: Floats, times: Floats, slope: float, keys: Floats, order: Integers) -> int:
    """A merge sort of the values less a slope, into row 0 of `keys` and `order`. Counts the lesser slopes."""
    n, width, levels, lesser = len(values), 1, 0, 0
    while 1 << levels < n:
        levels += 1
    side = levels % 2  # so that the last merge writes to row 0
    for index in range(n):
        keys[side, index], order[side, index] = values[index] - slope * (times[index] - times[0]), index
    while width < n:
        for start in range(0, n, 2 * width):
            middle, end = min(start + width, n), min(start + 2 * width, n)
            left, right = start, middle
            for place in range(start, end):
                # Without a branch, which the processor could not foretell.
                lower = keys[side, np.uint64(min(right, end - 1))] < keys[side, np.uint64(left)]
                passes = (right < end) & ((left == middle) | lower)
                taken = np.uint64(right if passes else left)
                keys[1 - side, place], order[1 - side, place] = keys[side, taken], order[side, taken]
                lesser += passes * (middle - left)
                left, right = left + 1 - passes, right + passes
        width, side = 2 * width, 1 - side
    return lesser


@kernel
def _median_slope(values: Floats, times: Floats, keys: Floats, order: Integers, slopes: Floats) -> float:
    """The series must not be flat, and `keys` must hold its sorted values."""
    n = len(values)
    pairs, steepest = n * (n - 1) // 2, (keys[0, n - 1] - keys[0, 0]) / (times[n - 1] - times[0])
    lower, upper = (pairs - 1) // 2, pairs // 2
    for first in range(n):  # a sample, whose pairs are spread by a prime
        second = (first + 1 + first * 7919 % (n - 1)) % n
        slopes[first] = (values[second] - values[first]) / (times[second] - times[first])
    slope, sample = _select(slopes[:n], n // 2), slopes[:n]
    spacing = max(_select(sample, 2 * n // 3) - _select(sample, n // 3), 1e-6 * steepest) * 3 / pairs
    lesser, held, hurry = _sort(values, times, slope, keys, order), 0, 1.0
    # `held` slopes are known, which follow the `lesser` ones.
    while lesser > lower or lesser + held <= upper:
        ahead = upper - lesser - held
        step = _BEYOND * (lower - lesser) - _MARGIN if lesser > lower else _SHORT * ahead + _MARGIN
        slope += hurry * step * spacing
        passed = _tilt(values, times, slope, step > 0, keys[0], order[0], slopes[held:])
        hurry = 4 * hurry if passed < abs(step) / 4 else 1.0
        if step < 0:
            lesser -= passed
        elif lesser + held + passed <= lower:
            lesser, held = lesser + held + passed, 0
        else:
            held += passed
    higher = _select(slopes[:held], upper - lesser)
    return higher if lower == upper else (_select(slopes[: upper - lesser], lower - lesser) + higher) / 2


@kernel
def _tilt(
    values: Floats, times: Floats, slope: float, raised: bool, keys: Floats, order: Integers, slopes: Floats
) -> int:
    """Sort again, by insertion, for a slope near the last. Writes and counts the slopes that were passed."""
    passed = 0
    for index in range(len(values)):
        own, place = order[index], index
        key = values[own] - slope * (times[own] - times[0])
        # The last test keeps rounding from taking a pair back the other way.
        while place and key < keys[place - 1] and (own > order[place - 1]) == raised:
            other = order[place - 1]
            slopes[passed] = (values[own] - values[other]) / (times[own] - times[other])
            keys[place], order[place] = keys[place - 1], other
            place, passed = place - 1, passed + 1
        keys[place], order[place] = key, own
    return passed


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
