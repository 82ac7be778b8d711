"""Screening by the variogram of what an image does not share with the clear images around it.

The landscape cancels, and leaves cloud, haze and shadow standing out. An image need agree with only one set
of neighbours: so a lasting change, which the images after it share, is not taken for cloud.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Floats, median_of_valid
from tilewatch.screening.variogram import Variogram, empirical_variogram
from tilewatch.screening.verdicts import FEWEST_PIXELS, Judgement, Verdict, figure, valid_words

_Key = TypeVar("_Key")
_T = TypeVar("_T")

DEVIATIONS = 2.5  # one-sided, so about one clear image in 160 lies beyond it
# The limit, as a multiple of the usual level, stays within these. Four times the variance is twice the
# amplitude, which view angle and weather reach by themselves; a spread past ten means a polluted group A.
_LEAST_RATIO, _GREATEST_RATIO = 4, 10
_IN_SEASON, IN_A_ROW = 5, 3  # images in a set
SEASON_YEARS, _DAYS_FOR_A_YEAR = 2, 15  # how far the season's images reach, and what a year away counts like
_LEAST_SHARED = 0.5  # of an image's valid pixels, that a set must have seen
_THUMBNAIL_SIDE = 200  # pixels: fine enough to show a cloud, and a dozen are quick to compare

SETS = {
    "season": "the clear images of its season",
    "before": "the clear images before it",
    "after": "the clear images after it",
    "last": "the last clear image",
    "next": "the next clear image",
}


def thumbnail_block(shape: Sequence[int]) -> int:
    """The side of the blocks of pixels that are averaged before images are compared."""
    return math.ceil(math.sqrt(shape[0] * shape[1]) / _THUMBNAIL_SIDE)


def is_dormant(values: Floats) -> bool:
    """Whether most valid pixels hold one value, as where a product writes 0 for the polar night.

    That is fill, and no measurement. Such images agree with each other perfectly, and must not set the limit.

    >>> is_dormant(np.array([0, 0, 0.2, np.nan])), is_dormant(np.array([0, 0.1, 0.2]))
    (True, False)
    """
    valid = values[np.isfinite(values)]
    return bool(valid.size and 2 * np.count_nonzero(valid == np.median(valid)) > valid.size)


def setting_the_limit(reference: Mapping[_Key, _T], dormant: Collection[_Key], least: int) -> dict[_Key, _T]:
    """Group A without its dormant images, unless that leaves fewer than `least`."""
    active = {key: each for key, each in reference.items() if key not in dormant}
    return active if len(active) >= least else dict(reference)


def neighbours(day: int, days: Sequence[int]) -> dict[str, list[int]]:
    """Indices into group A's rising `days`, for each of the sets.

    >>> neighbours(20, [0, 10, 20, 30, 385])
    {'season': [1, 3, 4, 0], 'before': [0, 1], 'after': [3, 4], 'last': [1], 'next': [3]}
    """
    reach = (SEASON_YEARS + 0.5) * DAYS_PER_YEAR
    # Another sensor's pass on the same day may well see the same cloud, and proves nothing.
    first, last = bisect_left(days, day), bisect_right(days, day)
    near = np.r_[bisect_left(days, day - reach) : first, last : bisect_right(days, day + reach)].astype(int)
    years = (np.array([days[index] for index in near]) - day) / DAYS_PER_YEAR
    distance = np.abs(years - years.round()) * DAYS_PER_YEAR + _DAYS_FOR_A_YEAR * np.abs(years.round())
    sets = {
        "season": near[np.argsort(distance, kind="stable")[:_IN_SEASON]].tolist(),
        "before": list(range(max(first - IN_A_ROW, 0), first)),
        "after": list(range(last, min(last + IN_A_ROW, len(days)))),
        "last": list(range(max(first - 1, 0), first)),
        "next": list(range(last, min(last + 1, len(days)))),
    }
    return {name: images for name, images in sets.items() if images}


@dataclass(frozen=True)
class Anomaly:
    """`level` is the variogram's mean over its lags, and `against` names the set that it was taken from."""

    level: float
    against: str
    variogram: Variogram


def least_anomaly(
    image: Floats,
    sets: Mapping[str, Floats],
    pixel_size: tuple[float, float],
    max_lag: float,
    bins: int,
) -> Anomaly | None:
    """Against the set, a cube, whose median the image is most like. None if none shares enough pixels."""
    residuals = {name: image - median_of_valid(cube) for name, cube in sets.items()}
    shared = {name: int(np.isfinite(each).sum()) for name, each in residuals.items()}
    # Where the neighbours' gaps are, the image's own cloud may be.
    least = max(
        FEWEST_PIXELS, _LEAST_SHARED * np.isfinite(image).sum(), 0.9 * max(shared.values(), default=0)
    )
    found = []
    for name in (name for name in sets if shared[name] >= least):
        variogram = empirical_variogram(residuals[name], pixel_size, max_lag, bins)
        if variogram.pairs.any():
            found.append(Anomaly(float(np.nanmean(variogram.gamma)), name, variogram))
    return min(found, key=lambda each: each.level, default=None)


@dataclass(frozen=True)
class Limit:
    usual: float
    ratio: float

    @classmethod
    def of(cls, levels: Iterable[float], noise: float, deviations: float = DEVIATIONS) -> "Limit":
        """From group A's levels. Their spread is read from the lower half, since cloud only ever adds."""
        quartile, median = np.percentile(np.log(np.maximum(list(levels), noise**2)), [25, 50])
        spread = 1.4826 * (median - quartile)
        ratio = np.clip(np.exp(DEVIATIONS * spread), _LEAST_RATIO, _GREATEST_RATIO) ** (
            deviations / DEVIATIONS
        )
        return cls(float(np.exp(median)), float(ratio))

    def passes(self, level: float) -> bool:
        return level / self.usual <= self.ratio

    def judge(
        self, valid_fraction: float, found: tuple[float, str] | None, yearly: bool = False
    ) -> Judgement:
        """`found` is the anomaly's level and its set, if the image has one."""
        valid = valid_words(valid_fraction)
        if yearly:
            reason = "with one image a year, cloud cannot be told from change: only the QA mask applies"
            return Judgement(Verdict.ACCEPTED, f"{valid}; {reason}")
        if found is None:
            return Judgement(
                Verdict.PROVISIONAL, f"{valid}; used, but no clear image nearby sees the same ground"
            )
        (level, against), times = found, found[0] / self.usual
        figures = f"semivariance {figure(level)}: {times:,.1f} times the usual, of {self.ratio:.1f} allowed"
        if not self.passes(level):
            reason = f"{valid}, but it has patches that the images around it lack ({figures})"
            return Judgement(Verdict.REJECTED, reason)
        return Judgement(Verdict.ACCEPTED, f"{valid}, and it agrees with {SETS[against]} ({figures})")
