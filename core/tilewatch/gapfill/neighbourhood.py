"""Which images a fill may draw on: the target's neighbours in its season, in its own and other years."""

from bisect import bisect, bisect_left
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Days, Integers

# A neighbourhood is widened until it holds so many whole images' worth of pixels, by at most so many images.
_ENOUGH, _MOST_ADDED = 3, 12
_DAYS_FOR_A_YEAR = 15  # in widening, a year away counts like so many days out of season
_SPARE_YEARS = 3.5  # how far back widening looks, or at the archive's start, how far on
_SPARE_DAYS = 60  # how far on it looks otherwise
_MOST_IN_A_RUN = 45  # images either side
# The images after a target are followed until they hold so many whole images' worth of pixels, since it
# takes two to tell a change from a cloud; but for no more days than a long winter has, or so many images.
_FOLLOWING, _LONGEST_WAIT, _MOST_FOLLOWING = 1.5, 183, 16
# Of a history, so many of the latest images are taken, and so many more: those nearest in season.
_LATEST, _IN_SEASON = 46, 70
# The calendar is cut into stretches of so many periods, or of a year at most, whose fills share one history.
_STRETCH, _LONGEST_STRETCH = 12, 366
_ENOUGH_TO_LEARN = 12  # images, over at least a year, from which a history can stand for the stretch after it
COVER_YEARS = 3  # in which even a cloudy place has one image that shows nearly all of its land


def cover(dates: Days, counts: Integers) -> list[float]:
    """Each image's valid pixels, over those of the fullest, so that the sea does not count as cloud.

    That is the fullest of the years up to it, or of the record's first year: so no later one matters.

    >>> cover(np.array(["2020-01-01", "2020-06-01", "2021-06-01"], "datetime64[D]"), np.array([2, 4, 5]))
    [0.5, 1.0, 1.0]
    """
    days = dates.astype(float)
    firsts = np.searchsorted(days, days - COVER_YEARS * DAYS_PER_YEAR)
    ends = np.searchsorted(days, np.maximum(days, days[:1] + DAYS_PER_YEAR), side="right")
    spans = zip(counts.tolist(), firsts, ends, strict=True)
    return [count / int(counts[first:end].max(initial=1)) for count, first, end in spans]


class Around(NamedTuple):
    """The indices of the `images` that a fill draws on, and of those in its `season`. Both hold the `target`.

    `reserve` is leant on where none of them saw a pixel. Those `beside` only tell how far a gap is from its
    looks. `record` is the days back to the first image and on to the last, as far as a gap's length matters.
    `past` are the images before the target's stretch, if they are enough to learn from.
    """

    target: int
    images: list[int]
    season: list[int]
    reserve: list[int]
    beside: list[int]
    record: tuple[float, float]
    past: list[int]

    def renumbered(self, places: Mapping[int, int]) -> "Around":
        """Without the images that have no new place."""

        def kept(group: list[int]) -> list[int]:
            return [places[each] for each in group if each in places]

        images, season, reserve, beside = map(kept, (self.images, self.season, self.reserve, self.beside))
        return Around(places[self.target], images, season, reserve, beside, self.record, kept(self.past))

    @property
    def others(self) -> list[int]:
        return [each for each in self.images if each != self.target]


@dataclass(frozen=True)
class Reach:
    """`periods` either side in each season, and `daily` for daily images; or if None, half a year.

    The target's year is joined by `past` years before it and `future` years after. With `history`, the
    other seasons of those earlier years join it too, as do the images up to the next clear ones.
    """

    periods: int | None
    daily: int | None
    past: int = 0
    future: int = 0
    history: bool = False

    def either_side(self, step: float) -> int:
        """In each season, where images are `step` days apart."""
        periods = self.daily if step < 2 else self.periods
        return (
            int(np.clip(round(DAYS_PER_YEAR / 2 / step), 3, _MOST_IN_A_RUN)) if periods is None else periods
        )

    def span(self, first: float, last: float, origin: float, step: float) -> tuple[float, float]:
        """The days that can matter to targets from `first` to `last`, in an unbroken series from `origin`."""
        years, run = (
            self.past + self.future,
            max((2 * self.either_side(step) + 3) * step, _LONGEST_WAIT + step),
        )
        early = origin + max(years + 1, _SPARE_YEARS) * DAYS_PER_YEAR
        back = max(years, _SPARE_YEARS) * DAYS_PER_YEAR + self.history * _stretch(step)
        return first - back - run, max(last + self.future * DAYS_PER_YEAR, early) + run


def _stretch(step: float) -> int:
    """In days."""
    return min(_STRETCH * max(round(step), 1), _LONGEST_STRETCH)


@dataclass(frozen=True)
class Neighbourhoods:
    """`days` counts from any origin, in rising order. `step` is the usual spacing."""

    days: list[int]
    coverage: Sequence[float]
    step: float
    periods: int
    reach: Reach

    @classmethod
    def of(cls, dates: Days, coverage: Sequence[float], reach: Reach) -> "Neighbourhoods":
        """`coverage` is each image's valid share."""
        days = dates.astype(np.int64)
        spacing = np.diff(np.unique(days)).astype(float)
        step = float(np.median(spacing)) if len(spacing) else 1.0
        return cls(days.tolist(), coverage, step, reach.either_side(step), reach)

    def around(self, target: int, longest_gap: int = 0) -> Around:
        season = self.in_season(target)
        past, since = self._history(target) if self.reach.history else ([], [])
        images = sorted({*season, *past, *since, *(self._following(target) if self.reach.history else ())})
        is_enough = (
            len(past) >= _ENOUGH_TO_LEARN and self.days[past[-1]] - self.days[past[0]] >= DAYS_PER_YEAR
        )
        beside = sorted(self._nearest_looks(target, longest_gap) - set(images))
        day = self.days[target]
        enough = longest_gap and longest_gap + 1
        record = min(day - self.days[0], enough), min(self.days[-1] - day, enough)
        return Around(target, images, season, self._reserve(images, target), beside, record, past * is_enough)

    def in_season(self, target: int) -> list[int]:
        """Indices, the target's included. At an end of the archive the window shifts inward.

        >>> months = np.arange("2020-01", "2024-01", dtype="datetime64[M]").astype("datetime64[D]")
        >>> Neighbourhoods.of(months, [1] * 48, Reach(1, 3, past=1, future=1)).in_season(24)
        [11, 12, 13, 23, 24, 25, 35, 36, 37]
        """
        past, future = self.reach.past, self.reach.future
        shifts = sorted(range(-past - future, past + future + 1), key=lambda n: max(-past - n, n - future, 0))
        if self.reach.history:  # only a young record borrows later years, so the past is left in peace
            young = (self.days[0] - self.days[target]) / DAYS_PER_YEAR + _SPARE_YEARS
            shifts = [each for each in shifts if each <= max(future, young)]
        neighbours, years = {target}, 0
        for shift in shifts:
            if years <= past + future and (
                season := self._nearest(self.days[target] + shift * DAYS_PER_YEAR)
            ):
                neighbours.update(season)
                years += 1
        return sorted(self._widened(neighbours, target))

    def awaits(self, target: int) -> bool:
        """Whether images that come just after the target are still to arrive."""
        if len(self.days) - 1 - target < self.periods:
            return True
        if not (self.reach.history and self.periods) or self.days[-1] - self.days[target] >= _LONGEST_WAIT:
            return False
        following = self._following(target)
        return (
            len(following) < _MOST_FOLLOWING and sum(self.coverage[each] for each in following) < self._enough
        )

    def _nearest_looks(self, target: int, longest_gap: float) -> set[int]:
        """The images in which to seek each pixel's nearest look: on each side, up to one that is whole.

        Later ones are sought no further than a fill waits for them, or than the longest gap to bridge.
        """
        day, found = self.days[target], set()
        last = max([day + longest_gap, *(self.days[each] for each in self._following(target))])
        for direction, reach in ((-1, max(longest_gap, DAYS_PER_YEAR + 1)), (1, last - day)):
            index = target + direction
            while 0 <= index < len(self.days) and abs(self.days[index] - day) <= reach:
                found |= {index} if self.coverage[index] else set()
                if self.coverage[index] >= 1:
                    break
                index += direction
        return found

    @property
    def _enough(self) -> float:
        """Fewer `periods` than the usual three mean a shorter wait."""
        return _FOLLOWING * min(self.periods / 3, 1)

    def _following(self, target: int) -> list[int]:
        """The images with values that follow the target, until they hold enough."""
        found: list[int] = []
        end = bisect(self.days, self.days[target] + _LONGEST_WAIT) if self.periods else 0
        for index in (each for each in range(target + 1, end) if self.coverage[each]):
            if len(found) == _MOST_FOLLOWING or sum(self.coverage[each] for each in found) >= self._enough:
                break
            found.append(index)
        return found

    def _history(self, target: int) -> tuple[list[int], list[int]]:
        """The earlier images with values: some from before the target's stretch, and all from within it."""
        length = _stretch(self.step)
        start = self.days[target] // length * length
        first = bisect(self.days, start - self.reach.past * DAYS_PER_YEAR - _SPARE_DAYS)
        last = bisect_left(self.days, start)
        seen = [index for index in range(first, last) if self.coverage[index]]
        years = (
            np.array([self.days[index] for index in seen[:-_LATEST]]) - start - length / 2
        ) / DAYS_PER_YEAR
        nearest = np.sort(np.argsort(np.abs(years - years.round()), kind="stable")[:_IN_SEASON])
        since = [index for index in range(last, target) if self.coverage[index]]
        return [seen[each] for each in nearest] + seen[-_LATEST:], since

    def _widened(self, neighbours: set[int], target: int) -> set[int]:
        """A cloudy season borrows the images nearest to it, or its gaps would stay."""
        short = _ENOUGH - sum(self.coverage[index] for index in neighbours - {target})
        for index in self._spare(neighbours, target)[:_MOST_ADDED] if short > 0 else ():
            if short > 0:
                neighbours.add(index)
                short -= self.coverage[index]
        return neighbours

    def _reserve(self, neighbours: Collection[int], target: int) -> list[int]:
        """The fullest image nearby, if it beats every neighbour: snow and cloud favour the same pixels."""
        best = max(self.coverage[index] for index in neighbours)
        spare = self._spare(neighbours, target) if best < 1 else []
        fuller = [index for index in spare if self.coverage[index] > best]
        return sorted(fuller, key=lambda index: -self.coverage[index])[:1]

    def _spare(self, neighbours: Collection[int], target: int) -> list[int]:
        """The nearest first. Later years count only early in the archive, so the past is left in peace."""
        day, span = self.days[target], _SPARE_YEARS * DAYS_PER_YEAR
        first = bisect(self.days, day - span)
        last = bisect(self.days, max(day + _SPARE_DAYS, self.days[0] + span))
        years = (np.array(self.days[first:last]) - day) / DAYS_PER_YEAR
        distance = np.abs(years - years.round()) * DAYS_PER_YEAR + _DAYS_FOR_A_YEAR * np.abs(years.round())
        order = (first + np.argsort(distance, kind="stable")).tolist()
        return [index for index in order if self.coverage[index] and index not in neighbours]

    def _nearest(self, day: float) -> list[int]:
        width = 2 * self.periods + 1
        middle = bisect(self.days, day)
        nearby = range(max(middle - width, 0), min(middle + width, len(self.days)))
        ranked = sorted((abs(self.days[index] - day), index) for index in nearby)[:width]
        if ranked[0][0] > max(self.periods - 0.25, 0.75) * self.step:
            return []  # the archive does not reach this season of that year
        return [index for distance, index in ranked if distance <= (width - 0.5) * self.step]
