"""A gap-free image of each watched variable for each period. Fills draw on observed values only."""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tilewatch.arrays import Floats, Integers
from tilewatch.compositing.periods import longest, period_start
from tilewatch.compositing.variables import available, unit
from tilewatch.gapfill.filling import blocks, fill_image, fill_limits
from tilewatch.gapfill.methods import Case
from tilewatch.gapfill.neighbourhood import Neighbourhoods
from tilewatch.granules.grid import Grid, Window
from tilewatchd.planning.history import EVERY, layers_of, periods_in
from tilewatchd.planning.stage import SWITCHED_OFF, Off, Stage, Task, View, require
from tilewatchd.planning.tracing import remembered
from tilewatchd.stages.composite.composites import composites_of, valid_pixels
from tilewatchd.stages.gapfill.covariates import Covariates, covariates_for
from tilewatchd.stages.looks import empty_flags
from tilewatchd.store.digests import digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.rasters import Origin, read_raster, write_raster
from tilewatchd.store.results import Stored


@dataclass(frozen=True)
class Neighbourhood:
    """`images` has None for the period `start` if it has no composite."""

    variable: str
    start: dt.date
    images: Sequence[tuple[dt.date, Stored | None]]
    reserve: Stored | None
    covariates: Covariates | None

    @property
    def digest(self) -> str:
        images = [(day.toordinal(), each and each.digest) for day, each in self.images]
        return digest([self.variable, self.start, images, self.reserve, self.covariates])

    def case(self, grid: Grid, window: Window) -> Case:
        part, dates = grid.crop(window), [day for day, _ in self.images]
        cube = np.full((len(dates), *part.shape), np.nan, np.float32)
        for image, (_, composite) in zip(cube, self.images, strict=True):
            if composite:
                image[:] = self.read(composite, window)
        case = Case(cube, np.array(dates, "datetime64[D]").astype(float), dates.index(self.start))
        return replace(case, covariates=self.covariates.on(part)) if self.covariates else case

    def read(self, composite: Stored, window: Window | None = None) -> Floats:
        return read_raster(composite.path, [self.variable], window)[0, ...]

    def why_empty(self, frame: Frame) -> Integers:
        sea, unseen = np.zeros(frame.grid.shape, bool), np.ones(frame.grid.shape, bool)
        for composite in filter(None, (each for _, each in self.images)):
            (flag,) = read_raster(composite.path, ["flag"])
            sea, unseen = sea | (flag == Origin.SEA), unseen & (flag == Origin.NOT_OBSERVED)
        return empty_flags(frame.inside, sea, unseen)


def fill(
    out: Path,
    around: Neighbourhood,
    method: str,
    smooth: bool,
    provisional: bool,
    limits: tuple[float, float],
    frame: Frame,
) -> None:
    grid, own = frame.grid, dict(around.images)[around.start]
    observed = around.read(own) if own else np.full(grid.shape, np.nan, np.float32)
    (values, sd), kept = np.zeros((2, *grid.shape), np.float32), np.isfinite(observed)
    for window, weight in blocks(grid.shape, len(around.images)):
        if smooth or (~kept & frame.inside)[window].any():
            reserve = around.read(around.reserve, window) if around.reserve else None
            filled, untouched = fill_image(around.case(grid, window), method, reserve, smooth)
            values[window] += weight * filled.values
            sd[window] += weight * filled.sd
            kept[window] &= untouched
    values = np.where(kept, observed, np.where(frame.inside, np.clip(values, *limits), np.nan))
    flag = np.select(
        [kept, np.isfinite(observed), np.isfinite(values)],
        [Origin.OBSERVED, Origin.OUTLIER_REPLACED, Origin.PROVISIONAL_FILL if provisional else Origin.FILLED],
        around.why_empty(frame) if np.isnan(values[frame.inside]).any() else Origin.OUTSIDE_AREA,
    )
    write_raster(
        out / f"products/filled/{around.variable}/{around.start}.tif",
        grid,
        {"value": values, "sd": np.where(kept, 0, np.where(np.isnan(values), np.nan, sd)), "flag": flag},
        dict.fromkeys(("value", "sd"), unit(around.variable)),
    )


def _measurable(view: View, variable: str) -> tuple[float, float] | None:
    """The range that the tile's first product could have measured, if it states one."""
    band = next(iter(view.tile.products.values())).bands.get(variable)
    if band is None or band.valid is None or band.scale is None:
        return None
    least, most = (stored * band.scale + (band.offset or 0) for stored in band.valid)
    return least, most


@remembered
def _fullest_in(view: View, year: int, variable: str) -> int:
    return max(valid_pixels(view, year, variable).values(), default=-1)


@remembered
def _fullest(view: View, variable: str) -> int:
    """The most valid pixels that any composite has; or -1 if none holds the variable."""
    return max(_fullest_in(view, year, variable) for year in view.years())


def _years_around(view: View, year: int) -> list[int]:
    """Those that the year's neighbourhoods can reach."""
    years = view.years()
    days = (dt.date(*each).toordinal() for each in ((year, 1, 1), (year, 12, 31), (years.start, 12, 31)))
    first, last, origin = days
    start, end = view.tile.settings.gapfill.reach.span(first, last, origin, longest(view.tile.period))
    return [
        e for e in years if dt.date(e, 12, 31).toordinal() >= start and dt.date(e, 1, 1).toordinal() <= end
    ]


def _plan(view: View, year: int) -> Iterator[Task]:
    settings, end, period = view.tile.settings.gapfill, view.tile.settings.end, view.tile.period
    require(settings.enabled, SWITCHED_OFF)
    require(view.tile.composited, "the tile watches no band or index")
    years, covariates = _years_around(view, year), covariates_for(view)
    starts = [start for each in years for start in periods_in(view, each, period, EVERY)]
    ended = end is not None and period_start(end, period) == starts[-1]
    for variable in view.tile.composited:
        fullest = _fullest(view, variable)
        if fullest < 0:
            given = ", ".join(available(layers_of(view, EVERY)))
            raise Off(f"no image has the bands for {variable}: set the tile's variables to some of {given}")
        composites = {day: e for each in years for day, e in composites_of(view, each, variable)}
        valid = {day: e for each in years for day, e in valid_pixels(view, each, variable).items()}
        coverage = [valid.get(str(start), 0) / max(fullest, 1) for start in starts]
        neighbourhoods = Neighbourhoods.of(np.array(starts, "datetime64[D]"), coverage, settings.reach)
        shared = {
            "method": settings.method,
            "smooth": settings.smooth,
            "limits": fill_limits(variable, _measurable(view, variable)),
            "frame": view.frame,
        }
        for index, start in (each for each in enumerate(starts) if each[1].year == year):
            neighbours = neighbourhoods.around(index)
            spare, days = neighbourhoods.reserve(neighbours, index), [starts[each] for each in neighbours]
            around = Neighbourhood(
                variable,
                start,
                [(day, composites.get(day)) for day in days if day in composites or day == start],
                None if spare is None else composites[starts[spare]],
                covariates(start, days),
            )
            provisional = neighbourhoods.awaits(index) and not ended
            yield Task(Key.of(start, variable), fill, {"around": around, "provisional": provisional} | shared)


STAGE = Stage("gapfill", 1, _plan, yearly=True)
