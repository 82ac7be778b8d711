"""Abrupt change: for each variable, a map of each pixel's last break, and the register of its events."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from tilewatch.blocks import Arrays, Blocks, Layers, Window, shape_of
from tilewatch.change.watching import in_tile, monitor_of
from tilewatch.compositing.variables import Variable
from tilewatch.outputs import BREAKS, Origin
from tilewatch.pixels import Pixels
from tilewatchd.planning.stage import Gather, Stage, Task, View
from tilewatchd.stages.change import monitoring
from tilewatchd.stages.change.monitoring import Followed, Monitored, image_stages, timelines
from tilewatchd.stages.checkpoints import Replay
from tilewatchd.store.keys import Key
from tilewatchd.store.layers import write_layers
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


def register_name(variable: Variable) -> str:
    return f"work/breaks/{variable}.layers"


def _gather(followed: Followed, layers: Layers, out: Path) -> None:
    monitored = followed.monitored
    grid = monitored.frame.grid
    register = followed.register(layers.listed("unconfirmed"))
    write_layers(out / register_name(monitored.variable), grid.shape, vars(register))
    alerted = Pixels.at(register.members["pixel"][register.confirmed[register.members["patch"]]], grid.shape)

    def read(name: str, window: Window) -> np.ndarray:
        return alerted[window] if name == "alerted" else layers.read(name, window)

    write_raster(
        new_product(out, BREAKS, monitored.variable), grid, read, units_of(BREAKS, monitored.variable)
    )


def _plan(view: View) -> Iterator[Task]:
    for timeline in timelines(view):
        inputs = {"monitored": timeline.method, "images": timeline.digest}
        hints = {"replay": timeline.replay(len(timeline))}
        yield Task(Key(timeline.subject), watch_for_breaks, inputs, hints, in_blocks=True)


STAGE = Stage(
    "breaks", monitoring.VERSION, _plan, lambda tile: [*image_stages(tile), monitoring.STAGE.name], radar=True
)
