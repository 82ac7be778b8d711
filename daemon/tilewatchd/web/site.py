"""What a request may look at."""

from collections import deque
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

from flask import abort, current_app, request

from tilewatchd.analyses.studies.study import Study
from tilewatchd.config.loading import Config
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import ConfigError
from tilewatchd.planning.stage import View
from tilewatchd.queries import Report
from tilewatchd.queries.alerts import find_alert
from tilewatchd.queries.maps import Layer, layers_of
from tilewatchd.queries.places import Place
from tilewatchd.runtime.vitals import Vitals
from tilewatchd.store.state import State, read_state


@dataclass(frozen=True)
class Site:
    """`studies` are the last few that a page has shown, whose pictures it is about to ask for."""

    config: Config
    vitals: Vitals
    studies: deque[tuple[object, Study]] = field(default_factory=lambda: deque(maxlen=4))

    def state(self) -> AbstractContextManager[State]:
        return read_state(self.config.state_dir)

    def tile(self, name: str) -> Tile:
        try:
            return self.config.tile(name)
        except ConfigError as error:
            abort(404, str(error))


def site() -> Site:
    current: Site = current_app.extensions["site"]
    return current


def require_alert(state: State, key: str) -> Report:
    return find_alert(state, key) or abort(404, "there is no such alert: the overview lists them")


def require_layer(tile: Tile) -> Layer:
    found = next((each for each in layers_of(tile) if each.id == request.args["layer"]), None)
    return found or abort(404, "there is no such map: the tile's page lists them")


def require_place(view: View) -> Place:
    """The request's zone or pixel."""
    grid = view.frame.grid
    if zone := request.args.get("zone"):
        return Place.of_zone(view, zone)
    lon, lat = (request.args.get(name, type=float) for name in ("lon", "lat"))
    if lon is not None and lat is not None:
        return Place.at(grid, lon, lat)
    row, column = (request.args.get(name, -1, type=int) for name in ("row", "column"))
    if not (0 <= row < grid.height and 0 <= column < grid.width):
        spans = f"row (0 to {grid.height - 1}) and column (0 to {grid.width - 1})"
        abort(400, f"name a place: give lon and lat, or {spans}, or zone")
    return Place.of_pixel(grid, row, column)
