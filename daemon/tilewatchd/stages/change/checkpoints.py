"""Taking the break monitor through a variable's images, which it must see in order.

So that a new image does not replay the archive, the monitor's state is kept at checkpoints. Each is named by
all that it has seen. The stage here keeps one from before the years whose verdicts a new image can change.
"""

import datetime as dt
import math
import shutil
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

import numpy as np

from tilewatch.anisotropy.outliers import MAX_COST
from tilewatch.arrays import Floats
from tilewatch.change.monitor import BREAK, LAYOUT, Monitor, Rule
from tilewatch.change.signals import signals_of, values_of
from tilewatch.compositing.variables import (
    RPV_VARIABLES,
    available,
    rpv_parts,
)
from tilewatch.granules.grid import Window
from tilewatch.screening.anomaly import SEASON_YEARS
from tilewatch.screening.bands import inputs
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import StateError
from tilewatchd.planning.history import kinds, span
from tilewatchd.planning.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.planning.tracing import derived, digest_of, remembered
from tilewatchd.stages.composite.series import finished
from tilewatchd.stages.looks import UsableImage, usable_images, weights_of
from tilewatchd.stages.screening.use import usable
from tilewatchd.store.digests import digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.rasters import read_raster
from tilewatchd.store.results import Stored

# Of this stage and of `breaks` alike, since each starts from the other's checkpoints.
VERSION = 3
EPOCH = dt.date(1970, 1, 1)
_LEARNING = dt.timedelta(350)  # a year of images, less the last period
# Pixels in a block. With every band their state takes 180 MB. Like neighbours are sought within the block.
_BLOCK = 2**19
# A checkpoint takes the bytes of some twenty observations. So none is kept while a replay from the start
# takes under about 0.2 s: a million pixels. Opening an image costs as much as the second number of them.
_WORTH_KEEPING, _OPENING = 1_000_000, 10_000

DatedImage = tuple[dt.date, UsableImage | Stored]


@dataclass(frozen=True)
class Monitored:
    """The pixels that are watched, and the rule that they are watched by."""

    frame: Frame
    rule: Rule

    @property
    def variable(self) -> str:
        return self.rule.signals[0].name

    @property
    def digest(self) -> str:
        return digest([LAYOUT, VERSION, self.frame, self.rule])

    def image(self, source: UsableImage | Stored, window: Window) -> tuple[Floats, Floats | None]:
        """A window's signals, and its looks' weights."""
        if isinstance(source, Stored):
            values, cost = read_raster(source.path, [rpv_parts(self.variable)[1], "cost"], window)
            return np.where(cost > MAX_COST, np.nan, values), None
        layers, signals = source.observation.layers, self.rule.signals
        offered = available(layers)  # a granule may lack some of its product's bands
        bands = {band for each in signals if each.name in offered for band in inputs(each.name, layers)}
        image = source.looks(self.frame.grid, bands, window)
        return values_of(signals, image.bands), weights_of(image)


@dataclass(frozen=True)
class Replay:
    """The `images` that follow the first `start`. `kept` has earlier checkpoints, by their image count."""

    start: int
    images: Sequence[DatedImage]
    kept: Mapping[int, Path]


def follow(
    out: Path, monitored: Monitored, to_keep: Mapping[int, str], replay: Replay
) -> Iterator[tuple[Window, Monitor, np.ndarray]]:
    """Each block's monitor and breaks at the replay's end. Writes the checkpoints `to_keep` on the way."""
    grid = monitored.frame.grid
    with ExitStack() as stack:
        files = {}
        for count, name in to_keep.items():
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            if count <= replay.start:
                shutil.copyfile(replay.kept[count], out / name)
            else:
                files[count] = stack.enter_context(zipfile.ZipFile(out / name, "w"))
                _write(files[count], "layout", LAYOUT.encode())
        for block, window in enumerate(grid.strips(_BLOCK)):
            monitor = Monitor.start(grid.crop(window).height * grid.width, monitored.rule)
            found = [
                _restore(replay.kept[replay.start], block, monitor) if replay.start else np.empty(0, BREAK)
            ]
            for count, (day, source) in enumerate(replay.images, replay.start + 1):
                values, weights = monitored.image(source, window)
                found.append(monitor.update(values, (day - EPOCH).days, weights))
                if count in files:
                    _save(files[count], block, monitor, np.concatenate(found))
            yield window, monitor, np.concatenate(found)


def _write(file: zipfile.ZipFile, name: str, content: bytes) -> None:
    """With no date, so that equal states are equal files."""
    file.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, compresslevel=1)


def _save(file: zipfile.ZipFile, block: int, monitor: Monitor, breaks: np.ndarray) -> None:
    """The same byte of every pixel is laid side by side, which packs far better."""
    _write(file, f"{block}/pixels", monitor.pixels.view(np.uint8).T.tobytes())
    _write(file, f"{block}/breaks", breaks.tobytes())


def _restore(path: Path, block: int, monitor: Monitor) -> np.ndarray:
    """Put a block's state into the monitor, and give its breaks."""
    with zipfile.ZipFile(path) as file:
        if "layout" not in file.namelist() or file.read("layout") != LAYOUT.encode():
            raise StateError("a checkpoint was written by another break monitor: run `tilewatch rebuild`")
        stored = np.frombuffer(file.read(f"{block}/pixels"), np.uint8)
        monitor.pixels.view(np.uint8)[:] = stored.reshape(-1, len(monitor.pixels)).T
        return np.frombuffer(file.read(f"{block}/breaks"), BREAK)


def keep_checkpoint(out: Path, monitored: Monitored, to_keep: Mapping[int, str], replay: Replay) -> None:
    for _ in follow(out, monitored, to_keep, replay):
        pass


@derived
def _images(view: View, year: int, variable: str) -> Sequence[DatedImage]:
    if variable in RPV_VARIABLES:
        return finished(view, year, variable).images
    every = usable_images(view, year)
    giving = {
        layers for layers in {each.observation.layers for each in every} if variable in available(layers)
    }
    return [(each.observation.date, each) for each in every if each.observation.layers in giving]


@remembered
def _count(view: View, year: int, variable: str) -> int:
    return len(_images(view, year, variable))


@dataclass(frozen=True)
class Timeline:
    """All of a variable's images, of which only the years that are asked about are read.

    `before` has the number of images before each year, and before the one after the last.
    """

    view: View
    monitored: Monitored
    before: Mapping[int, int]

    def __len__(self) -> int:
        return max(self.before.values())

    def year_of(self, count: int) -> int:
        """That of the image which follows so many."""
        return max(year for year, before in self.before.items() if before <= count)

    def prefix(self, count: int) -> str:
        """A digest of the first so many images."""
        variable, year = self.monitored.variable, self.year_of(count)
        earlier = [each for each in self.before if each < year and self.before[each + 1] > self.before[each]]
        parts = [digest_of(_images, self.view, each, variable) for each in earlier]
        if rest := count - self.before[year]:
            parts.append(digest(_images(self.view, year, variable)[:rest]))
        return digest([self.monitored, parts])

    def is_worth_keeping(self, count: int) -> bool:
        """Whether a checkpoint after so many images is."""
        return count * max(math.prod(self.monitored.frame.grid.shape), _OPENING) >= _WORTH_KEEPING

    def checkpoint_names(self, stage: str, counts: Iterable[int]) -> dict[int, str]:
        """The names that a stage gives to the checkpoints after so many images, if worth keeping."""
        folder = f"work/{stage}/{self.monitored.variable}"
        worth = filter(self.is_worth_keeping, sorted(counts))
        return {count: f"{folder}/{count}_{self.prefix(count)}.zip" for count in worth}

    def kept(self, end: int, stages: Iterable[str]) -> dict[int, Path]:
        """These stages' checkpoints that still hold, up to image `end`."""
        view, kept = self.view, {}
        for stage in stages:
            last = view.results(stage).get(Key(self.monitored.variable))
            for name in (name for name in (last.files if last else ()) if name.endswith(".zip")):
                count, path = int(Path(name).name.split("_")[0]), view.state.result_path(view.tile.name, name)
                if count <= end and name in self.checkpoint_names(stage, [count]).values() and path.exists():
                    kept[count] = path
        return kept

    def replay(self, end: int, to_keep: Mapping[int, str], stages: Iterable[str]) -> Replay:
        """Up to image `end`, from the latest of these stages' checkpoints that still holds."""
        view, kept = self.view, self.kept(end, stages)
        # A checkpoint may be skipped over only if it can be copied.
        start = max((n for n in kept if all(each in kept for each in to_keep if each <= n)), default=0)
        first = self.year_of(start)
        years = [year for year, before in self.before.items() if year >= first and before < end]
        images = [each for year in years for each in _images(view, year, self.monitored.variable)]
        return Replay(start, images[start - self.before[first] : end - self.before[first]], kept)


@remembered
def _has_learnt(view: View) -> bool:
    if not kinds(view, usable):
        return False
    first, last = span(view, usable)
    return last - first > _LEARNING


def _common_bands(tile: Tile, variable: str) -> set[str]:
    """The bands that come with the variable in every satellite product that gives it."""
    giving = [set(each.bands) for each in tile.products.values() if variable in available(each.bands)]
    return set.intersection(*giving) if giving else set()


def timelines(view: View) -> Iterator[Timeline]:
    settings, years = view.tile.settings.breaks, view.years()
    require(settings.enabled, SWITCHED_OFF)
    require(view.tile.variables, "the tile watches no variable")
    require(_has_learnt(view), "it needs a year of usable images")
    for variable in view.tile.variables:
        before = accumulate((_count(view, year, variable) for year in years), initial=0)
        signals = signals_of(variable, _common_bands(view.tile, variable), settings.min_change)
        monitored = Monitored(view.frame, Rule(signals, settings.looks, settings.sensitivity))
        if len(timeline := Timeline(view, monitored, dict(enumerate(before, years.start)))):
            yield timeline


def _plan(view: View) -> Iterator[Task]:
    """A replay goes a year at a time, so that a kill loses no more than that."""
    for timeline in timelines(view):
        goal = timeline.before.get(view.years()[-1] - SEASON_YEARS - 1, 0)
        if timeline.is_worth_keeping(goal):
            reached = max(timeline.kept(goal, [STAGE.name]), default=0)
            steps = filter(timeline.is_worth_keeping, timeline.before.values())
            count = min((each for each in steps if reached < each < goal), default=goal)
            to_keep = timeline.checkpoint_names(STAGE.name, [count])
            hints = {"replay": timeline.replay(count, to_keep, [STAGE.name])}
            yield Task(
                Key(timeline.monitored.variable),
                keep_checkpoint,
                {"monitored": timeline.monitored, "to_keep": to_keep},
                hints,
            )


STAGE = Stage("breaks.checkpoints", VERSION, _plan, optional=True, stepwise=True)
