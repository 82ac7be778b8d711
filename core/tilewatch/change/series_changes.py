"""The change points of a user's series, by the vote of methods that dates the daemon's shifts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tilewatch.arrays import Dates, Days, Floats, Integers
from tilewatch.change.shifts import MIN_YEARS, agreements, long_enough, points_by_method, quarterly
from tilewatch.cubes import Cube
from tilewatch.errors import InputError


@dataclass(frozen=True)
class ChangePoints:
    """Each array has an entry for each change point, the oldest first."""

    dates: Days
    before: Floats
    after: Floats
    votes: Integers
    by_method: dict[str, Days]


def find_change_points(series: ArrayLike, dates: Dates | None = None) -> ChangePoints:
    """Date the changes in one series, such as an area's mean NDVI, to the quarter and with hindsight.

    The season is taken out, and seven methods search the quarterly means. A run of dry years is a change
    too. For each pixel's abrupt changes as they happen, use `detect_breaks`.

    Args:
        series: Values in any unit along time, over five years or more, and NaN where there are none.
        dates: The day of each value, in any order. By default they are the time coordinate's.

    Returns:
        The `dates` on which most methods agree, each the first day of a quarter. The mean level `before`
        each, back to the last one, and `after` it, on to the next. The number of `votes`, from 4 to 7. And
        `by_method`, the dates that each method found.

    >>> dates = np.arange("2010-01", "2018-01", dtype="datetime64[M]")
    >>> ndvi = np.random.default_rng(0).normal(0.7, 0.02, 96) - 0.2 * (np.arange(96) >= 48)
    >>> found = find_change_points(ndvi, dates)
    >>> found.dates.astype(str).tolist(), (found.after - found.before).round(1).tolist()
    (['2014-01-01'], [-0.2])
    """
    given = Cube.of(series, "series", ndim=1)
    values, quarters, years = quarterly(given.read().astype(float)[:, None], given.days(dates))
    if not long_enough(years):
        raise InputError(
            f"change points need values in {2 * MIN_YEARS} quarters or more, over at least {MIN_YEARS} years"
        )
    # The methods' floors suit shares of an area, so the series' own unit must not reach them.
    points = points_by_method((values - values.mean()) / (values.std() or 1), years)
    agreed = agreements(points)
    levels = np.array([part.mean() for part in np.split(values, list(agreed))])
    return ChangePoints(
        quarters[list(agreed)],
        levels[:-1],
        levels[1:],
        np.array([len(each) for each in agreed.values()], int),
        {name: quarters[own] for name, own in points.items()},
    )
