"""Lomb-Scargle periodograms of series with gaps, and the seasonal part that their peaks make up."""

from dataclasses import dataclass

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Floats, mean_of_valid, ratio

FALSE_ALARM = 0.05  # the thesis's
FEWEST_VALUES = 12  # with fewer, not even a pure cycle reaches that level
COMPONENTS = 3  # a year, a half year and one more
_OVERSAMPLING = 4  # the usual one, at which no peak falls between two frequencies
_SHORTEST = 60  # days


def frequencies(days: Floats) -> Floats:
    """Per day, from one cycle in the series to half the sampling rate. They include the yearly one."""
    span, step = float(np.ptp(days)), float(np.median(np.diff(np.unique(days)))) if np.ptp(days) else 1
    unit = 1 / (DAYS_PER_YEAR * _OVERSAMPLING * max(np.ceil(span / DAYS_PER_YEAR), 1))
    first, last = int(np.ceil(1 / max(span + step, 1) / unit)), int(1 / max(_SHORTEST, 2.1 * step) / unit)
    return np.arange(first, max(last, first) + 1) * unit


class Periodogram:
    """For (time, pixel) series with these gaps. The sums over time are products of matrices."""

    def __init__(self, days: Floats, valid: Floats) -> None:
        self.frequencies = frequencies(days)
        phase = 2 * np.pi * self.frequencies[:, None] * days
        self._cos, self._sin = np.cos(phase).astype(valid.dtype), np.sin(phase).astype(valid.dtype)
        cc, ss, cs = (each @ valid for each in (self._cos**2, self._sin**2, self._cos * self._sin))
        determinant = cc * ss - cs**2
        scale = np.divide(1, determinant, where=determinant > 1e-4 * (cc + ss) ** 2, out=np.zeros_like(cc))
        self._inverse, self._count = (ss * scale, cc * scale, cs * scale), valid.sum(axis=0)

    def power(self, centred: Floats) -> Floats:
        """(frequency, pixel), normalised by twice the variance. `centred` is 0 in its gaps."""
        c, s, (for_c, for_s, for_both) = self._cos @ centred, self._sin @ centred, self._inverse
        variance = ratio((centred**2).sum(axis=0), np.maximum(self._count - 1, 0))
        explained = c * c * for_c + s * s * for_s - 2 * c * s * for_both
        return np.asarray(np.nan_to_num(ratio(explained, 2 * np.where(variance > 1e-13, variance, 0))))

    @property
    def independent(self) -> float:
        """How many chances noise has. Oversampling finds the tops of peaks, which about doubles them."""
        return max(2 * len(self.frequencies) / _OVERSAMPLING, 1)

    def false_alarm(self, power: Floats) -> Floats:
        single = np.minimum(np.exp(-power.astype(float)), 1 - 1e-16)
        return np.asarray(-np.expm1(self.independent * np.log1p(-single)))

    @property
    def threshold(self) -> float:
        return float(-np.log(1 - (1 - FALSE_ALARM) ** (1 / self.independent)))


@dataclass(frozen=True)
class Seasonality:
    """`period`, `amplitude` and `peak` have the components on axis 0, the strongest first, and NaN for none.

    `peak` is the day of the crest nearest the series' middle. `false_alarm` is the strongest component's.
    """

    mean: Floats
    period: Floats
    amplitude: Floats
    peak: Floats
    false_alarm: Floats

    def at(self, days: Floats) -> Floats:
        waves = self.amplitude * np.cos(2 * np.pi * (days[:, None, None] - self.peak) / self.period)
        return np.asarray(self.mean + np.nansum(waves, axis=1))


def seasonality(series: Floats, days: Floats, least: float = 0) -> Seasonality:
    """Of (time, pixel) series. One whose strongest cycle has an amplitude under `least` has none.

    A peak is fitted and taken out before the next is looked for, so that its side lobes are not taken for
    cycles. A joint least-squares fit then gives amplitudes that hold to both ends of the series.

    >>> days = np.arange(0.0, 1461, 16)
    >>> found = seasonality(2 + 3 * np.cos(2 * np.pi * (days[:, None] - 600) / 365.25), days)
    >>> [round(float(each[0, 0]), 2) for each in (found.period, found.amplitude, found.peak)]
    [365.25, 3.0, 600.0]
    """
    valid, middle = np.isfinite(series), (days.min() + days.max()) / 2
    enough, mean, time = valid.sum(axis=0) >= FEWEST_VALUES, mean_of_valid(series), days - middle
    periodogram = Periodogram(time, valid.astype(np.float32))
    centred = left = np.nan_to_num(series - mean)
    phase = 2 * np.pi * periodogram.frequencies[:, None] * time
    waves = np.stack([np.cos(phase), np.sin(phase)], axis=1)
    design, going, periods, chances = valid.T[:, None].astype(float), enough, [], []
    for _ in range(COMPONENTS):
        power = periodogram.power(left.astype(np.float32))
        best = power.argmax(axis=0)
        chances.append(periodogram.false_alarm(power.max(axis=0)))
        going = going & (chances[-1] < FALSE_ALARM)
        periods.append(np.where(going, 1 / periodogram.frequencies[best], np.nan))
        design = np.concatenate([design, waves[best] * (valid & going).T[:, None]], axis=1)
        normal = design @ design.swapaxes(1, 2) + 1e-9 * np.eye(design.shape[1])
        weights = np.linalg.solve(normal, design @ centred.T[..., None])
        left = centred - (weights.swapaxes(1, 2) @ design)[:, 0].T
    period, cosine, sine = np.array(periods), weights[:, 1::2, 0].T, weights[:, 2::2, 0].T
    period[:, np.hypot(cosine[0], sine[0]) < least] = np.nan
    return Seasonality(
        mean + weights[:, 0, 0],
        period,
        np.where(np.isnan(period), np.nan, np.hypot(cosine, sine)),
        middle + np.arctan2(sine, cosine) / (2 * np.pi) * period,
        np.where(enough, chances[0], np.nan),
    )


def day_of_year(days: Floats) -> Floats:
    """Of days since 1970."""
    dates = np.nan_to_num(days).round().astype("datetime64[D]")
    return np.where(np.isnan(days), np.nan, (dates - dates.astype("datetime64[Y]")).astype(float) + 1)
