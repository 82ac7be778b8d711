"""The table of the area that each finished period showed in each NDVI class."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.blocks import Blocks, Window, strips
from tilewatch.change.shifts import CLASSES, class_counts
from tilewatch.granules.grid import Grid
from tilewatch.granules.ground import SIZE_DECIMALS
from tilewatch.outputs import CLASS_AREAS
from tilewatch.pixels import Pixels
from tilewatchd.planning.stage import SWITCHED_OFF, Gather, Stage, Task, View, require
from tilewatchd.stages.change.shifts import VARIABLE, parts_of, sizes_in
from tilewatchd.stages.composite.series import Series, finished, series_stages
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.rasters import new_product

_COLUMNS = ("date", *CLASSES, "unseen")
_Counts = Mapping[str, Sequence[float]]  # the pixels in each class, by their size, for each period


def count_classes(blocks: Blocks, year: Series, grid: Grid, zone: Pixels | None = None) -> Gather:
    counts = blocks.map(partial(_count, year, grid, zone), parts_of(blocks, len(year), zone))
    return partial(_by_period, year, np.sum(counts, axis=0).round(SIZE_DECIMALS))


def _count(year: Series, grid: Grid, zone: Pixels | None, window: Window) -> Floats:
    return class_counts(year.read(window), sizes_in(grid, zone, window))


def _by_period(year: Series, counts: Floats, out: Path) -> _Counts:
    return dict(zip(map(str, year.dates), counts.tolist(), strict=True))


def rows(years: Sequence[_Counts], frame: Frame, zone: Pixels | None = None) -> list[dict[str, Any]]:
    """In hectares, which add up to the area of the tile, or of a zone."""
    ground = frame.grid.ground
    whole = sum(ground.sizes(each)[(zone or frame.inside)[each]].sum() for each in strips(frame.grid.shape))

    def row(date: str, own: Sequence[float]) -> dict[str, Any]:
        hectares = np.round(ground.middle * np.array([*own, max(whole - sum(own), 0)]), 2)
        return dict(zip(_COLUMNS, [date, *hectares.tolist()], strict=True))

    return [row(*each) for year in years for each in year.items()]


def list_areas(out: Path, years: Sequence[_Counts], frame: Frame) -> None:
    with new_product(out, CLASS_AREAS).open("w", newline="") as file:
        table = csv.DictWriter(file, _COLUMNS)
        table.writeheader()
        table.writerows(rows(years, frame))


def _plan_year(view: View, year: int) -> Iterator[Task]:
    require(view.tile.settings.shifts.enabled, SWITCHED_OFF)
    require(VARIABLE in view.tile.variables, f"the tile does not watch {VARIABLE}")
    if len(series := finished(view, year, VARIABLE)):
        yield Task(Key.of(year), count_classes, {"year": series, "grid": view.frame.grid}, in_blocks=True)


def _plan_table(view: View) -> Iterator[Task]:
    require(view.tile.settings.shifts.enabled, SWITCHED_OFF)
    view.follows(YEARLY.name)
    if years := [result.value for _, result in sorted(view.results(YEARLY.name).items())]:
        yield Task(Key(VARIABLE), list_areas, {"years": years, "frame": view.frame})


YEARLY = Stage("shifts.counts", 2, _plan_year, series_stages, yearly=True)
TABLE = Stage("shifts.areas", 2, _plan_table, [YEARLY.name])
