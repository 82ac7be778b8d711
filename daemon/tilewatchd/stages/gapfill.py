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
    reserve: Stored | None,
    method: str,
    limits: tuple[float, float],
    frame: Frame,
) -> None:
    cube = np.full((1 + len(neighbours), *frame.grid.shape), np.nan, np.float32)
    sea, unseen = np.zeros(frame.grid.shape, bool), np.full(frame.grid.shape, bool(own or neighbours))
    for image, composite in zip(cube, (own, *neighbours), strict=True):
        if composite:
            image[:], flag = read_raster(composite.path, (variable, "flag"))
            sea |= flag == Origin.SEA
            unseen &= flag == Origin.NOT_OBSERVED
    filled = fill_image(cube, 0, method, read_raster(reserve.path, [variable])[0] if reserve else None)
    observed = np.isfinite(cube[0])
    values = np.where(observed, cube[0], np.clip(filled.values, *limits))
    flag = np.select(
        [observed, np.isfinite(values), ~frame.inside, sea, unseen],
        [Origin.OBSERVED, Origin.FILLED, Origin.OUTSIDE_AREA, Origin.SEA, Origin.NOT_OBSERVED],
        Origin.NO_CLEAR_LOOK,
    )
    write_raster(
        out / f"products/filled/{variable}/{start}.tif",
        frame.grid,
        {"value": values, "sd": filled.sd, "flag": flag},
        dict.fromkeys(("value", "sd"), unit(variable)),
    )


def _limits(view: View, variable: str) -> tuple[float, float]:
    """What is physically possible, and no more than the tile's first product could have measured."""
    low, high = physical_range(variable)
    band = next(iter(view.tile.products.values())).bands.get(variable)
    if band is None or band.valid is None or band.scale is None:
        return low, high
    least, most = (stored * band.scale + (band.offset or 0) for stored in band.valid)
    # Single precision would round the limit itself to just outside the range.
    return max(low, least + 1e-7), min(high, most)


def _plan(view: View) -> Iterator[Task]:
    settings, observations = view.tile.settings.gapfill, view.observations
    require(settings.enabled, SWITCHED_OFF)
    require(view.tile.composited, "the tile watches no band or index")
    starts = periods_between(observations[0].date, observations[-1].date, view.tile.period)
    days = np.array(starts, "datetime64[D]")
    for variable in view.tile.composited:
        composites = composites_of(view, variable)
        require(composites, f"no granule has come with the bands for {variable}")
        valid = [
            view.value("composite", str(day))["valid"][variable] if day in composites else 0 for day in starts
        ]
        coverage = (np.array(valid) / max(*valid, 1)).tolist()
        neighbourhoods = Neighbourhoods.of(days, coverage, settings.periods, settings.years)
        limits = _limits(view, variable)
        for index, start in enumerate(starts):
            members = neighbourhoods.around(index)
            spare = neighbourhoods.reserve(members, index)
            others = (starts[each] for each in members if each != index)
            inputs = {
                "variable": variable,
                "start": start,
                "own": composites.get(start),
                "neighbours": [composites[day] for day in others if day in composites],
                "reserve": None if spare is None else composites[starts[spare]],
                "method": settings.method,
                "limits": limits,
                "frame": view.frame,
            }
            yield Task(f"{variable} {start}", fill, inputs)


STAGE = Stage("gapfill", 1, _plan)
