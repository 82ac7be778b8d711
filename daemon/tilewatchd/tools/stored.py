"""A tile as the daemon last left it."""

from tilewatchd.config.tiles import Tile
from tilewatchd.errors import StateError
from tilewatchd.stages.stage import View
from tilewatchd.store.state import State
from tilewatchd.store.tiles import observations, stored_frame


def stored_view(state: State, tile: Tile) -> View:
    with state.ledger.transaction():
        frame = stored_frame(state, tile)
        found = observations(state, tile, frame) if frame else []
    if frame is None or not found:
        raise StateError(f"{tile.name} has no image yet: start `tilewatch run`, or see `tilewatch status`")
    return View(state, tile, frame, found)
