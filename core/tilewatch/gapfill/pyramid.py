"""A quick, smooth fill of one image from itself, for inputs that must have no gaps."""

import numpy as np

from tilewatch.arrays import Floats


def spread(image: Floats) -> Floats:
    """Each gap takes the mean of the smallest surroundings that hold data. An empty image gives zeros.

    >>> spread(np.array([[2.0, np.nan], [np.nan, np.nan]])).tolist()
    [[2.0, 2.0], [2.0, 2.0]]
    """
    valid = np.isfinite(image)
    return image if valid.all() else _filled(np.where(valid, image, 0), valid.astype(image.dtype))


def _filled(total: Floats, weight: Floats) -> Floats:
    """`total` is each cell's value times its `weight`, which is at most 1."""
    if total.size == 1 or weight.min() >= 1:
        return np.asarray(total / np.maximum(weight, 1e-30))
    sums, counts = _halved(total), _halved(weight)
    scale = 1 / np.maximum(counts, 1)
    coarse = _doubled(_doubled(_filled(sums * scale, counts * scale)).T).T
    return np.asarray(total + (1 - weight) * coarse[: total.shape[0], : total.shape[1]])


def _halved(values: Floats) -> Floats:
    for _ in range(2):
        pairs = values[::2].copy()
        pairs[: len(values) // 2] += values[1::2]
        values = pairs.T
    return values


def _doubled(values: Floats) -> Floats:
    """Along axis 0, by linear interpolation."""
    result = np.repeat(0.75 * values, 2, axis=0)
    quarter = 0.25 * values
    result[2::2] += quarter[:-1]
    result[1:-1:2] += quarter[1:]
    result[0] += quarter[0]
    result[-1] += quarter[-1]
    return result
