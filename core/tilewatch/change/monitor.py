"""Abrupt change, watched for look by look against each pixel's own seasonal history.

A pixel's history is a mean and two annual harmonics, fitted by least squares that slowly forget. Its
state is a few sums, so a look costs the same however long the history is.
"""

import math
from dataclasses import dataclass

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Floats
from tilewatch.compositing.variables import REFLECTANCES, RPV_VARIABLES, TEMPERATURES, rpv_parts
from tilewatch.kernels import kernel

_TERMS = 5  # a mean, and a sine and a cosine for the year and for the half year
# A pixel's state. First come the lower triangle of its normal matrix and the right-hand side.
_RIGHT = _TERMS * (_TERMS + 1) // 2
_ORIGIN, _SQUARES, _WEIGHT, _COUNT, _FIRST, _LAST, RUN, ONSET, TOTAL, LEVEL = range(
    _RIGHT + _TERMS, _RIGHT + _TERMS + 10
)
FIELDS = LEVEL + 1
# Saved states carry this. Change its number with any change to what a field means.
LAYOUT = f"harmonic-runs 1, {FIELDS} fields"

_MEMORY = 4 * DAYS_PER_YEAR  # long enough to hold good years and bad, and short enough to follow growth
_LEAST_KEPT = 0.9  # of the history, from one look to the next: a yearly series must not forget so fast
_LEARNING_DAYS, _LEARNING_LOOKS = 350, 5  # every season seen once, and a look for each term
_RIDGE = 0.03  # on the harmonics, which are expected within six times the noise
_DEVIATIONS = 3.0  # noise alone passes this about once in 400 looks, and seldom twice in a row
_SEASON_SLIP = 12  # days by which a season may come early or late
_SHARED_DEVIATIONS = 2.0  # of the tile-wide anomaly, up to which it is put down to weather and angles
_SAMPLE = 4000  # pixels, whose median is then far surer than any one of them

# What has been confirmed. `level` is the yearly mean before, `change` the mean departure of the run's looks.
BREAK = np.dtype([("pixel", "i8"), ("onset", "f4"), ("found", "f4"), ("change", "f4"), ("level", "f4")])


@dataclass
class Monitor:
    """`pixels` is (pixel, field), and `shared` the weight and the sum of squares of the tile-wide anomaly.

    >>> monitor, days = Monitor.start(1, min_change=0.1), np.arange(0, 900, 10)
    >>> ndvi = 0.6 + 0.2 * np.sin(days / 58.13) - 0.3 * (days >= 800)
    >>> (found,) = np.concatenate([monitor.update(*each) for each in zip(ndvi, days)])
    >>> found["onset"].item(), found["found"].item(), round(found["change"].item(), 1)
    (800.0, 820.0, -0.3)
    """

    pixels: Floats
    shared: Floats
    min_change: float
    looks: int

    @classmethod
    def start(cls, pixels: int, min_change: float, looks: int = 3) -> "Monitor":
        return cls(np.zeros((pixels, FIELDS), np.float32), np.zeros(2), min_change, looks)

    def update(self, image: Floats, day: float) -> np.ndarray:
        """Take in one image, NaN where it is not clear. Gives the breaks that it confirms."""
        values = np.ascontiguousarray(image.ravel(), np.float32)
        basis, slope = _basis(day), (_basis(day + 0.5) - _basis(day - 0.5)) * _SEASON_SLIP
        confirmed = np.zeros(len(values), bool)
        shared = self._shared_anomaly(values, basis, day)
        _update(self.pixels, values, basis, slope, float(day), shared, self.min_change, self.looks, confirmed)
        found = self.runs(np.flatnonzero(confirmed), day)
        self.pixels[confirmed] = 0  # what came before no longer tells what to expect
        return found

    def runs(self, pixels: np.ndarray, day: float) -> np.ndarray:
        """These pixels' present runs of unusual looks, as breaks."""
        own, found = self.pixels[pixels], np.empty(len(pixels), BREAK)
        found["pixel"], found["onset"], found["found"] = pixels, own[:, ONSET], day
        found["change"], found["level"] = own[:, TOTAL] / np.abs(own[:, RUN]), own[:, LEVEL]
        return found

    @property
    def watching(self) -> np.ndarray:
        """The pixels that have history enough."""
        span = self.pixels[:, _LAST] - self.pixels[:, _FIRST]
        return np.asarray((span >= _LEARNING_DAYS) & (self.pixels[:, _COUNT] >= _LEARNING_LOOKS))

    def _shared_anomaly(self, values: Floats, basis: Floats, day: float) -> float:
        """As far as it is usual: a change of the whole tile must still show."""
        seen = np.flatnonzero(np.isfinite(values))
        seen = seen[:: len(seen) // _SAMPLE + 1]
        departures = _departures(self.pixels[seen], values[seen], basis)
        if not len(departures := departures[np.isfinite(departures)]):
            return 0.0
        anomaly, (weight, squares) = float(np.median(departures)), self.shared
        limit = _SHARED_DEVIATIONS * math.sqrt(squares / weight) if weight else 0
        counted = min(abs(anomaly), max(1.5 * limit, self.min_change / 4))
        self.shared[:] = 0.995 * weight + 1, 0.995 * squares + counted**2
        return float(np.clip(anomaly, -limit, limit))


def _basis(day: float) -> Floats:
    phase = 2 * math.pi * day / DAYS_PER_YEAR
    return np.array([1, math.cos(phase), math.sin(phase), math.cos(2 * phase), math.sin(2 * phase)])


@kernel
def _solve(pixels: Floats, pixel: int, work: Floats) -> None:
    """Rows 0 to 4 of `work` become the Cholesky factor. The other rows are divided by it."""
    place = 0
    for i in range(_TERMS):
        for j in range(i + 1):
            work[i, j] = pixels[pixel, place]
            place += 1
        work[i, i] += _RIDGE if i else 1e-3
        work[_TERMS, i] = pixels[pixel, _RIGHT + i]
    for j in range(_TERMS):
        pivot = work[j, j]
        for k in range(j):
            pivot -= work[j, k] * work[j, k]
        inverse = 1 / math.sqrt(max(pivot, 1e-6))
        for i in range(j + 1, _TERMS + 4):
            total = work[i, j]
            for k in range(j):
                total -= work[i, k] * work[j, k]
            work[i, j] = total * inverse


@kernel
def _dot(work: Floats, first: int, second: int) -> float:
    total = 0.0
    for i in range(_TERMS):
        total += work[first, i] * work[second, i]
    return total


@kernel
def _departures(pixels: Floats, values: Floats, basis: Floats) -> Floats:
    departures, work = np.full(len(values), np.nan), np.zeros((_TERMS + 4, _TERMS))
    for pixel in range(len(values)):
        if pixels[pixel, _LAST] - pixels[pixel, _FIRST] >= 0.8 * _LEARNING_DAYS:
            for i in range(_TERMS):
                work[6, i], work[7, i], work[8, i] = basis[i], 0, 0
            _solve(pixels, pixel, work)
            departures[pixel] = values[pixel] - pixels[pixel, _ORIGIN] - _dot(work, 5, 6)
    return departures


@kernel
def _update(
    pixels: Floats,
    values: Floats,
    basis: Floats,
    slope: Floats,
    day: float,
    shared: float,
    min_change: float,
    looks: int,
    confirmed: np.ndarray,
) -> None:
    work = np.zeros((_TERMS + 4, _TERMS))
    for pixel in range(len(values)):
        if math.isnan(values[pixel]):
            continue
        if not pixels[pixel, _COUNT]:
            pixels[pixel, _ORIGIN], pixels[pixel, _FIRST], pixels[pixel, _LAST] = values[pixel], day, day
        for i in range(_TERMS):
            work[6, i], work[7, i], work[8, i] = basis[i], slope[i], i == 0
        _solve(pixels, pixel, work)
        value, expected, inflation = (
            values[pixel] - pixels[pixel, _ORIGIN],
            _dot(work, 5, 6),
            1 + _dot(work, 6, 6),
        )
        span = day - pixels[pixel, _FIRST]
        own = value - expected - (shared if span >= 0.8 * _LEARNING_DAYS else 0)
        if span >= _LEARNING_DAYS and pixels[pixel, _COUNT] >= _LEARNING_LOOKS:
            noise = pixels[pixel, _SQUARES] / pixels[pixel, _WEIGHT]
            limit = _DEVIATIONS * math.sqrt(noise * inflation + _dot(work, 5, 7) ** 2)
            sign = 1 if own > 0 else -1
            if abs(own) > max(limit, 0.75 * min_change) and sign * (value - expected) > min_change:
                if sign * pixels[pixel, RUN] <= 0:
                    pixels[pixel, RUN], pixels[pixel, ONSET], pixels[pixel, TOTAL] = 0, day, 0
                pixels[pixel, RUN] += sign
                pixels[pixel, TOTAL] += value - expected
                confirmed[pixel] = abs(pixels[pixel, RUN]) >= looks
                continue  # an unusual look is kept out of the history
        pixels[pixel, RUN], pixels[pixel, LEVEL] = 0, pixels[pixel, _ORIGIN] + _dot(work, 5, 8)
        _learn(pixels, pixel, basis, day, value, own * own / inflation)


@kernel
def _learn(pixels: Floats, pixel: int, basis: Floats, day: float, value: float, square: float) -> None:
    kept, place = max(1 - (day - pixels[pixel, _LAST]) / _MEMORY, _LEAST_KEPT), 0
    for i in range(_TERMS):
        for j in range(i + 1):
            pixels[pixel, place] = kept * pixels[pixel, place] + basis[i] * basis[j]
            place += 1
        pixels[pixel, _RIGHT + i] = kept * pixels[pixel, _RIGHT + i] + basis[i] * value
    pixels[pixel, _SQUARES] = kept * pixels[pixel, _SQUARES] + square
    pixels[pixel, _WEIGHT] = kept * pixels[pixel, _WEIGHT] + (pixels[pixel, _COUNT] > 0)
    pixels[pixel, _COUNT] += 1
    pixels[pixel, _LAST] = day


def least_change(variable: str) -> float:
    """The smallest break that counts by default.

    Reflectance and temperature vary more with angles and weather than an index does.
    """
    if variable in RPV_VARIABLES:
        return {"rho": 0.04, "k": 0.25, "theta": 0.12}[rpv_parts(variable)[1]]
    return 8 if variable in TEMPERATURES else 0.07 if variable in REFLECTANCES else 0.1
