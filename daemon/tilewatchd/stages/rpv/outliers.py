"""Maps of the retrievals that a watched RPV parameter's series leaves out."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from tilewatch.blocks import Arrays, Blocks, Layers, Window
from tilewatch.outputs import OUTLIERS
from tilewatchd.planning.stage import Gather, Stage, Task, View, require
from tilewatchd.stages.composite.series import Series, series_stages, watched
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.rasters import new_product, write_raster


def map_outliers(blocks: Blocks, series: Series, frame: Frame) -> Gather:
    return partial(_gather, series, frame, blocks.apply(partial(_apply, series), 8 * len(series)))


def _apply(series: Series, window: Window) -> Arrays:
    values, removed = series.read_all(window)
    return dict(
        zip(map(str, series.dates), np.where(np.isnan(values), np.float16("nan"), removed), strict=True)
    )


def _gather(series: Series, frame: Frame, layers: Layers, out: Path) -> None:
    write_raster(
        new_product(out, OUTLIERS, series.variable), frame.grid, layers.read, dict.fromkeys(layers.names, "1")
    )


def _plan(view: View) -> Iterator[Task]:
    require(view.tile.retrieved, "the tile watches no RPV parameter")
    for series in watched(view):
        if series.cleaning:
            yield Task(
                Key(series.variable), map_outliers, {"series": series, "frame": view.frame}, in_blocks=True
            )


STAGE = Stage("rpv.outliers", 1, _plan, series_stages)
