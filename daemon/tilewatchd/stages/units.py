"""Whether a user's own product is in the units that the stages take it to be in."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from tilewatch.compositing.variables import BANDS, misfit
from tilewatchd.stages.stage import Stage, Task
from tilewatchd.stages.tracing import remembered
from tilewatchd.stages.view import View
from tilewatchd.store.frame import Frame
from tilewatchd.store.observations import Observation

_SAMPLES = 3  # of each product, since one may be all cloud or fill


def doubt(observation: Observation, frame: Frame) -> str | None:
    fault = misfit(observation.read(frame.grid, BANDS).bands)
    return fault and f"in {observation.key}, {fault}: set the product's scale, offset or nodata"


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


STAGE = Stage("composite.units", 1, _plan, aside=True)
