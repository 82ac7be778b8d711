"""Making a lost ledger again from the observations, and the records beside them."""

import time
from collections import defaultdict
from collections.abc import Mapping
from contextlib import closing, suppress
from pathlib import Path

import rasterio

from tilewatch.granules.grid import Grid, canonical_crs
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import LedgerLost, StateError
from tilewatchd.store.frame import Frame, grid_to_json
from tilewatchd.store.granules import Missing
from tilewatchd.store.ledger import Ledger
from tilewatchd.store.observations import place_of
from tilewatchd.store.piece_files import bands_and_angles
from tilewatchd.store.recipes import recipes, save_recipes
from tilewatchd.store.records import INDEX, take_stock
from tilewatchd.store.state import LEDGER, State, install, locked
from tilewatchd.store.tiles import TileRecord
from tilewatchd.store.verifying import check_ledger


def recover(folder: Path, tiles: Mapping[str, Tile]) -> dict[str, int]:
    """Gives the number of observation files of each tile. A damaged ledger is kept, under another name."""
    names = sorted(path.name for path in folder.glob("observations/*/"))
    if not names:
        raise StateError(f"{folder} holds no observations to recover from: check state_dir")
    with locked(folder):
        _require_loss(folder)
        # It is made aside, so that a kill cannot leave half a ledger to be taken for a whole one.
        draft = folder / "scratch" / LEDGER
        with closing(Ledger.for_writing(draft)) as ledger:
            state, counts = State(folder, ledger), {}
            for name in names:
                indexed = any(state.tile_folder("observations", name).glob(f"*/{INDEX}"))
                counts[name] = take_stock(state, name)
                if not indexed and name in tiles:
                    counts[name] = _adopt_unindexed(state, tiles[name])
        stamp = time.strftime("%Y%m%dT%H%M%S")
        for old in folder.glob(f"{LEDGER}*"):
            old.rename(folder / f"damaged-{stamp}-{old.name}")
        install(draft, folder / LEDGER)
    return counts


def _require_loss(folder: Path) -> None:
    with suppress(LedgerLost):
        if Ledger.has_tables(folder / LEDGER):
            with closing(Ledger.for_reading(folder / LEDGER)) as ledger:
                check_ledger(State(folder, ledger))
            raise StateError(f"the ledger in {folder} is sound, so there is nothing to recover")


def _adopt_unindexed(state: State, tile: Tile) -> int:
    """Format 1 kept no index. Its files tell their product, date and place, and the config the rest."""
    ledger, found = state.ledger, defaultdict(list)
    for row in ledger.rows("SELECT * FROM pieces WHERE tile = ? AND product = ''", tile.name):
        path = state.piece_path(tile.name, row["date"], row["digest"])
        with suppress(rasterio.errors.RasterioError), rasterio.open(path, driver="GTiff") as file:
            dx, _, left, _, dy, top = file.transform[:6]
            own = Grid(canonical_crs(file.crs.to_wkt()), left, top, dx, -dy, file.height, file.width)
            rows, columns = place_of(path)
            if (product := file.tags()["product"]) in tile.products:
                corner = round(left / dx - columns.start, 2), round(top / dy - rows.start, 2)
                found[corner].append(
                    (row | {"product": product, "layers": " ".join(bands_and_angles(file.descriptions))}, own)
                )
    if not found:
        return 0
    pieces = max(found.values(), key=len)
    places = [place_of(state.piece_path(tile.name, row["date"], row["digest"])) for row, _ in pieces]
    (top, left), (bottom, right) = (
        (e.start for e in places[0]),
        (max(e.stop for e in own) for own in zip(*places, strict=True)),
    )
    frame = Frame(pieces[0][1].crop((slice(-top, bottom - top), slice(-left, right - left))), tile.area)
    with ledger.transaction():
        TileRecord(state, tile.name).save_grid(frame.grid)
        save_recipes(state, tile, frame)
        for row, footprint in pieces:
            name, recipe = (
                f"recovered {row['date']} {row['digest']}",
                recipes(tile, frame)[row["product"]].digest,
            )
            key = {
                "tile": tile.name,
                "product": row["product"],
                "id": name,
                "slot": name,
                "date": row["date"],
            }
            blank = dict.fromkeys(("version", "revision", "surveyed", "stored"), "") | {"assets": "[]"}
            known = {"recipe": recipe, "footprint": grid_to_json(footprint), "missing": Missing.UNNAMED}
            ledger.insert("granules", key | blank | known | {"one_date": True})
            ledger.insert("pieces", row | {"granule": name, "recipe": recipe})
    take_stock(state, tile.name)
    return len(pieces)
