"""A zone's own series, from its inner pixels, and its seasons' ranks among other zones'."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tilewatch.arrays import Floats, Integers, Mask, Records, ratio
from tilewatch.compositing.variables import Variable
from tilewatch.patches import Patches
from tilewatch.pixels import SAMPLE, Pixels

# One image of a pixel or a zone. `day` is since 1970. Snow and water have a `value`, and no `weight`.
LOOK = np.dtype([(name, "f4") for name in ("day", "value", "weight", "ndvi")])
_FEWEST_INNER = 4  # pixels. With fewer, their noise is worse than the neighbours' light in the edge
_OF_A_ZONE = 256  # pixels that may always be read, which give its mean to a sixteenth of their scatter
_OF_ALL = 1_000_000  # that are read where the zones are few
_IN_VIEW = 0.5  # of a zone. Less may be only its wet corner
_SAME_CROP = 45  # days between two zones' peaks. Two crops of one year lie further apart than twice this


class Course(NamedTuple):
    """A `curve` through its `days`, and the days of what happened on it."""

    variable: Variable
    days: Floats
    curve: Floats
    starts: Floats
    peaks: Floats
    ends: Floats
    cuts: Floats


def inner(zones: Patches) -> Patches:
    """Without the pixels at each zone's edge, where that leaves enough. Its runs are in order of zone.

    >>> square = Pixels.every((5, 6))
    >>> inner(Patches.of([square, square.only([0, 1])])).sizes.tolist()
    [12, 12]
    """
    height, width = shape = zones.pixels.shape
    # Each zone has a tile of its own, with a blank row below it, since zones may overlap.
    room = (height + 1) * width
    order = np.argsort(zones.owners, kind="stable")
    starts, stops = (
        each[order] + room * zones.owners[order].astype(np.int64) for each in _ends(zones.pixels)
    )
    within = Pixels(starts + 1, stops - 1, shape).only(stops - starts > 2)
    within = (
        within & Pixels(starts + width, stops + width, shape) & Pixels(starts - width, stops - width, shape)
    )
    large = np.bincount(within.starts // room, within.lengths, zones.count) >= _FEWEST_INNER
    parts = (
        within.only(large[within.starts // room]),
        Pixels(starts, stops, shape).only(~large[starts // room]),
    )
    starts, stops = (np.sort(np.concatenate(each)) for each in zip(*map(_ends, parts), strict=True))
    owners = starts // room
    return Patches(Pixels(starts - room * owners, stops - room * owners, shape), owners, zones.count)


def _ends(pixels: Pixels) -> tuple[Integers, Integers]:
    return pixels.starts, pixels.stops


@dataclass(frozen=True)
class ZoneSample:
    """Flat indices of some of the zones' inner pixels, the zone of each, and each zone's number of them."""

    pixels: Integers
    owners: Integers
    sizes: Integers

    @classmethod
    def of(cls, zones: Patches) -> "ZoneSample":
        within = inner(zones)
        whole = within.sizes.astype(np.int64)
        sizes = np.minimum(whole, np.clip(_OF_ALL // zones.count, _OF_A_ZONE, SAMPLE))
        owners = np.repeat(np.arange(zones.count), sizes)
        # One is drawn by lot from each of so many equal stretches of the zone.
        place = np.arange(len(owners)) - (sizes.cumsum() - sizes)[owners]
        first, end = (each * whole[owners] // sizes[owners] for each in (place, place + 1))
        ranks = (whole.cumsum() - whole)[owners] + np.random.default_rng(0).integers(first, end)
        return cls(within.pixels.ranked(ranks), owners, sizes)

    def means(self, looks: Records) -> Records:
        """Each zone's look, from its pixels' in one image. A zone that was mostly hidden has none."""
        seen = np.isfinite(looks["value"])
        weights = np.where(seen, looks["weight"], 0)
        value = self._mean(looks["value"], weights)
        found = np.empty(len(self.sizes), LOOK)
        found["day"] = self._mean(looks["day"], np.ones(len(looks)))
        found["weight"] = np.isfinite(value) * self._total(weights) / self.sizes
        found["value"] = np.where(np.isnan(value), self._mean(looks["value"], seen), value)
        found["ndvi"] = self._mean(looks["ndvi"], np.isfinite(looks["ndvi"]))
        return found

    def _mean(self, values: Floats, weights: Floats | Mask) -> Floats:
        mean = ratio(self._total(np.nan_to_num(values).astype(float) * weights), self._total(weights))
        return np.where(self._total(weights > 0) >= _IN_VIEW * self.sizes, mean, np.nan)

    def _total(self, values: Floats | Mask) -> Floats:
        return np.bincount(self.owners, values, len(self.sizes)).astype(float)


def ranks(peaks: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """Each season's place by size, from 1, among those that peaked about when it did, and their number.

    >>> [each.tolist() for each in ranks(np.array([0, 10, 200, 20]), np.array([3, 5, 1, np.nan]))]
    [[2.0, 1.0, 1.0, nan], [2.0, 2.0, 1.0, nan]]
    """
    known = np.isfinite(peaks + sizes)
    places, counts = np.full((2, len(peaks)), np.nan)
    for day in np.unique(peaks[known]):
        rivals = np.sort(sizes[known & (np.abs(peaks - day) <= _SAME_CROP)])
        own = known & (peaks == day)
        places[own] = 1 + len(rivals) - np.searchsorted(rivals, sizes[own], "right")
        counts[own] = len(rivals)
    return places, counts
