"""The exact all-pairs variogram of an image with gaps, and the models that are fitted to it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tilewatch.arrays import Floats, Integers, as_floats, ratio
from tilewatch.cubes import Cube
from tilewatch.errors import InputError

BINS = 15  # by default: five for each of a model's parameters


@dataclass(frozen=True)
class Variogram:
    """Semivariance by distance.

    `lag` is the mean distance of a bin's pairs. An empty bin has its centre as `lag`, and NaN as `gamma`.
    """

    lag: Floats
    gamma: Floats
    pairs: Integers


def empirical_variogram(
    image: ArrayLike, pixel_size: float | tuple[float, float], max_lag: float, bins: int
) -> Variogram:
    """Half the mean squared difference over every pair of valid pixels, by their distance.

    Args:
        image: Values as (row, column), in any unit, and NaN where there are none.
        pixel_size: A pixel's side, or its (width, height), in any unit of length.
        max_lag: The distance from which on pairs are left out, in the unit of `pixel_size`.
        bins: The number of equal bins of distance. Each holds its lower edge, and not its upper.

    Returns:
        For each bin, the mean distance `lag`, the semivariance `gamma` in the square of the image's unit,
        and the number of `pairs`.

    >>> variogram = empirical_variogram([[0.0, 1.0, float("nan"), 3.0]], 10, max_lag=45, bins=3)
    >>> variogram.gamma.round(6).tolist(), variogram.pairs.tolist()
    ([0.5, 2.0, 4.5], [1, 1, 1])
    """
    values = Cube.of(image, "image", ndim=2, timed=False).read().astype(np.float64, copy=False)
    width, height = _check(values, pixel_size, max_lag, bins)
    down = np.arange(min(values.shape[0] - 1, int(max_lag / height)) + 1)
    reach = min(values.shape[1] - 1, int(max_lag / width))
    across = np.arange(-reach, reach + 1)
    pairs, squares = _sums_by_offset(values, down, across)
    pairs[0, : reach + 1] = 0  # the other half of row 0 holds the same pairs

    distance = np.hypot(down[:, None] * height, across * width)
    edges = np.linspace(0, max_lag, bins + 1)
    used = (pairs > 0) & (distance < max_lag)
    index = np.searchsorted(edges, distance[used], side="right") - 1
    count, total, lags = (np.bincount(index, each[used], bins) for each in (pairs, squares, pairs * distance))
    return Variogram(
        lag=np.where(count > 0, ratio(lags, count), (edges[:-1] + edges[1:]) / 2),
        gamma=np.maximum(ratio(total, 2 * count), 0),
        pairs=count.astype(np.int64),
    )


def default_lag(shape: Sequence[int], pixel_size: tuple[float, float]) -> float:
    """A third of the diagonal: longer lags are left with pairs from the image's edges only."""
    return float(np.hypot(shape[1] * pixel_size[0], shape[0] * pixel_size[1]) / 3)


def _check(values: Floats, pixel_size: float | tuple[float, float], max_lag: float, bins: int) -> Floats:
    sizes = as_floats(pixel_size, "pixel_size")
    if sizes.shape not in ((), (2,)) or not (sizes > 0).all():
        raise InputError(f"pixel_size must be a positive length or (width, height), not {pixel_size}")
    if not 0 < max_lag < np.inf:
        raise InputError(f"max_lag must be a positive length, not {max_lag}")
    if not isinstance(bins, int | np.integer) or bins < 1:
        raise InputError(f"bins must be a whole number of at least 1, not {bins}")
    if not values.size:
        raise InputError("image has no pixels")
    return np.broadcast_to(sizes, 2)


def _sums_by_offset(values: Floats, down: Integers, across: Integers) -> tuple[Floats, Floats]:
    """For each offset, the number of valid pairs and the sum of their squared differences.

    (a - b)^2 = a^2 + b^2 - 2ab, and each term summed over an offset is a correlation, which an FFT gives
    for all offsets at once. Padding by the longest offset keeps the correlations from wrapping round.
    """
    valid = np.isfinite(values)
    # Centring keeps the three terms small, so that little is lost when they cancel.
    centred = np.where(valid, values - (values[valid].mean() if valid.any() else 0), 0)
    height, width = (
        scipy.fft.next_fast_len(int(n + far[-1]), real=True)
        for n, far in zip(values.shape, (down, across), strict=True)
    )
    # An axis at a time, so that neither the padding's rows nor the offsets past the longest are transformed.
    layers = np.stack([valid, centred, centred**2])
    mask, first, second = scipy.fft.fft(scipy.fft.rfft(layers, width), height, axis=1, overwrite_x=True)
    spectra = np.stack([(mask * mask.conj()).real, 2 * (mask * second.conj() - first * first.conj()).real])
    # The spectra are real, so that half of each column's transform is enough.
    pairs, squares = scipy.fft.irfft(scipy.fft.ihfft(spectra, axis=1)[:, down], width)[..., across]
    return np.rint(pairs), squares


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
    """Fit a model by least squares, with weights pairs / lag^2, and nugget and sill at or above zero.

    Args:
        variogram: What `empirical_variogram` gives. Three of its bins must hold pairs.
        model: "exponential" or "quadratic".

    Returns:
        The `nugget` and the partial `sill`, in the unit of `gamma`, and the `range`, in that of `lag`.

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
