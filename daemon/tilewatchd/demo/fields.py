"""Random fields with a chosen variogram."""

from functools import lru_cache

import numpy as np
import scipy

from tilewatch.arrays import Floats


def random_field(
    rng: np.random.Generator, shape: tuple[int, int], reach: float, smooth: bool = False
) -> Floats:
    """Variance 1, and a variogram that levels off at `reach` pixels: exponential, or rounder if `smooth`."""
    padded = (
        scipy.fft.next_fast_len(shape[0] + int(reach), True),
        scipy.fft.next_fast_len(shape[1] + int(reach), True),
    )
    spectrum = scipy.fft.rfft2(rng.standard_normal(padded, np.float32)) * _amplitudes(padded, reach, smooth)
    return np.asarray(scipy.fft.irfft2(spectrum, padded)[: shape[0], : shape[1]])


@lru_cache(maxsize=16)
def _amplitudes(shape: tuple[int, int], reach: float, smooth: bool) -> Floats:
    down, across = (np.minimum(np.arange(length), length - np.arange(length)) for length in shape)
    lag = np.hypot(down[:, None], across) / reach
    covariance = (1 + 4.75 * lag) * np.exp(-4.75 * lag) if smooth else np.exp(-3 * lag)
    return np.asarray(np.sqrt(np.maximum(scipy.fft.rfft2(covariance).real, 0)), np.float32)
