"""Moran's I of an image with gaps, and its test under randomisation (Cliff and Ord 1981)."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tilewatch.arrays import Floats
from tilewatch.blocks import strips
from tilewatch.cubes import Cube
from tilewatch.errors import InputError

_NEIGHBOURS = {"rook": [[0, 1, 0], [1, 0, 1], [0, 1, 0]], "queen": [[1, 1, 1], [1, 0, 1], [1, 1, 1]]}
_FEWEST = 4  # pixels, under which the variance of I is not defined


@dataclass(frozen=True)
class Moran:
    """Each has one value for an image, or one for each image of a cube."""

    i: Floats
    expected: Floats
    z: Floats
    p: Floats


def morans_i(image: ArrayLike, neighbours: str = "rook") -> Moran:
    """How much neighbouring pixels resemble each other. Each pair of valid neighbours has a weight of 1.

    Args:
        image: Values in any unit as (row, column), or a cube of such images, and NaN where there are none.
        neighbours: "rook" for the four pixels that share an edge, or "queen" for all eight.

    Returns:
        Moran's `i`, which is near 1 for a smooth image and -1 for a chessboard; the value `expected` of
        shuffled pixels; and the standard score `z` and two-sided `p` against that. All are NaN for an image
        that is flat, or has under four pixels or no two neighbours.

    >>> morans_i(np.indices((4, 4)).sum(axis=0) % 2).i.item()
    -1.0
    """
    if neighbours not in _NEIGHBOURS:
        raise InputError(f'neighbours must be "rook" or "queen", not {neighbours!r}')
    given, weights = Cube.of(image, "image", timed=False), np.array(_NEIGHBOURS[neighbours], float)
    if len(given.shape) not in (2, 3) or 0 in given.shape:
        raise InputError(
            f"image must be (row, column) or (time, row, column), but its shape is {given.shape}"
        )
    if len(given.shape) == 2:
        found = np.array(_moran(given.read(), weights))
    else:
        rows = strips((given.shape[0], math.prod(given.shape[1:])))  # a few images at a time
        found = np.array([_moran(each, weights) for images, _ in rows for each in given.read(images)]).T
    i, expected, z = found
    return Moran(i, expected, z, scipy.special.erfc(np.abs(z) / math.sqrt(2)))


def _moran(image: Floats, weights: Floats) -> tuple[float, float, float]:
    valid = np.isfinite(image)
    degree = scipy.ndimage.correlate(valid.astype(float), weights, mode="constant")[valid]
    n, s0 = float(valid.sum()), float(degree.sum())
    if n < _FEWEST or not s0 or not np.ptp(image[valid]):
        return math.nan, math.nan, math.nan
    centred = np.where(valid, image.astype(float) - image[valid].mean(dtype=float), 0)
    squares = float((centred**2).sum())
    i = n / s0 * float((centred * scipy.ndimage.correlate(centred, weights, mode="constant")).sum()) / squares
    s1, s2, kurtosis = 2 * s0, 4 * float((degree**2).sum()), n * float((centred**4).sum()) / squares**2
    moment = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
    moment -= kurtosis * ((n * n - n) * s1 - 2 * n * s2 + 6 * s0**2)
    expected = -1 / (n - 1)
    variance = moment / ((n - 1) * (n - 2) * (n - 3) * s0**2) - expected**2
    return i, expected, (i - expected) / math.sqrt(variance) if variance > 1e-15 else math.nan
