"""Which images a fill may draw on: the target's neighbours in its season, in its own and adjacent years."""

from bisect import bisect
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Days

# A neighbourhood is widened until it holds so many whole images' worth of pixels, by at most so many images.
_ENOUGH, _MOST_ADDED = 3, 12
_WHOLE = 0.9999  # of the best coverage
_DAYS_FOR_A_YEAR = 15  # in widening, a year away counts like so many days out of season


@dataclass(frozen=True)
class Neighbourhoods:
    """`days` counts from any origin, in rising order. `step` is the usual spacing."""

    days: list[int]
    coverage: Sequence[float]
    step: float
    periods: int
    years: int

    @classmethod
    def of(
        cls, dates: Days, coverage: Sequence[float], periods: int | None = None, years: int = 1
    ) -> "Neighbourhoods":
        """`coverage` is each image's valid share. `periods` either side: three if daily, else one."""
        days = dates.astype(np.int64)
        spacing = np.diff(np.unique(days)).astype(float)
        step = float(np.median(spacing)) if len(spacing) else 1.0
        return cls(
            days.tolist(), coverage, step, (3 if step < 2 else 1) if periods is None else periods, years
        )

    def around(self, target: int) -> list[int]:
        """Indices, the target's included. At an end of the archive the window shifts inward.

        >>> months = np.arange("2020-01", "2024-01", dtype="datetime64[M]").astype("datetime64[D]")
        >>> Neighbourhoods.of(months, [1] * 48).around(24)
        [11, 12, 13, 23, 24, 25, 35, 36, 37]
        """
        shifts = sorted(range(-2 * self.years, 2 * self.years + 1), key=abs)
        seasons = (self._nearest(self.days[target] + shift * DAYS_PER_YEAR) for shift in shifts)
        found = [season for season in seasons if season][: 2 * self.years + 1]
        return sorted(self._widened({target}.union(*found), target))

    def _widened(self, members: set[int], target: int) -> set[int]:
        """A cloudy season borrows the images nearest to it, or its gaps would stay."""
        short = _ENOUGH - sum(self.coverage[index] for index in members - {target})
        if short <= 0:
            return members
        for index in self._spare(members, target)[:_MOST_ADDED]:
            if short > 0:
                members.add(index)
                short -= self.coverage[index]
        return members

    def reserve(self, members: Collection[int], target: int) -> int | None:
        """The nearest whole image, if no member is whole: snow and cloud favour the same pixels each time."""
        whole = _WHOLE * max(self.coverage)
        if any(self.coverage[index] >= whole for index in members):
            return None
        return next(index for index in self._spare(members, target) if self.coverage[index] >= whole)

    def _spare(self, members: Collection[int], target: int) -> list[int]:
        years = (np.array(self.days) - self.days[target]) / DAYS_PER_YEAR
        distance = np.abs(years - years.round()) * DAYS_PER_YEAR + _DAYS_FOR_A_YEAR * np.abs(years.round())
        order = np.argsort(distance, kind="stable").tolist()
        return [index for index in order if self.coverage[index] and index not in members]

    def _nearest(self, day: float) -> list[int]:
        width = 2 * self.periods + 1
        middle = bisect(self.days, day)
        nearby = range(max(middle - width, 0), min(middle + width, len(self.days)))
        ranked = sorted((abs(self.days[index] - day), index) for index in nearby)[:width]
        if ranked[0][0] > max(self.periods - 0.25, 0.75) * self.step:
            return []  # the archive does not reach this season of that year
        return [index for distance, index in ranked if distance <= (width - 0.5) * self.step]
