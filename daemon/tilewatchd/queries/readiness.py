"""What a tile's alerts do not yet take in, so that an empty list is not read as good news."""

from contextlib import suppress

from tilewatchd.config.tiles import Tile
from tilewatchd.errors import StateError
from tilewatchd.planning.history import with_radar
from tilewatchd.planning.stage import SWITCHED_OFF
from tilewatchd.queries import Report
from tilewatchd.queries.tiles import stored_view
from tilewatchd.store.state import State
from tilewatchd.store.tiles import TileRecord


def not_yet_known(state: State, tile: Tile, status: Report) -> str | None:
    """A sentence, or None if its alerts are up to date. `status` is that of `read_status`."""
    (own,) = (each for each in status["tiles"] if each["name"] == tile.name)
    told = TileRecord(state, tile.name).newest_told
    known = f"Its alerts take in the images up to {told}" if told else "No alert has been sought yet"
    failed = {each["kind"] for each in status["failures"] if each["tile"] == tile.name}
    off = {each["name"]: each["reason"] for each in own["stages"] if each["state"] == "off"}
    if own["backlog"]:
        return f"{known}. Granules that are yet to be read: {own['backlog']:,}."
    if own["note"]:
        return f"It has no image: {own['note']}."
    if "source" in failed:
        return f"{known}. Its source does not answer, and may have newer ones."
    if failed & {"tile", "stage"}:
        return f"{known}. Some of its work has failed, or waits for you."
    if reason := off.get("breaks"):
        return None if SWITCHED_OFF in reason else f"Losses are not sought: {reason}."
    with suppress(StateError):  # a change of settings has left it no image, which its note will say
        view = stored_view(state, tile)
        newest = with_radar(view, view.all_years()[-1])[-1].date
        if own["cause"] or not told or told < newest:
            return f"{known}. The results are being made, from images up to {newest}."
    return None
