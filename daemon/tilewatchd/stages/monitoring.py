"""Taking the break monitor through a variable's images, which it must see in order.

So that a new image does not replay the archive, the monitor's state is kept at checkpoints. Each is named by
all that it has seen. The stage here keeps one from before the years whose verdicts a new image can change.
"""

import datetime as dt
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.change.monitor import BREAK, LAYOUT, Monitor
from tilewatch.compositing.variables import (
    REFLECTANCES,
    RPV_VARIABLES,
    TEMPERATURES,
    available,
    compute,
)
from tilewatch.screening.anomaly import SEASON_YEARS
from tilewatch.screening.bands import inputs
from tilewatchd.errors import StateError
from tilewatchd.stages.history import kinds, span
from tilewatchd.stages.looks import clear_cube
from tilewatchd.stages.screening import trusted
from tilewatchd.stages.sensors import harmonized
from tilewatchd.stages.series import finished
from tilewatchd.stages.stage import Stage, Task
from tilewatchd.stages.tracing import derived, mark_of, remembered
from tilewatchd.stages.view import SWITCHED_OFF, View, require
from tilewatchd.store.digests import digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.observations import Observation
from tilewatchd.store.rasters import read_raster
from tilewatchd.store.results import Stored

# Of this stage and of `breaks` alike, since each starts from the other's checkpoints.
VERSION = 1
EPOCH = dt.date(1970, 1, 1)
_WORST_COST = 20
_LEARNING = dt.timedelta(350)

Look = tuple[dt.date, Observation | Stored]


def _least_change(variable: str) -> float:
    """By default. Reflectance and temperature vary more with angles and weather than an index does."""
    if variable in RPV_VARIABLES:
        return {"rho": 0.04, "k": 0.25, "theta": 0.12}[variable.split(".")[2]]
    return 8 if variable in TEMPERATURES else 0.07 if variable in REFLECTANCES else 0.1


@dataclass(frozen=True)
class Watch:
    """`run` is the number of unusual looks in a row that confirm a break."""

    variable: str
    frame: Frame
    min_change: float
    run: int

    @property
    def digest(self) -> str:
        return digest([LAYOUT, VERSION, self.variable, self.frame, self.min_change, self.run])

    def image(self, source: Observation | Stored) -> Floats:
        if isinstance(source, Stored):
            values, cost = read_raster(source.path, [self.variable.split(".")[2], "cost"])
            return np.where(cost > _WORST_COST, np.nan, values)
        bands = inputs(self.variable, source.layers)
        image = source.read(self.frame.grid, bands)
        return compute(self.variable, {name: clear_cube([image], name)[0] for name in bands})


@dataclass(frozen=True)
class Route:
    """The `looks` that follow the first `start`. `kept` has earlier checkpoints, by the looks before them."""

    start: int
    looks: Sequence[Look]
    kept: Mapping[int, Path]


def follow(out: Path, watch: Watch, marks: Mapping[int, str], route: Route) -> tuple[Monitor, np.ndarray]:
    """Gives the monitor and its breaks at the route's end, and leaves the checkpoints that `marks` names."""
    grid = watch.frame.grid
    monitor, found = (
        Monitor.start(grid.height * grid.width, watch.min_change, watch.run),
        [np.empty(0, BREAK)],
    )
    if route.start:
        with np.load(route.kept[route.start]) as saved:
            if saved.get("layout") != LAYOUT:
                raise StateError("a checkpoint was written by another break monitor: run `tilewatch rebuild`")
            monitor.pixels, monitor.shared, found = saved["pixels"], saved["shared"], [saved["breaks"]]
    for count, name in marks.items():
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        if count <= route.start:
            shutil.copyfile(route.kept[count], out / name)
    for count, (day, source) in enumerate(route.looks, route.start + 1):
        found.append(monitor.look(watch.image(source), (day - EPOCH).days))
        if count in marks:
            arrays: Any = {
                "pixels": monitor.pixels,
                "shared": monitor.shared,
                "breaks": np.concatenate(found),
            }
            np.savez(out / marks[count], layout=LAYOUT, **arrays)
    return monitor, np.concatenate(found)


def keep_checkpoint(out: Path, watch: Watch, marks: Mapping[int, str], route: Route) -> None:
    follow(out, watch, marks, route)


@derived
def _looks(view: View, year: int, variable: str) -> Sequence[Look]:
    if variable in RPV_VARIABLES:
        return finished(view, year, variable).images
    every = harmonized(view, trusted(view, year))
    giving = {layers for layers in {each.layers for each in every} if variable in available(layers)}
    return [(each.date, each) for each in every if each.layers in giving]


@remembered
def _count(view: View, year: int, variable: str) -> int:
    return len(_looks(view, year, variable))


@dataclass(frozen=True)
class Course:
    """All of a variable's looks, of which only the years that are asked about are read.

    `before` has the number of looks before each year, and before the one after the last.
    """

    view: View
    watch: Watch
    before: Mapping[int, int]

    def __len__(self) -> int:
        return max(self.before.values())

    def year_of(self, count: int) -> int:
        """That of the look which follows so many."""
        return max(year for year, before in self.before.items() if before <= count)

    def prefix(self, count: int) -> str:
        """A digest of the first so many looks."""
        variable, year = self.watch.variable, self.year_of(count)
        earlier = [each for each in self.before if each < year and self.before[each + 1] > self.before[each]]
        marks = [mark_of(_looks, self.view, each, variable) for each in earlier]
        if rest := count - self.before[year]:
            marks.append(digest(_looks(self.view, year, variable)[:rest]))
        return digest([self.watch, marks])

    def marks(self, stage: str, counts: Iterable[int]) -> dict[int, str]:
        """The names that a stage gives to the checkpoints after so many looks."""
        folder = f"work/{stage}/{self.watch.variable}"
        return {count: f"{folder}/{count}_{self.prefix(count)}.npz" for count in sorted(counts) if count}

    def kept(self, end: int, stages: Iterable[str]) -> dict[int, Path]:
        """These stages' checkpoints that still hold, up to look `end`."""
        view, kept = self.view, {}
        for stage in stages:
            last = view.results(stage).get(self.watch.variable)
            for name in (name for name in (last.files if last else ()) if name.endswith(".npz")):
                count, path = int(Path(name).name.split("_")[0]), view.state.result_path(view.tile.name, name)
                if count <= end and name == self.marks(stage, [count])[count] and path.exists():
                    kept[count] = path
        return kept

    def route(self, end: int, marks: Mapping[int, str], stages: Iterable[str]) -> Route:
        """Up to look `end`, from the latest of these stages' checkpoints that still holds."""
        view, kept = self.view, self.kept(end, stages)
        # A checkpoint may be skipped over only if it can be copied.
        start = max((n for n in kept if all(mark in kept for mark in marks if mark <= n)), default=0)
        first = self.year_of(start)
        years = [year for year, before in self.before.items() if year >= first and before < end]
        looks = [look for year in years for look in _looks(view, year, self.watch.variable)]
        return Route(start, looks[start - self.before[first] : end - self.before[first]], kept)


@remembered
def _has_learnt(view: View) -> bool:
    if not kinds(view, trusted):
        return False
    first, last = span(view, trusted)
    return last - first > _LEARNING


def courses(view: View) -> Iterator[Course]:
    settings, years = view.tile.settings.breaks, view.years()
    require(settings.enabled, SWITCHED_OFF)
    require(view.tile.variables, "the tile watches no variable")
    require(_has_learnt(view), "it needs a year of accepted images")
    for variable in view.tile.variables:
        before = accumulate((_count(view, year, variable) for year in years), initial=0)
        watch = Watch(variable, view.frame, settings.min_change or _least_change(variable), settings.looks)
        if len(course := Course(view, watch, dict(enumerate(before, years.start)))):
            yield course


def _plan(view: View) -> Iterator[Task]:
    """A replay goes a year at a time, so that a kill loses no more than that."""
    for course in courses(view):
        if goal := course.before.get(view.years()[-1] - SEASON_YEARS - 1):
            reached = max(course.kept(goal, [STAGE.name]), default=0)
            count = min((each for each in course.before.values() if reached < each < goal), default=goal)
            marks = course.marks(STAGE.name, [count])
            hints = {"route": course.route(count, marks, [STAGE.name])}
            yield Task(course.watch.variable, keep_checkpoint, {"watch": course.watch, "marks": marks}, hints)


STAGE = Stage("breaks.checkpoints", VERSION, _plan, optional=True, stepwise=True)
