"""The Mann-Kendall test and Sen's slope, for every pixel."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tilewatch.arrays import Floats, as_floats, ratio
from tilewatch.change.pairs import compare_pairs
from tilewatch.cubes import Cube, by_block
from tilewatch.errors import InputError


@dataclass(frozen=True)
class MannKendall:
    """`p` is two-sided. On dates, `slope` is per day. All four are NaN for a pixel with under 8 values."""

    s: Floats
    z: Floats
    p: Floats
    slope: Floats


def mann_kendall(cube: ArrayLike, times: ArrayLike | None = None, *, lazy: bool = False) -> MannKendall:
    """The Mann-Kendall test, with tie and continuity corrections, and Sen's slope, which on dates is per DAY.

    The test takes the values to be independent, which seasons and serial correlation break: on series of
    the land, prefer `detect_trends`.

    Args:
        cube: Values in any unit, with time on axis 0 or named, and NaN where there are none.
        times: One number or one date for each step of time. By default they are the time coordinate's.
        lazy: Whether to give Dask arrays, in which a block is worked out only when it is computed.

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

    return MannKendall(
        *by_block(lambda block: list(vars(in_order(block[order], when[order])).values()), given, lazy=lazy)
    )


def in_order(
    cube: Floats, times: Floats, guess: Floats | None = None, discount: Floats | float = 1
) -> MannKendall:
    """`mann_kendall` on checked values at rising times. A close `guess` at the slopes only saves time.

    The standard scores are multiplied by `discount`.
    """
    series = cube.reshape(len(cube), math.prod(cube.shape[1:])).T
    guesses = np.full(len(series), np.nan) if guess is None else np.array(guess, float).ravel()
    s, variance, slope = compare_pairs(series, times, guesses).reshape(3, *cube.shape[1:])
    z = np.where(s == 0, 0, discount * ratio(s - np.sign(s), np.sqrt(variance)))
    return MannKendall(s, z, scipy.special.erfc(np.abs(z) / math.sqrt(2)), slope)


def _as_numbers(times: ArrayLike) -> Floats:
    array = np.asarray(times)
    if array.dtype.kind in "MO":
        array = (array.astype("datetime64[s]") - np.datetime64(0, "s")) / np.timedelta64(1, "D")
    return as_floats(array, "times").astype(np.float64)
