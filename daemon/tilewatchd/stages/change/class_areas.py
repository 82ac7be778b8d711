"""The table of the area that each finished period showed in each NDVI class."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Integers
from tilewatch.blocks import Blocks, Window
from tilewatch.change.shifts import CLASSES, class_counts
from tilewatch.outputs import CLASS_AREAS
from tilewatchd.planning.stage import SWITCHED_OFF, Gather, Stage, Task, View, require
from tilewatchd.stages.change.shifts import VARIABLE
from tilewatchd.stages.composite.series import Series, finished, series_stages
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.rasters import new_product

_COLUMNS = ("date", *CLASSES, "unseen")
_Counts = Mapping[str, Sequence[int]]  # the pixels in each class, by period


def count_classes(blocks: Blocks, year: Series) -> Gather:
    return partial(_by_period, year, np.sum(blocks.map(partial(_count, year), blocks.cut(len(year))), axis=0))


def _count(year: Series, window: Window) -> Integers:
    return class_counts(year.read(window))


def _by_period(year: Series, counts: Integers, out: Path) -> _Counts:
    return dict(zip(map(str, year.dates), counts.tolist(), strict=True))


def rows(years: Sequence[_Counts], frame: Frame) -> list[dict[str, Any]]:
    """In hectares, which add up to the tile's area."""
    whole = len(frame.inside)
    hectares = frame.grid.pixel_hectares
    return [
        dict(zip(_COLUMNS, [date, *(round(n * hectares, 2) for n in (*own, whole - sum(own)))], strict=True))
        for year in years
        for date, own in year.items()
    ]


def list_areas(out: Path, years: Sequence[_Counts], frame: Frame) -> None:
    with new_product(out, CLASS_AREAS).open("w", newline="") as file:
        table = csv.DictWriter(file, _COLUMNS)
        table.writeheader()
        table.writerows(rows(years, frame))


def _plan_year(view: View, year: int) -> Iterator[Task]:
    require(view.tile.settings.shifts.enabled, SWITCHED_OFF)
    require(VARIABLE in view.tile.variables, f"the tile does not watch {VARIABLE}")
    if len(series := finished(view, year, VARIABLE)):
        yield Task(Key.of(year), count_classes, {"year": series}, in_blocks=True)


def _plan_table(view: View) -> Iterator[Task]:
    require(view.tile.settings.shifts.enabled, SWITCHED_OFF)
    view.follows(YEARLY.name)
    if years := [result.value for _, result in sorted(view.results(YEARLY.name).items())]:
        yield Task(Key(VARIABLE), list_areas, {"years": years, "frame": view.frame})


YEARLY = Stage("shifts.counts", 1, _plan_year, series_stages, yearly=True)
TABLE = Stage("shifts.areas", 1, _plan_table, [YEARLY.name])
