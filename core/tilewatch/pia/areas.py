"""Finding invariant ground, from running sums whose integers let an image be taken out again exactly."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilewatch.arrays import Floats, Integers, Mask, ratio
from tilewatch.errors import InputError
from tilewatch.granules.grid import Grid
from tilewatch.patches import Patches
from tilewatch.pia.sensors import FEWEST_PIXELS
from tilewatch.screening.variogram import BINS, default_lag, empirical_variogram, fit_variogram
from tilewatch.screening.verdicts import FEWEST_PIXELS as FEWEST_FOR_A_VARIOGRAM

# The largest standard deviation of an invariant pixel, in percent reflectance (Pesquer and others).
LIMITS = {"blue": 2.41, "green": 1.99, "red": 1.93, "nir": 2.70, "swir1": 3.09, "swir2": 2.12}

_FACTORS = (1.1, 1.2, 1.35, 1.5, 1.75, 2, 2.5, 3)  # past which nothing can be called invariant
# Fitted limits rise through these quantiles of each band's deviation, until this share of the tile passes.
# On a large tile so many pixels are plenty, and better kept strict.
_QUANTILES, _FITTED_SHARE, _FITTED_PIXELS = (0.01, 0.02, 0.03, 0.05, 0.1, 0.2, 0.3, 0.5), 0.01, 1000
_VARIOGRAM_SIDE = 600  # pixels, at which one variogram takes a twentieth of a second
_STEPS = 10_000  # per unit of reflectance, as most products store it
_ANGLE_ALLOWANCE = 1.5  # times the limits
_NDVI_NOISE = 0.015  # the standard deviation that noise alone gives
_MOST_CALIBRATION_PIXELS = 5000  # more would cost time, and make no line surer


@dataclass(frozen=True)
class Sums:
    """Count, sum and sum of squares of one band, stacked on axis 0.

    >>> sums = Sums.empty((1, 1))
    >>> for value in (0.1, 0.3, 0.9):
    ...     sums.add(np.array([[value]]))
    >>> sums.add(np.array([[0.9]]), sign=-1)
    >>> sums.mean.item(), sums.deviation.item()
    (0.2, 0.1)
    """

    totals: NDArray[np.int64]

    @classmethod
    def empty(cls, shape: tuple[int, int]) -> "Sums":
        return cls(np.zeros((3, *shape), np.int64))

    def add(self, reflectance: Floats, sign: int = 1) -> None:
        # Clipping keeps count x sum of squares inside 63 bits whatever a file holds.
        steps = np.rint(np.clip(np.nan_to_num(reflectance), -10, 10) * _STEPS).astype(np.int64)
        for total, term in zip(self.totals, (np.isfinite(reflectance), steps, steps * steps), strict=True):
            total += sign * term

    @property
    def count(self) -> NDArray[np.int64]:
        return np.asarray(self.totals[0])

    @property
    def mean(self) -> Floats:
        return ratio(self.totals[1], self.count * _STEPS)

    @property
    def deviation(self) -> Floats:
        """The population standard deviation."""
        count, total, squares = self.totals
        return ratio(np.sqrt(count * squares - total * total), count * _STEPS)


def invariant(bands: Mapping[str, Sums], images: int, limits: Mapping[str, float], min_share: float) -> Mask:
    """Pixels that are valid in `min_share` of the images, and steady, in every band."""
    least = max(min_share * images - 1e-9, 2)  # one value always has a deviation of zero
    steady = [(sums.count >= least) & (100 * sums.deviation <= limits[name]) for name, sums in bands.items()]
    return np.asarray(np.logical_and.reduce(steady))


@dataclass(frozen=True)
class Criteria:
    """What makes an area invariant. `limits` are in percent.

    They are all raised together until there are `min_areas`. If that is None, they are fitted to the tile.
    """

    limits: Mapping[str, float]
    min_share: float
    min_pixels: int
    min_areas: int | None

    def areas(self, bands: Mapping[str, Sums], images: int, grid: Grid) -> tuple[Patches, dict[str, float]]:
        """And the limits that were used."""
        often = invariant(bands, images, dict.fromkeys(bands, np.inf), self.min_share)
        for limits in self._ever_looser(bands, often):
            patches = Patches.find(invariant(bands, images, limits, self.min_share), grid, self.min_pixels)
            pixels = patches.pixels.sum()
            if self.min_areas is None:
                if pixels >= min(max(_FITTED_SHARE * often.sum(), FEWEST_PIXELS), _FITTED_PIXELS):
                    break
            # Looser limits also merge areas, so a tenth of the tile is enough in however few pieces.
            elif patches.count >= self.min_areas or pixels > 0.1 * often.size:
                break
        return patches, limits

    def _ever_looser(self, bands: Mapping[str, Sums], often: Mask) -> Iterator[dict[str, float]]:
        own = {name: self.limits[name] for name in bands}
        yield own
        if self.min_areas is not None:
            yield from ({name: factor * each for name, each in own.items()} for factor in _FACTORS)
        elif often.any():
            # Only the bands that need it are raised: in a leafy place that is NIR, and red stays strict.
            spread = {
                name: 100 * np.quantile(each.deviation[often], _QUANTILES) for name, each in bands.items()
            }
            for step in range(len(_QUANTILES)):
                yield {
                    name: float(np.clip(np.ceil(10 * spread[name][step]) / 10, each, _FACTORS[-1] * each))
                    for name, each in own.items()
                }


def variogram_statistics(
    images: Iterable[Floats], areas: Mask, pixel_size: tuple[float, float], model: str
) -> dict[str, Any]:
    """The mean and deviation, over the images, of the variogram of the areas alone, as in the paper.

    Reflectance is in percent, and the range in metres. Images that show too little of the areas are left out.
    """
    fits, block = [], math.ceil(max(areas.shape) / _VARIOGRAM_SIDE)
    lag, size = default_lag(areas.shape, pixel_size), (block * pixel_size[0], block * pixel_size[1])
    for image in images:
        # Thinning keeps the variance of single pixels, which averaging would not.
        values = np.where(areas, 100 * image, np.nan)[::block, ::block]
        if np.isfinite(values).sum() >= FEWEST_FOR_A_VARIOGRAM:
            with suppress(InputError):
                fits.append(astuple(fit_variogram(empirical_variogram(values, size, lag, BINS), model)))
    return {"images": len(fits)} | {
        name: {"mean": float(f"{own.mean():.4g}"), "sd": float(f"{own.std():.4g}")}
        for name, own in zip(("nugget", "sill", "range"), np.transpose(fits), strict=False)
    }


def calibration_pixels(
    bands: Mapping[str, Sums], ndvi: Sums, images: int, criteria: Criteria, grid: Grid
) -> Integers:
    """The flat indices of the invariant pixels on which sensors are best compared."""
    steady = criteria.areas(bands, images, grid)[0].labels > 0
    # Bright ground can fail the limits by its angles alone, which the regressions allow for.
    looser = {name: _ANGLE_ALLOWANCE * limit for name, limit in criteria.limits.items()}
    calm = invariant(bands, images, looser, criteria.min_share) & (ndvi.deviation <= 2 * _NDVI_NOISE)
    pixels = np.flatnonzero(steady | calm)
    # Dark vegetation can pass the limits, and still follow the weather. Its NDVI gives it away.
    deviation = np.nan_to_num(ndvi.deviation.ravel()[pixels])
    if len(pixels) > 2 * FEWEST_PIXELS:
        pixels = pixels[deviation <= max(1.5 * np.sort(deviation)[2 * FEWEST_PIXELS], _NDVI_NOISE)]
    return pixels[:: len(pixels) // _MOST_CALIBRATION_PIXELS + 1]
