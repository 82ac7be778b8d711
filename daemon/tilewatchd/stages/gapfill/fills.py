"""A gap-free image of each watched variable for each period. Fills draw on observed values only."""

import csv
import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from tilewatch.arrays import Floats, Integers, Mask
from tilewatch.compositing.periods import longest, period_start
from tilewatch.compositing.variables import available, rounded, rounding_step, significant, unit
from tilewatch.gapfill.filling import blocks, fill_image, fill_limits
from tilewatch.gapfill.gaps import days_to_looks, too_long
from tilewatch.gapfill.methods import METHODS, Case
from tilewatch.gapfill.neighbourhood import Neighbourhoods
from tilewatch.granules.grid import Grid, Window
from tilewatchd.config.text_files import as_cell
from tilewatchd.planning.history import EVERY, layers_of, periods_in
from tilewatchd.planning.stage import SWITCHED_OFF, Off, Stage, Task, View, require
from tilewatchd.planning.tracing import remembered
from tilewatchd.stages.composite.composites import composites_of, valid_pixels
from tilewatchd.stages.composite.series import Reader, Stacks, stacked_periods
from tilewatchd.stages.gapfill.covariates import Covariates, covariates_for
from tilewatchd.stages.looks import empty_flags
from tilewatchd.store.digests import digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.rasters import ROUNDED, Origin, read_raster, write_raster
from tilewatchd.store.results import Stored

_SD_BITS = 7  # an error is itself not known to a hundredth


@dataclass(frozen=True)
class Neighbourhood:
    """`images` has None for the period `start` if it has no composite. `in_season` indexes them.

    `beside` holds further composites, which only tell how far a gap is from its looks. `record` is the days
    back to the tile's first period and on to its last, as far as they matter to the longest gap.
    """

    variable: str
    start: dt.date
    images: Sequence[tuple[dt.date, Stored | None]]
    in_season: Sequence[int]
    reserve: tuple[dt.date, Stored] | None
    beside: Sequence[tuple[dt.date, Stored]]
    record: tuple[int, int]
    covariates: Covariates | None

    @property
    def digest(self) -> str:
        images = [(day.toordinal(), each and each.digest) for day, each in (*self.images, *self.beside)]
        rest = self.in_season, self.reserve, len(self.beside), self.record, self.covariates
        return digest([self.variable, self.start, images, *rest])

    def case(self, grid: Grid, window: Window, reader: Reader, method: str, envelope: float) -> Case:
        dates, weights, delays = [day for day, _ in self.images], None, None
        if METHODS[method].takes_weights:
            cube, weights, delays = reader.looks(self.images, window)
        else:
            (cube,) = reader.read(self.images, window)
        days = np.array(dates, "datetime64[D]").astype(float)
        layers = self.covariates.on(grid.crop(window)) if self.covariates else np.empty((0, 0, 0))
        return Case(cube, days, dates.index(self.start), layers, weights, delays, self.in_season, envelope)

    def days_to_looks(self, reader: Reader, window: Window, wanted: Mask) -> tuple[Floats, Floats]:
        """From period to period."""
        every = [*self.images, *self.beside, *filter(None, [self.reserve])]
        others = [each for each in every if each[0] != self.start]
        days = np.array([(day - self.start).days for day, _ in others], float)
        return days_to_looks(days, lambda each: np.isfinite(_image(reader, others[each], window)), wanted)

    def why_empty(self, frame: Frame, empty: Mask) -> Integers:
        """The nearest composites are asked first, until each `empty` pixel is known to have been observed."""
        sea, unseen = np.zeros(frame.grid.shape, bool), np.ones(frame.grid.shape, bool)
        season = sorted((self.images[each] for each in self.in_season), key=lambda e: abs(e[0] - self.start))
        for composite in filter(None, (each for _, each in season)):
            if not (unseen & empty).any():
                break
            (flag,) = read_raster(composite.path, ["flag"])
            sea, unseen = sea | (flag == Origin.SEA), unseen & (flag == Origin.NOT_OBSERVED)
        return empty_flags(frame.inside, sea, unseen)


def _image(reader: Reader, period: tuple[dt.date, Stored | None], window: Window) -> Floats:
    return reader.read([period], window)[0, 0, ...]


def fill(
    out: Path,
    around: Neighbourhood,
    method: str,
    smooth: bool,
    max_gap: int | None,
    envelope: float,
    provisional: bool,
    limits: tuple[float, float],
    frame: Frame,
    stacks: Stacks,
) -> None:
    grid, tables, reader = frame.grid, [], Reader(around.variable, stacks)
    observed = _image(reader, (around.start, dict(around.images)[around.start]), grid.whole)
    (values, sd), kept = np.zeros((2, *grid.shape), np.float32), np.isfinite(observed)
    fallback = np.zeros(grid.shape, bool)
    # With weights and days a block takes three times the memory, but such methods make fewer copies.
    for window, weight in blocks(grid.shape, len(around.images) * (1 + METHODS[method].takes_weights)):
        if smooth or (~kept & frame.inside)[window].any():
            reserve = partial(_image, reader, around.reserve, window) if around.reserve else None
            filled = fill_image(around.case(grid, window, reader, method, envelope), method, reserve, smooth)
            values[window] += weight * filled.values
            sd[window] += weight * filled.sd
            kept[window] &= filled.kept
            fallback[window] |= filled.fallback
            tables += [(window, filled.coefficients)] if filled.coefficients else []
    # Estimates are rounded, which halves the file. An error of 0 would pass for an observation.
    step = rounding_step(around.variable)
    values, sd = rounded(values, step), np.maximum(rounded(significant(sd, _SD_BITS), step), step)
    values = np.where(kept, observed, np.where(frame.inside, np.clip(values, *limits), np.nan))
    empty = np.isnan(values)
    before, after = around.days_to_looks(reader, grid.whole, ~kept & ~empty)
    unbridged = (
        ~empty
        & np.isnan(observed)
        & (max_gap is not None and too_long(before, after, around.record, max_gap))
    )
    flag = np.select(
        [kept, np.isfinite(observed), unbridged, fallback & ~empty, ~empty],
        [
            Origin.OBSERVED,
            Origin.OUTLIER_REPLACED,
            Origin.GAP_TOO_LONG,
            Origin.FALLBACK,
            Origin.PROVISIONAL_FILL if provisional else Origin.FILLED,
        ],
        around.why_empty(frame, empty & frame.inside),
    )
    values[unbridged] = np.nan
    sd, distance = (
        np.where(kept, 0, np.where(np.isnan(values), np.nan, each))
        for each in (sd, np.minimum(before, after))
    )
    write_raster(
        out / f"products/filled/{around.variable}/{around.start}.tif",
        grid,
        {"value": values, "sd": sd, "flag": flag, "distance": distance},
        dict.fromkeys(("value", "sd"), unit(around.variable)) | {"distance": "days"},
        ROUNDED,
    )
    if tables:
        terms = ["intercept", "mean image", *(around.covariates.names if around.covariates else ())]
        _write_coefficients(
            out / f"products/coefficients/{around.variable}/{around.start}.csv", terms, tables
        )


def _write_coefficients(
    path: Path, terms: Sequence[str], tables: Sequence[tuple[Window, Sequence[tuple[float, float]]]]
) -> None:
    """A large tile has a table for each block, which `row` and `column` tell apart."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["term", "estimate", "se", "t", "low", "high", "row", "column"])
        for (rows, columns), coefficients in tables:
            for term, (slope, error) in zip(terms, coefficients, strict=True):
                numbers = slope, error, slope / (error or np.nan), slope - 1.96 * error, slope + 1.96 * error
                cells = [f"{each:.6g}" if np.isfinite(each + error) else "" for each in numbers]
                table.writerow([as_cell(term), *cells, rows.start, columns.start])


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
    settings, step = view.tile.settings.gapfill, longest(view.tile.period)
    start, end = settings.reach.span(first, last, origin, step)
    end = max(end, last + (settings.max_gap or 0) + step)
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
            "max_gap": settings.max_gap,
            "envelope": settings.envelope,
            "limits": fill_limits(variable, _measurable(view, variable)),
            "frame": view.frame,
        }
        stacks = {day: e for each in years for day, e in stacked_periods(view, each, variable).items()}
        for index, start in (each for each in enumerate(starts) if each[1].year == year):
            neighbours, gap = neighbourhoods.around(index), settings.max_gap or 0
            season = [starts[each] for each in neighbourhoods.in_season(index)]
            days = [starts[each] for each in neighbours if starts[each] in composites or each == index]
            spare = neighbourhoods.reserve(neighbours, index)
            beside = sorted(neighbourhoods.nearest_looks(index, gap) - set(neighbours))
            around = Neighbourhood(
                variable,
                start,
                [(day, composites.get(day)) for day in days],
                [place for place, day in enumerate(days) if day in season],
                None if spare is None else (starts[spare], composites[starts[spare]]),
                [(starts[each], composites[starts[each]]) for each in beside],
                (min((start - starts[0]).days, gap + 1), min((starts[-1] - start).days, gap + 1))
                if gap
                else (0, 0),
                covariates(start, season),
            )
            inputs = {"around": around, "provisional": neighbourhoods.awaits(index) and not ended} | shared
            yield Task(Key.of(start, variable), fill, inputs, {"stacks": stacks})


STAGE = Stage("gapfill", 4, _plan, yearly=True)
