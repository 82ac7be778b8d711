"""Comparing two sensors by near-simultaneous looks: the same pixels, seen by both a few days apart.

The difference between two looks is regressed on their mean, and not one look on the other. Both are noisy, so
the latter would flatten the gain (regression dilution), and would depend on which sensor was taken first.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy

from tilewatch.arrays import DAYS_PER_YEAR, Floats
from tilewatch.pia.sensors import UNCHANGED, WORST_ERROR, Line

LONGEST_LAG = 8  # days: two Landsats pass this far apart, and so do Terra's and Aqua's 16-day composites
FEWEST_PAIRS = 12  # three for each term of the regression
FEWEST_MONTHS = 4  # a spell of haze or of growth spans many pairs, so it is months that count as evidence
# Two-sided. The second is stricter, since a slope is carried far beyond the brightness that was compared.
_STEP_CHANCE, _SLOPE_CHANCE = 0.05, 0.005
# Two instruments' calibration and filters differ by less than this share. More, which only dark ground
# shows, is the haze that their corrections leave: that adds, and must not be scaled up on bright ground.
_PLAIN_GAIN = 0.1
# Of difference on mean. It is a gain of 2, at which two layers do not measure one thing in one unit.
_STEEPEST = 2 / 3


def comparable(days: int, other_days: int) -> bool:
    """Whether products whose granules cover so many days can be paired: a year's best look is no day's."""
    return abs(days - other_days) < 2 * LONGEST_LAG


def neighbours(first: Sequence[float], second: Sequence[float]) -> list[tuple[int, int]]:
    """The images of two sensors that follow one another closely, by their places in each list of days.

    An image is paired both backwards and forwards, so that what the season adds to one pair it takes from
    the next.

    >>> neighbours([0, 16, 64], [8, 24])
    [(0, 0), (1, 0), (1, 1)]
    """
    every = sorted((day, side, i) for side, days in enumerate((first, second)) for i, day in enumerate(days))
    return [
        (j, i) if side else (i, j)
        for (day, side, i), (later, other, j) in pairwise(every)
        if side != other and later - day <= LONGEST_LAG
    ]


def contrast(first: Floats, second: Floats) -> list[float] | None:
    """Two images' mean and difference in the darker half of the pixels they share, and in the brighter.

    They are medians, which pass over cloud on part of either image. None if no pixel is shared.

    >>> contrast(np.array([1.0, 3.0, np.nan]), np.array([2.0, 5.0, 7.0]))
    [1.5, 1.0, 4.0, 2.0]
    """
    shared = np.flatnonzero(np.isfinite(first) & np.isfinite(second))
    if not len(shared):
        return None
    x, y = first.ravel()[shared].astype(float), second.ravel()[shared].astype(float)
    order, half = np.argsort(x + y, kind="stable"), (len(x) + 1) // 2
    parts = order[:half], order[-half:]
    return [float(np.median(each[part])) for part in parts for each in ((x + y) / 2, y - x)]


@dataclass(frozen=True)
class Pairs:
    """One band's pairs. `lags` are the days from the first sensor's look to the second's."""

    days: Floats
    lags: Floats
    contrasts: Floats


@dataclass(frozen=True)
class Link:
    """`line` takes one sensor to another. `error` is its standard error, as a share of a typical value.

    A line that changes nothing has the 95% `interval` of how much higher the second sensor reads.
    """

    line: Line
    error: float
    interval: tuple[float, float] | None = None

    @property
    def vague(self) -> bool:
        """Whether it shows no difference only because its error is large."""
        return self.line == UNCHANGED and self.error > WORST_ERROR

    def reversed(self) -> "Link":
        interval = self.interval and (-self.interval[1], -self.interval[0])
        return Link(Line(1 / self.line.gain, -self.line.offset / self.line.gain), self.error, interval)


def link(pairs: Pairs, proportional: bool) -> Link | str:
    """The line from the first sensor to the second; or why there is none.

    It is the simplest that the pairs call for: no change; or a gain alone if the values are `proportional`,
    as reflectances are, and otherwise an offset alone; or both. What the land does between the two looks
    is allowed for as their lag times a slope that follows the time of year.

    >>> days, ends = 8.0 * np.arange(24), np.array([0.1, 0.3]) * 1.025
    >>> contrasts = np.tile([ends[0], 0.005, ends[1], 0.015], (24, 1))
    >>> round(link(Pairs(days, np.zeros(24), contrasts), proportional=True).line.gain, 6)
    1.05
    """
    months = np.repeat(pairs.days // (DAYS_PER_YEAR / 12), 2)
    if len(pairs.days) < FEWEST_PAIRS or len(set(months)) < FEWEST_MONTHS:
        have = f"{len(pairs.days)} in {len(set(months))} months"
        return f"there are too few pairs of looks ({have}; {FEWEST_PAIRS} in {FEWEST_MONTHS} are needed)"
    means, differences = pairs.contrasts.reshape(-1, 2).T
    level = float(np.median(means))
    if proportional and level <= 0:
        return "the paired looks are black"
    phase = 2 * np.pi * pairs.days / DAYS_PER_YEAR
    season = np.repeat(pairs.lags / LONGEST_LAG * np.array([np.cos(phase), np.sin(phase)]), 2, axis=1)
    plain = means / level if proportional else np.ones(len(means))
    # Cloud on the whole of one image lies far out, where it would have the leverage to move the line.
    plain = plain.clip(*np.percentile(plain, (5, 95)))
    # A slope is taken from dark and bright ground within a pair. Between pairs, it would be the day's haze.
    days_level = np.repeat(means.reshape(-1, 2).mean(axis=1), 2)
    levels = 1 - np.array([_STEP_CHANCE, _SLOPE_CHANCE]) / 2
    step_errors, slope_errors = scipy.special.stdtrit(len(set(months)) - 1, levels)
    design = np.column_stack([plain, means - days_level, *season])
    fit, errors = _jackknife(design, differences, months)
    if not (tilted := abs(fit[1]) > slope_errors * errors[1]):
        design[:, 1] = 0
        fit, errors = _jackknife(design, differences, months)
    # From a dozen months the jackknife's error is itself noisy, so the pairs' own scatter is its floor.
    scatter = 1.4826 * np.median(np.abs(differences - design @ fit))  # as a standard deviation
    step, step_sd = float(fit[0]), float(max(errors[0], scatter / np.sqrt(len(pairs.days))))
    error = step_sd / level if proportional else step_sd
    if not tilted and abs(step) <= step_errors * step_sd:
        middle = step / level if proportional else step
        return Link(UNCHANGED, error, (middle - step_errors * error, middle + step_errors * error))
    slope = float(fit[1]) + (step / level if proportional else 0)
    if abs(slope) >= _STEEPEST:
        return "they differ by a factor of two or more: check the products' scales"
    if not tilted:
        slope = min(max(slope, -_PLAIN_GAIN), _PLAIN_GAIN)
    return Link(Line((2 + slope) / (2 - slope), 2 * (step - slope * level) / (2 - slope)), error)


def _jackknife(design: Floats, values: Floats, groups: Floats) -> tuple[Floats, Floats]:
    """The coefficients, and their standard errors from leaving out one group at a time."""
    fits = np.array([_biweight(design[groups != each], values[groups != each]) for each in np.unique(groups)])
    return _biweight(design, values), np.sqrt((len(fits) - 1) * fits.var(axis=0))


def _biweight(design: Floats, values: Floats) -> Floats:
    """Tukey's, from a start at the median. A term that the data leave open gets a coefficient of 0."""
    misfit = values - np.median(values)
    for _ in range(8):
        # The cut-off is the usual 4.685 standard deviations, in median absolute deviations.
        root = np.maximum(1 - (misfit / (6.95 * np.median(np.abs(misfit)) + 1e-12)) ** 2, 0)
        fit: Floats = np.linalg.lstsq(design * root[:, None], values * root, rcond=None)[0]
        misfit = values - design @ fit
    return fit
