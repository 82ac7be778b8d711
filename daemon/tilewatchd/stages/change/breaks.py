"""Abrupt change: a map of each pixel's last break, and the events as findings."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.blocks import Arrays, Blocks, Layers, Window, shape_of
from tilewatch.change.watching import in_order, in_tile, monitor_of
from tilewatch.outputs import BREAKS, Origin
from tilewatchd.planning.stage import Gather, Stage, Task, View
from tilewatchd.stages.change import monitoring
from tilewatchd.stages.change.monitoring import Followed, Monitored, image_stages, timelines
from tilewatchd.stages.checkpoints import Replay
from tilewatchd.store.keys import Key
from tilewatchd.store.rasters import new_product, units_of, write_raster


def watch_for_breaks(blocks: Blocks, monitored: Monitored, images: str, replay: Replay) -> Gather:
    """`images` is the digest of them all."""
    followed = monitored.follow(blocks, replay)
    last = followed.runs[-1]
    return partial(_gather, followed, blocks.keep(partial(_map_block, monitored, last), last.windows))


def _map_block(monitored: Monitored, run: Layers, window: Window) -> Arrays:
    """With the list of its "unconfirmed" runs."""
    monitor = monitor_of(run.read("state", window), monitored.rule)
    onset = run.read("onset", window)
    broken = np.isfinite(onset)
    dates = np.nan_to_num(onset).astype(int).astype("datetime64[D]")
    years = dates.astype("datetime64[Y]")
    flag = np.select(
        [broken, monitor.watching.reshape(shape_of(window)), ~monitored.frame.inside[window]],
        [Origin.OBSERVED, Origin.NOT_SIGNIFICANT, Origin.OUTSIDE_AREA],
        Origin.TOO_FEW_VALUES,
    )
    return {
        "year": np.where(broken, 1970 + years.astype(int) + (dates - years).astype(int) / 366, np.nan),
        "change": run.read("change", window),
        "count": run.read("count", window),
        "run": monitor.run.reshape(shape_of(window)),
        "flag": flag.astype(np.uint8),
        "unconfirmed": in_tile(monitor.unconfirmed(), window, monitored.frame.inside),
    }


def _gather(followed: Followed, layers: Layers, out: Path) -> list[dict[str, Any]]:
    monitored = followed.monitored
    history = followed.history()
    history = replace(history, breaks=in_order([history.breaks, layers.listed("unconfirmed")]))
    history = history.with_events(monitored.events(history.breaks), monitored)

    def read(name: str, window: Window) -> np.ndarray:
        return history.alerted[window] if name == "alerted" else layers.read(name, window)

    path = new_product(out, BREAKS, monitored.variable)
    write_raster(path, monitored.frame.grid, read, units_of(BREAKS, monitored.variable))
    return sorted(history.findings, key=lambda each: each["date"])


def _plan(view: View) -> Iterator[Task]:
    for timeline in timelines(view):
        inputs = {"monitored": timeline.method, "images": timeline.digest}
        hints = {"replay": timeline.replay(len(timeline))}
        yield Task(Key(timeline.subject), watch_for_breaks, inputs, hints, in_blocks=True)


STAGE = Stage(
    "breaks",
    monitoring.VERSION,
    _plan,
    lambda tile: [*image_stages(tile), monitoring.STAGE.name],
    findings="break",
)
