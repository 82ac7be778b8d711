"""All that is told of one pixel's series: its outliers, trend, seasonal part and periodogram."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tilewatch.arrays import DAYS_PER_YEAR, Days, Floats, Integers
from tilewatch.change.mann_kendall import in_order
from tilewatch.change.mean_year import without_season
from tilewatch.change.seasonality import FEWEST_VALUES, Periodogram, Seasonality, seasonality

_FEWEST_FOR_A_SLOPE = 8  # as for the trend map


@dataclass(frozen=True)
class PixelSeries:
    """`removed` is 0 for a value that counts. `filled` and `sd` are estimates for the gaps.

    A series from a tile's maps has their `flags` too, and each value's `distance` in days to a look.
    """

    dates: Days
    values: Floats
    removed: Integers
    filled: Floats
    sd: Floats
    flags: Integers | None = None
    distance: Floats | None = None

    @property
    def days(self) -> Floats:
        return self.dates.astype(float)

    @property
    def kept(self) -> Floats:
        return np.where(self.removed, np.nan, self.values).astype(float)

    @cached_property
    def slope(self) -> float:
        """Per year, as in the trend map. For one series this is quicker than the compiled test."""
        adjusted = without_season(self.kept, self.dates).values
        days, values = (each[np.isfinite(adjusted)] for each in (self.days, adjusted))
        if len(values) < _FEWEST_FOR_A_SLOPE:
            return np.nan
        first, second = np.triu_indices(len(values), 1)
        return float(
            np.median((values[second] - values[first]) / (days[second] - days[first])) * DAYS_PER_YEAR
        )

    @property
    def p(self) -> float:
        """Of the slope, as in the trend map."""
        adjusted, discount = without_season(self.kept[:, None], self.dates)
        return float(in_order(adjusted, self.days, discount=discount).p[0])

    @property
    def trend(self) -> Floats:
        line = self.slope * self.days / DAYS_PER_YEAR
        return line if np.isnan(self.slope) else line + np.nanmedian(self.kept - line)

    @cached_property
    def cycles(self) -> Seasonality:
        return seasonality(self.kept[:, None], self.days)

    @property
    def seasonal(self) -> Floats:
        """With the mean. NaN if no cycle is significant."""
        return np.where(np.isnan(self.cycles.period[0]), np.nan, self.cycles.at(self.days)[:, 0])

    def periodogram(self) -> tuple[Floats, Floats, float] | None:
        """Periods in days, their power, and the power from which on it is significant."""
        valid = np.isfinite(self.kept)
        if valid.sum() < FEWEST_VALUES:
            return None
        periodogram = Periodogram(self.days - self.days.mean(), valid[:, None].astype(float))
        power = periodogram.power(np.nan_to_num(self.kept - np.nanmean(self.kept))[:, None])
        return 1 / periodogram.frequencies, power[:, 0], periodogram.threshold
