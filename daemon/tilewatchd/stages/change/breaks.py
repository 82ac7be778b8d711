"""Abrupt change: each watched variable is monitored image by image, and its events become findings."""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tilewatch.change.events import Event, events
from tilewatch.change.monitor import RUN, Monitor
from tilewatch.compositing.variables import title, unit
from tilewatch.granules.grid import Grid
from tilewatch.patches import outline_of
from tilewatchd.planning.stage import Stage, Task, View
from tilewatchd.stages.change import checkpoints, sentences
from tilewatchd.stages.change.checkpoints import EPOCH, Monitored, Replay, follow, timelines
from tilewatchd.store.keys import Key
from tilewatchd.store.rasters import Origin, write_raster

_STEP = 8  # images. The newer checkpoint is one to two steps back, as the last verdicts may yet change.


def watch_for_breaks(
    out: Path, monitored: Monitored, images: str, to_keep: Mapping[int, str], min_pixels: int, replay: Replay
) -> list[dict[str, Any]]:
    """`images` is the digest of them all."""
    grid, (monitor, breaks) = monitored.frame.grid, follow(out, monitored, to_keep, replay)
    every = events(monitor, breaks, grid.width, min_pixels)
    _write_map(out / f"products/breaks/{monitored.variable}.tif", monitored, monitor, breaks, every)
    return [_finding(each, monitored, grid, min_pixels) for each in every]


def _write_map(
    path: Path, monitored: Monitored, monitor: Monitor, breaks: np.ndarray, every: Sequence[Event]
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
        [np.isfinite(year), monitor.watching, ~monitored.frame.inside.ravel()],
        [Origin.OBSERVED, Origin.NOT_SIGNIFICANT, Origin.OUTSIDE_AREA],
        Origin.TOO_FEW_VALUES,
    )
    count = np.bincount(breaks["pixel"], minlength=size)
    layers: dict[str, ArrayLike] = {"year": year, "change": change, "count": count}
    layers |= {"alerted": alerted > 0, "run": monitor.pixels[:, RUN], "flag": flag}
    grid, units = monitored.frame.grid, {"year": "year", "change": unit(monitored.variable)}
    write_raster(path, grid, {name: np.reshape(each, grid.shape) for name, each in layers.items()}, units)


def _finding(event: Event, monitored: Monitored, grid: Grid, min_pixels: int) -> dict[str, Any]:
    onset, hectares = (
        EPOCH + dt.timedelta(event.onset),
        len(event.pixels) * grid.pixel_hectares,
    )
    verb = ("fell" if event.change < 0 else "rose") + " abruptly"
    large = len(event.pixels) >= 4 * min_pixels and abs(event.change) >= 2 * monitored.min_change
    amount, area = sentences.amount(event.change, monitored.variable), sentences.area(hectares)
    return {
        "state": event.state,
        "date": str(onset),
        "summary": f"{title(monitored.variable)} {verb} by {amount} over {area}, first seen on {onset}.",
        "geometry": outline_of(event.pixels, grid),
        "details": sentences.details(
            monitored.variable, event.change, hectares, event.confidence, "critical" if large else "warning"
        )
        | {"confirmed_on": None if event.found is None else str(EPOCH + dt.timedelta(event.found))},
    }


def _plan(view: View) -> Iterator[Task]:
    """It keeps checkpoints from a few images ago, and from the start of that year."""
    for timeline in timelines(view):
        end, recent = len(timeline), max(len(timeline) // _STEP - 1, 0) * _STEP
        to_keep = timeline.checkpoint_names(STAGE.name, {timeline.before[timeline.year_of(recent)], recent})
        inputs = {
            "monitored": timeline.monitored,
            "images": timeline.prefix(end),
            "to_keep": to_keep,
            "min_pixels": view.tile.settings.breaks.min_pixels,
        }
        replay = timeline.replay(end, to_keep, [checkpoints.STAGE.name, STAGE.name])
        yield Task(Key(timeline.monitored.variable), watch_for_breaks, inputs, hints={"replay": replay})


STAGE = Stage("breaks", checkpoints.VERSION, _plan, findings="break")
