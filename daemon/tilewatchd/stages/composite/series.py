"""A variable through time, whether it comes from composites or from RPV windows.

Reading one pixel or strip from a thousand COGs is slow. So the finished periods of each watched variable are
also kept as one stack a year. A stack is named by its content, and a reader can do without it.
"""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from tilewatch.anisotropy.outliers import CostRule, removals
from tilewatch.arrays import Floats, Integers
from tilewatch.compositing.periods import Period, next_period
from tilewatch.compositing.variables import RPV_VARIABLES, rounding_step, rpv_parts
from tilewatch.granules.grid import Window
from tilewatchd.planning.history import finished_before
from tilewatchd.planning.stage import Stage, Task, View, require
from tilewatchd.planning.tracing import derived
from tilewatchd.stages.composite.composites import TRUST, composites_of
from tilewatchd.stages.rpv.retrievals import retrievals_of
from tilewatchd.store.digests import digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.rasters import read_raster
from tilewatchd.store.results import Stored
from tilewatchd.store.stacks import Stack, write_stack

Stacks = Mapping[dt.date, tuple[Path, int]]  # the stack that holds a period, and its place there
Periods = Sequence[tuple[dt.date, Stored | None]]  # first days, each with its product if it has one


def _layers_of(variable: str) -> list[str]:
    """A period's images in a stack, in order."""
    return [rpv_parts(variable)[1], "cost"] if variable in RPV_VARIABLES else [variable, *TRUST]


class Reader:
    """Reads a variable's periods from their stacks, or else from their products. Make one for each job."""

    def __init__(self, variable: str, stacks: Stacks) -> None:
        self._names, self._stacks = _layers_of(variable), stacks
        self._opened: dict[Path, Stack | None] = {}

    def read(self, periods: Periods, window: Window, depth: int = 1) -> Floats:
        """The first `depth` layers, as (layer, period, row, column). A period with no product is NaN."""
        layers = np.empty((depth, len(periods), *(axis.stop - axis.start for axis in window)), np.float32)
        for index, (start, product) in enumerate(periods):
            if product is None:
                layers[:, index] = np.nan
            elif start in self._stacks and (stack := self._open(self._stacks[start][0])):
                first = self._stacks[start][1] * len(self._names)
                for layer in range(depth):
                    stack.read(first + layer, window, layers[layer, index])
            else:
                layers[:, index] = read_raster(product.path, self._names[:depth], window)
        return layers

    def looks(self, periods: Periods, window: Window) -> tuple[Floats, Floats, Floats]:
        """Composites' values, their weights, and the days from each period's start to them."""
        values, weights, delays = self.read(periods, window, 3)
        delays -= np.array([day.timetuple().tm_yday for day, _ in periods], np.float32)[:, None, None]
        return values, weights, delays

    def _open(self, path: Path) -> Stack | None:
        if path not in self._opened:
            self._opened[path] = None
            with suppress(FileNotFoundError):
                self._opened[path] = Stack(path)
        return self._opened[path]


@dataclass(frozen=True)
class Series:
    """`cleaning` is the cost rule, and whether the box plot follows. `stacks` only makes reading faster."""

    variable: str
    period: Period
    images: Sequence[tuple[dt.date, Stored]]
    cleaning: tuple[CostRule, bool] | None
    stacks: Mapping[int, tuple[Path, int]]

    @cached_property
    def digest(self) -> str:
        return digest(
            [self.variable, [[day.toordinal(), each.digest] for day, each in self.images], self.cleaning]
        )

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

    @property
    def places(self) -> Stacks:
        places: dict[dt.date, tuple[Path, int]] = {}
        for year, (path, count) in self.stacks.items():
            own = [day for day, _ in self.images if day.year == year][:count]
            places |= {day: (path, place) for place, day in enumerate(own)}
        return places

    def until(self, day: dt.date) -> "Series":
        """The periods that are over before that day."""
        return replace(
            self, images=[each for each in self.images if next_period(each[0], self.period) <= day]
        )

    def read(self, window: Window) -> Floats:
        """Less the outliers."""
        values, removed = self.read_all(window)
        return np.where(removed, np.nan, values) if self.cleaning else values

    def read_all(self, window: Window) -> tuple[Floats, Integers]:
        """Every value, and why it is an outlier, if it is."""
        cube = Reader(self.variable, self.places).read(self.images, window, 2 if self.cleaning else 1)
        if self.cleaning is None:
            return cube[0], np.broadcast_to(np.uint8(0), cube[0].shape)
        return cube[0], removals(cube[0], cube[1], *self.cleaning)


def _year(view: View, year: int, variable: str) -> Series:
    if variable in RPV_VARIABLES:
        rpv = view.tile.settings.rpv
        images = retrievals_of(view, year, rpv_parts(variable)[0])
        return Series(variable, rpv.window, sorted(images.items()), (rpv.max_cost, rpv.box_plot), {})
    return Series(variable, view.tile.period, composites_of(view, year, variable), None, {})


@derived
def finished(view: View, year: int, variable: str) -> Series:
    """The year's periods that are over."""
    series = _year(view, year, variable)
    series = series.until(finished_before(view, year, series.period))
    if not len(series):
        return series
    return replace(
        series, stacks={year: (view.state.result_path(view.tile.name, _stack_name(series)), len(series))}
    )


def _joined(years: Sequence[Series]) -> Series:
    stacks = {year: stack for each in years for year, stack in each.stacks.items()}
    return replace(years[0], images=[image for each in years for image in each.images], stacks=stacks)


def series_of(view: View, variable: str) -> Series:
    """Every period, finished or not."""
    years = ((_year(view, year, variable), finished(view, year, variable)) for year in view.years())
    return _joined([replace(whole, stacks=part.stacks) for whole, part in years])


def between(view: View, variable: str, start: dt.date, end: dt.date) -> Series:
    """The finished periods from `start` on that are over before `end`."""
    years = (year for year in view.years() if start.year <= year <= end.year)
    series = _joined([finished(view, year, variable) for year in years]).until(end)
    if (images := [each for each in series.images if each[0] >= start]) == series.images:
        return series
    # A stack is read from its first period, so it cannot serve a year whose start is cut off.
    return replace(series, images=images, stacks={y: e for y, e in series.stacks.items() if y > start.year})


def watched(view: View) -> list[Series]:
    """The finished periods of each of the tile's variables that has any."""
    require(view.tile.variables, "the tile watches no variable")
    every = (_joined([finished(view, year, name) for year in view.years()]) for name in view.tile.variables)
    return [each for each in every if len(each)]


def _stack_name(year: Series) -> str:
    return f"work/stacks/{year.variable}/{year.dates[0].year}_{year.digest}.stack"


def stack(out: Path, year: Series, frame: Frame) -> None:
    names = _layers_of(year.variable)
    steps = [TRUST.get(name) or rounding_step(name) for name in names]

    def images() -> Iterator[tuple[Floats, float]]:
        for _, product in year.images:
            own = read_raster(product.path, names)
            if year.cleaning is None and (seen := np.isfinite(own[0])).any():
                # Nothing reads a gap's weight or day. With a look's in their place, they may be all alike.
                own[1:, ~seen] = own[1:, seen][:, :1]
            yield from zip(own, steps, strict=True)

    write_stack(out / _stack_name(year), frame.grid.shape, images())


def stacked_periods(view: View, year: int, variable: str) -> Stacks:
    return finished(view, year, variable).places


def _plan(view: View, year: int) -> Iterator[Task]:
    require(view.tile.variables, "the tile watches no variable")
    for variable in view.tile.variables:
        if len(series := finished(view, year, variable)):
            yield Task(Key.of(year, variable), stack, {"year": series, "frame": view.frame})


STAGE = Stage("composite.stacks", 3, _plan, yearly=True)
