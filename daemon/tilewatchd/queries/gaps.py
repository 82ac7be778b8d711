"""The longest gap in a record. A catalog that lacks a year gives no error, so someone has to look."""

import datetime as dt
from collections.abc import Iterable
from itertools import pairwise
from statistics import median

from tilewatch.granules.grid import Grid
from tilewatch.granules.product import Product
from tilewatch.granules.sentinel1 import OPERA
from tilewatchd.config.sources import SERVICES, SourceSettings, kinds_offering
from tilewatchd.config.tiles import Tile
from tilewatchd.queries import Report
from tilewatchd.queries.true_colour import WORTH_SHOWING
from tilewatchd.stages.screening import USE
from tilewatchd.store.results import Results, merged
from tilewatchd.store.state import State
from tilewatchd.store.tiles import stored_frame

# A gap is a hole if it is over two months, which an instrument's outage seldom is, and several usual steps.
_HOLE_DAYS, _HOLE_STEPS = 60, 4
_COARSEST = 100  # metres. A wider pixel takes one of radar's in ten or fewer, and misses most clearings
_RECENT_DAYS = 1096  # three years: the sparse start of an archive says nothing of the gaps to come


def longest_gap(
    dates: Iterable[dt.date], start: dt.date | None, product: Product, source: SourceSettings
) -> Report | None:
    """Its `days`, and the dates that it lies `between`. `warning` tells of a hole, there or after `start`."""
    days = sorted(set(dates))
    if not (steps := list(pairwise(days))):
        return None
    first, last = max(steps, key=lambda step: step[1] - step[0])
    others = [(b - a).days for a, b in steps if a != first]
    limit, longest = max(_HOLE_DAYS, _HOLE_STEPS * median(others or [product.days])), (last - first).days
    holes = ["that is far more than the usual step"] * (longest > limit)
    if start and source.kind != "folder" and (late := (days[0] - start).days) > limit:
        holes.append(f"the record begins {late:,} days after the tile's start")
    warning = f"{', and '.join(holes)}: {_remedy(product, source)}" if holes else None
    return {"days": longest, "between": [str(first), str(last)], "warning": warning}


def suits_radar(grid: Grid) -> bool:
    return min(grid.pixel_metres) <= _COARSEST


def radar_advice(state: State, tile: Tile, listed: Iterable[dt.date]) -> str | None:
    """If the tile's optical record has a long gap. Until it has images, the days that are `listed` tell."""
    frame = stored_frame(state, tile)
    watches_plants = tile.settings.breaks.enabled and any(each.of_plants for each in tile.variables)
    if tile.radar or not watches_plants or (frame and not suits_radar(frame.grid)):
        return None
    uses = merged(Results(state, tile.name).of(USE))
    days = sorted(
        {key.date for key, each in uses.items() if each["used_fraction"] >= WORTH_SHOWING}
        if uses
        else set(listed)
    )
    recent = (step for step in pairwise(days) if (days[-1] - step[1]).days <= _RECENT_DAYS)
    first, last = max(recent, key=lambda step: step[1] - step[0], default=(dt.date.min, dt.date.min))
    if (last - first).days <= _HOLE_DAYS:
        return None
    return (
        f"it has no clear image for {(last - first).days:,} days, from {first} to {last}, and radar sees"
        f' through cloud: add "{OPERA.name}" to its products and a source of kind = "earthdata", as'
        " `init --radar` does"
    )


def _remedy(product: Product, source: SourceSettings) -> str:
    if source.kind == "folder":
        return "check that no files are missing"
    if source.kind == "earth-search":
        return 'Earth Search lacks nearly all of 2022, and much before 2020: try kind = "planetary-computer"'
    known = product.built_in and source.kind in SERVICES
    others = [each for each in kinds_offering(product) if each != source.kind] if known else []
    other = f'kind = "{others[0]}"' if others else "another catalog"
    return f"unless the satellite saw nothing then, compare with {other}"
