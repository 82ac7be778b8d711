"""A tile's zone tables, as the daemon last left them."""

import csv
import datetime as dt
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.blocks import Window
from tilewatch.compositing.periods import period_start
from tilewatch.outputs import FILLED
from tilewatchd.config.tiles import Tile
from tilewatchd.config.zones import unknown_zone, zone_name
from tilewatchd.errors import ConfigError, StateError
from tilewatchd.planning.stage import View
from tilewatchd.queries.alerts import breaks_by_event
from tilewatchd.queries.losses import DECIMALS, entries, split, total
from tilewatchd.stages.gapfill.fills import STAGE as FILLS
from tilewatchd.stages.zones import COLUMNS, OUTLINES, TABLES, Placed, placed_file, table_name
from tilewatchd.store.keys import WHOLE
from tilewatchd.store.rasters import product_name, read_raster
from tilewatchd.store.results import Results
from tilewatchd.store.state import State
from tilewatchd.store.tiles import TileRecord, as_begun


def require_zones(tile: Tile) -> None:
    if tile.settings.zones is None:
        raise ConfigError(f'{tile.name} has no zones: give it some, like zones = "stands.gpkg", and run')


def stored_zones(view: View) -> Placed | None:
    file = placed_file(view) if view.tile.settings.zones else None
    return Placed.read(file.path, view.frame.grid) if file else None


def find_zones(placed: Placed, names: Sequence[str]) -> list[int]:
    """Their indices."""
    wanted = dict.fromkeys(map(zone_name, names))
    for name in (name for name in wanted if name not in placed.names):
        raise ConfigError(f"{unknown_zone(name, placed.names)} (zones that are off the tile are left out)")
    return list(map(placed.names.index, wanted))


def why_no_table(state: State, tile: Tile) -> StateError:
    failed = [
        each["error"] for each in Results(state, tile.name).failures() if each["stage"] == OUTLINES.name
    ]
    fills = (TileRecord(state, tile.name).json("stages") or {}).get(FILLS.name, {})
    off = (
        [f"it needs the filled maps, and gapfill is off ({fills['reason']})"]
        if fills.get("state") == "off"
        else []
    )
    reason = next(iter(failed + off), "start `tilewatch run`, or see `tilewatch status`")
    return StateError(f"{tile.name} has no zone table yet: {reason}")


def caveat(state: State, tile: Tile) -> str | None:
    """What a reader of the tables should know: which zones are not in them, or that they are out of date."""
    result = Results(state, tile.name).of(OUTLINES.name).get(WHOLE)
    if result and result.error:
        return f"these are the former zones, since {result.error}"
    return result.value["note"] if result and result.value and not result.value["all_used"] else None


def zone_tables(
    state: State, tile: Tile, variable: str, start: dt.date | None = None, end: dt.date | None = None
) -> list[Path]:
    """Those of the periods that meet these days, in order."""
    period = as_begun(state, tile).period
    first, last = period_start(start, period) if start else dt.date.min, end or dt.date.max
    return [
        state.result_path(tile.name, table_name(variable, key.date))
        for key, result in Results(state, tile.name).of(TABLES.name).items()
        if result.files and key.subject == variable and first <= key.date <= last
    ]


def less_false_alerts(view: View, placed: Placed, rows: Iterator[list[str]]) -> Iterator[list[str]]:
    """The tables know no marks. So if there is one, the account's figures are put in their place."""
    if not any(each["mark"] for each in breaks_by_event(view.state, view.tile.name).values()):
        return rows
    groups = split(
        entries(view, zones=placed.overlay), lambda each: (placed.cells[each.zone], str(each.date))
    )
    lost = {key: repr(total(own)) for key, own in groups.items()}
    column = COLUMNS.index("hectares_lost")
    return ([*row[:column], lost.get((row[0], row[1]), row[column]), *row[column + 1 :]] for row in rows)


def with_area_above(
    view: View, placed: Placed, variable: str, threshold: float, rows: Iterator[list[str]]
) -> Iterator[list[str]]:
    """Each row with the hectares whose filled value is above a threshold. Empty if the zone has no value."""
    grid = view.frame.grid
    places = {cell: index for index, cell in enumerate(placed.cells)}

    def above(path: Path, strip: Window) -> Floats:
        return np.asarray((read_raster(path, ["value"], strip)[0] > threshold) * grid.ground.sizes(strip))

    for date, own in groupby(rows, lambda row: row[1]):
        path = view.state.result_path(view.tile.name, product_name(FILLED, variable, date))
        hectares = placed.members.mean(partial(above, path)) * placed.members.sizes * grid.pixel_hectares
        for row in own:
            known = row[COLUMNS.index("mean")] and row[0] in places
            yield [*row, repr(round(float(hectares[places[row[0]]]), DECIMALS)) if known else ""]


def rows_of(tables: Sequence[Path]) -> Iterator[list[str]]:
    """Less the headings. A name is as `as_cell` left it."""
    for path in tables:
        with path.open(newline="", encoding="utf-8") as file:
            next(rows := csv.reader(file))
            yield from rows
