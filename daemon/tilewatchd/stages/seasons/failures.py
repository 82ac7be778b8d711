"""The `season` alerts: one for each zone that stays bare while its neighbours green."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import shapely

from tilewatch.arrays import as_date
from tilewatch.compositing.variables import Variable
from tilewatch.patches import outline_of
from tilewatch.phenology.bins import Span
from tilewatch.phenology.failures import Failure, Fields
from tilewatch.phenology.tuning import TUNING
from tilewatch.phenology.usual import against_earlier
from tilewatchd.planning.stage import Stage, Task, View, require
from tilewatchd.stages.change import sentences
from tilewatchd.stages.seasons import zones
from tilewatchd.stages.seasons.greenness import index_of
from tilewatchd.stages.seasons.zones import ZoneYear, year_file
from tilewatchd.stages.zones import Placed, placed_file
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.results import Stored


def find_failures(
    out: Path, span: Span, years: Sequence[Stored], placed: Stored, variable: Variable, frame: Frame
) -> list[dict[str, Any]]:
    """`years` end in the span's own and the one before it. `variable` is that of the alert's pictures."""
    *earlier, last, now = map(ZoneYear.read, years)
    own = Placed.read(placed.checked, frame.grid)
    places = shapely.get_coordinates(shapely.centroid(own.overlay.zones)) * frame.grid.pixel_metres
    usual = against_earlier(last.seasons, [each.seasons for each in earlier])[:, : len(places)]
    found = Fields(span, now.curves, now.looked, places).failures(usual)
    return [_finding(each, own, variable) for each in found]


def _finding(failure: Failure, placed: Placed, variable: Variable) -> dict[str, Any]:
    hectares = float(placed.hectares[failure.zone])
    due = as_date(failure.due)
    return {
        "state": "confirmed" if failure.sure else "provisional",
        "date": str(as_date(failure.start)),
        "summary": f"{placed.names[failure.zone]} ({sentences.area(hectares)}) had not greened by {due},"
        f" a year after its last such peak. Of the {failure.neighbours} nearest zones that were due then,"
        f" {failure.greened} had.",
        "geometry": outline_of(placed.members.only([failure.zone]).pixels, placed.grid),
        "details": {
            "variable": variable.name,
            "direction": "falling",
            "hectares": round(hectares, 2),
            "severity": "warning",
            "due": str(due),
        },
    }


def _plan(view: View, year: int) -> Iterator[Task]:
    index_of(view)
    require(view.tile.zones, "the tile has no zones")
    *earlier, last, now = (year_file(view, each) for each in range(year - 1 - TUNING.years, year + 1))
    if last and now and (placed := placed_file(view)):
        inputs = {
            "span": Span(year),
            "years": [*filter(None, earlier), last, now],
            "placed": placed,
            "variable": view.tile.main_variable,
            "frame": view.frame,
        }
        yield Task(Key.of(year), find_failures, inputs)


STAGE = Stage("seasons.alerts", 1, _plan, [zones.STAGE.name], yearly=True, findings="season")
