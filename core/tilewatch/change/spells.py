"""Spells in which most of a tile departs from its usual season, as in a drought or a desert's bloom.

Periods are taken in order, and each decision rests on those before it, so later ones undo nothing.
"""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from tilewatch.arrays import Floats, Mask
from tilewatch.compositing.periods import Period, next_period
from tilewatch.granules.ground import total_size

MIN_SHARE = 0.5  # most of the tile
_RARE = 0.05  # one year in twenty: a score of 1.9 with ten earlier years, and of 3.4 with three
_STILL_OFF = 1  # standard deviations, where drought services begin to speak of a moderate drought
_LEAST_SEEN = 0.3  # of the tile, for a period to say anything
_LEAST_GROUND = 0.5  # so by default a spell covers a quarter of the tile, however much of it has broken
# A spell begins after this many periods and days. Haze seldom lasts so long, and by then the break monitor
# has had the looks that it needs to claim a fire.
_PERIODS, _DAYS_TO_BEGIN = 3, 24
_DAYS_TO_END = 60  # the green of one shower does not end a drought
_LONGEST_GAP = 48  # unseen days, beyond which two odd periods are not one departure


class Departures(NamedTuple):
    """Of one period and one direction, in pixels by their size. `total` sums the `far` ones' anomalies."""

    known: float
    seen: float
    unbroken: float
    far: float
    off: float
    total: float

    def plus(self, other: "Departures") -> "Departures":
        """Of two parts of a tile."""
        return Departures._make(map(total_size, np.column_stack([self, other])))


def departures(
    anomaly: Floats,
    score: Floats,
    count: Floats,
    sizes: Floats,
    sign: int,
    least: float,
    broken: Mask | bool = False,
) -> Departures:
    """Count the pixels that depart from the usual in one direction.

    Args:
        anomaly: From `condition`, in the variable's unit.
        score: From `condition`, in standard deviations.
        count: The number of earlier years behind each pixel.
        sizes: Each pixel's, from `Ground.sizes`.
        sign: -1 for below the usual, and 1 for above.
        least: The smallest anomaly that counts, in the variable's unit.
        broken: The pixels whose departure is a break, and so not weather.

    Returns:
        The pixels that earlier years have `known`, those `seen` now, the `unbroken` ones among these, and of
        those the ones that are `far` from the usual, and at least somewhat `off` it.
    """
    # Student's prediction interval: a few years that happen to agree must not make the next one rare.
    years = np.arange(int(count.max(initial=0)) + 1).clip(2)
    rare = scipy.special.stdtrit(years - 1, 1 - _RARE) * np.sqrt(1 + 1 / years)
    seen = np.isfinite(anomaly)
    unbroken = seen & np.logical_not(broken)
    moved = unbroken & (sign * anomaly > least)
    size = np.nan_to_num(sign * score, nan=np.inf)  # a departure from equal years has no score
    far, off = moved & (size > rare[count.astype(int)]), moved & (size > _STILL_OFF)
    counts = (total_size(sizes[each]) for each in (count > 0, seen, unbroken, far, off))
    return Departures._make([*counts, total_size(anomaly[far] * sizes[far])])


class _Seen(NamedTuple):
    """A period that showed enough of the tile. `land` is in pixels, and `share` of it is far.

    `far` and `off` are shares of the unbroken ground.
    """

    first: dt.date
    after: dt.date
    far: float
    off: float
    share: float
    anomaly: float
    land: float


@dataclass(frozen=True)
class Spell:
    """`share`, `pixels` and `anomaly` are those of its widest period, which begins on `peak`.

    It could first be known with the period that begins on `confirmed`. `last` is its last day, if it is over.
    """

    onset: dt.date
    confirmed: dt.date
    last: dt.date | None
    peak: dt.date
    share: float
    pixels: float
    anomaly: float


def spells(
    periods: Sequence[tuple[dt.date, Departures]], period: Period, min_share: float = MIN_SHARE
) -> Iterator[Spell]:
    """Find the spells in one direction.

    Args:
        periods: The first day and the `departures` of each finished period, oldest first.
        period: Their kind.
        min_share: The share of the unbroken ground that must be far from usual for a spell to begin.
            It lasts while two thirds of that share are somewhat off.

    Returns:
        The spells, oldest first. Only the last can still be going on.
    """
    run: list[_Seen] = []
    calm: list[_Seen] = []
    confirmed = None
    for each in _well_seen(periods, period):
        if confirmed is None:
            joins = run and (each.first - run[-1].after).days <= _LONGEST_GAP
            run = [*(run if joins else []), each] if each.far >= min_share else []
            confirmed = each.first if _lasts(run, _DAYS_TO_BEGIN) else None
        elif each.off >= 2 / 3 * min_share:
            run, calm = [*run, each], []
        elif _lasts(calm := [*calm, each], _DAYS_TO_END):
            yield _spell(run, confirmed, run[-1].after - dt.timedelta(1))
            run, calm, confirmed = [], [], None
    if confirmed:
        yield _spell(run, confirmed, None)


def _well_seen(periods: Sequence[tuple[dt.date, Departures]], period: Period) -> Iterator[_Seen]:
    land = 0.0
    for first, each in periods:
        land = max(land, each.known, each.seen)
        if each.seen and each.seen >= _LEAST_SEEN * land:
            # The scorched fringe of a fire must not pass for weather because it is all that is left.
            ground = max(each.unbroken, _LEAST_GROUND * each.seen)
            shares = each.far / ground, each.off / ground, each.far / each.seen
            yield _Seen(first, next_period(first, period), *shares, each.total / (each.far or 1), land)


def _lasts(run: Sequence[_Seen], days: int) -> bool:
    return len(run) >= _PERIODS and (run[-1].after - run[0].first).days >= days


def _spell(run: Sequence[_Seen], confirmed: dt.date, last: dt.date | None) -> Spell:
    peak = max(run, key=lambda each: (each.share, abs(each.anomaly)))
    return Spell(run[0].first, confirmed, last, peak.first, peak.share, peak.share * peak.land, peak.anomaly)
