"""The part of each alert that lies in some zones and between some days, for lists and reports."""

import datetime as dt
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from tilewatch.arrays import as_date, as_number
from tilewatch.change.losses import Losses
from tilewatch.change.register import Register, grouped
from tilewatch.granules.grid import Grid
from tilewatch.zones import Overlay, Shapes, on_grid, shape_hectares
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import StateError
from tilewatchd.planning.stage import View
from tilewatchd.queries import Report
from tilewatchd.queries.alerts import is_open
from tilewatchd.queries.places import lonlat_of
from tilewatchd.queries.tiles import stored_view
from tilewatchd.queries.zones import stored_zones
from tilewatchd.stages.change import events
from tilewatchd.store.layers import LayerFile
from tilewatchd.store.state import State


@dataclass(frozen=True)
class Part:
    """`date` is its first day, and `pieces` are its ground, in the grid's columns and rows."""

    date: str
    pieces: Shapes
    grid: Grid

    @cached_property
    def hectares(self) -> float:
        return float(shape_hectares(self.pieces, self.grid).sum())

    @property
    def outline(self) -> Any:
        return shapely.union_all(self.pieces)

    @property
    def lonlat(self) -> tuple[float, float]:
        """Of a point in it."""
        point = max(self.pieces, key=shapely.area).representative_point()
        return lonlat_of(self.grid, point.y, point.x)


def size_of(alert: Report) -> float:
    """In hectares: of its part, if it has one."""
    return float(alert["part"].hectares if "part" in alert else alert.get("hectares") or 0)


def date_of(alert: Report) -> str:
    return str(alert["part"].date if "part" in alert else alert["date"])


@dataclass(frozen=True)
class Scope:
    """With no `zones`, the whole tile. Both days are included."""

    zones: Sequence[str] = ()
    first: dt.date = dt.date.min
    last: dt.date = dt.date.max

    def cut(self, state: State, tile: Tile | None, alerts: Sequence[Report]) -> list[Report]:
        """Those of one tile's alerts that have ground here at this time. If not all of it, each has a `part`.

        A break is dated pixel by pixel, while the tile still shows it. Any other alert is dated whole.
        """
        near = [each for each in alerts if self._may_meet(each)]
        parts: dict[str, Part | None] = {}
        if tile and (asked := [each for each in near if self._may_cut(each)]):
            with suppress(StateError):  # with no image, there is no grid to cut on
                parts = dict(self._parts(stored_view(state, tile), asked))
        return [
            each | {"part": parts[each["id"]]} if each["id"] in parts else each
            for each in near
            if parts.get(each["id"], True)
        ]

    def _may_meet(self, alert: Report) -> bool:
        lasts = alert["kind"] in ("condition", "trend") and is_open(alert)
        until = str(dt.date.max) if lasts else alert.get("until") or alert.get("by") or alert["date"]
        here = not self.zones or not set(self.zones).isdisjoint(alert["zones"])
        return here and alert["date"][:10] <= str(self.last) and until >= str(self.first)

    def _may_cut(self, alert: Report) -> bool:
        longer = alert["date"] < str(self.first) or (alert.get("by") or "") > str(self.last)
        return bool(self.zones or (alert["kind"] == "break" and longer))

    def _parts(self, view: View, alerts: Sequence[Report]) -> Iterator[tuple[str, Part | None]]:
        grid = view.frame.grid
        place = Overlay(np.array([self._ground(view)]), grid)
        own = "SELECT id, topic FROM findings WHERE kind = 'break' AND tile = ?"
        topics = dict(view.state.ledger.tuples(own, view.tile.name))
        years = {int(each["date"][:4]) for each in alerts if each["kind"] == "break"}
        broken = {str(event): each for year in years for event, each in _broken(view, year)}
        for alert in alerts:
            if is_open(alert) and topics.get(alert["id"]) in broken:
                yield alert["id"], self._of_break(broken[topics[alert["id"]]], place)
            elif self.zones:
                outline = on_grid(np.array([shapely.geometry.shape(alert["geometry"])]), grid)
                pieces = shapely.buffer(shapely.intersection(outline, place.zones), 0)
                yield alert["id"], None if pieces[0].is_empty else Part(alert["date"], pieces, grid)

    def _ground(self, view: View) -> Any:
        """Ground that lies in two of the zones counts once."""
        if not self.zones:
            return shapely.box(0, 0, view.frame.grid.width, view.frame.grid.height)
        placed = stored_zones(view)
        own = [index for index, name in enumerate(placed.names) if name in self.zones] if placed else []
        return shapely.union_all(placed.overlay.zones[own]) if placed and own else shapely.Polygon()

    def _of_break(self, members: np.ndarray, place: Overlay) -> Part | None:
        # Several variables may show one pixel's change, and the first dates it.
        members = members[np.lexsort((members["onset"], members["pixel"]))]
        members = members[np.unique(members["pixel"], return_index=True)[1]]
        every = Losses.of(members["pixel"], members["onset"], np.zeros(len(members), int), place.grid.shape)
        then = every.between(as_number(self.first), as_number(self.last) + 1)
        runs, _, pieces = place.pieces(then.pixels)
        return Part(str(as_date(then.days[runs].min())), pieces, place.grid) if len(runs) else None


def _broken(view: View, year: int) -> Iterator[tuple[int, np.ndarray]]:
    """The members of each event that began in a year."""
    if file := events.year_file(view, "events", year):
        register = Register.read(LayerFile(file.path))
        for event, own in grouped(register.patches["event"][register.members["patch"]]).items():
            yield event, register.members[own]
