"""Per-pixel running statistics, kept as integers so that an image can be taken out again exactly."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tilewatch.arrays import Floats, Mask, ratio

# The largest standard deviation of an invariant pixel, in percent reflectance (Pesquer and others).
LIMITS = {"blue": 2.41, "green": 1.99, "red": 1.93, "nir": 2.70, "swir1": 3.09, "swir2": 2.12}

_FACTORS = (1, 1.1, 1.2, 1.35, 1.5, 1.75, 2, 2.5, 3)  # past which nothing can be called invariant
_STEPS = 10_000  # per unit of reflectance, as most products store it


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
