"""The exact all-pairs variogram of an image with gaps."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tilewatch.arrays import Floats, Integers, as_floats, ratio
from tilewatch.errors import InputError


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
    """Half the mean squared difference over every pair of valid pixels, in `bins` bins, each [low, high).

    `pixel_size` is one length, or (width, height), in the unit of `max_lag`.

    >>> variogram = empirical_variogram([[0.0, 1.0, float("nan"), 3.0]], 10, max_lag=45, bins=3)
    >>> variogram.gamma.round(6).tolist(), variogram.pairs.tolist()
    ([0.5, 2.0, 4.5], [1, 1, 1])
    """
    values = as_floats(image, "image", ndim=2).astype(np.float64, copy=False)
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
    shape = [
        scipy.fft.next_fast_len(int(n + far[-1]), real=True)
        for n, far in zip(values.shape, (down, across), strict=True)
    ]
    mask, first, second = (
        scipy.fft.rfft2(each, shape) for each in (valid.astype(np.float64), centred, centred**2)
    )
    spectra = (mask * mask.conj()).real, 2 * (mask * second.conj() - first * first.conj()).real
    pairs, squares = (scipy.fft.irfft2(spectrum, shape)[np.ix_(down, across)] for spectrum in spectra)
    return np.rint(pairs), squares
