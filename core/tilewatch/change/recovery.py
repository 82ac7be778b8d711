"""How much of an event's fall the ground has regained, in the same season of each later year."""

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Floats, Integers, mean_of_valid
from tilewatch.compositing.variables import Variable

YEARS_BEFORE = 2  # that show what was lost
YEARS_AFTER = 10  # by then a vegetation index has long stopped telling young forest from old
# The days after a pixel's loss on which years are compared. The looks themselves will not do: in a cloudy
# spring they fall on other days each year, and that differs by more than a year's regrowth.
_SEASON = np.arange(0, 120, 8)
_NEAR = 32  # days to a look, beyond which a value is not known
_LEAST_FALL = 0.5  # of the variable's least change. A share of less would be mostly noise


def recovery(series: Floats, days: Floats, onsets: Integers, variable: Variable) -> dict[int, float]:
    """The share of the fall that was regained, by the years since the loss.

    `series` has the observed values of some of the event's pixels as (period, pixel), `days` each period's
    first day, and `onsets` each pixel's day of loss. A year that saw under half of the season is left out.

    >>> from tilewatch.compositing.variables import VARIABLES
    >>> days = np.arange(0, 1800, 30)
    >>> ndvi = np.select([days < 700, days < 1000, days < 1400], [0.8, 0.4, 0.5], 0.7)
    >>> recovery(ndvi[:, None], days, np.array([720]), VARIABLES["ndvi"])
    {1: 0.25, 2: 0.75}
    >>> recovery(np.array([[0.8], [0.4], [0.5]]), np.arange(3) * 365, np.array([365]), VARIABLES["ndvi"])
    {1: 0.25}
    """
    starts = days[np.searchsorted(days, onsets, "right") - 1]
    earlier = days[:, None] < starts
    before = _seasons(np.where(earlier, series, np.nan), days, starts, range(-YEARS_BEFORE, 0))
    low, *later = _seasons(np.where(earlier, np.nan, series), days, starts, range(YEARS_AFTER + 1))
    fall = low - mean_of_valid(before)
    shares = {}
    for year, values in enumerate(later, 1):
        seen = np.isfinite(values + fall)
        if seen.mean() >= 0.5 and variable.loss * fall[seen].mean() >= _LEAST_FALL * variable.least_change:
            shares[year] = round(float((low - values)[seen].sum() / fall[seen].sum()), 2) + 0.0
    return shares


def _seasons(series: Floats, days: Floats, starts: Floats, years: range) -> Floats:
    """As (year, day of the season, pixel), on straight lines between the looks."""
    season = _SEASON[:1] if np.diff(days).min(initial=DAYS_PER_YEAR) > _SEASON[-1] else _SEASON  # yearly maps
    offsets = DAYS_PER_YEAR * np.array(years)[:, None] + season
    found = np.full((*offsets.shape, len(starts)), np.nan)
    for pixel, (values, start) in enumerate(zip(series.T, starts, strict=True)):
        if len(looks := days[np.isfinite(values)]):
            wanted = start + offsets
            near = np.searchsorted(looks, wanted - _NEAR) < np.searchsorted(looks, wanted + _NEAR, "right")
            found[near, pixel] = np.interp(wanted[near], looks, values[np.isfinite(values)])
    return found
