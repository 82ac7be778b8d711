"""Finding invariant ground, from running sums whose integers let an image be taken out again exactly."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tilewatch.arrays import Floats, Integers, Mask, ratio
from tilewatch.granules.grid import Grid
from tilewatch.patches import Patches
from tilewatch.pia.sensors import FEWEST_PIXELS

# The largest standard deviation of an invariant pixel, in percent reflectance (Pesquer and others).
LIMITS = {"blue": 2.41, "green": 1.99, "red": 1.93, "nir": 2.70, "swir1": 3.09, "swir2": 2.12}

_FACTORS = (1, 1.1, 1.2, 1.35, 1.5, 1.75, 2, 2.5, 3)  # past which nothing can be called invariant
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


def relaxed(
    bands: Mapping[str, Sums],
    images: int,
    limits: Mapping[str, float],
    min_share: float,
    enough: Callable[[Mask], bool],
) -> tuple[Mask, float]:
    """The invariant pixels under limits raised until they are `enough`, and the factor that this took."""
    for factor in _FACTORS:
        steady = invariant(bands, images, {name: factor * each for name, each in limits.items()}, min_share)
        if enough(steady):
            break
    return steady, factor


@dataclass(frozen=True)
class Criteria:
    """What makes an area invariant. `limits` are in percent, and are raised until there are `min_areas`."""

    limits: Mapping[str, float]
    min_share: float
    min_pixels: int
    min_areas: int

    def areas(self, statistics: Mapping[str, Sums], images: int, grid: Grid) -> tuple[Patches, float]:
        """And the factor by which the limits had to be raised."""

        def enough(steady: Mask) -> bool:
            if not self.min_areas:
                return True
            # Looser limits also merge areas, so a tenth of the tile is enough in however few pieces.
            return bool(
                Patches.find(steady, grid, self.min_pixels).count >= self.min_areas or steady.mean() > 0.1
            )

        steady, factor = relaxed(statistics, images, self.limits, self.min_share, enough)
        return Patches.find(steady, grid, self.min_pixels), factor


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
