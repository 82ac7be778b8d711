"""The tile's area in each NDVI class, and the lasting shifts in it."""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Days, Floats
from tilewatch.change.change_points import METHODS
from tilewatch.change.shifts import CLASSES, MIN_YEARS, Shift, months_of, shares_of, shifts, tally
from tilewatch.patches import outline_of
from tilewatchd.planning.history import covered_until, whole_years
from tilewatchd.planning.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.planning.tracing import remembered
from tilewatchd.stages.change import sentences
from tilewatchd.stages.composite.series import Series, finished
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key

_VARIABLE = "ndvi"
_VALUES_AT_ONCE = 4_000_000  # bounds memory, and changes no result


def measure_shares(out: Path, year: Series, frame: Frame) -> dict[str, Any]:
    days = np.array(year.dates, "datetime64[D]")
    strips = frame.grid.strips(_VALUES_AT_ONCE // (len(year) + 48))
    counts = np.sum([tally(year.read(window), days) for window in strips], axis=0)
    months = zip(months_of(days), shares_of(counts).round(6), strict=True)
    return {
        "pixels": round(float(counts[2, 0].sum())),
        "months": {str(month): own.tolist() for month, own in months if np.isfinite(own).all()},
    }


@remembered
def _quarters_end(view: View, year: int) -> dt.date:
    end = covered_until(view)
    return min(dt.date(end.year, end.month - (end.month - 1) % 3, 1), dt.date(year + 1, 1, 1))


def _quarters(view: View, year: int) -> Series:
    return finished(view, year, _VARIABLE).until(_quarters_end(view, year))


@remembered
def _has_quarters(view: View) -> bool:
    return any(len(_quarters(view, year)) for year in view.years())


def _plan_shares(view: View, year: int) -> Iterator[Task]:
    """Only finished quarters count, so the search for shifts is made four times a year."""
    require(view.tile.settings.shifts.enabled, SWITCHED_OFF)
    require(_VARIABLE in view.tile.variables, f"the tile does not watch {_VARIABLE}")
    require(view.tile.period != "year", "it needs periods shorter than a year")
    any_quarter, (years, _) = _has_quarters(view), whole_years(view)
    require(years >= MIN_YEARS, f"it needs {MIN_YEARS} whole years of images, and has {years}")
    require(any_quarter, f"no composite has {_VARIABLE}")
    if len(series := _quarters(view, year)):
        yield Task(Key.of(year), measure_shares, {"year": series, "frame": view.frame})


def joined(years: Sequence[Mapping[str, Any]]) -> tuple[Floats, Days]:
    """The shares and months in the results of `SHARES`."""
    months = dict(sorted(each for year in years for each in year["months"].items()))
    return np.reshape(list(months.values()), (-1, len(CLASSES))), np.array(list(months), "datetime64[D]")


def find_shifts(out: Path, years: Sequence[Mapping[str, Any]], frame: Frame) -> list[dict[str, Any]]:
    hectares = max(year["pixels"] for year in years) * frame.grid.pixel_hectares
    return [_finding(each, each.size * hectares, frame) for each in shifts(*joined(years))]


def _finding(shift: Shift, hectares: float, frame: Frame) -> dict[str, Any]:
    change, confidence = shift.size if shift.rising else -shift.size, len(shift.methods) / len(METHODS)
    area = f"{shift.size:.0%} of the tile ({sentences.area(hectares)})"
    way = "higher" if shift.rising else "lower"
    return {
        "date": str(shift.date),
        "summary": f"Around {shift.date:%B %Y}, {area} moved to a {way} NDVI class, "
        f"mostly from {shift.lost} to {shift.gained}.",
        "geometry": outline_of(np.flatnonzero(frame.inside), frame.grid),
        "details": sentences.details(_VARIABLE, change, hectares, confidence, "warning"),
    }


def _plan_shifts(view: View) -> Iterator[Task]:
    require(view.tile.settings.shifts.enabled, SWITCHED_OFF)
    years = [result.value for _, result in sorted(view.needs(SHARES.name).items())]
    yield Task(Key(_VARIABLE), find_shifts, {"years": years, "frame": view.frame})


SHARES = Stage("shifts.shares", 1, _plan_shares, yearly=True)
STAGE = Stage("shifts", 1, _plan_shifts, findings="shift")
