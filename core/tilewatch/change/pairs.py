"""What all the pairs of a series' values say: Mann-Kendall's S, and Sen's median slope.

Neither goes through every pair. Take a slope off a series and sort what is left: the pairs that
then stand out of the order of time are those with a lesser slope. So S comes from one sort, and the median
slope from tilting the series until half of the pairs have changed places.
"""

import math

import numpy as np

from tilewatch.arrays import Floats, Integers
from tilewatch.kernels import kernel

MIN_POINTS = 8  # below this the normal approximation to S does not hold
# The search for the median slope: they change its speed, and never its result.
_SHORT, _BEYOND, _MARGIN = 0.8, 1.1, 20  # shares of the way that a step goes, and pairs further
_FEW_SLOPES = 48  # tell how far apart the slopes lie, which is all that a given guess lacks
_RUN = 32  # times that are tallied side by side
_ROUNDING = 1e-15  # several times that of one operation in double precision
_VALUES_AT_ONCE = 100_000  # which stay in the processor's cache


def compare_pairs(series: Floats, times: Floats, guesses: Floats) -> Floats:
    """S, its variance and Sen's slope, of (pixel, time). NumPy sorts, since it does so many times faster."""
    results = np.empty((3, len(series)))
    step = _VALUES_AT_ONCE // max(len(times), 1) + 1
    for part in (slice(first, first + step) for first in range(0, len(series), step)):
        own = np.ascontiguousarray(series[part], float)
        s, variance, slope, spacing = _count_pairs(own, times, np.fmin(own, np.inf).argsort(), guesses[part])
        # With gaps as infinity, which sort last, and faster than NaN would.
        orders = np.fmin(own - slope[:, None] * (times - times[:1]), np.inf).argsort()
        results[:, part] = s, variance, _median_slopes(own, times, orders, slope, spacing)
    return results


@kernel
def _count_pairs(series: Floats, times: Floats, orders: Integers, guesses: Floats) -> Floats:
    """For each pixel: S, its variance, a guess at the median slope, and how far apart slopes lie near it.

    The last is 0 where the guess is known to be right. `orders` sort each series, with its gaps last.
    """
    found, slopes = np.full((4, len(series)), np.nan), np.empty(len(times))
    tally, dated = _new_tally(len(times)), np.empty(len(times), np.int64)
    for pixel in range(len(series)):
        values, order, n = series[pixel], orders[pixel], 0
        for index in range(len(times)):
            dated[n] = index
            n += not math.isnan(values[index])
        if n < MIN_POINTS:
            continue
        pairs, falls, equals, ties, first = n * (n - 1) // 2, 0, 0, 0, 0
        tally[:] = 0
        for last in range(n):
            if last == n - 1 or values[order[last + 1]] != values[order[first]]:
                falls += _take_in(tally, len(times) // _RUN + 1, order, first, last + 1)
                tied, first = last + 1 - first, last + 1
                equals, ties = equals + tied * (tied - 1) // 2, ties + tied * (tied - 1) * (2 * tied + 5)
        found[0, pixel], found[1, pixel] = pairs - equals - 2 * falls, (n * (n - 1) * (2 * n + 5) - ties) / 18
        if falls <= (pairs - 1) // 2 and pairs // 2 < falls + equals:
            found[2, pixel] = found[3, pixel] = 0
            continue
        size = min(n, _FEW_SLOPES) if math.isfinite(guesses[pixel]) else n
        for index in range(size):  # a sample, whose pairs are spread by a prime
            place = index * n // size
            one, other = dated[place], dated[(place + 1 + index * 7919 % (n - 1)) % n]
            slopes[index] = (values[other] - values[one]) / (times[other] - times[one])
        middle = _select(slopes[:size], size // 2)
        found[2, pixel] = guesses[pixel] if math.isfinite(guesses[pixel]) else middle
        third = _select(slopes[size // 2 : size], size // 6) - _select(slopes[: size // 2], size // 3)
        least = 1e-6 * (values[order[n - 1]] - values[order[0]]) / (times[-1] - times[0])
        found[3, pixel] = max(third, least) * 3 / pairs
        found[2, pixel] -= found[3, pixel]  # off the sample's own slope, which many pairs may share
    return found


@kernel
def _new_tally(times: int) -> Integers:
    """Of the times taken in so far. For each time, the later ones of its run; then for each run, the rest."""
    runs = times // _RUN + 1
    return np.zeros((runs + runs // _RUN + 1, _RUN), np.int32)


@kernel
def _take_in(tally: Integers, runs: int, order: Integers, first: int, end: int) -> int:
    """Add some of the `order` to the tally. Counts their pairs with the later times that it already had."""
    later = 0
    for index in range(first, end):
        run = order[index] // _RUN
        later += tally[run, order[index] % _RUN] + tally[runs + run // _RUN, run % _RUN]
    for index in range(first, end):
        # Whole rows are added to, which vectorises, and has no branch for the processor to mistake.
        run, place = order[index] // _RUN, np.int32(order[index] % _RUN)
        for k in range(_RUN):
            tally[np.uint64(run), k] += np.int32(k) < place
        for row in range(len(tally) - runs):
            for k in range(_RUN):
                tally[np.uint64(runs + row), k] += np.int32(k) < np.int32(run - row * _RUN)
    return later


@kernel
def _median_slopes(
    series: Floats, times: Floats, orders: Integers, guesses: Floats, spacing: Floats
) -> Floats:
    """`orders` sort each series less its guess."""
    found, slopes = guesses.copy(), np.empty(len(times) * (len(times) - 1) // 2)
    tally, keys = _new_tally(len(times)), np.empty(len(times))
    for pixel in range(len(series)):
        if spacing[pixel] > 0:
            values, order, n, lesser = series[pixel], orders[pixel], 0, 0
            tally[:] = 0
            while n < len(times) and not math.isnan(values[order[n]]):
                lesser, n = lesser + _take_in(tally, len(times) // _RUN + 1, order, n, n + 1), n + 1
            found[pixel] = _median(
                values, times, order[:n], guesses[pixel], spacing[pixel], lesser, keys, slopes
            )
    return found


@kernel
def _median(
    values: Floats,
    times: Floats,
    order: Integers,
    slope: float,
    spacing: float,
    lesser: int,
    keys: Floats,
    slopes: Floats,
) -> float:
    """From a `slope` that so many are `lesser` than. `keys` and `slopes` are room to work in."""
    pairs, held = len(order) * (len(order) - 1) // 2, 0
    lower, upper = (pairs - 1) // 2, pairs // 2
    # The `held` slopes are known. They follow the `lesser` ones, and were passed since the slope was `start`.
    start = slope
    while (lesser > lower or lesser + held <= upper) and math.isfinite(slope):
        ahead = upper - lesser - held
        step = _BEYOND * (lower - lesser) - _MARGIN if lesser > lower else _SHORT * ahead + _MARGIN
        slope += step * spacing
        passed = _tilt(values, times, slope, step > 0, keys, order, slopes[held:])
        spacing *= min(max((abs(step) + _MARGIN) / (passed + _MARGIN), 0.25), 4.0) if passed else 4.0
        if step < 0 or lesser + held + passed <= lower:
            lesser, held, start = lesser - passed if step < 0 else lesser + held + passed, 0, slope
        else:
            held += passed
    largest, shortest = 0.0, math.inf
    for index in range(len(order)):
        largest = max(largest, abs(values[order[index]]))
    for index in range(1, len(times)):
        shortest = min(shortest, times[index] - times[index - 1])
    doubt = _ROUNDING * len(order) * (largest + (abs(start) + abs(slope)) * (times[-1] - times[0])) / shortest
    if math.isfinite(slope):
        low, high = _middle(slopes[:held], lower - lesser, upper - lesser)
        if start + doubt < low and high < slope - doubt:
            return (low + high) / 2
    # Rounding may have put a pair on the wrong side, as in a straight line. So every pair is taken after all.
    held = 0
    for index in range(len(order)):
        for earlier in range(index):
            own, other = order[index], order[earlier]
            slopes[held], held = (values[own] - values[other]) / (times[own] - times[other]), held + 1
    low, high = _middle(slopes[:held], lower, upper)
    return (low + high) / 2


@kernel
def _middle(numbers: Floats, lower: int, upper: int) -> tuple[float, float]:
    high, low = _select(numbers, upper), numbers[lower]
    for index in range(lower):  # the lesser ones now come first
        low = max(low, numbers[index])
    return low, high


@kernel
def _tilt(
    values: Floats, times: Floats, slope: float, raised: bool, keys: Floats, order: Integers, slopes: Floats
) -> int:
    """Sort again, by insertion, for a slope near the last. Writes and counts the slopes that were passed."""
    passed = 0
    for index in range(len(order)):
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
