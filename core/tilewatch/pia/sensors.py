"""What sensors make of ground that does not change: their gain and offset, and whether they drift.

An image's level over the areas is its sensor's, times a factor for the angles and the season, times the day's
atmosphere. In logarithms the RPV model is nearly linear in its terms of geometry, so all is one regression.
"""

from dataclasses import dataclass

import numpy as np

from tilewatch.anisotropy.model import geometry
from tilewatch.arrays import DAYS_PER_YEAR, Floats, Mask

FEWEST_PIXELS = 20  # so that a tenth at either end is more than one pixel
# Between the dark and the bright end. With less, gain cannot be told from offset.
_NARROWEST = 0.015
ENDS = (10, 90)  # percentiles


@dataclass(frozen=True)
class Line:
    gain: float
    offset: float

    def __call__(self, values: Floats) -> Floats:
        return self.gain * values + self.offset

    def then(self, other: "Line") -> "Line":
        return Line(other.gain * self.gain, other.gain * self.offset + other.offset)


UNCHANGED = Line(1.0, 0.0)


def unfit(reflectance: Floats) -> str | None:
    """Why no line can rest on areas of this brightness; or None.

    >>> unfit(np.full(100, 0.2))
    'the invariant areas span too narrow a range of brightness (0.200 to 0.200; 0.015 is needed)'
    """
    values = reflectance[np.isfinite(reflectance)]
    if len(values) < FEWEST_PIXELS:
        return f"there are too few invariant pixels ({len(values)}; {FEWEST_PIXELS} are needed)"
    dark, bright = np.percentile(values, ENDS)
    if bright - dark < _NARROWEST:
        span = f"{dark:.3f} to {bright:.3f}; {_NARROWEST} is needed"
        return f"the invariant areas span too narrow a range of brightness ({span})"
    return None


def robust_line(x: Floats, y: Floats) -> Line:
    """Tukey's biweight from a start by medians, which ignores cloud or change on a fifth of the points.

    >>> x = np.linspace(0, 1, 40)
    >>> line = robust_line(x, np.where(np.arange(40) % 5, 2 * x + 1, 9))
    >>> round(line.gain, 6), round(line.offset, 6)
    (2.0, 1.0)
    """
    both = np.isfinite(x) & np.isfinite(y)
    order = np.argsort(x[both], kind="stable")
    x, y, half = x[both][order].astype(float), y[both][order].astype(float), len(order) // 2
    run, rise = x[-half:] - x[:half], y[-half:] - y[:half]
    gain = float(np.median(rise[run > 0] / run[run > 0])) if (run > 0).any() else 0.0
    offset = float(np.median(y - gain * x))
    for _ in range(8):
        misfit = y - gain * x - offset
        weight = np.maximum(1 - (misfit / (6.95 * np.median(np.abs(misfit)) + 1e-12)) ** 2, 0) ** 2
        centre, level = np.average(x, weights=weight), np.average(y, weights=weight)
        if not (spread := np.sum(weight * (x - centre) ** 2)):
            break
        gain = float(np.sum(weight * (x - centre) * (y - level)) / spread)
        offset = float(level - gain * centre)
    return Line(gain, offset)


def image_line(means: Floats, seen: Floats) -> tuple[Line, Floats] | None:
    """From the calibration pixels' means to one image, and its reflectance at their dark and bright end."""
    if unfit(np.where(np.isfinite(seen), means, np.nan)):
        return None
    line = robust_line(means, seen)
    ends = line(np.percentile(means, ENDS))
    return (line, ends) if ends.min() > 0 else None


FEWEST_IMAGES = 8  # with fewer, one hazy day would decide
DRIFT_YEARS = 3  # in less, a drift cannot be told from a good or a bad year
# Standard deviations that angles' and seasons' coefficients are expected within. Without them, two sensors
# seen in different seasons could not be compared at all; with them, its error says how little is known.
_PRIOR_ANGLES, _PRIOR_SEASON = 1.0, 0.1
_LEAST_NOISE = 1e-3  # keeps a chance fit from claiming to be exact
WORST_ERROR = 0.01  # of a correction's gain
_OFFSET_ERRORS, _DRIFT_ERRORS = 3, 4.5  # the second is high because a daemon looks again and again


@dataclass(frozen=True)
class Levels:
    """One band's images. `dark` and `bright` are their reflectance at the two ends of the areas' range.

    `angles` has sun zenith, view zenith and relative azimuth on axis 1, and NaN where they are not known.
    """

    days: Floats
    dark: Floats
    bright: Floats
    angles: Floats

    def __getitem__(self, chosen: Mask) -> "Levels":
        return Levels(self.days[chosen], self.dark[chosen], self.bright[chosen], self.angles[chosen])

    @property
    def middle(self) -> Floats:
        return (self.dark + self.bright) / 2


def _conditions(levels: Levels) -> Floats:
    """Scaled so that each coefficient's prior has a variance of 1."""
    terms = np.column_stack(geometry(*levels.angles.T))
    terms = np.column_stack([terms, terms[:, 1] ** 2])
    known = np.isfinite(terms).all(axis=1)
    centred = np.where(known[:, None], terms - (terms[known].mean(axis=0) if known.any() else 0), 0)
    phase = 2 * np.pi * levels.days[:, None] / DAYS_PER_YEAR * np.array([1, 2])
    return np.hstack([_PRIOR_ANGLES * centred, _PRIOR_SEASON * np.cos(phase), _PRIOR_SEASON * np.sin(phase)])


def _regress(levels: Levels, values: Floats, term: Floats) -> tuple[float, float, Floats]:
    """The coefficient of `term` in log(values), its standard error, and the logs free of the conditions."""
    design, logs = np.column_stack([term, np.ones(len(term)), _conditions(levels)]), np.log(values)
    prior = np.diag([1e-6, 1e-6] + [1.0] * (design.shape[1] - 2))
    weight, noise = np.ones(len(logs)), 0.02
    for _ in range(6):
        covariance = np.linalg.inv(design.T * weight @ design / noise**2 + prior)
        fit = covariance @ (design.T * weight) @ logs / noise**2
        misfit = logs - design @ fit
        freedom = max(len(logs) - design.shape[1] / 2, 1)
        noise = max(1.4826 * float(np.median(np.abs(misfit))) * np.sqrt(len(logs) / freedom), _LEAST_NOISE)
        weight = np.minimum(1, 1.5 * noise / np.maximum(np.abs(misfit), 1e-12))  # Huber's
    return float(fit[0]), float(np.sqrt(covariance[0, 0])), misfit + fit[0] * term


def correction(levels: Levels, own: Mask) -> Line | str:
    """The line that takes the `own` images' sensor to that of the rest; or why there is none."""
    if min(own.sum(), (~own).sum()) < FEWEST_IMAGES:
        return f"each sensor needs {FEWEST_IMAGES} accepted images over the areas"
    term = own.astype(float)
    step, error, _ = _regress(levels, levels.middle, term)
    if error > WORST_ERROR:
        return f"the images so far leave its gain uncertain by {error:.1%}"
    tilt, tilt_error, _ = _regress(levels, levels.dark / levels.bright, term)
    # An offset is carried far below the areas' own brightness, so a doubtful one would do harm.
    if abs(tilt) < _OFFSET_ERRORS * tilt_error:
        return Line(float(np.exp(-step)), 0.0)
    theirs = np.array([np.median(each[~own]) for each in (levels.dark, levels.bright)])
    ours = theirs * np.exp([_regress(levels, each, term)[0] for each in (levels.dark, levels.bright)])
    gain = float(np.diff(theirs)[0] / np.diff(ours)[0])
    return Line(gain, float(theirs[0] - gain * ours[0]))


@dataclass(frozen=True)
class Drift:
    """`rate` and `error` are shares a year. `series` is each image's level, free of angles and season."""

    rate: float
    error: float
    series: Floats
    years: float

    def exceeds(self, least: float) -> bool:
        return self.years >= DRIFT_YEARS and abs(self.rate) > max(least, _DRIFT_ERRORS * self.error)


def drift(levels: Levels) -> Drift:
    """Of one sensor. Weather and aerosol last for months, so the error comes from half-yearly medians."""
    years = (levels.days - levels.days.mean()) / DAYS_PER_YEAR
    rate, error, series = _regress(levels, levels.middle, years)
    half = np.floor(2 * (years - years.min()))
    when, left = np.array(
        [[np.median(each[half == one]) for one in np.unique(half)] for each in (years, series - rate * years)]
    )
    if len(when) > 3:
        lag_one = np.clip(left[1:] @ left[:-1] / max(left @ left, 1e-18), 0, 0.6)
        scatter = left @ left / (len(when) - 3) * (1 + lag_one) / (1 - lag_one)
        error = max(error, float(np.sqrt(scatter / np.sum((when - when.mean()) ** 2))))
    return Drift(rate, error, np.exp(series), float(np.ptp(years)))
