"""The ledger's record of each tile's grid, and the observations that lie on it."""

from tilewatch.granules.grid import Grid
from tilewatchd.config.tiles import Tile
from tilewatchd.store.digests import digest
from tilewatchd.store.frame import Frame, grid_from_json, grid_to_json
from tilewatchd.store.granules import Granules, Record
from tilewatchd.store.observations import Observation
from tilewatchd.store.state import State


def stored_frame(state: State, tile: Tile) -> Frame | None:
    """None until the tile's grid is known."""
    rows = state.ledger.rows("SELECT grid FROM tiles WHERE name = ? AND grid IS NOT NULL", tile.name)
    return Frame(grid_from_json(rows[0]["grid"]), tile.area) if rows else None


def save_grid(state: State, tile: Tile, grid: Grid) -> None:
    state.ledger.put("tiles", {"name": tile.name}, grid=grid_to_json(grid), error=None)


def recipes(tile: Tile, frame: Frame) -> dict[str, str]:
    """For each product, a digest of all that decides its pieces. Pieces of another recipe are never used."""
    return {name: digest([frame, description]) for name, description in tile.descriptions.items()}


def unread(state: State, tile: Tile, frame: Frame | None) -> list[Record]:
    """Granules that wait to be read, or have been set aside."""
    granules, current = Granules(state, tile.name), recipes(tile, frame) if frame else {}
    return [
        record
        for product in tile.products
        for record in granules.select(
            product, tile.settings.start, tile.settings.end, current.get(product, "")
        )
    ]


def observations(state: State, tile: Tile, frame: Frame) -> list[Observation]:
    stored = Granules(state, tile.name).observations(recipes(tile, frame))
    return [each for each in stored if tile.covers(each.date)]
