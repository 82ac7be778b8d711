"""The course that pixels of one kind share through time: a Gaussian process over one level for each image.

Its covariance is a weighted sum of fixed parts, whose weights are learnt from the tile's own history.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from tilewatch.arrays import DAYS_PER_YEAR, Floats, Integers, Mask, median_of_valid

_WIDTHS = (110, 45, 20)  # days: those of a whole season, of a crop's growth, and of a forest's green-up
_DRIFT = 2 * DAYS_PER_YEAR  # a season's shape is remembered for a few years
_FADING = (25, 100, 500)  # days in which a departure fades: a spell of weather, a dry season, and a drought
# What each part is taken to explain until the history says otherwise, as shares of the levels' variance:
# a date's own noise, the three fixed and two drifting seasons, and the three departures.
_USUAL = np.array([0.02, 0.6, 0.1, 0.05, 0.02, 0.02, 0.03, 0.03, 0.03])
_USUAL_COUNTS = 0.3  # as so many observations of each part
_ROUNDS = 8  # later ones move an estimate by under a hundredth of its error
_UNKNOWN = 30  # the variance of a level of which nothing is known, again as a share
_INDEPENDENT = 8  # pixels near each other err together, so part of an image is worth at most so many
_OUTLYING = 3.0  # deviations from the other dates, beyond which an image counts for less
_STEP = 5.0  # deviations. Among a hundred dates, chance gives about 3.
_LASTING = 3  # images on each side of a step


@dataclass(frozen=True)
class Course:
    """`levels` and their `slopes` per day are for the images; `level` and `variance` for the day wanted."""

    levels: Floats
    slopes: Floats
    level: float
    variance: float

    def on(self, days: Floats, known: Mask) -> "Course":
        """For all the `days`, where it was made from only the `known` ones."""
        levels, slopes = np.zeros((2, len(days)))
        levels[known], slopes[known] = self.levels, self.slopes
        levels[~known] = np.interp(days[~known], days[known], self.levels)
        return replace(self, levels=levels, slopes=slopes)


def course_of(sample: Floats, days: Floats, weights: Floats) -> Course:
    """`sample` is (image, pixel), with a value in each row and column. `days` count from the day wanted."""
    levels, doubt = _levels(sample)
    centre, unit = levels.mean(), max(float(levels.var() + doubt.mean()), 1e-14)
    y, doubt, when = (levels - centre) / np.sqrt(unit), doubt / unit, np.append(days, 0)
    parts, noise = _parts(when), np.append(1 / weights, 1)
    covariance, own, inverse = _learn(parts, noise, doubt, y, np.zeros(len(when), int))
    if (first := _step(inverse, y)) is not None:
        # The day wanted goes with the nearer side.
        sides = (when > (days[first - 1] + days[first]) / 2).astype(int)
        covariance, own, inverse = _learn(parts, noise, doubt, y, sides)
    pull, towards = inverse @ y, covariance[-1, :-1]
    level, variance = towards @ pull, covariance[-1, -1] + own - towards @ inverse @ towards
    smooth = covariance[:-1, :-1] @ pull
    if first is not None and days[first - 1] < 0 < days[first]:
        variance += (smooth[first] - smooth[first - 1]) ** 2 / 2
    rise = np.gradient(smooth) / np.maximum(np.gradient(days), 1) if len(y) > 1 else np.zeros(1)
    return Course(
        centre + np.sqrt(unit) * (y - doubt * pull),
        np.sqrt(unit) * rise,
        float(centre + np.sqrt(unit) * level),
        float(unit * max(variance, 0)),
    )


def _levels(sample: Floats) -> tuple[Floats, Floats]:
    """Each image's level, whichever pixels it saw; and the variance that comes of not seeing the rest."""
    seen, values = np.isfinite(sample), np.nan_to_num(sample)
    count = seen.sum(axis=1)
    levels: Floats = np.zeros(len(sample))
    for _ in range(3):
        usual = (values.sum(axis=0) - levels @ seen) / seen.sum(axis=0)
        levels = (values.sum(axis=1) - seen @ usual) / count
    rest = sample - usual
    levels = median_of_valid(rest.T)  # which a clearing does not move
    scatter = np.nanmean((rest - levels[:, None]) ** 2)
    return levels, scatter * (1 - count / sample.shape[1]) / np.minimum(count, _INDEPENDENT)


def _parts(when: Floats) -> Floats:
    """(part, date, date). They depend only on the whole days between two dates, so they are looked up."""
    apart = np.abs(when.round()[:, None] - when.round()).astype(int)
    lags = np.arange(apart.max() + 1)
    chord = np.sin(np.pi * lags / DAYS_PER_YEAR) * DAYS_PER_YEAR / np.pi
    seasons = [np.exp(-np.minimum((chord / width) ** 2, 50)) for width in _WIDTHS]
    fading = [np.exp(-np.minimum(lags / each, 50)) for each in _FADING]
    return np.take([*seasons, *(seasons[1:] * np.exp(-lags / _DRIFT)), *fading], apart, axis=1)


def _learn(
    parts: Floats, noise: Floats, doubt: Floats, y: Floats, sides: Integers
) -> tuple[Floats, float, Floats]:
    """The covariance of all the dates, a date's own variance, and the inverse for the observed ones.

    Dates on different `sides` of a step tell nothing of each other.
    """
    together, weights, noise = sides[:, None] == sides, _USUAL.copy(), noise.copy()
    flat, count, base = (parts * together)[:, :-1, :-1].reshape(len(parts), -1), len(y), noise[:-1].copy()
    unknown = _UNKNOWN * together[:-1, :-1]
    for turn in range(_ROUNDS + 1):
        system = (weights[1:] @ flat).reshape(count, count) + unknown
        system.flat[:: count + 1] += weights[0] * noise[:-1] + doubt + 1e-7
        half = scipy.linalg.lapack.dtrtri(scipy.linalg.cholesky(system, check_finite=False))[0]
        inverse = half @ half.T
        if turn == _ROUNDS:
            break
        pull = inverse @ y
        # Each weight is scaled by the misfit that it explains over the misfit that it should.
        explained = weights * np.append(noise[:-1] @ pull**2, flat @ np.outer(pull, pull).ravel())
        expected = weights * np.append(noise[:-1] @ inverse.diagonal(), flat @ inverse.ravel())
        weights = (weights * explained + _USUAL_COUNTS * np.minimum(_USUAL, 4 * weights)) / (
            expected + _USUAL_COUNTS
        )
        if turn >= _ROUNDS // 2:
            # Of the variance with which the other dates foretell each, the part without earlier discounts.
            spread = 1 / inverse.diagonal() - weights[0] * (noise[:-1] - base)
            excess = (pull / inverse.diagonal()) ** 2 / _OUTLYING**2 - np.maximum(spread, 0)
            noise[:-1] = base + np.maximum(excess, 0) / weights[0]
    covariance = (np.tensordot(weights[1:], parts, 1) + _UNKNOWN) * together
    return covariance, float(weights[0] * np.mean(noise[:-1] / base)), inverse


def _step(inverse: Floats, y: Floats) -> int | None:
    """The first image after a lasting change of all these pixels, if there is one."""
    if len(y) < 2 * _LASTING:
        return None
    evidence = (inverse @ y)[::-1].cumsum()[::-1]
    precision = inverse[::-1, ::-1].cumsum(axis=0).cumsum(axis=1).diagonal()[::-1]
    scores = (np.abs(evidence) / np.sqrt(precision))[_LASTING : len(y) - _LASTING + 1]
    return int(scores.argmax()) + _LASTING if scores.max() > _STEP else None
