"""A gap-free image of each watched variable for each period. Fills draw on observed values only."""

import calendar
import csv
import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from pathlib import Path

import numpy as np

from tilewatch.arrays import Floats, Integers, Mask
from tilewatch.blocks import Arrays, Blocks, Layers, Window, shape_of
from tilewatch.change.losses import Losses
from tilewatch.compositing.periods import longest, period_start
from tilewatch.compositing.variables import Variable, available, rounded, significant
from tilewatch.gapfill.cases import Gaps, Layer
from tilewatch.gapfill.filling import Filling, Policy, fill_images
from tilewatch.gapfill.neighbourhood import COVER_YEARS, Around, Neighbourhoods, cover
from tilewatch.outputs import COEFFICIENTS, FILLED, Origin
from tilewatchd.config.text_files import as_cell
from tilewatchd.planning.history import EVERY, layers_of, periods_in
from tilewatchd.planning.stage import SWITCHED_OFF, Gather, Off, Stage, Task, View, require
from tilewatchd.planning.tracing import derived, remembered
from tilewatchd.stages.change.losses import MAPS as LOSSES
from tilewatchd.stages.change.losses import Lost, lost_in
from tilewatchd.stages.composite import composites
from tilewatchd.stages.composite.composites import composites_of, valid_pixels
from tilewatchd.stages.gapfill import covariates
from tilewatchd.stages.gapfill.covariates import Covariates, covariates_for, warped_files
from tilewatchd.stages.looks import empty_flags
from tilewatchd.store.digests import digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.layers import LayerFile
from tilewatchd.store.periods import read_period, read_sample
from tilewatchd.store.rasters import new_product, units_of, write_raster
from tilewatchd.store.results import Stored

_SD_BITS = 5  # which moves it by 3% at most. An error is itself not known to a tenth
_LAST_STEP = 60  # values for each pixel that the last step holds, besides a neighbourhood's


@dataclass(frozen=True)
class Periods:
    """Some of a variable's periods, as a `Stack`. One that has no composite has None.

    `losses` has those of the periods that have any.
    """

    variable: Variable
    images: Sequence[tuple[dt.date, Stored | None]]
    frame: Frame
    losses: Mapping[dt.date, Lost]

    @property
    def digest(self) -> str:
        images = [(day.toordinal(), each and each.digest) for day, each in self.images]
        return digest([self.variable, images, self.frame, list(self.losses.values())])

    @cached_property
    def days(self) -> Floats:
        return np.array([day for day, _ in self.images], "datetime64[D]").astype(float)

    def read(self, layer: Layer, images: Sequence[int], window: Window | None) -> Floats:
        if layer == "lost":
            return self._lost(images, window) if self.losses else np.empty(0)
        name = {"value": self.variable.name, "weight": "weight", "delay": "day"}[layer]
        inside = self.frame.inside
        shape = shape_of(window) if window else (1, len(inside.sample()))
        cube = np.empty((len(images), *shape), np.float32)
        for image, (day, file) in zip(cube, (self.images[each] for each in images), strict=True):
            if not file:
                image[:] = np.nan
                continue
            values = read_period(file, name, window) if window else read_sample(file, name, inside)
            np.subtract(values, day.timetuple().tm_yday * (layer == "delay"), out=image)
            if layer == "delay" and day.month == 12:  # a composite of the year's end has looks of January
                image[image < -183] += 365 + calendar.isleap(day.year)
        return cube

    def _lost(self, images: Sequence[int], window: Window | None) -> np.ndarray:
        inside = self.frame.inside

        @cache
        def days(path: Path) -> Integers:
            year = Losses.read(LayerFile(path), inside.shape)
            read = partial(year.pixels.painted, values=year.days)
            return read(window) if window else Blocks(inside.shape).sample(read, inside.sample())[None]

        cube = np.zeros((len(images), *(shape_of(window) if window else (1, len(inside.sample())))), bool)
        for image, index in zip(cube, images, strict=True):
            if lost := self.losses.get(self.images[index][0]):
                image[:] = (days(lost.path) >= lost.first) & (days(lost.path) < lost.end)
        return cube

    def why_empty(self, around: Around, empty: Mask, window: Window) -> Integers:
        """From the composites of the season."""
        inside = self.frame.inside[window]
        files = (self.images[each][1] for each in around.season if (empty & inside).any())
        flags = np.array([read_period(each, "flag", window) for each in files if each]).reshape(
            -1, *empty.shape
        )
        return empty_flags(
            inside, (flags == Origin.SEA).any(axis=0), (flags == Origin.NOT_OBSERVED).all(axis=0)
        )


@dataclass(frozen=True)
class Fill:
    """One map, and all that decides it. `around` indexes the `periods`."""

    periods: Periods
    around: Around
    covariates: Covariates | None
    policy: Policy
    envelope: float
    provisional: bool

    def apply(self, filling: Filling, window: Window) -> Arrays:
        filled = filling(window)
        kept = filled["kept"]
        empty = np.isnan(filled["value"])
        flag = np.select(
            [kept, filled["replaced"], filled["unbridged"], filled["fallback"], ~empty],
            [
                Origin.OBSERVED,
                Origin.OUTLIER_REPLACED,
                Origin.GAP_TOO_LONG,
                Origin.FALLBACK,
                Origin.PROVISIONAL_FILL if self.provisional else Origin.FILLED,
            ],
            self.periods.why_empty(self.around, empty & ~filled["unbridged"], window),
        )
        # Estimates are rounded, which halves the file. An error of 0 would pass for an observation.
        step = self.periods.variable.step
        estimate = np.clip(rounded(filled["value"], step), *self.policy.limits)
        sd = np.maximum(rounded(significant(filled["sd"], _SD_BITS), step), step)
        return {
            "value": np.where(kept, filled["value"], estimate),
            "sd": np.where(kept, 0, sd),
            "flag": flag.astype(np.uint8),
            "distance": filled["distance"],
        }

    def gather(self, layers: Layers, coefficients: Sequence[tuple[float, float]], out: Path) -> None:
        variable = self.periods.variable
        start = self.periods.images[self.around.target][0]
        path = new_product(out, FILLED, variable, start)
        write_raster(path, self.periods.frame.grid, layers.read, units_of(FILLED, variable))
        if coefficients:
            terms = ["intercept", "mean image", *(self.covariates.names if self.covariates else ())]
            _write_coefficients(new_product(out, COEFFICIENTS, variable, start), terms, coefficients)


def fill(blocks: Blocks, batch: Sequence[Fill], warped: Sequence[LayerFile]) -> Iterator[Gather]:
    first = batch[0]
    frame = first.periods.frame
    rasters = [partial(each.read, "value") for each in warped]
    every = dict(sorted({day: file for job in batch for day, file in job.periods.images}.items()))
    losses = {day: lost for job in batch for day, lost in job.periods.losses.items()}
    periods = replace(first.periods, images=list(every.items()), losses=losses)
    places = {day: place for place, day in enumerate(every)}

    def gaps_of(job: Fill) -> Gaps:
        around = job.around.renumbered({own: places[day] for own, (day, _) in enumerate(job.periods.images)})
        helping = blocks.learn(job.covariates.on, frame.grid, rasters) if job.covariates else ()
        return Gaps(periods, periods.days, around, frame.inside, helping, job.envelope)

    for job, filling in zip(batch, fill_images(blocks, list(map(gaps_of, batch)), first.policy), strict=True):
        layers = blocks.apply(partial(job.apply, filling), len(job.around.images) + _LAST_STEP)
        yield partial(job.gather, layers, filling.estimate.coefficients if filling.estimate else ())


def _write_coefficients(
    path: Path, terms: Sequence[str], coefficients: Sequence[tuple[float, float]]
) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["term", "estimate", "se", "t", "low", "high", "row", "column"])
        for term, (slope, error) in zip(terms, coefficients, strict=True):
            numbers = slope, error, slope / (error or np.nan), slope - 1.96 * error, slope + 1.96 * error
            cells = [f"{each:.6g}" if np.isfinite(each + error) else "" for each in numbers]
            table.writerow([as_cell(term), *cells, 0, 0])


def _limits(view: View, variable: Variable) -> tuple[float, float]:
    """What no fill may pass: the physical range, and the range that the tile's first product can hold."""
    low, high = variable.limits
    band = next(iter(view.tile.optical.values())).bands.get(variable.name)
    if band is None or band.valid is None or band.scale is None:
        return low, high
    least, most = (stored * band.scale + (band.offset or 0) for stored in band.valid)
    # Single precision would round the limit itself to just outside the range.
    return max(low, least + 1e-7), min(high, most)


@remembered
def _is_in(view: View, year: int, variable: Variable) -> bool:
    return bool(valid_pixels(view, year, variable))


@remembered
def _is_composited(view: View, variable: Variable) -> bool:
    return any(_is_in(view, year, variable) for year in view.years())


@derived
def _cover(view: View, year: int, variable: Variable) -> list[float]:
    """Of each of the year's periods."""
    first = view.years().start
    years = [each for each in view.years() if year - COVER_YEARS <= each <= max(year, first + 1)]
    starts = [start for each in years for start in periods_in(view, each, view.tile.period, EVERY)]
    valid = {day: count for each in years for day, count in valid_pixels(view, each, variable).items()}
    shares = cover(np.array(starts, "datetime64[D]"), np.array([valid.get(str(each), 0) for each in starts]))
    return [share for start, share in zip(starts, shares, strict=True) if start.year == year]


def _years_around(view: View, year: int) -> list[int]:
    """Those that the year's neighbourhoods can reach."""
    years = view.years()
    days = (dt.date(*each).toordinal() for each in ((year, 1, 1), (year, 12, 31), (years.start, 12, 31)))
    first, last, origin = days
    settings = view.tile.settings.gapfill
    step = longest(view.tile.period)
    start, end = settings.reach.span(first, last, origin, step)
    end = max(end, last + (settings.max_gap or 0) + step)
    return [
        e for e in years if dt.date(e, 12, 31).toordinal() >= start and dt.date(e, 1, 1).toordinal() <= end
    ]


def _only_those_used(
    around: Around, starts: Sequence[dt.date], files: Mapping[dt.date, Stored]
) -> tuple[list[tuple[dt.date, Stored | None]], Around]:
    """So that a change to any other period leaves the fill as it is."""
    groups = around.images, around.season, around.reserve, around.beside
    used = sorted({around.target} | {each for group in groups for each in group if starts[each] in files})
    places = {each: place for place, each in enumerate(used)}
    return [(starts[each], files.get(starts[each])) for each in used], around.renumbered(places)


def _plan(view: View, year: int) -> Iterator[Task]:
    settings = view.tile.settings.gapfill
    require(settings.enabled, SWITCHED_OFF)
    require(view.tile.composited, "the tile watches no band or index")
    years = _years_around(view, year)
    covariates_of = covariates_for(view)
    hints = {"warped": warped_files(view)}
    starts = [start for each in years for start in periods_in(view, each, view.tile.period, EVERY)]
    heeding = (each for each in years if each <= year and settings.method == "auto")
    lost = {day: own for each in heeding for day, own in lost_in(view, each).items()}
    end = view.tile.settings.end
    ended = end is not None and period_start(end, view.tile.period) == starts[-1]
    for variable in view.tile.composited:
        if not _is_composited(view, variable):
            given = ", ".join(available(layers_of(view, EVERY)))
            raise Off(f"no image has the bands for {variable}: set the tile's variables to some of {given}")
        files = {day: file for each in years for day, file in composites_of(view, each, variable)}
        coverage = [share for each in years for share in _cover(view, each, variable)]
        neighbourhoods = Neighbourhoods.of(np.array(starts, "datetime64[D]"), coverage, settings.reach)
        policy = Policy(settings.method, settings.smooth, _limits(view, variable), settings.max_gap)
        for index, start in (each for each in enumerate(starts) if each[1].year == year):
            around = neighbourhoods.around(index, settings.max_gap or 0)
            helping = covariates_of(start, [starts[each] for each in around.season])
            images, around = _only_those_used(around, starts, files)
            provisional = neighbourhoods.awaits(index) and not ended
            known = {day: lost[str(day)] for day, _ in images if day < start and str(day) in lost}
            periods = Periods(variable, images, view.frame, known)
            job = Fill(periods, around, helping, policy, settings.envelope, provisional)
            batch = variable, tuple(images[each][0] for each in around.past) or start
            yield Task(Key.of(start, variable.name), fill, {"job": job}, hints, batch=batch)


_INPUTS = [composites.STAGE.name, covariates.STAGE.name]
STAGE = Stage("gapfill", 8, _plan, [*_INPUTS, LOSSES.name], yearly=True)
GLIMPSE = replace(STAGE, needs=_INPUTS)  # a backfill's first maps do not wait for the break monitor
