"""A gap-free image of each watched variable for each period. Fills draw on observed values only."""

import datetime as dt
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from tilewatch.compositing.periods import periods_between
from tilewatch.compositing.variables import physical_range, unit
from tilewatch.gapfill.methods import fill_image
from tilewatch.gapfill.neighbourhood import Neighbourhoods
from tilewatchd.stages.composite import composites_of
from tilewatchd.stages.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.store.frame import Frame
from tilewatchd.store.rasters import Origin, read_raster, write_raster
from tilewatchd.store.results import Stored


def fill(
    out: Path,
    variable: str,
    start: dt.date,
    own: Stored | None,
    neighbours: Sequence[Stored],
    method: str,
    frame: Frame,
) -> None:
    cube = np.full((1 + len(neighbours), *frame.grid.shape), np.nan, np.float32)
    sea = np.zeros(frame.grid.shape, bool)
    for image, composite in zip(cube, (own, *neighbours), strict=True):
        if composite:
            image[:], flag = read_raster(composite.path, (variable, "flag"))
            sea |= flag == Origin.SEA
    filled = fill_image(cube, 0, method)
    observed = np.isfinite(cube[0])
    values = np.where(observed, cube[0], np.clip(filled.values, *physical_range(variable)))
    flag = np.select(
        [observed, np.isfinite(values), ~frame.inside, sea],
        [Origin.OBSERVED, Origin.FILLED, Origin.OUTSIDE_AREA, Origin.SEA],
        Origin.NO_CLEAR_LOOK,
    )
    write_raster(
        out / f"products/filled/{variable}/{start}.tif",
        frame.grid,
        {"value": values, "sd": filled.sd, "flag": flag},
        dict.fromkeys(("value", "sd"), unit(variable)),
    )


def _plan(view: View) -> Iterator[Task]:
    settings, observations = view.tile.settings.gapfill, view.observations
    require(settings.enabled, SWITCHED_OFF)
    require(view.tile.variables, "the tile watches no variable")
    starts = periods_between(observations[0].date, observations[-1].date, view.tile.period)
    around = Neighbourhoods.of(np.array(starts, "datetime64[D]"), settings.periods, settings.years).around
    for variable in view.tile.variables:
        composites = composites_of(view, variable)
        require(composites, f"no granule has come with the bands for {variable}")
        for index, start in enumerate(starts):
            others = (starts[each] for each in around(index) if each != index)
            inputs = {
                "variable": variable,
                "start": start,
                "own": composites.get(start),
                "neighbours": [composites[day] for day in others if day in composites],
                "method": settings.method,
                "frame": view.frame,
            }
            yield Task(f"{variable} {start}", fill, inputs)


STAGE = Stage("gapfill", 1, _plan)
