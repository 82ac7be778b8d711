"""Maps of the retrievals that a watched RPV parameter's series leaves out."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.granules.grid import Window
from tilewatchd.planning.stage import Stage, Task, View, require
from tilewatchd.stages.composite.series import Series, watched
from tilewatchd.stages.strips import in_strips
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.rasters import write_raster


def map_outliers(out: Path, series: Series, frame: Frame) -> None:
    def strip(window: Window) -> dict[str, Any]:
        values, removed = series.read_all(window)
        return dict(zip(map(str, series.dates), np.where(np.isnan(values), np.nan, removed), strict=True))

    write_raster(
        out / f"products/outliers/{series.variable}.tif",
        frame.grid,
        in_strips(frame.grid, 8 * len(series), strip),
    )


def _plan(view: View) -> Iterator[Task]:
    require(view.tile.composited != view.tile.variables, "the tile watches no RPV parameter")
    for series in watched(view):
        if series.cleaning:
            yield Task(Key(series.variable), map_outliers, {"series": series, "frame": view.frame})


STAGE = Stage("rpv.outliers", 1, _plan)
