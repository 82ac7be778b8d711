"""Whether a user's own product is in the units that the stages take it to be in."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from tilewatch.compositing.variables import BANDS, available, compute, misfit
from tilewatchd.stages.stage import Stage, Task
from tilewatchd.stages.tracing import remembered
from tilewatchd.stages.view import View
from tilewatchd.store.frame import Frame
from tilewatchd.store.observations import Observation

_SAMPLES = 3  # of each product, since one may be all cloud or fill
_BELOW_ANY_LAND = -0.2


def doubt(observation: Observation, frame: Frame) -> str | None:
    bands = observation.read(frame.grid, BANDS).bands
    if fault := misfit(bands):
        remedy = f"give {observation.product} a scale (often 0.0001), offset or nodata"
        return f"on {observation.date}, {fault}: {remedy}"
    ndvi = compute("ndvi", bands) if "ndvi" in available(bands) else np.empty(0)
    if (ndvi < _BELOW_ANY_LAND).sum() > np.isfinite(ndvi).sum() / 2:
        return (
            f"on {observation.date}, most NDVI is far below 0: unless this is water, red and nir are swapped"
        )
    return None


def check_units(out: Path, samples: Sequence[Observation], frame: Frame) -> dict[str, str | None]:
    return {"note": next(filter(None, (doubt(each, frame) for each in samples)), None)}


@remembered
def _first_of(view: View, year: int, product: str) -> list[Observation]:
    return [each for each in view.observations(year) if each.product == product][:_SAMPLES]


def _plan(view: View) -> Iterator[Task]:
    own = (name for name, product in view.tile.products.items() if not product.built_in)
    firsts = (next(filter(None, (_first_of(view, year, name) for year in view.years())), []) for name in own)
    if samples := [each for first in firsts for each in first]:
        yield Task("", check_units, {"samples": samples, "frame": view.frame})


STAGE = Stage("composite.units", 1, _plan)
