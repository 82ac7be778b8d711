"""The patches of land whose trend is significant, steep and wide enough to tell someone of."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilewatch.arrays import Floats, Integers
from tilewatch.change.trends import judge_years
from tilewatch.compositing.variables import REFLECTANCES, TEMPERATURES
from tilewatch.granules.grid import Grid
from tilewatch.patches import Patches


def least_slope(variable: str) -> float:
    """By default, a year. Less, 0.05 of an index or 2 K in a decade, is seldom worth a message."""
    return 0.2 if variable in TEMPERATURES else 0.005


@dataclass(frozen=True)
class TrendRule:
    """`min_slope` is a year. With `leave_steps`, a patch that jumped once is no trend."""

    min_slope: float
    min_pixels: int
    leave_steps: bool = False


@dataclass(frozen=True)
class Drifting:
    """For a tile whose sensor drifts: the calibration pixels' flat indices, and each pixel's mean."""

    variable: str
    pixels: Integers
    mean: Floats

    def share_of(self, slope: Floats) -> Floats | float:
        """The slope that invariant ground has too. A gain moves reflectance in proportion to itself."""
        if self.variable in TEMPERATURES:
            return 0
        in_proportion = self.variable in REFLECTANCES or self.variable.endswith(".rho")
        scale = np.nan_to_num(self.mean) if in_proportion else np.ones(self.mean.shape)
        return float(np.median(slope.flat[self.pixels] / np.maximum(scale.flat[self.pixels], 1e-3))) * scale


@dataclass(frozen=True)
class TrendPatch:
    """`outline` is GeoJSON, and `slope` is a year, less the sensor's share."""

    outline: dict[str, Any]
    hectares: float
    slope: float
    p: float


def trend_patches(
    level: Floats, when: Floats, grid: Grid, rule: TrendRule, drift: Drifting | None = None
) -> Iterator[TrendPatch]:
    """From `yearly_means`, by the test of `detect_trends`. The falling patches come first."""
    significant, slope, p = judge_years(level, when)
    slope, p = np.nan_to_num(slope), np.nan_to_num(p)
    land_slope = slope - (drift.share_of(slope) if drift else 0)
    for sign in (-1, 1):
        steep = (sign * slope > rule.min_slope) & (sign * land_slope > rule.min_slope)
        patches = Patches.find(significant & steep, grid, rule.min_pixels)
        yearly = np.array([patches.mean(np.nan_to_num(year)) for year in level])
        figures = patches.hectares, patches.mean(land_slope), patches.mean(p), yearly.T
        for outline, *own, levels in zip(patches.outlines(), *figures, strict=True):
            if not (rule.leave_steps and is_a_step(levels, np.arange(len(levels), dtype=float))):
                yield TrendPatch(outline, *map(float, own))


def is_a_step(level: Floats, when: Floats) -> bool:
    """Whether one jump fits a series of yearly means far better than a line does.

    >>> is_a_step(np.array([1, 1, 1, 0, 0.1]), np.arange(5.0)), is_a_step(np.arange(5.0), np.arange(5.0))
    (True, False)
    """
    level, when = level[np.isfinite(level)], when[np.isfinite(level)]
    line = np.sum((level - np.polyval(np.polyfit(when, level, 1), when)) ** 2)
    step = min(np.var(level[:n]) * n + np.var(level[n:]) * (len(level) - n) for n in range(1, len(level)))
    return bool(step < line / 3)
