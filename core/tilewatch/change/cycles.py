"""The cycles in a user's cube, by the periodogram behind the daemon's seasonality maps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tilewatch.arrays import Dates, Floats, mean_of_valid
from tilewatch.change.seasonality import FEWEST_VALUES, Periodogram, day_of_year, frequencies, seasonality
from tilewatch.cubes import Cube, by_block
from tilewatch.errors import InputError

_COPIES = 20  # of a block, that the periodogram and the fit hold between them


@dataclass(frozen=True)
class Cycles:
    """`period`, `amplitude` and `peak_day` have three cycles on axis 0, and `power` has the `periods`."""

    period: Floats
    amplitude: Floats
    peak_day: Floats
    false_alarm: Floats
    periods: Floats
    power: Floats | None


def lomb_scargle(
    cube: ArrayLike, dates: Dates | None = None, *, spectrum: bool = False, lazy: bool = False
) -> Cycles:
    """Find each pixel's significant cycles, of 60 days or more, in a series with gaps or uneven dates.

    Args:
        cube: Values in any unit, with time on axis 0 or named, and NaN where there are none.
        dates: The day of each image, in any order. By default they are the time coordinate's.
        spectrum: Whether to give the whole periodogram too, which can be as large as the cube.
        lazy: Whether to give Dask arrays, in which a block is worked out only when it is computed.

    Returns:
        Up to three cycles on axis 0, the strongest first and NaN for none: the `period` in days, the
        `amplitude` in the cube's unit, and `peak_day`, the day of the year of the crest nearest the series'
        middle. `false_alarm` is the chance that noise gives the strongest, and is NaN under 12 values.
        `periods` are those searched, in days. With `spectrum`, `power` has each one's, over the variance.

    >>> days = np.arange(0, 1461, 16)
    >>> ndvi = 0.5 + 0.2 * np.cos(2 * np.pi * days / 365.25)
    >>> found = lomb_scargle(ndvi, np.datetime64("2018-07-01") + days)
    >>> [round(float(each[0]), 2) for each in (found.period, found.amplitude)]
    [365.25, 0.2]
    """
    given = Cube.of(cube, "cube")
    days = given.days(dates).astype(float)
    if (count := len(np.unique(days))) < FEWEST_VALUES:
        raise InputError(f"a periodogram needs at least {FEWEST_VALUES} dates, but there are {count}")

    def analyse(block: Floats) -> Sequence[Floats]:
        series = block.reshape(len(block), -1)
        found = seasonality(series, days)
        layers = [found.period, found.amplitude, day_of_year(found.peak), found.false_alarm]
        if spectrum:
            periodogram = Periodogram(days - days.mean(), np.isfinite(series).astype(float))
            power = periodogram.power(np.nan_to_num(series - mean_of_valid(series)))
            layers.append(np.where(np.isnan(found.false_alarm), np.nan, power))
        return [each.reshape((*each.shape[:-1], *block.shape[1:])) for each in layers]

    period, amplitude, peak_day, false_alarm, *power = by_block(analyse, given, copies=_COPIES, lazy=lazy)
    return Cycles(
        period, amplitude, peak_day, false_alarm, 1 / frequencies(days), power[0] if power else None
    )
