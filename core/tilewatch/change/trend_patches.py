"""The patches of land whose trend is significant, steep and wide enough to tell someone of."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from tilewatch.arrays import Floats, Integers, Mask
from tilewatch.blocks import Blocks, Window
from tilewatch.change.trends import Judged
from tilewatch.compositing.variables import Variable
from tilewatch.patches import Patches
from tilewatch.pixels import Pixels

MOST_YEARS = 30  # that one test takes in: a climate normal, which also bounds its cost
_DECADE = 10
_QUIET_YEARS = 3  # in a row without it end a trend. One or two odd years can hide a true one.


def least_slope(variable: Variable, years: int) -> float:
    """By default, a year: the variable's least trend in a decade, or over the whole of a longer record.

    The greening of the tundra takes thirty years to come to that.

    >>> from tilewatch.compositing.variables import VARIABLES
    >>> least_slope(VARIABLES["ndvi"], 5), least_slope(VARIABLES["ndvi"], 25)
    (0.005, 0.002)
    """
    return variable.least_trend / max(years, _DECADE)


@dataclass(frozen=True)
class TrendRule:
    """`min_slope` is a year. With `leave_steps`, a patch that jumped once is no trend."""

    min_slope: float
    min_pixels: int
    leave_steps: bool = False


@dataclass(frozen=True)
class Drifting:
    """For a tile whose sensor drifts: the slope of the calibration pixels, per unit of `scale`."""

    proportional: bool = False
    rate: float = 0

    @classmethod
    def learn(cls, blocks: Blocks, judged: Judged, variable: Variable, pixels: Integers) -> "Drifting":
        if variable.averaged:  # a gain in reflectance does nothing to a temperature
            return cls()
        slope = np.nan_to_num(blocks.sample(judged.layers.reader("slope"), pixels))
        scale = blocks.sample(partial(cls(variable.proportional).scale, judged), pixels)
        return cls(variable.proportional, float(np.median(slope / np.maximum(scale, 1e-3))))

    def scale(self, judged: Judged, window: Window) -> Floats:
        """A gain moves reflectance in proportion to itself."""
        mean: Floats = np.nan_to_num(judged.years.read("mean", window))
        return mean if self.proportional else np.ones_like(mean)

    def land_slope(self, judged: Judged, window: Window) -> Floats:
        return np.asarray(judged.layers.read("slope", window) - self.rate * self.scale(judged, window))


@dataclass(frozen=True)
class TrendPatch:
    """`slope` is a year, less the sensor's share. Only a patch with a `steep` part can begin a trend."""

    pixels: Pixels
    slope: float
    p: float
    steep: bool = True


def trend_patches(judged: Judged, rule: TrendRule, drift: Drifting) -> Iterator[TrendPatch]:
    """The falling patches come first.

    Pixels that are chosen for being steep are partly so by chance, and would overstate the slope. So a patch
    takes in all the ground around them that is half as steep.
    """

    def steeper(sign: int, least: float, window: Window) -> Mask:
        slopes = judged.layers.read("slope", window), drift.land_slope(judged, window)
        return np.asarray(judged.significant(window) & (np.minimum(*(sign * e for e in slopes)) > least))

    def patches_of(sign: int, least: float) -> Patches:
        return Patches.find(Pixels.where(partial(steeper, sign, least), judged.layers.shape), rule.min_pixels)

    def figures(cores: Pixels, window: Window) -> Iterator[Floats]:
        yield cores[window].astype(np.float32)
        yield drift.land_slope(judged, window)
        yield judged.p(window)
        for year in range(judged.count):
            yield np.nan_to_num(judged.years.read(f"level {year}", window))

    for sign in (-1, 1):
        patches = patches_of(sign, rule.min_slope / 2)
        means = patches.means(partial(figures, patches_of(sign, rule.min_slope).pixels), 3 + judged.count)
        for pixels, (core, slope, p, *levels) in zip(patches, means.T, strict=True):
            if not (rule.leave_steps and is_a_step(np.array(levels), np.arange(len(levels), dtype=float))):
                yield TrendPatch(pixels, float(slope), float(p), bool(core))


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

    >>> patch = TrendPatch(Pixels.every((5, 6)), -0.01, 0.001)
    >>> [(each.last, each.over) for each in follow_trends([[patch], [], [], [patch], [], [], [], [patch]])]
    [(3, True), (7, False)]
    """
    ended: list[FollowedTrend] = []
    live: list[FollowedTrend] = []
    for number, patches in enumerate(tests):
        groups = _overlapping([*live, *(FollowedTrend(each, number) for each in patches)])
        joined = [_joined(group) for group in groups if any(each.patch.steep for each in group)]
        live = [each for each in joined if number - each.last < _QUIET_YEARS]
        ended += [replace(each, over=True) for each in joined if number - each.last >= _QUIET_YEARS]
    return ended + live


def _overlapping(trends: Sequence[FollowedTrend]) -> list[list[FollowedTrend]]:
    if not trends:
        return []
    runs = Patches.of([each.patch.pixels for each in trends])
    rising = np.array([each.patch.slope > 0 for each in trends])[runs.owners]
    linked = []
    for way in (rising, ~rising):
        own = runs.pixels.only(way)
        overlaps = own.starts[1:] < np.maximum.accumulate(own.stops)[:-1]
        linked.append(np.array([runs.owners[way][:-1], runs.owners[way][1:]])[:, overlaps])
    first, second = np.hstack(linked)
    pairs = np.ones(len(first)), (first, second)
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
    pixels = Pixels.joined([each.patch.pixels for each in group])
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
