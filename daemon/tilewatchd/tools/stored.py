"""A tile as the daemon last left it."""

from contextlib import suppress

from tilewatch.compositing.variables import RPV_VARIABLES
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import StateError
from tilewatchd.stages.series import Series, series_of
from tilewatchd.stages.stage import Blocked, View
from tilewatchd.store.frame import Frame
from tilewatchd.store.results import Results
from tilewatchd.store.state import State
from tilewatchd.store.tiles import observations, stored_frame


def stored_view(state: State, tile: Tile, *stages: str) -> View:
    """With the results of these stages."""
    with state.ledger.transaction():
        frame = stored_frame(state, tile)
        found = observations(state, tile, frame) if frame else []
        results = {name: Results(state, tile.name).of(name) for name in stages}
    if frame is None or not found:
        raise StateError(f"{tile.name} has no image yet: start `tilewatch run`, or see `tilewatch status`")
    whole = {name: {key: each for key, each in own.items() if each.digest} for name, own in results.items()}
    return View(state, tile, frame, found, whole)


def stored_series(state: State, tile: Tile, variable: str) -> tuple[Frame, Series]:
    """Any variable that the stored products hold, whether or not it is watched."""
    view = stored_view(state, tile, "rpv" if variable in RPV_VARIABLES else "composite")
    with suppress(Blocked):
        if len(series := series_of(view, variable)):
            return view.frame, series
    raise StateError(
        f"{tile.name} has no {variable}: add it to the tile's variables and run, or see `tilewatch status`"
    )
