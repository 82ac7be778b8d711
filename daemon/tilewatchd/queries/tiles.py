"""A tile as the daemon last left it."""

from contextlib import suppress
from pathlib import Path

from tilewatchd.config.tiles import Tile
from tilewatchd.errors import StateError
from tilewatchd.planning.history import with_radar
from tilewatchd.planning.stage import Blocked, View
from tilewatchd.stages.composite.series import Series, series_of
from tilewatchd.stages.screening import PIXELS, USE
from tilewatchd.stages.screening.pixels import mask_file
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.observations import Observation
from tilewatchd.store.results import merged
from tilewatchd.store.snapshot import snapshot
from tilewatchd.store.state import State
from tilewatchd.store.tiles import TileRecord, as_begun, stored_frame


def stored_view(state: State, tile: Tile) -> View:
    """Its results are read as they are asked for: hold a transaction if they must be of one moment."""
    with state.ledger.transaction():
        frame, basis = stored_frame(state, tile), TileRecord(state, tile.name).basis
        if frame and basis and (observed := snapshot(state, tile, basis)).years:
            return View(state, as_begun(state, tile), frame, observed)
    raise StateError(f"{tile.name} has no image yet: start `tilewatch run`, or see `tilewatch status`")


def stored_series(state: State, tile: Tile, variable: str) -> tuple[Frame, Series]:
    """Any variable that the stored products hold, whether or not it is watched."""
    with state.ledger.transaction(), suppress(Blocked):
        view = stored_view(state, tile)
        if len(series := series_of(view, tile.variable(variable))):
            return view.frame, series
    raise StateError(
        f"{tile.name} has no {variable}: add it to the tile's variables and run, or see `tilewatch status`"
    )


def stored_observation(state: State, tile: Tile, key: Key) -> tuple[View, Observation | None]:
    view = stored_view(state, tile)
    own = with_radar(view, key.year) if key.year else ()
    return view, next((each for each in own if each.key == key), None)


def stored_mask(view: View, observation: Observation) -> tuple[Path | None, bool]:
    """The file of what the pixel test found in an image, if anything, and whether the rest of it is used."""
    key, year = observation.key, observation.date.year
    tested, use = view.results(PIXELS, year).get(key), merged(view.results(USE, year)).get(key, {})
    return mask_file(view, tested), observation.radar or bool(use.get("usable"))
