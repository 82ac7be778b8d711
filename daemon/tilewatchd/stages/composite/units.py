"""Whether a user's own product is in the units that the stages take it to be in."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from tilewatch.compositing.variables import BANDS, misfit, seems_swapped
from tilewatchd.planning.stage import Stage, Task, View
from tilewatchd.planning.tracing import remembered
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import WHOLE
from tilewatchd.store.observations import Observation

_SAMPLES = 3  # of each product, since one may be all cloud or fill


def units_warning(observation: Observation, frame: Frame) -> str | None:
    bands = observation.read(frame.grid, BANDS).bands
    if fault := misfit(bands):
        remedy = f"give {observation.product} a scale (often 0.0001), offset or nodata"
        return f"on {observation.date}, {fault}: {remedy}"
    if seems_swapped(bands):
        return (
            f"on {observation.date}, most NDVI is far below 0: unless this is water, red and nir are swapped"
        )
    return None


def check_units(out: Path, samples: Sequence[Observation], frame: Frame) -> dict[str, str | None]:
    return {"note": next(filter(None, (units_warning(each, frame) for each in samples)), None)}


@remembered
def _first_of(view: View, year: int, product: str) -> list[Observation]:
    return [each for each in view.observations(year) if each.product == product][:_SAMPLES]


def _plan(view: View) -> Iterator[Task]:
    own = (name for name, product in view.tile.products.items() if not product.built_in)
    firsts = (next(filter(None, (_first_of(view, year, name) for year in view.years())), []) for name in own)
    if samples := [each for first in firsts for each in first]:
        yield Task(WHOLE, check_units, {"samples": samples, "frame": view.frame.unmasked})


STAGE = Stage("composite.units", 1, _plan)
