"""A variable through time, whether it comes from composites or from RPV windows."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tilewatch.anisotropy.outliers import CostRule, removals
from tilewatch.arrays import Floats, Integers
from tilewatch.blocks import Window
from tilewatch.compositing.periods import Period, next_period
from tilewatch.compositing.variables import Variable
from tilewatchd.config.tiles import Tile
from tilewatchd.planning.history import finished_before
from tilewatchd.planning.stage import View, require
from tilewatchd.planning.tracing import derived
from tilewatchd.stages import radar
from tilewatchd.stages.composite import composites
from tilewatchd.stages.rpv import retrievals
from tilewatchd.store.digests import digest
from tilewatchd.store.periods import read_period
from tilewatchd.store.results import Stored


def series_stages(tile: Tile) -> list[str]:
    """What a stage needs that reads the watched variables' series."""
    return [composites.STAGE.name] * bool(tile.composited) + [retrievals.STAGE.name] * bool(tile.retrieved)


@dataclass(frozen=True)
class Series:
    """`cleaning` is the cost rule, and whether the box plot follows."""

    variable: Variable
    period: Period
    images: Sequence[tuple[dt.date, Stored]]
    cleaning: tuple[CostRule, bool] | None

    @cached_property
    def digest(self) -> str:
        images = [[day.toordinal(), each.digest] for day, each in self.images]
        return digest([self.variable, images, self.cleaning])

    def __len__(self) -> int:
        return len(self.images)

    @property
    def dates(self) -> list[dt.date]:
        return [day for day, _ in self.images]

    @property
    def half_period(self) -> float:
        """The days from a period's date to its middle."""
        start = dt.date(2001, 1, 1)
        return ((next_period(start, self.period) - start).days - 1) / 2

    def until(self, day: dt.date) -> "Series":
        """The periods that are over before that day."""
        return replace(
            self, images=[each for each in self.images if next_period(each[0], self.period) <= day]
        )

    def layer(self, name: str, window: Window) -> Floats:
        return np.array([read_period(each, name, window) for _, each in self.images])

    def read(self, window: Window) -> Floats:
        """Less the outliers."""
        values, removed = self.read_all(window)
        return np.where(removed, np.nan, values) if self.cleaning else values

    def read_all(self, window: Window) -> tuple[Floats, Integers]:
        """Every value, and why it is an outlier, if it is."""
        values = self.layer(self.variable.layer, window)
        if self.cleaning is None:
            return values, np.broadcast_to(np.uint8(0), values.shape)
        return values, removals(values, self.layer("cost", window), *self.cleaning)


def _year(view: View, year: int, variable: Variable) -> Series:
    if variable.parameter:
        rpv = view.tile.settings.rpv
        images = retrievals.retrievals_of(view, year, variable)
        return Series(variable, rpv.window, images, (rpv.max_cost, rpv.box_plot))
    stage = radar if variable.radar else composites
    return Series(variable, view.tile.period, stage.composites_of(view, year, variable), None)


@derived
def finished(view: View, year: int, variable: Variable) -> Series:
    """The year's periods that are over."""
    series = _year(view, year, variable)
    return series.until(finished_before(view, year, series.period))


def _joined(years: Sequence[Series]) -> Series:
    return replace(years[0], images=[image for each in years for image in each.images])


def series_of(view: View, variable: Variable) -> Series:
    """Every period, finished or not."""
    return _joined([_year(view, year, variable) for year in view.all_years()])


def between(view: View, variable: Variable, start: dt.date, end: dt.date) -> Series:
    """The finished periods from `start` on that are over before `end`."""
    years = (year for year in view.years() if start.year <= year <= end.year)
    series = _joined([finished(view, year, variable) for year in years]).until(end)
    return replace(series, images=[each for each in series.images if each[0] >= start])


def watched(view: View) -> list[Series]:
    """The finished periods of each of the tile's variables that has any."""
    require(view.tile.variables, "the tile watches no variable")
    every = (_joined([finished(view, year, each) for year in view.years()]) for each in view.tile.variables)
    return [each for each in every if len(each)]
