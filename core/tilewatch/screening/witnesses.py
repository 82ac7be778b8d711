"""The pixel test's constants, and which of a pixel's other looks the test compares it with."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tilewatch.arrays import Floats, Integers, Mask, sorted_along_first
from tilewatch.screening.neighbours import AFTER, BEFORE, SEASON


class Gauge(NamedTuple):
    """How cloud shows in one band or index. Its *level* is its value times `sign`, which cloud raises."""

    sign: int
    noise: float  # what clear looks differ by, through the atmosphere's correction or between sensors
    swing: float  # and besides, as a share of the value, through the angles of sun and view
    drift: float  # and through growth, for each root of the days between them
    white: float  # past this level lie thick cloud and snow, and hardly any land

    def margin(self, level: Floats) -> Floats:
        """How far a clear look may lie from another of this level."""
        return self.noise + self.swing * np.abs(level)


class Tuning(NamedTuple):
    """The pixel test's constants. Most were chosen on the places that `benchmarks/pixels.py` scores."""

    # Gauges.
    blue: Gauge = Gauge(1, 0.012, 0.1, 0.001, 0.2)  # or green: haze is strongest here, and land varies least
    red: Gauge = Gauge(1, 0.015, 0.3, 0.002, 0.35)  # with no bluer band, colour cannot tell angle from haze
    greenness: Gauge = Gauge(-1, 0.08, 0.0, 0.007, -0.12)  # cloud is grey, so it pulls an index towards 0
    # Witnesses.
    spreads: float = 2.0  # a witness may be hazier than the median by so many times what clear looks span
    clear_end: float = 0.15  # the quantile that marks that span: the very clearest may be a shadow
    long_grey: int = 4  # looks, after which a grey index is the ground's own: cloud seldom lasts so long
    grey_season: int = 3  # looks in other years that show a season to be grey. Two may well both be cloud
    # Cloud.
    plain: int = 3  # margins, past which cloud needs neither a second witness nor a patch round it
    past_grey: float = 0.15  # no cloud pulls an index this far beyond 0: that is water, or char
    whiteness: float = 0.55  # of its rise in red, that cloud adds to blue or green. Soil adds about half
    bare_soil: float = 0.2  # red reflectance that felled or harvested ground seldom passes
    # Shadow.
    shade: float = 0.65  # of NIR, that shadow leaves at most. The view angle alone seldom takes a third
    shade_swir: float = 0.8  # of SWIR. Skylight holds none, so shadow dims it; char and bared soil do not
    shade_red: float = 0.01  # reflectance that red may gain in shadow, from the haze round the cloud
    least_dimming: float = 0.04  # reflectance in NIR. Over water any ratio is noise
    # Impossible reflectances.
    black: float = 0.003  # in red: the atmosphere's correction has taken off more than there was
    dark: float = (
        0.01  # in red. Ground that is so dark in a quarter of its looks, as conifers are, may be black
    )
    land_nir: float = 0.02  # only water is darker in NIR
    saturated: float = 1.2  # fresh snow on a sunlit slope stays under this
    # Patches.
    fine: int = 60  # metres. In pixels this small, a cloud or its shadow fills at least 3 x 3
    edge_metres: int = 40  # the fringe of a cloud that is too thin to see
    edge_pixels: int = 4  # its most, which bounds the halo
    mostly: float = 0.5  # of an image: between clouds that hide more lie haze and half-shadow


TUNING = Tuning()


@dataclass(frozen=True)
class Trial:
    """Some pixels' looks, as (look, pixel). Look 0 is on trial, and the others go from the nearest outwards.

    `level` is NaN where a look cannot be used. `light` is what shadow dims. `sides` has each look's side.
    """

    gauge: Gauge
    level: Floats
    light: Floats
    sides: Integers

    @cached_property
    def seen(self) -> Mask:
        return ~np.isnan(self.level)

    def only(self, pixels: Integers) -> "Trial":
        return Trial(self.gauge, self.level.take(pixels, axis=1), self.light.take(pixels, axis=1), self.sides)

    def looks_of(self, side: int) -> Integers:
        return np.flatnonzero(self.sides == side).astype(np.uint8)


class Witnesses(NamedTuple):
    """Which look speaks for each (side, pixel). Look 0, which is on trial, stands for none."""

    on_cloud: Integers
    on_shadow: Integers


def call_witnesses(trial: Trial) -> Witnesses:
    """A look may speak if it is credible: neither white, nor far hazier than the pixel's others."""
    called = Witnesses(*np.zeros((2, 3, trial.level.shape[1]), np.uint8))
    if len(trial.level) == 1:
        return called
    rising = sorted_along_first(trial.level[1:])
    white = _white_level(rising, trial.gauge)
    ceiling = _credible_level(rising, white, trial.gauge)
    for side in (each for each in (BEFORE, AFTER, SEASON) if each in trial.sides):
        credible = _median_look(trial, ceiling) if side == SEASON else _nearest_looks(trial, side, ceiling)
        called.on_cloud[side] = credible.on_cloud
        called.on_shadow[side] = credible.on_shadow
        _call_clearest(called, trial, side, white)
    _call_last(called, trial, white)
    return Witnesses(*(each * trial.seen[0] for each in called))


def of_look(values: Floats, looks: Integers) -> Floats:
    """From (look, pixel), each pixel's value in the look that is named for it."""
    return np.asarray(values.take(looks * np.intp(values.shape[1]) + np.arange(values.shape[1]), mode="clip"))


def count(mask: Mask) -> Integers:
    """Along axis 0. In bytes it is several times as fast, and no pixel has 128 looks to judge it."""
    return np.asarray(mask.view(np.int8).sum(axis=0, dtype=np.int8))


def _white_level(rising: Floats, gauge: Gauge) -> Floats:
    """If most looks are alike, what is white is the ground. Not in an index, where all clouds are alike."""
    white = np.full(rising.shape[1], gauge.white, np.float32)
    if gauge.white > 0:
        seen = count(~np.isnan(rising))
        median = of_look(rising, np.maximum(seen - 1, 0) >> 1)
        margin = gauge.margin(median)
        alike = sum((np.abs(each - median) < margin).view(np.int8) for each in rising)
        np.copyto(white, np.inf, where=alike > seen >> 1)
    return white


def _credible_level(rising: Floats, white: Floats, gauge: Gauge) -> Floats:
    """The level under which each pixel's looks are credible, from the spread of those that are not white."""
    last = np.maximum(count(rising < white) - 1, 0)
    median = of_look(rising, last >> 1)
    clear = of_look(rising, (TUNING.clear_end * last).astype(np.intp))
    return np.asarray(np.fmin(white, median + gauge.margin(median) + TUNING.spreads * (median - clear)))


def _nearest_looks(trial: Trial, side: int, ceiling: Floats) -> Witnesses:
    """Haze and shadow come in runs. So of the two nearest credible looks, the clearer speaks on cloud, and
    the brighter on shadow. An index moves too much with growth for that, and there the nearest speaks.
    """
    looks = trial.looks_of(side)
    credible = trial.level[looks] < ceiling
    first = _first(looks, credible)
    second = _first(looks, credible & (looks[:, None] != first))
    brighter = (second > 0) & (of_look(trial.light, second) > of_look(trial.light, first))
    clearer = (second > 0) & (of_look(trial.level, second) < of_look(trial.level, first))
    return Witnesses(
        np.where(clearer & (trial.gauge.white > 0), second, first), np.where(brighter, second, first)
    )


def _median_look(trial: Trial, ceiling: Floats) -> Witnesses:
    """The lower median of the season's credible looks. Of equal looks, the nearer ranks first."""
    looks = trial.looks_of(SEASON)
    level = trial.level[looks]
    credible = level < ceiling
    middle = (count(credible) - 1) >> 1
    ranks = np.array(
        [count(level[:at] <= own) + count(level[at + 1 :] < own) for at, own in enumerate(level)]
    )
    median = _first(looks, credible & (ranks == middle))
    return Witnesses(median, median)


def _call_clearest(called: Witnesses, trial: Trial, side: int, white: Floats) -> None:
    """A side with nothing credible may show a change, so its clearest look speaks.

    If that is white, it must be like the look on trial and like another of its side, as clouds seldom are.
    """
    looks = trial.looks_of(side)
    left = np.flatnonzero(trial.seen[0] & (called.on_cloud[side] == 0) & trial.seen[looks].any(axis=0))
    level = trial.level[np.ix_(looks, left)]
    tried = trial.level[0, left]
    order = np.argsort(level, axis=0, kind="stable")
    clearest = of_look(level, order[0])
    second = of_look(level, order[1]) if len(looks) > 1 else np.nan
    dark = clearest < white[left]
    alike = np.maximum(tried, second) - np.minimum(tried, clearest) < trial.gauge.margin(tried)
    seen = count(~np.isnan(level))
    if trial.gauge.white < 0 and side == SEASON:
        alike &= seen >= TUNING.grey_season
    # An index that has long been grey: a thaw or a green-up, however late.
    grey = (trial.gauge.white < 0 and side == BEFORE) & (seen >= TUNING.long_grey)
    called.on_cloud[side, left] = looks[order[0]] * (dark | alike | grey)
    called.on_shadow[side, left] = looks[order[0]] * dark


def _call_last(called: Witnesses, trial: Trial, white: Floats) -> None:
    """With no later look yet, a change is confirmed by the last look, credible or not, if that is like it."""
    awaited = ~trial.seen[trial.looks_of(AFTER)].any(axis=0)
    if awaited.any():
        earlier = trial.looks_of(BEFORE)
        last = _first(earlier, trial.seen[earlier])
        level = of_look(trial.level, last)
        like = (last > 0) & (level < white) & (np.abs(level - trial.level[0]) < trial.gauge.margin(level))
        np.copyto(called.on_cloud[BEFORE], last, where=awaited & like)


def _first(looks: Integers, chosen: Mask) -> Integers:
    """For each pixel, the first of the `looks` that is `chosen`, or 0."""
    first = np.zeros(chosen.shape[1], np.uint8)
    for look, own in zip(looks, chosen, strict=True):
        first += look * (own & (first == 0))
    return first
