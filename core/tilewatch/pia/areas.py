"""Finding invariant ground, from running sums whose integers add up exactly in any order."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilewatch.arrays import Floats, Integers, Mask, ratio
from tilewatch.blocks import Arrays, Blocks, Layers, Part, ReadBands, Window, shape_of, strips
from tilewatch.errors import InputError
from tilewatch.patches import Patches
from tilewatch.pia.sensors import FEWEST_PIXELS
from tilewatch.pixels import Pixels
from tilewatch.screening.variogram import BINS, default_lag, empirical_variogram, fit_variogram
from tilewatch.screening.verdicts import FEWEST_PIXELS as FEWEST_FOR_A_VARIOGRAM

# The largest standard deviation of an invariant pixel, in percent reflectance (Pesquer and others).
LIMITS = {"blue": 2.41, "green": 1.99, "red": 1.93, "nir": 2.70, "swir1": 3.09, "swir2": 2.12}

_FACTORS = (1.1, 1.2, 1.35, 1.5, 1.75, 2, 2.5, 3)  # past which nothing can be called invariant
# Fitted limits rise through these quantiles of each band's deviation, until this share of the tile passes.
# On a large tile so many pixels are plenty, and better kept strict.
_QUANTILES, _FITTED_SHARE, _FITTED_PIXELS = (0.01, 0.02, 0.03, 0.05, 0.1, 0.2, 0.3, 0.5), 0.01, 1000
_NEVER, _SELDOM = 254, 255  # the ranks of a pixel that passes no limits, and of one that is too seldom seen
DEPTH = 80  # values for each pixel of a block: six bands' sums in double precision, and as many again
_VARIOGRAM_SIDE = 600  # pixels, at which one variogram takes a twentieth of a second
_STEPS = 10_000  # per unit of reflectance, as most products store it
_ANGLE_ALLOWANCE = 1.5  # times the limits
_NDVI_NOISE = 0.015  # the standard deviation that noise alone gives
_MOST_CALIBRATION_PIXELS = 5000  # more would cost time, and make no line surer


@dataclass(frozen=True)
class Sums:
    """Count, sum and sum of squares of one band, stacked on axis 0.

    >>> sums = Sums.empty((1, 1))
    >>> for value in (0.1, 0.3):
    ...     sums.add(np.array([[value]]))
    >>> sums.mean.item(), sums.deviation.item()
    (0.2, 0.1)
    """

    totals: NDArray[np.int64]

    @classmethod
    def empty(cls, shape: tuple[int, int]) -> "Sums":
        return cls(np.zeros((3, *shape), np.int64))

    def add(self, reflectance: Floats) -> None:
        # Clipping keeps count x sum of squares inside 63 bits whatever a file holds.
        steps = np.rint(np.clip(np.nan_to_num(reflectance), -10, 10) * _STEPS).astype(np.int64)
        for total, term in zip(self.totals, (np.isfinite(reflectance), steps, steps * steps), strict=True):
            total += term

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


def add_up(images: Iterable[ReadBands], bands: Sequence[str], before: Part | None, window: Window) -> Arrays:
    """A block's `Sums` of each band, with those from `before`."""
    empty = Sums.empty(shape_of(window)).totals
    totals = {name: (before.read(name, window) if before else empty).copy() for name in bands}
    for image in images:
        for name, values in image(window).items():
            Sums(totals[name]).add(values)
    return totals


@dataclass(frozen=True)
class Summed:
    """What `add_up` made of so many images of a tile."""

    layers: Part
    bands: Sequence[str]
    images: int

    def totals(self, window: Window) -> NDArray[np.int64]:
        return np.stack([self.layers.read(name, window) for name in self.bands])

    def sums(self, window: Window) -> dict[str, Sums]:
        return {name: Sums(self.layers.read(name, window)) for name in self.bands}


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

    def rank(self, blocks: Blocks, summed: Summed, inside: Pixels) -> "Ranked":
        """The limits to try are learnt from a sample of the pixels `inside`."""
        totals = blocks.sample(summed.totals, inside.sample(), DEPTH)
        sample = dict(zip(summed.bands, map(Sums, totals), strict=True))
        limits = list(self._ever_looser(sample, self._often(sample, summed.images)))
        return Ranked(self, limits, blocks.apply(partial(self._rank_block, summed, limits), DEPTH))

    def _often(self, bands: Mapping[str, Sums], images: int) -> Mask:
        return invariant(bands, images, dict.fromkeys(bands, np.inf), self.min_share)

    def _rank_block(self, summed: Summed, limits: Sequence[Mapping[str, float]], window: Window) -> Arrays:
        bands = summed.sums(window)
        often = self._often(bands, summed.images)
        spread = {name: 100 * each.deviation for name, each in bands.items()}
        passes = [often & np.all([spread[name] <= each[name] for name in bands], axis=0) for each in limits]
        rank = np.select([*passes, often], [*range(len(limits)), _NEVER], _SELDOM)
        return {"rank": rank.astype(np.uint8), "often": np.array([often.sum()])}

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


@dataclass(frozen=True)
class Ranked:
    """Each pixel's "rank" is the first of the ever looser `limits` that it passes."""

    criteria: Criteria
    limits: Sequence[dict[str, float]]
    layers: Layers

    def areas(self) -> tuple[Patches, dict[str, float]]:
        """And the limits that were used."""
        for rank, limits in enumerate(self.limits):  # noqa: B007
            passing = Pixels.where(partial(self._passes, rank), self.layers.shape)
            patches = Patches.find(passing, self.criteria.min_pixels)
            if self._are_enough(patches):
                break
        return patches, limits

    def _passes(self, rank: int, window: Window) -> Mask:
        return np.asarray(self.layers.read("rank", window) <= rank)

    def _are_enough(self, patches: Patches) -> bool:
        pixels = len(patches.pixels)
        if self.criteria.min_areas is None:
            often = int(self.layers.listed("often").sum())
            return pixels >= min(max(_FITTED_SHARE * often, FEWEST_PIXELS), _FITTED_PIXELS)
        # Looser limits also merge areas, so a tenth of the tile is enough in however few pieces.
        return patches.count >= self.criteria.min_areas or pixels > 0.1 * math.prod(self.layers.shape)


def variogram_step(shape: Sequence[int]) -> int:
    """By which images are thinned. That keeps the variance of single pixels, which averaging would not."""
    return math.ceil(max(shape) / _VARIOGRAM_SIDE)


def variogram_statistics(
    images: Iterable[Floats], areas: Pixels, pixel_size: tuple[float, float], model: str
) -> dict[str, Any]:
    """The mean and deviation, over thinned images, of the variogram of the areas alone, as in the paper.

    Reflectance is in percent, and the range in metres. Images that show too little of the areas are left out.
    """
    step = variogram_step(areas.shape)
    steady = Blocks(areas.shape).thinned(areas.__getitem__, step)
    lag = default_lag(areas.shape, pixel_size)
    size = step * pixel_size[0], step * pixel_size[1]
    fits = []
    for image in images:
        values = np.where(steady, 100 * image, np.nan)
        if np.isfinite(values).sum() >= FEWEST_FOR_A_VARIOGRAM:
            with suppress(InputError):
                fits.append(astuple(fit_variogram(empirical_variogram(values, size, lag, BINS), model)))
    if not fits:
        pixels = f"{steady.sum():,} pixels" + f" in every {step} rows and columns" * (step > 1)
        needed = f"a variogram needs {FEWEST_FOR_A_VARIOGRAM} that one image shows, at several distances"
        return {"images": 0, "reason": f"the areas have {pixels}, and {needed}"}
    return {"images": len(fits)} | {
        name: {"mean": float(f"{own.mean():.4g}"), "sd": float(f"{own.std():.4g}")}
        for name, own in zip(("nugget", "sill", "range"), np.transpose(fits), strict=True)
    }


def calibration_pixels(summed: Summed, ranked: Ranked) -> Integers:
    """The flat indices of the invariant pixels on which sensors are best compared. NDVI is summed too."""
    steady = ranked.areas()[0].pixels
    criteria = ranked.criteria
    # Bright ground can fail the limits by its angles alone, which the regressions allow for.
    looser = {name: _ANGLE_ALLOWANCE * limit for name, limit in criteria.limits.items()}

    def wavering(window: Window) -> Floats:
        """The candidates' deviation in NDVI. Dark plants can pass the limits, and follow the weather."""
        deviation = Sums(summed.layers.read("ndvi", window)).deviation
        calm = invariant(summed.sums(window), summed.images, looser, criteria.min_share)
        candidates = steady[window] | (calm & (deviation <= 2 * _NDVI_NOISE))
        return np.where(candidates, np.nan_to_num(deviation), np.nan)

    enough = 2 * FEWEST_PIXELS + 1
    depth = len(summed.bands)
    least = [np.sort(wavering(each), axis=None)[:enough] for each in strips(steady.shape, depth)]
    last = np.sort(np.concatenate([*least, np.full(enough, np.nan)]))[enough - 1]
    limit = np.inf if np.isnan(last) else max(1.5 * last, _NDVI_NOISE)
    chosen = Pixels.where(lambda window: wavering(window) <= limit, steady.shape, depth)
    return chosen.sample(_MOST_CALIBRATION_PIXELS)
