"""Abrupt change: each watched variable is monitored image by image, and its events become findings.

The monitor must see the images in order. So that a new one does not replay the archive, its state is kept
as it stood a few images ago, and at the start of the year. A change further back than both does replay it.
"""

import datetime as dt
import shutil
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tilewatch.arrays import Floats
from tilewatch.change.events import Event, events
from tilewatch.change.monitor import BREAK, RUN, Monitor
from tilewatch.compositing.variables import (
    REFLECTANCES,
    RPV_VARIABLES,
    TEMPERATURES,
    available,
    compute,
    title,
    unit,
)
from tilewatch.granules.grid import Grid
from tilewatch.patches import outline_of
from tilewatch.screening.bands import inputs
from tilewatchd.config.stages import Breaks
from tilewatchd.stages import sentences
from tilewatchd.stages.looks import clear_cube
from tilewatchd.stages.screening import TRUSTED, with_verdict
from tilewatchd.stages.sensors import harmonized
from tilewatchd.stages.series import covered_until, series_of
from tilewatchd.stages.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.store.digests import digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.observations import Observation
from tilewatchd.store.rasters import Origin, read_raster, write_raster
from tilewatchd.store.results import Stored

_EPOCH = dt.date(1970, 1, 1)
_STEP = 8  # images. The newer checkpoint is one to two steps back, as the last verdicts may yet change.
_WORST_COST = 20
_LEARNING = dt.timedelta(350)

Look = tuple[dt.date, Observation | Stored]


def least_change(variable: str) -> float:
    """By default. Reflectance and temperature vary more with angles and weather than an index does."""
    if variable in RPV_VARIABLES:
        return {"rho": 0.04, "k": 0.25, "theta": 0.12}[variable.split(".")[2]]
    return 8 if variable in TEMPERATURES else 0.07 if variable in REFLECTANCES else 0.1


@dataclass(frozen=True)
class Watch:
    """`run` is the number of unusual looks in a row that confirm a break."""

    variable: str
    looks: Sequence[Look]
    frame: Frame
    min_change: float
    run: int

    def prefix(self, count: int) -> str:
        seen = " ".join(f"{day.toordinal()}:{each.digest}" for day, each in self.looks[:count])
        return digest([STAGE.version, self.variable, self.frame, self.min_change, self.run, seen])

    @cached_property
    def digest(self) -> str:
        return self.prefix(len(self.looks))

    @cached_property
    def checkpoints(self) -> dict[int, str]:
        """The name of each, by the number of looks before it."""
        recent = max(len(self.looks) // _STEP - 1, 0) * _STEP
        new_year = bisect_left(self.looks, self.looks[recent][0].replace(month=1, day=1), key=lambda e: e[0])
        counts = sorted({new_year, recent} - {0})
        return {count: f"work/breaks/{self.variable}/{self.prefix(count)}.npz" for count in counts}

    def image(self, source: Observation | Stored) -> Floats:
        if isinstance(source, Stored):
            values, cost = read_raster(source.path, [self.variable.split(".")[2], "cost"])
            return np.where(cost > _WORST_COST, np.nan, values)
        bands = inputs(self.variable, source.layers)
        image = source.read(self.frame.grid, bands)
        return compute(self.variable, {name: clear_cube([image], name)[0] for name in bands})


def watch_for_breaks(
    out: Path, watch: Watch, min_pixels: int, kept: Mapping[int, Path]
) -> list[dict[str, Any]]:
    """`kept` are checkpoints of an earlier run that still hold, by the number of looks before them."""
    grid, marks = watch.frame.grid, watch.checkpoints
    monitor, found = (
        Monitor.start(grid.height * grid.width, watch.min_change, watch.run),
        [np.empty(0, BREAK)],
    )
    # A checkpoint may be skipped over only if it can be copied.
    start = max((n for n in kept if all(mark in kept for mark in marks if mark <= n)), default=0)
    if start:
        with np.load(kept[start]) as saved:
            monitor.pixels, monitor.shared, found = saved["pixels"], saved["shared"], [saved["breaks"]]
    for count in range(len(watch.looks)):
        if count in marks:
            (path := out / marks[count]).parent.mkdir(parents=True, exist_ok=True)
            if count <= start:
                shutil.copyfile(kept[count], path)
            else:
                np.savez(path, pixels=monitor.pixels, shared=monitor.shared, breaks=np.concatenate(found))
        if count >= start:
            day, source = watch.looks[count]
            found.append(monitor.look(watch.image(source), (day - _EPOCH).days))
    every = events(monitor, breaks := np.concatenate(found), grid.width, min_pixels)
    _write_map(out / f"products/breaks/{watch.variable}.tif", watch, monitor, breaks, every)
    return [_finding(each, watch, grid, min_pixels) for each in every]


def _write_map(
    path: Path, watch: Watch, monitor: Monitor, breaks: np.ndarray, every: Sequence[Event]
) -> None:
    """Each pixel's last confirmed break."""
    size = len(monitor.pixels)
    year, change, alerted = np.full((3, size), np.nan, np.float32)
    last = breaks[::-1][np.unique(breaks["pixel"][::-1], return_index=True)[1]]
    dates = last["onset"].astype("datetime64[D]")
    years = dates.astype("datetime64[Y]")
    year[last["pixel"]] = 1970 + years.astype(int) + (dates - years).astype(int) / 366
    change[last["pixel"]], alerted[:] = last["change"], 0
    for event in every:
        alerted[event.pixels] += event.state != "provisional"
    flag = np.select(
        [np.isfinite(year), monitor.watching, ~watch.frame.inside.ravel()],
        [Origin.OBSERVED, Origin.NOT_SIGNIFICANT, Origin.OUTSIDE_AREA],
        Origin.TOO_FEW_VALUES,
    )
    count = np.bincount(breaks["pixel"], minlength=size)
    layers: dict[str, ArrayLike] = {"year": year, "change": change, "count": count}
    layers |= {"alerted": alerted > 0, "run": monitor.pixels[:, RUN], "flag": flag}
    grid, units = watch.frame.grid, {"year": "year", "change": unit(watch.variable)}
    write_raster(path, grid, {name: np.reshape(each, grid.shape) for name, each in layers.items()}, units)


def _finding(event: Event, watch: Watch, grid: Grid, min_pixels: int) -> dict[str, Any]:
    onset, hectares = (
        _EPOCH + dt.timedelta(event.onset),
        len(event.pixels) * float(np.prod(grid.pixel_metres)) / 1e4,
    )
    verb = ("fell" if event.change < 0 else "rose") + " abruptly"
    large = len(event.pixels) >= 4 * min_pixels and abs(event.change) >= 2 * watch.min_change
    amount, area = sentences.amount(event.change, watch.variable), sentences.area(hectares)
    return {
        "state": event.state,
        "date": str(onset),
        "summary": f"{title(watch.variable)} {verb} by {amount} over {area}, first seen on {onset}.",
        "geometry": outline_of(event.pixels, grid),
        "details": sentences.details(
            watch.variable, event.change, hectares, event.confidence, "critical" if large else "warning"
        )
        | {"confirmed_on": None if event.found is None else str(_EPOCH + dt.timedelta(event.found))},
    }


def _looks(view: View, variable: str, trusted: Sequence[Observation]) -> Sequence[Look]:
    if variable in RPV_VARIABLES:
        return series_of(view, variable).until(covered_until(view)).images
    giving = {layers for layers in {each.layers for each in trusted} if variable in available(layers)}
    return [(each.date, each) for each in trusted if each.layers in giving]


def _kept(view: View, watch: Watch) -> dict[int, Path]:
    """The checkpoints that are wanted now, or were one step ago, and are there."""
    last = view.results[STAGE.name].get(watch.variable)
    earlier = replace(watch, looks=watch.looks[: max(len(watch.looks) - _STEP, 1)])
    return {
        count: view.state.result_path(view.tile.name, name)
        for count, name in (earlier.checkpoints | watch.checkpoints).items()
        if last and name in last.files
    }


def _plan(view: View) -> Iterator[Task]:
    settings: Breaks = view.tile.settings.breaks
    require(settings.enabled, SWITCHED_OFF)
    require(view.tile.variables, "the tile watches no variable")
    trusted = harmonized(view, with_verdict(view, TRUSTED))
    require(trusted and trusted[-1].date - trusted[0].date > _LEARNING, "it needs a year of accepted images")
    for variable in view.tile.variables:
        if looks := _looks(view, variable, trusted):
            watch = Watch(
                variable, looks, view.frame, settings.min_change or least_change(variable), settings.looks
            )
            inputs = {"watch": watch, "min_pixels": settings.min_pixels}
            yield Task(variable, watch_for_breaks, inputs, hints={"kept": _kept(view, watch)})


STAGE = Stage("breaks", 1, _plan, findings="break")
