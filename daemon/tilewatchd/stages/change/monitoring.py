"""Taking the break monitor through each watched variable's images, and keeping its checkpoints."""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from tilewatch.anisotropy.outliers import MAX_COST
from tilewatch.arrays import Floats, as_number
from tilewatch.blocks import Blocks, Layers, Part, Window
from tilewatch.change.cusum import TUNING
from tilewatch.change.events import Event, events, sealed
from tilewatch.change.joint import joined_values
from tilewatch.change.monitor import BREAK, Rule
from tilewatch.change.radar import radar_values
from tilewatch.change.register import Register
from tilewatch.change.signals import signals_of, values_of
from tilewatch.change.watching import IMAGES_AT_ONCE, Seen, Watch, in_order
from tilewatch.compositing.variables import BACKSCATTER, Variable
from tilewatch.granules.backscatter import speckle_step
from tilewatch.granules.image import TRACK
from tilewatchd.config.tiles import Tile
from tilewatchd.planning.history import kinds, span
from tilewatchd.planning.stage import SWITCHED_OFF, Gather, Stage, Task, View, require
from tilewatchd.planning.tracing import derived, remembered
from tilewatchd.stages.checkpoints import Replay, Timeline
from tilewatchd.stages.composite.series import finished
from tilewatchd.stages.looks import LOOKS, UsableImage, usable_images, weights_of
from tilewatchd.stages.radar import usable_passes
from tilewatchd.stages.rpv import retrievals
from tilewatchd.stages.screening.use import usable
from tilewatchd.store.frame import Frame
from tilewatchd.store.layers import LayerFile, write_layers
from tilewatchd.store.observations import Observation
from tilewatchd.store.periods import read_period
from tilewatchd.store.results import Stored

VERSION = 8  # of this stage and of `breaks` alike, which starts from its checkpoints

DatedImage = tuple[dt.date, UsableImage | Stored]


@dataclass(frozen=True)
class Monitored:
    """What is watched, by what rule, and the fewest pixels that make a patch.

    One of radar's pixels is `radar_step` of the tile's wide.
    """

    variable: Variable
    frame: Frame
    rule: Rule
    min_pixels: int
    radar_step: int = 1

    def follow(self, blocks: Blocks, replay: Replay) -> "Followed":
        runs: list[Layers] = []
        for first in range(0, len(replay.images) or 1, IMAGES_AT_ONCE):
            images = replay.images[first : first + IMAGES_AT_ONCE]
            days = [as_number(day) for day, _ in images]
            before: Part | None = runs[-1] if runs else replay.kept
            runs.append(
                Watch(self.rule, self.frame.inside, days, partial(self._looks, images), before).run(blocks)
            )
        return Followed(self, replay.kept, runs, [day.year for day, _ in replay.images])

    def _looks(self, images: Sequence[DatedImage], window: Window) -> Iterator[Seen]:
        for _, source in images:
            if isinstance(source, Stored):
                values, cost = (read_period(source, name, window) for name in (self.variable.layer, "cost"))
                yield Seen(np.where(cost > MAX_COST, np.nan, values))
                continue
            if source.observation.radar:
                passed = radar_values(
                    partial(self._pass, source), window, self.frame.grid.shape, self.radar_step
                )
                yield Seen(joined_values(self.rule, passed=passed))
                continue
            layers = source.observation.layers
            # A granule may lack some of its product's bands.
            given = (each.variable for each in self.rule.signals if each.variable.is_given_by(layers))
            bands = {band for each in given for band in each.inputs(layers)}
            image = source.looks(self.frame.grid, bands, window)
            values = joined_values(self.rule, values_of(self.rule.signals, image.bands))
            yield Seen(values, weights_of(image), image.lag)

    def _pass(self, source: UsableImage, window: Window) -> dict[str, Floats]:
        image = source.looks(self.frame.grid, BACKSCATTER, window)
        return {TRACK: np.full(image.flags.shape, np.nan, np.float32)} | image.layers

    def events(self, breaks: np.ndarray) -> list[Event]:
        grid = self.frame.grid
        return events(breaks, grid.width, grid.pixel_metres[::-1], self.min_pixels, self.radar_step)


@dataclass(frozen=True)
class History:
    """What is gathered of the breaks up to an image of `year`: the events that are `over`, and the rest."""

    year: int
    over: Register
    breaks: np.ndarray

    @classmethod
    def read(cls, file: LayerFile) -> "History":
        return cls(int(file.read("year")[0]), Register.read(file), file.read("open"))

    def as_lists(self) -> dict[str, np.ndarray]:
        return {"year": np.array([self.year]), **vars(self.over), "open": self.breaks}

    def in_next_year(self, monitored: Monitored) -> "History":
        day = as_number(dt.date(self.year + 1, 1, 1))
        earlier = self.breaks[: np.searchsorted(self.breaks["found"], day)]
        left = np.ones(len(self.breaks), bool)
        over, left[: len(earlier)] = sealed(earlier, monitored.events(earlier), day)
        return History(self.year + 1, self.over + Register.of(earlier, over), self.breaks[left])


@dataclass(frozen=True)
class Followed:
    """The `runs` of the monitor that came after a checkpoint, over images of these `years`."""

    monitored: Monitored
    kept: LayerFile | None
    runs: Sequence[Layers]
    years: Sequence[int]

    def history(self) -> History:
        if self.kept:
            history = History.read(self.kept)
        else:
            history = History(self.years[0], Register.empty(), np.empty(0, BREAK))
        found = (part.read("breaks") for run in self.runs for part in run.parts)
        history = replace(history, breaks=in_order(chain([history.breaks], found)))
        while history.year < max(self.years, default=0):
            history = history.in_next_year(self.monitored)
        return history

    def register(self, unconfirmed: np.ndarray) -> Register:
        """Of every event so far."""
        history = self.history()
        over = history.over
        breaks = in_order([history.breaks, unconfirmed])
        del history  # a whole tile's breaks take hundreds of megabytes
        return over + Register.of(breaks, self.monitored.events(breaks))

    def write_checkpoint(self, name: str, out: Path) -> None:
        last = self.runs[-1]
        layers = {each: last.reader(each) for each in last.names if each != "breaks"}
        write_layers(out / name, last.shape, layers | self.history().as_lists())


def keep_checkpoint(blocks: Blocks, method: Monitored, name: str, replay: Replay) -> Gather:
    return partial(method.follow(blocks, replay).write_checkpoint, name)


@derived
def _images(view: View, year: int, variable: Variable) -> Sequence[DatedImage]:
    images = _optical(view, year, variable) if year in view.years() and not variable.radar else []
    if variable != view.tile.with_radar:
        return images
    passes = ((each.observation.date, each) for each in usable_passes(view, year))
    return sorted([*images, *passes], key=lambda each: each[0])


def _optical(view: View, year: int, variable: Variable) -> Sequence[DatedImage]:
    if variable.parameter:
        return finished(view, year, variable).images
    every = usable_images(view, year)
    giving = {
        layers for layers in {each.observation.layers for each in every} if variable.is_given_by(layers)
    }
    return [(each.observation.date, each) for each in every if each.observation.layers in giving]


def _watchable(view: View, year: int) -> list[Observation]:
    optical = usable(view, year) if year in view.years() else []
    return [*optical, *view.passes(year)]


@remembered
def sought_from(view: View) -> dt.date:
    return span(view, _watchable)[0] + dt.timedelta(TUNING.learning_days)


@remembered
def _has_learnt(view: View) -> bool:
    return bool(kinds(view, _watchable)) and span(view, _watchable)[1] > sought_from(view)


def _common_bands(tile: Tile, variable: Variable) -> set[str]:
    """The bands that come with the variable in every satellite product that gives it."""
    giving = [set(each.bands) for each in tile.products.values() if variable.is_given_by(each.bands)]
    return set.intersection(*giving) if giving else set()


def _radar_step(view: View) -> int:
    coarsest = max(each.metres or 0 for each in view.tile.products.values() if each.radar)
    return speckle_step(coarsest, max(view.frame.grid.pixel_metres))


def timelines(view: View) -> Iterator[Timeline]:
    settings = view.tile.settings.breaks
    require(settings.enabled, SWITCHED_OFF)
    require(view.tile.monitored, "the tile watches no variable")
    require(_has_learnt(view), "it needs a year of usable images")
    for variable in view.tile.monitored:
        bands = _common_bands(view.tile, variable)
        signals = () if variable.radar else signals_of(variable, bands, settings.min_change)
        radar = view.tile.radar[0].name if variable == view.tile.with_radar else ""
        rule = Rule(signals, settings.looks, settings.sensitivity, harvests=settings.harvests, radar=radar)
        monitored = Monitored(
            variable, view.frame, rule, settings.min_pixels, _radar_step(view) if radar else 1
        )
        if timeline := Timeline(
            view, STAGE.name, variable.name, monitored, _images, (variable,), bool(radar)
        ):
            yield timeline


def image_stages(tile: Tile) -> list[str]:
    return [*LOOKS, *[retrievals.STAGE.name] * bool(tile.retrieved)]


def _plan(view: View) -> Iterator[Task]:
    for timeline in timelines(view):
        yield from timeline.checkpoints(keep_checkpoint)


STAGE = Stage("breaks.checkpoints", VERSION, _plan, image_stages, optional=True, stepwise=True, radar=True)
