"""The ledger's record of each tile's grid, and of the granules that have yet to be read onto it."""

from tilewatch.granules.grid import Grid
from tilewatchd.config.tiles import Tile
from tilewatchd.store.digests import digest
from tilewatchd.store.frame import Frame, grid_from_json, grid_to_json
from tilewatchd.store.granules import Granules, Record
from tilewatchd.store.state import State


def stored_frame(state: State, tile: Tile) -> Frame | None:
    """None until the tile's grid is known."""
    rows = state.ledger.rows("SELECT grid FROM tiles WHERE name = ? AND grid IS NOT NULL", tile.name)
    return Frame(grid_from_json(rows[0]["grid"]), tile.area) if rows else None


def save_grid(state: State, tile: Tile, grid: Grid) -> None:
    text = grid_to_json(grid)
    if not state.ledger.rows(
        "SELECT 1 FROM tiles WHERE name = ? AND grid = ? AND error ISNULL", tile.name, text
    ):
        state.ledger.put("tiles", {"name": tile.name}, grid=text, error=None)


def recipes(tile: Tile, frame: Frame) -> dict[str, str]:
    """For each product, a digest of all that decides its pieces. Pieces of another recipe are never used."""
    return {name: digest([frame, description]) for name, description in tile.descriptions.items()}


def unread(state: State, tile: Tile, frame: Frame | None) -> list[Record]:
    """Granules that wait to be read, or have been set aside."""
    granules, current = Granules(state, tile.name), recipes(tile, frame) if frame else {}
    return [
        record
        for product in tile.products
        for record in granules.unread(
            product, tile.settings.start, tile.settings.end, current.get(product, "")
        )
    ]
