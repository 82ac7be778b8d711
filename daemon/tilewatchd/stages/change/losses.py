"""The loss account's map for each year, and how far each loss has recovered."""

import datetime as dt
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from tilewatch.arrays import Floats, as_date, as_number
from tilewatch.blocks import Blocks, Window
from tilewatch.change.losses import Losses, accounted, is_loss
from tilewatch.change.recovery import YEARS_AFTER, YEARS_BEFORE, recovery
from tilewatch.change.register import Register, grouped
from tilewatch.compositing.periods import next_period, period_start
from tilewatch.compositing.variables import Variable
from tilewatch.outputs import LOSSES, Origin
from tilewatchd.planning.history import EVERY, open_period
from tilewatchd.planning.stage import Gather, Stage, Task, View
from tilewatchd.planning.tracing import derived, remembered
from tilewatchd.stages.change import RECOVERY, events
from tilewatchd.stages.composite.series import Series, between, series_stages
from tilewatchd.store.digests import digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.layers import LayerFile
from tilewatchd.store.rasters import new_product, units_of, write_raster
from tilewatchd.store.results import Stored, merged

_SAMPLED = 100  # pixels of an event, which give its mean to a tenth of their scatter


def read_losses(file: "Stored | Lost", frame: Frame) -> Losses:
    return Losses.read(LayerFile(file.path), frame.grid.shape)


def map_losses(out: Path, year: int, file: Stored, frame: Frame) -> dict[str, str]:
    """Gives a digest of each day's pixels, so that what rests on a period is remade only if they change."""
    losses = read_losses(file, frame)
    days = (losses.days - as_number(dt.date(year, 1, 1)) + 1).astype(np.int16)

    def read(name: str, window: Window) -> np.ndarray:
        day = losses.pixels.painted(window, days)
        if name == "day":
            return np.where(day > 0, day, np.float32("nan"))
        flags = np.array([Origin.OUTSIDE_AREA, Origin.NOT_SIGNIFICANT], np.uint8)
        return np.where(day > 0, np.uint8(Origin.OBSERVED), flags[frame.inside[window].view(np.uint8)])

    write_raster(new_product(out, LOSSES, date=year), frame.grid, read, units_of(LOSSES))
    runs = np.column_stack([losses.pixels.starts, losses.pixels.stops])
    return {str(as_date(day)): digest(runs[own].tolist()) for day, own in grouped(losses.days).items()}


@dataclass(frozen=True)
class Lost:
    """A period's part of a year's account: from day `first` to before `end`, with its pixels' digest."""

    path: Path
    first: int
    end: int
    digest: str

    def read(self, frame: Frame) -> Losses:
        return read_losses(self, frame).between(self.first, self.end)


@derived
def lost_in(view: View, year: int) -> dict[str, Lost]:
    """By the period's first day."""
    periods = defaultdict(list)
    for day, own in sorted(merged(view.results(MAPS.name, year)).items()):
        periods[period_start(day.date, view.tile.period)].append(own)
    path = view.state.result_path(view.tile.name, events.file_name("losses", year))
    return {
        str(start): Lost(path, as_number(start), as_number(next_period(start, view.tile.period)), digest(own))
        for start, own in periods.items()
    }


def _plan_maps(view: View, year: int) -> Iterator[Task]:
    view.awaits(events.STAGE.name)
    if file := events.year_file(view, "losses", year):
        yield Task(Key.of(year), map_losses, {"year": year, "file": file, "frame": view.frame})


def follow_recovery(blocks: Blocks, file: Stored, variables: Sequence[Variable], series: Series) -> Gather:
    """Of the year's losses that the series' variable leads."""
    samples = blocks.learn(_sampled, file, variables, series.variable)
    if not samples:
        return partial(_recoveries, samples, np.empty(0), series)
    pixels = np.concatenate([each["pixel"] for each in samples.values()])
    return partial(_recoveries, samples, blocks.sample(series.read, pixels, 2 * len(series)), series)


def _sampled(file: Stored, variables: Sequence[Variable], variable: Variable) -> dict[int, np.ndarray]:
    """Some members of each event."""
    register = Register.read(LayerFile(file.path))
    led = register.leaders["variable"] == variables.index(variable)
    lost = register.only(is_loss(register, variables) & led)
    members = grouped(lost.patches["event"][lost.members["patch"]])
    return {name: lost.members[own[:: math.ceil(len(own) / _SAMPLED)]] for name, own in members.items()}


def _recoveries(
    samples: dict[int, np.ndarray], values: Floats, series: Series, out: Path
) -> dict[str, list[dict[str, float]]]:
    """By the event's name."""
    days = np.array([as_number(each) for each in series.dates])
    found = {}
    for name, members in samples.items():
        own, values = np.split(values, [len(members)], axis=1)
        shares = recovery(own, days, members["onset"], series.variable)
        found[str(name)] = [{"years": years, "share": share} for years, share in shares.items()]
    return found


@remembered
def _open_year(view: View) -> int:
    return open_period(view, view.tile.period, EVERY).year


def _plan_recovery(view: View, year: int) -> Iterator[Task]:
    """From finished years, so that it is worked out once a year."""
    view.awaits(events.STAGE.name)
    variables = events.in_preference(view)
    # An event that began in this year may go on in the next.
    end = dt.date(min(year + YEARS_AFTER + 2, _open_year(view)), 1, 1)
    if end.year > year + 1 and (file := events.year_file(view, "events", year)):
        # Radar takes low regrowth for forest.
        for variable in (each for each in accounted(variables) if not each.radar):
            if len(series := between(view, variable, dt.date(year - YEARS_BEFORE, 1, 1), end)):
                inputs = {"file": file, "variables": variables, "series": series}
                yield Task(Key.of(year, variable.name), follow_recovery, inputs, in_blocks=True)


MAPS = Stage("breaks.losses", 1, _plan_maps, [events.STAGE.name], yearly=True, radar=True)
RECOVERIES = Stage(
    RECOVERY, 1, _plan_recovery, lambda tile: [events.STAGE.name, *series_stages(tile)], yearly=True
)
