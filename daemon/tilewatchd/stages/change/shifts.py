"""The tile's area in each NDVI class, and the lasting shifts in it."""

import csv
import datetime as dt
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Days, Floats, Integers
from tilewatch.blocks import Blocks, Window, overlap
from tilewatch.change.change_points import METHODS
from tilewatch.change.shifts import (
    CLASSES,
    MIN_YEARS,
    PARTS,
    Earlier,
    Shift,
    class_changes,
    months_of,
    shares_of,
    shifts,
    tally,
)
from tilewatch.compositing.variables import VARIABLES
from tilewatch.granules.grid import Grid
from tilewatch.outputs import CLASS_CHANGES
from tilewatch.patches import outline_of
from tilewatch.pixels import Pixels
from tilewatchd.planning.history import EVERY, covered_until, whole_years
from tilewatchd.planning.stage import SWITCHED_OFF, Gather, Stage, Task, View, require
from tilewatchd.planning.tracing import remembered
from tilewatchd.stages.change import sentences
from tilewatchd.stages.composite.series import Series, finished, series_stages
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.rasters import new_product

VARIABLE = VARIABLES["ndvi"]
_COLUMNS = ("class", "date", "share_before", "share_after", "hectares", "methods")


def parts_of(blocks: Blocks, depth: int, zone: Pixels | None) -> list[Window]:
    """The blocks, or as much of them as a zone needs."""
    cut = blocks.cut(depth)
    return [part for each in cut if (part := overlap(each, zone.bounds))] if zone else cut


def sizes_in(grid: Grid, zone: Pixels | None, window: Window) -> Floats:
    return grid.ground.sizes(window) * zone[window] if zone else grid.ground.sizes(window)


def measure_shares(blocks: Blocks, year: Series, grid: Grid, zone: Pixels | None = None) -> Gather:
    ends = [dt.date(year.dates[0].year, month, 1) for month in (4, 7, 10)]
    lengths = {str(end): len(year.until(end)) for end in ends}
    wanted = sorted({len(year), *lengths.values()} - {0})
    tallies = blocks.map(
        partial(_tallies, year, grid, zone, wanted), parts_of(blocks, 2 * len(year) + 100, zone)
    )
    counts = {length: np.sum(own, axis=0) for length, *own in zip(wanted, *tallies, strict=True)}
    return partial(_shares, year, lengths, counts)


def _tallies(
    year: Series, grid: Grid, zone: Pixels | None, lengths: Sequence[int], window: Window
) -> list[Integers]:
    cube = year.read(window)
    days = np.array(year.dates, "datetime64[D]")
    sizes = sizes_in(grid, zone, window)
    return [tally(cube[:length], days[:length], sizes) for length in lengths]


def _shares(
    year: Series, lengths: Mapping[str, int], counts: Mapping[int, Integers], out: Path
) -> dict[str, Any]:
    """`earlier` has the months as they stood at the end of each quarter but the last."""
    days = np.array(year.dates, "datetime64[D]")

    def months(length: int) -> dict[str, list[float]]:
        every = zip(months_of(days[:length]), shares_of(counts[length]).round(6), strict=True)
        return {str(month): own.tolist() for month, own in every if np.isfinite(own).all()}

    return {
        "pixels": int(counts[len(year)][2, 0].sum()) / PARTS,
        "months": months(len(year)),
        "earlier": {end: months(length) if length else {} for end, length in lengths.items()},
    }


@remembered
def _quarters_end(view: View, year: int) -> dt.date:
    end = covered_until(view, EVERY)
    return min(dt.date(end.year, end.month - (end.month - 1) % 3, 1), dt.date(year + 1, 1, 1))


def quarters(view: View, year: int) -> Series:
    return finished(view, year, VARIABLE).until(_quarters_end(view, year))


@remembered
def _has_quarters(view: View) -> bool:
    return any(len(quarters(view, year)) for year in view.years())


def _plan_shares(view: View, year: int) -> Iterator[Task]:
    """Only finished quarters count, so the search for shifts is made four times a year."""
    require(view.tile.settings.shifts.enabled, SWITCHED_OFF)
    require(VARIABLE in view.tile.variables, f"the tile does not watch {VARIABLE}")
    require(view.tile.period != "year", "it needs periods shorter than a year")
    any_quarter, (years, _) = _has_quarters(view), whole_years(view)
    require(years >= MIN_YEARS, f"it needs {MIN_YEARS} whole years of images, and has {years}")
    require(any_quarter, f"no composite has {VARIABLE}")
    if len(series := quarters(view, year)):
        yield Task(Key.of(year), measure_shares, {"year": series, "grid": view.frame.grid}, in_blocks=True)


def _as_arrays(months: Mapping[str, Sequence[float]]) -> tuple[Floats, Days]:
    return np.reshape(list(months.values()), (-1, len(CLASSES))), np.array(list(months), "datetime64[D]")


def joined(years: Sequence[Mapping[str, Any]]) -> tuple[Floats, Days, Earlier]:
    """The results of `SHARES`, as `shifts` takes them. Those that 0.1.0 left have nothing `earlier`."""
    earlier = {
        dt.date.fromisoformat(end): _as_arrays(months)
        for year in years
        for end, months in year.get("earlier", {}).items()
    }
    return *_as_arrays(dict(sorted(each for year in years for each in year["months"].items()))), earlier


def _hectares(years: Sequence[Mapping[str, Any]], frame: Frame) -> float:
    return float(max(year["pixels"] for year in years) * frame.grid.pixel_hectares)


def find_shifts(out: Path, years: Sequence[Mapping[str, Any]], frame: Frame) -> list[dict[str, Any]]:
    return [_finding(each, each.size * _hectares(years, frame), frame) for each in shifts(*joined(years))]


def class_dates(years: Sequence[Mapping[str, Any]], frame: Frame) -> list[dict[str, Any]]:
    rows = [
        (
            *(each.name, str(each.date), round(each.before, 4), round(each.after, 4)),
            *(round((each.after - each.before) * _hectares(years, frame), 2), len(each.methods)),
        )
        for each in class_changes(*joined(years)[:2])
    ]
    return [dict(zip(_COLUMNS, row, strict=True)) for row in rows]


def date_classes(out: Path, years: Sequence[Mapping[str, Any]], frame: Frame) -> list[dict[str, Any]]:
    """Gives the rows of the table that it writes."""
    rows = class_dates(years, frame)
    with new_product(out, CLASS_CHANGES).open("w", newline="") as file:
        csv.writer(file).writerows([_COLUMNS, *(row.values() for row in rows)])
    return rows


def _finding(shift: Shift, hectares: float, frame: Frame) -> dict[str, Any]:
    change, confidence = shift.size if shift.rising else -shift.size, len(shift.methods) / len(METHODS)
    area = f"{shift.size:.0%} of the tile ({sentences.area(hectares)})"
    way = "higher" if shift.rising else "lower"
    return {
        "date": str(shift.date),
        "summary": f"Around {shift.date:%B %Y}, {area} moved to a {way} NDVI class, "
        f"mostly from {shift.lost} to {shift.gained}.",
        "geometry": outline_of(frame.inside, frame.grid),
        "details": sentences.details(VARIABLE, change, hectares, confidence, "warning"),
    }


def _plan_from_shares(job: Callable[..., Any], view: View) -> Iterator[Task]:
    require(view.tile.settings.shifts.enabled, SWITCHED_OFF)
    years = [result.value for _, result in sorted(view.needs(SHARES.name).items())]
    yield Task(Key(VARIABLE), job, {"years": years, "frame": view.frame})


SHARES = Stage("shifts.shares", 3, _plan_shares, series_stages, yearly=True)
STAGE = Stage("shifts", 3, partial(_plan_from_shares, find_shifts), [SHARES.name], findings="shift")
CLASS_DATES = Stage("shifts.classes", 2, partial(_plan_from_shares, date_classes), [SHARES.name])
