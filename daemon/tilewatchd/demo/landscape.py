"""The simulated ground: its cover, its seasons, its good and bad years, and what happens to it."""

import datetime as dt
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy

from tilewatch.arrays import DAYS_PER_YEAR, Floats, Mask


def random_field(
    rng: np.random.Generator, shape: tuple[int, int], reach: float, smooth: bool = False
) -> Floats:
    """Variance 1, and a variogram that levels off at `reach` pixels: exponential, or rounder if `smooth`."""
    padded = (
        scipy.fft.next_fast_len(shape[0] + int(reach), True),
        scipy.fft.next_fast_len(shape[1] + int(reach), True),
    )
    spectrum = scipy.fft.rfft2(rng.standard_normal(padded, np.float32)) * _amplitudes(padded, reach, smooth)
    return np.asarray(scipy.fft.irfft2(spectrum, padded)[: shape[0], : shape[1]])


@lru_cache(maxsize=16)
def _amplitudes(shape: tuple[int, int], reach: float, smooth: bool) -> Floats:
    down, across = (np.minimum(np.arange(length), length - np.arange(length)) for length in shape)
    lag = np.hypot(down[:, None], across) / reach
    covariance = (1 + 4.75 * lag) * np.exp(-4.75 * lag) if smooth else np.exp(-3 * lag)
    return np.asarray(np.sqrt(np.maximum(scipy.fft.rfft2(covariance).real, 0)), np.float32)


BANDS = ("red", "nir", "blue", "green", "nir2", "swir1", "swir2")  # in MODIS's order
# RPV's rho for each pure surface. Reflectance is about 1.7 times this.
_SOIL, _LEAF, _CHAR, _WATER = np.array(
    [
        [0.105, 0.145, 0.052, 0.080, 0.180, 0.195, 0.150],
        [0.014, 0.235, 0.010, 0.028, 0.215, 0.100, 0.038],
        [0.032, 0.046, 0.020, 0.026, 0.070, 0.090, 0.095],
        [0.014, 0.008, 0.020, 0.022, 0.005, 0.004, 0.003],
    ],
    np.float32,
)[..., None, None]


@dataclass(frozen=True)
class Event:
    """Something that happens to a patch. `centre` and `share` are fractions of the tile's sides and area."""

    start: dt.date
    centre: tuple[float, float]
    share: float


@dataclass(frozen=True)
class Decline(Event):
    cover_a_year: float = 0.035


@dataclass(frozen=True)
class Fire(Event):
    recovery_years: float = 6


@dataclass(frozen=True)
class Surface:
    """RPV parameters. `rho` has the bands on axis 0."""

    rho: Floats
    k: Floats
    theta: Floats


@dataclass(frozen=True)
class Landscape:
    shape: tuple[int, int] = (96, 96)
    seed: int = 0
    events: tuple[Event, ...] = ()

    def _field(self, number: int, reach: float, smooth: bool = False) -> Floats:
        return _kept_field((self.seed, number), self.shape, reach, smooth)

    @cached_property
    def _relief(self) -> Floats:
        """Each pixel's rank in height, from 0 to 1. Land where something happens is neither lake nor rock."""
        height = self._field(1, 28, smooth=True)
        for event in self.events:
            height = np.where(self.patch(event), np.median(height), height)
        return np.asarray(height.argsort(axis=None).argsort().reshape(self.shape) / height.size)

    @cached_property
    def water(self) -> Mask:
        return self._relief < 0.02

    @cached_property
    def stable(self) -> Mask:
        """Bare rock, from dark to bright."""
        return self._relief > 0.92

    @cached_property
    def _woodland(self) -> Floats:
        """From 0 for fields, with strong seasons, to 1 for evergreen forest."""
        woodland = 1 / (1 + np.exp(-1.6 * self._field(2, 40)))
        for event in self.events:
            woodland = np.where(self.patch(event), 0.6 + 0.4 * woodland, woodland)
        return np.asarray(woodland)

    @lru_cache(maxsize=32)  # noqa: B019
    def patch(self, event: Event) -> Mask:
        rows, columns = np.indices(self.shape) / np.reshape(self.shape, (2, 1, 1))
        distance = np.hypot(rows - event.centre[0], columns - event.centre[1])
        ragged = distance * np.exp(0.2 * self._field(3, 14, smooth=True))
        return np.asarray(ragged <= np.quantile(ragged, event.share))

    def surface(self, day: dt.date) -> Surface:
        years, woodland = day.toordinal() / DAYS_PER_YEAR, self._woodland
        phase = 2 * np.pi * (day.timetuple().tm_yday - 150 - 25 * woodland) / DAYS_PER_YEAR
        cover = 0.36 + 0.42 * woodland + (0.24 - 0.17 * woodland) * np.cos(phase)
        cover += 0.022 * (1.3 - woodland) * self._weather(years)
        char = np.zeros(self.shape)
        for event in self.events:
            elapsed = (day - event.start).days / DAYS_PER_YEAR
            if isinstance(event, Decline) and elapsed > 0:
                cover -= self.patch(event) * event.cover_a_year * elapsed
            if isinstance(event, Fire) and elapsed >= 0:
                cover *= 1 - self.patch(event) * 0.85 * np.exp(-elapsed / event.recovery_years)
                char += self.patch(event) * 0.7 * np.exp(-elapsed / 0.6)
        cover = np.where(self.stable, 0.03, np.clip(cover, 0.02, 0.97)).astype(np.float32)
        soil = _SOIL * np.exp(np.where(self.stable, 0.35, 0.13) * self._field(4, 24), dtype=np.float32)
        soil *= np.where(self.stable, np.float32(0.7), np.float32(1))
        rho = cover * _LEAF + (1 - cover) * (soil + char.astype(np.float32) * (_CHAR - soil))
        k = 0.86 - 0.14 * cover + 0.04 * self._field(5, 30)
        theta = -0.08 - 0.07 * woodland + 0.02 * self._field(6, 30)
        return Surface(np.where(self.water, _WATER, rho), k, theta)

    def _weather(self, years: float) -> Floats:
        """Wet and dry spells that last for months, partly shared by the whole tile. The variance is 1."""
        step, blend = divmod(2 * years, 1)
        before, after = (
            0.75 * np.random.default_rng((self.seed, 7, knot)).standard_normal()
            + 0.66 * self._field(knot, 50)
            for knot in (int(step), int(step) + 1)
        )
        return np.asarray(before * np.cos(blend * np.pi / 2) + after * np.sin(blend * np.pi / 2))


@lru_cache(maxsize=16)
def _kept_field(seed: tuple[int, int], shape: tuple[int, int], reach: float, smooth: bool) -> Floats:
    return random_field(np.random.default_rng(seed), shape, reach, smooth)
