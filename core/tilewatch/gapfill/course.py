"""The course that pixels of one kind share through time: a Gaussian process over one level for each image.

Its covariance is a weighted sum of fixed parts, whose weights are learnt from the tile's own history.
"""

from functools import cache
from typing import NamedTuple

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


class Levels(NamedTuple):
    """For each image, its `level` whichever pixels it saw, or NaN if it saw none.

    `doubt` is the variance that comes of not seeing the rest, and `noise` is 1 for looks of the usual weight.
    """

    days: Floats
    level: Floats
    doubt: Floats
    noise: Floats

    @classmethod
    def of(cls, sample: Floats, days: Floats, weights: Floats, teachers: Integers) -> "Levels":
        """`sample` is (image, pixel). What a pixel is usually like is learnt from the `teachers` alone."""
        seen = np.isfinite(sample[teachers])
        values = np.where(seen, sample[teachers], 0)
        levels: Floats = np.zeros(len(teachers))
        for _ in range(3):
            usual = (values.sum(axis=0) - levels @ seen) / seen.sum(axis=0)
            levels = (values.sum(axis=1) - seen @ usual) / np.maximum(seen.sum(axis=1), 1)
        rest = sample - usual
        levels = median_of_valid(rest.T)  # which a clearing does not move
        scatter = np.nanmean((rest[teachers] - levels[teachers, None]) ** 2)
        count = np.isfinite(sample).sum(axis=1)
        doubt = scatter * (1 - count / sample.shape[1]) / count.clip(1, _INDEPENDENT)
        return cls(days, levels, doubt, 1 / weights)

    def only(self, images: Integers | Mask) -> "Levels":
        return Levels(*(each[images] for each in self))


class Course(NamedTuple):
    """`levels` and their `slopes` per day are for the images; `level` and `variance` for the day wanted."""

    levels: Floats
    slopes: Floats
    level: float
    variance: float


class Habit(NamedTuple):
    """How a kind's level moves: the `weights` of the parts, for levels less `centre` and over `unit`."""

    weights: Floats
    centre: float
    unit: float

    @classmethod
    def learn(cls, levels: Levels) -> "Habit":
        known = levels.only(np.isfinite(levels.level))
        unit = np.sqrt(max(known.level.var() + known.doubt.mean(), 1e-14))
        habit = cls(_USUAL, float(known.level.mean()), float(unit))
        return habit._replace(weights=_weights_and_step(habit._scaled(known, known.days[-1]))[0])

    def course(self, levels: Levels, day: float) -> Course:
        known = np.isfinite(levels.level)
        scaled = self._scaled(levels.only(known), day)
        days, y, doubt, _ = scaled
        when = np.append(days, 0)
        sides = np.zeros(len(when), bool)
        covariance, own, inverse = _solved(self.weights, scaled, sides)
        if (first := _step(inverse, y, days)) is not None:
            weights, first = _weights_and_step(scaled)  # the habit may only be out of date
            # The day wanted goes with the nearer side.
            sides = sides if first is None else when > (days[first - 1] + days[first]) / 2
            covariance, own, inverse = _solved(weights, scaled, sides)
        pull = inverse @ y
        towards = covariance[-1, :-1]
        variance = covariance[-1, -1] + own - towards @ inverse @ towards
        smooth = covariance[:-1, :-1] @ pull
        if first is not None and days[first - 1] < 0 < days[first]:
            variance += (smooth[first] - smooth[first - 1]) ** 2 / 2
        slopes = np.zeros(len(known))
        if len(y) > 1:
            slopes[known] = self.unit * np.gradient(smooth) / np.maximum(np.gradient(days), 1)
        every = np.interp(levels.days - day, days, y - doubt * pull)
        every[known] = y - doubt * pull
        level = self.centre + self.unit * float(towards @ pull)
        return Course(self.centre + self.unit * every, slopes, level, self.unit**2 * max(float(variance), 0))

    def _scaled(self, levels: Levels, day: float) -> Levels:
        days, level, doubt, noise = levels
        return Levels(days - day, (level - self.centre) / self.unit, doubt / self.unit**2, noise)


def _solved(weights: Floats, levels: Levels, sides: Mask) -> tuple[Floats, float, Floats]:
    """The covariance of the images and last of day 0; a date's own variance; and the inverse for the images.

    Outlying images count for less.
    """
    apart = _apart(np.append(levels.days, 0))
    covariance = (weights[1:] @ _parts(apart.max()) + _UNKNOWN).take(apart) * (sides[:, None] == sides)
    noise = weights[0] * levels.noise + levels.doubt
    inverse = _inverse(covariance[:-1, :-1], noise)
    excess = _excess(inverse, levels.level, np.zeros(len(noise)))
    if excess.any():
        inverse = _inverse(covariance[:-1, :-1], noise + excess)
    return covariance, float(weights[0] + np.mean(excess / levels.noise)), inverse


def _apart(days: Floats) -> Integers:
    """The whole days between each two, on which alone the parts depend."""
    whole = days.round().astype(int)
    return np.asarray(np.abs(whole[:, None] - whole))


def _parts(longest: int) -> Floats:
    """(part, days apart), up to at least so many."""
    return _table(1 << int(longest).bit_length())


@cache
def _table(count: int) -> Floats:
    lags = np.arange(count)
    chord = np.sin(np.pi * lags / DAYS_PER_YEAR) * DAYS_PER_YEAR / np.pi
    seasons = [np.exp(-np.minimum((chord / width) ** 2, 50)) for width in _WIDTHS]
    fading = [np.exp(-np.minimum(lags / each, 50)) for each in _FADING]
    return np.array([*seasons, *(seasons[1:] * np.exp(-lags / _DRIFT)), *fading])


def _inverse(covariance: Floats, noise: Floats) -> Floats:
    system = covariance.copy()
    system.flat[:: len(noise) + 1] += noise + 1e-7
    half = scipy.linalg.lapack.dtrtri(scipy.linalg.cholesky(system, check_finite=False))[0]
    return np.asarray(half @ half.T)


def _excess(inverse: Floats, y: Floats, before: Floats) -> Floats:
    """The variance to add to each image that lies far from what the others foretell, in place of `before`."""
    spread = np.maximum(1 / inverse.diagonal() - before, 0)
    return np.asarray(np.maximum((inverse @ y / inverse.diagonal()) ** 2 / _OUTLYING**2 - spread, 0))


def _weights_and_step(levels: Levels) -> tuple[Floats, int | None]:
    weights, inverse = _learn(levels, np.zeros(len(levels.days), bool))
    if (first := _step(inverse, levels.level, levels.days)) is not None:
        weights, _ = _learn(levels, np.arange(len(levels.days)) >= first)
    return weights, first


def _learn(levels: Levels, sides: Mask) -> tuple[Floats, Floats]:
    """The parts' weights, and the inverse that they give. A step's `sides` tell nothing of each other."""
    days, y, doubt, noise = levels
    together = sides[:, None] == sides
    apart = _apart(days)
    parts = (_parts(apart.max()).take(apart, axis=1) * together).reshape(-1, together.size)
    weights = _USUAL
    excess: Floats = np.zeros(len(y))
    for turn in range(_ROUNDS + 1):
        covariance = (weights[1:] @ parts).reshape(together.shape) + _UNKNOWN * together
        inverse = _inverse(covariance, weights[0] * noise + excess + doubt)
        if turn == _ROUNDS:
            break
        pull = inverse @ y
        own = noise + excess / weights[0]
        # Each weight is scaled by the misfit that it explains over the misfit that it should.
        explained = weights * np.append(own @ pull**2, parts @ np.outer(pull, pull).ravel())
        expected = weights * np.append(own @ inverse.diagonal(), parts @ inverse.ravel())
        usual = _USUAL_COUNTS * np.minimum(_USUAL, 4 * weights)
        weights = (weights * explained + usual) / (expected + _USUAL_COUNTS)
        if turn >= _ROUNDS // 2:
            excess = _excess(inverse, y, excess)
    return weights, inverse


def _step(inverse: Floats, y: Floats, days: Floats) -> int | None:
    """The first image after a lasting change of all these pixels, if there is one.

    One that comes after the day wanted and a look beyond it need not have lasted, since it only cuts off.
    """
    evidence = (inverse @ y)[::-1].cumsum()[::-1]
    precision = inverse[::-1, ::-1].cumsum(axis=0).cumsum(axis=1).diagonal()[::-1]
    before = np.arange(len(y))
    may = (before >= _LASTING) & ((len(y) - before >= _LASTING) | (np.roll(days, 1) > 0))
    scores = np.abs(evidence) / np.sqrt(precision) * may
    return int(scores.argmax()) if scores.max() > _STEP else None
