"""The patches of land whose trend is significant, steep and wide enough to tell someone of."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from tilewatch.arrays import Floats, Integers
from tilewatch.change.trends import judge_years
from tilewatch.compositing.variables import REFLECTANCES, TEMPERATURES
from tilewatch.granules.grid import Grid
from tilewatch.patches import Patches

MOST_YEARS = 30  # that one test takes in: a climate normal, which also bounds its cost
_DECADE = 10
_QUIET_YEARS = 3  # in a row without it end a trend. One or two odd years can hide a true one.


def least_slope(variable: str, years: int) -> float:
    """By default, a year: 0.05 of an index or 2 K in a decade, or over the whole of a longer record.

    Less is seldom worth a message. But the greening of the tundra takes thirty years to come to that.

    >>> least_slope("ndvi", 5), least_slope("ndvi", 25)
    (0.005, 0.002)
    """
    return (2 if variable in TEMPERATURES else 0.05) / max(years, _DECADE)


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
    """`pixels` are flat indices, and `slope` is a year, less the sensor's share."""

    pixels: Integers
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
        inside = np.flatnonzero(patches.labels)
        ordered = inside[np.argsort(patches.labels.ravel()[inside], kind="stable")]
        members = np.split(ordered, np.cumsum(patches.pixels))[:-1]
        figures = patches.mean(land_slope), patches.mean(p), yearly.T
        for pixels, *own, levels in zip(members, *figures, strict=True):
            if not (rule.leave_steps and is_a_step(levels, np.arange(len(levels), dtype=float))):
                yield TrendPatch(pixels, *map(float, own))


@dataclass(frozen=True)
class FollowedTrend:
    """`patch` has every pixel that it has covered, and the slope and p of the `last` test to find it."""

    patch: TrendPatch
    last: int
    over: bool = False


def follow_trends(tests: Iterable[Sequence[TrendPatch]]) -> list[FollowedTrend]:
    """Join the patches of yearly tests into trends, none of which a later test can take back.

    Args:
        tests: The patches that each year's test found with what was known then, oldest first.

    Returns:
        The trends, in which patches that overlap and go the same way are one. `last` counts the tests from 0.

    >>> patch = TrendPatch(np.arange(30), -0.01, 0.001)
    >>> [(each.last, each.over) for each in follow_trends([[patch], [], [], [patch], [], [], [], [patch]])]
    [(3, True), (7, False)]
    """
    ended: list[FollowedTrend] = []
    live: list[FollowedTrend] = []
    for number, patches in enumerate(tests):
        joined = [
            _joined(each) for each in _overlapping([*live, *(FollowedTrend(e, number) for e in patches)])
        ]
        live = [each for each in joined if number - each.last < _QUIET_YEARS]
        ended += [replace(each, over=True) for each in joined if number - each.last >= _QUIET_YEARS]
    return ended + live


def _overlapping(trends: Sequence[FollowedTrend]) -> list[list[FollowedTrend]]:
    if not trends:
        return []
    places = np.concatenate([2 * each.patch.pixels + (each.patch.slope > 0) for each in trends])
    owners = np.repeat(np.arange(len(trends)), [len(each.patch.pixels) for each in trends])
    order = np.argsort(places, kind="stable")
    owners, shared = owners[order], np.diff(places[order]) == 0
    pairs = np.ones(shared.sum()), (owners[:-1][shared], owners[1:][shared])
    links = scipy.sparse.coo_array(pairs, shape=(len(trends), len(trends)))
    count, labels = scipy.sparse.csgraph.connected_components(links, directed=False)
    groups: list[list[FollowedTrend]] = [[] for _ in range(count)]
    for label, each in zip(labels, trends, strict=True):
        groups[label].append(each)
    return groups


def _joined(group: Sequence[FollowedTrend]) -> FollowedTrend:
    last = max(each.last for each in group)
    newest = [each.patch for each in group if each.last == last]
    slope, p = np.average([(e.slope, e.p) for e in newest], 0, [len(each.pixels) for each in newest])
    pixels = np.unique(np.concatenate([each.patch.pixels for each in group]))
    return FollowedTrend(TrendPatch(pixels, float(slope), float(p)), last)


def is_a_step(level: Floats, when: Floats) -> bool:
    """Whether one jump fits a series of yearly means far better than a line does.

    >>> is_a_step(np.array([1, 1, 1, 0, 0.1]), np.arange(5.0)), is_a_step(np.arange(5.0), np.arange(5.0))
    (True, False)
    """
    level, when = level[np.isfinite(level)], when[np.isfinite(level)]
    line = np.sum((level - np.polyval(np.polyfit(when, level, 1), when)) ** 2)
    step = min(np.var(level[:n]) * n + np.var(level[n:]) * (len(level) - n) for n in range(1, len(level)))
    return bool(step < line / 3)
