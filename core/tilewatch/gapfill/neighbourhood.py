"""Which images a fill may draw on: the target's neighbours in its season, in its own and adjacent years."""

from bisect import bisect
from dataclasses import dataclass

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Days


@dataclass(frozen=True)
class Neighbourhoods:
    """`days` counts from any origin, in rising order. `step` is the usual spacing."""

    days: list[int]
    step: float
    periods: int
    years: int

    @classmethod
    def of(cls, dates: Days, periods: int | None = None, years: int = 1) -> "Neighbourhoods":
        """`periods` either side: by default three for daily images, and otherwise one."""
        days = dates.astype(np.int64)
        spacing = np.diff(np.unique(days)).astype(float)
        step = float(np.median(spacing)) if len(spacing) else 1.0
        return cls(days.tolist(), step, (3 if step < 2 else 1) if periods is None else periods, years)

    def around(self, target: int) -> list[int]:
        """Indices, the target's included. At an end of the archive the window shifts inward.

        >>> months = np.arange("2020-01", "2024-01", dtype="datetime64[M]").astype("datetime64[D]")
        >>> Neighbourhoods.of(months).around(24)
        [11, 12, 13, 23, 24, 25, 35, 36, 37]
        """
        shifts = sorted(range(-2 * self.years, 2 * self.years + 1), key=abs)
        seasons = (self._nearest(self.days[target] + shift * DAYS_PER_YEAR) for shift in shifts)
        found = [season for season in seasons if season][: 2 * self.years + 1]
        return sorted({target}.union(*found))

    def _nearest(self, day: float) -> list[int]:
        width = 2 * self.periods + 1
        middle = bisect(self.days, day)
        nearby = range(max(middle - width, 0), min(middle + width, len(self.days)))
        ranked = sorted((abs(self.days[index] - day), index) for index in nearby)[:width]
        if ranked[0][0] > max(self.periods - 0.25, 0.75) * self.step:
            return []  # the archive does not reach this season of that year
        return [index for distance, index in ranked if distance <= (width - 0.5) * self.step]
