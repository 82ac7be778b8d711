"""Array types, and the checks that public functions make on their arguments."""

import datetime as dt
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tilewatch.errors import InputError

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Records = NDArray[Any]  # of a type with named fields
Record = Any  # one of them, whose fields numba gives as attributes
Days = NDArray[np.datetime64]
Dates = Sequence[dt.date] | Sequence[np.datetime64] | Days

DAYS_PER_YEAR = 365.25
_EPOCH = dt.date(1970, 1, 1)
# A sorting network beats NumPy on at most so many images, of at least so many pixels.
_FEW_IMAGES, _LARGE_IMAGE = 24, 2000


def as_floats(values: ArrayLike, name: str) -> Floats:
    """Floating-point values, with NaN for whatever is masked or infinite. The input is never changed."""
    try:
        array: Any = np.ma.asarray(values)
        floats: Floats = array.astype(np.float32 if array.dtype == np.float32 else np.float64).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
    floats[np.isinf(floats)] = np.nan
    return floats


def as_days(dates: Dates, count: int) -> Days:
    """One calendar day for each of `count` images."""
    if np.asarray(dates).dtype.kind in "iuf" and len(dates):
        raise InputError("dates must be datetime.date or datetime64 values, not numbers")
    try:
        days = np.asarray(dates, dtype="datetime64[D]")
    except (TypeError, ValueError) as error:
        raise InputError(f"dates must be datetime.date or datetime64 values: {error}") from error
    if days.shape != (count,) or np.isnat(days).any():
        raise InputError(f"each of the {count} images needs one date, but {days.size} were given")
    return days


def as_number(date: dt.date) -> int:
    """Days since 1970, as NumPy counts them."""
    return (date - _EPOCH).days


def as_date(day: float) -> dt.date:
    return _EPOCH + dt.timedelta(int(day))


def ratio(numerator: NDArray[Any], denominator: NDArray[Any]) -> Floats:
    """Division that gives NaN, and no warning, where the denominator is zero."""
    quotient: Floats = numerator / np.where(denominator == 0, np.nan, denominator)
    return quotient


def mean_of_valid(cube: Floats) -> Floats:
    """The mean along axis 0 of whatever is not NaN, and NaN where nothing is."""
    total = np.asarray(np.nansum(cube, axis=0, dtype=np.float64))
    return ratio(total, np.isfinite(cube).sum(axis=0))


def sorted_along_first(values: Floats) -> Floats:
    """As `np.sort` along axis 0. For a few large images it is several times as fast to swap whole ones.

    >>> sorted_along_first(np.array([np.nan, 2, 1])[:, None] * np.ones(2000))[:, 0].tolist()
    [1.0, 2.0, nan]
    """
    if len(values) > _FEW_IMAGES or values[:1].size < _LARGE_IMAGE:
        return np.sort(values, axis=0)
    rising = values.copy()
    for low, high in _swaps(len(values)):
        least = np.fmin(rising[low], rising[high])
        np.maximum(rising[low], rising[high], out=rising[high])
        rising[low] = least
    return rising


@cache
def _swaps(count: int) -> list[tuple[int, int]]:
    """Batcher's odd-even merge sort: the pairs to put in order, one after another."""
    pairs = []
    for power in range((count - 1).bit_length()):
        run = 2**power
        for gap in (run >> each for each in range(power + 1)):
            lows = (start + each for start in range(gap % run, count, 2 * gap) for each in range(gap))
            merged = (low for low in lows if low // (2 * run) == (low + gap) // (2 * run))
            pairs += [(low, low + gap) for low in merged if low + gap < count]
    return pairs


def median_of_valid(cube: Floats) -> Floats:
    """The median along axis 0 of whatever is not NaN. Sorting is many times faster than `nanmedian`."""
    ordered = sorted_along_first(cube)
    count = np.isfinite(cube).sum(axis=0, keepdims=True)
    low, high = (
        np.take_along_axis(ordered, i, axis=0)[0] for i in (np.maximum(count - 1, 0) // 2, count // 2)
    )
    median: Floats = (low + high) / 2
    return median


def weighted_mean(cube: Floats, weights: Floats) -> Floats:
    """Along axis 0, of whatever is not NaN. Equal weights give `mean_of_valid`, to the bit."""
    weights = np.where(np.isnan(cube), 0, weights)
    total = np.asarray(np.nansum(cube * weights, axis=0, dtype=np.float64))
    return np.where(_alike(weights), mean_of_valid(cube), ratio(total, weights.sum(axis=0, dtype=np.float64)))


def weighted_median(cube: Floats, weights: Floats) -> Floats:
    """Along axis 0, of whatever is not NaN. It moves smoothly with the weights. Equal ones give the median.

    >>> weighted_median(np.array([1.0, 2, 9]), np.array([1, 1, 0.1])).round(2).item()
    1.55
    """
    weights = np.where(np.isnan(cube), 0, weights)
    plain = median_of_valid(cube)
    alike = _alike(weights)
    if alike.all():
        return plain
    order = np.argsort(cube, axis=0, kind="stable")
    values, weights = np.take_along_axis(cube, order, 0), np.take_along_axis(weights, order, 0)
    # Each value stands at the middle of its weight, counted from the middle of them all.
    places = weights.cumsum(axis=0) - (weights + weights.sum(axis=0)) / 2
    last = np.maximum(np.count_nonzero(weights, axis=0, keepdims=True) - 1, 0)
    above = np.minimum((places < 0).sum(axis=0, keepdims=True), last)
    (low, before), (high, after) = (
        [np.take_along_axis(each, index, 0)[0] for each in (values, places)]
        for index in (np.maximum(above - 1, 0), above)
    )
    return np.where(
        alike, plain, low + (high - low) * np.clip(-before / np.maximum(after - before, 1e-9), 0, 1)
    )


def _alike(weights: Floats) -> Mask:
    return np.asarray(((weights == 0) | (weights == weights.max(axis=0))).all(axis=0))


def block_means(image: Floats, block: int) -> Floats:
    """The mean of the valid pixels in each square of that side."""
    if block == 1:
        return image
    padded = np.pad(image, [(0, -length % block) for length in image.shape], constant_values=np.nan)
    blocks = padded.reshape(padded.shape[0] // block, block, -1, block)
    return ratio(np.nansum(blocks, axis=(1, 3)), np.isfinite(blocks).sum(axis=(1, 3)))


def quantiles_of_valid(cube: Floats, shares: Sequence[float]) -> list[Floats]:
    """Along axis 0, interpolated as `nanquantile` does, but many times faster."""
    ordered, last = np.sort(cube, axis=0), np.maximum(np.isfinite(cube).sum(axis=0, keepdims=True) - 1, 0)
    found = []
    for share in shares:
        below, above = (
            np.take_along_axis(ordered, e(share * last).astype(int), 0) for e in (np.floor, np.ceil)
        )
        found.append((below + (above - below) * (share * last % 1))[0])
    return found
