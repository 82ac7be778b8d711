"""A variable through time, whether it comes from composites or from RPV windows.

Reading one pixel or strip from a thousand COGs is slow. So the finished periods of each watched variable are
also kept as one plain array a year. Such a stack is named by its content, and a reader can do without it.
A second array beside it holds the composites' weights and days, for the fills.
"""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import groupby
from pathlib import Path

import numpy as np

from tilewatch.anisotropy.outliers import CostRule, removals
from tilewatch.arrays import Floats, Integers
from tilewatch.compositing.periods import Period, next_period
from tilewatch.compositing.variables import RPV_VARIABLES, rpv_parts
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

Stacks = Mapping[dt.date, tuple[Path, int]]  # the stack that holds a period, and its place there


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
    def layers(self) -> list[str]:
        return [rpv_parts(self.variable)[1], "cost"] if self.cleaning else [self.variable]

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
        parts = []
        for year, group in groupby(self.images, lambda each: each[0].year):
            images = [each for _, each in group]
            if year in self.stacks:
                with suppress(FileNotFoundError):
                    path, count = self.stacks[year]
                    parts.append(np.array(np.load(path, "r")[: len(images), :, *window]))
                    images = images[count:]
            parts += [read_raster(each.path, self.layers, window)[None] for each in images]
        cube = np.concatenate(parts)
        if self.cleaning is None:
            return cube[:, 0], np.broadcast_to(np.uint8(0), cube[:, 0].shape)
        return cube[:, 0], removals(cube[:, 0], cube[:, 1], *self.cleaning)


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
    return f"work/stacks/{year.variable}/{year.dates[0].year}_{year.digest}.npy"


def stack(out: Path, year: Series, frame: Frame) -> None:
    (path := out / _stack_name(year)).parent.mkdir(parents=True)
    cube = np.lib.format.open_memmap(path, "w+", np.float32, (len(year), len(year.layers), *frame.grid.shape))
    for index, (_, image) in enumerate(year.images):
        cube[index] = read_raster(image.path, year.layers)
    cube.flush()
    if year.cleaning is None:
        trust = np.lib.format.open_memmap(
            _trust_path(path), "w+", np.float16, (len(year), 2, *frame.grid.shape)
        )
        for index, (_, image) in enumerate(year.images):
            trust[index] = read_raster(image.path, TRUST)
        trust.flush()


def _trust_path(stack: Path) -> Path:
    return stack.with_suffix(".trust.npy")


def read_looks(
    variable: str,
    composites: Sequence[tuple[dt.date, Stored | None]],
    stacks: Stacks,
    window: Window,
    trusted: bool,
) -> tuple[Floats, Floats | None, Floats | None]:
    """Any periods' values; and if `trusted`, their weights and the days from each period's start to them.

    Half precision holds a day of the year exactly, and a weight closely enough.
    """
    shape, opened = [axis.stop - axis.start for axis in window], cache(partial(np.load, mmap_mode="r"))
    values = np.full((len(composites), *shape), np.nan, np.float32)
    trust = np.full((2 * trusted, len(composites), *shape), np.nan, np.float16)
    for index, (start, composite) in enumerate(composites):
        if start in stacks:
            with suppress(FileNotFoundError):
                path, place = stacks[start]
                values[index] = opened(path)[place, 0, *window]
                if trusted:
                    trust[:, index] = opened(_trust_path(path))[place, :, *window]
                continue
        if composite:
            bands = read_raster(composite.path, [variable, *TRUST * trusted], window)
            values[index], trust[:, index] = bands[0], bands[1:]
    if not trusted:
        return values, None, None
    starts = np.array([start.timetuple().tm_yday for start, _ in composites], np.float16)
    return values, trust[0], trust[1] - starts[:, None, None]


def stacked_periods(view: View, year: int, variable: str) -> Stacks:
    series = finished(view, year, variable)
    return {day: (series.stacks[year][0], place) for place, day in enumerate(series.dates)}


def _plan(view: View, year: int) -> Iterator[Task]:
    require(view.tile.variables, "the tile watches no variable")
    for variable in view.tile.variables:
        if len(series := finished(view, year, variable)):
            yield Task(Key.of(year, variable), stack, {"year": series, "frame": view.frame})


STAGE = Stage("composite.stacks", 2, _plan, yearly=True)
