"""What only a command may do to a tile's state: rename it, remove it, or delete what it no longer uses."""

import json
import shutil

from tilewatchd.config.fields import nearest
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import StateError
from tilewatchd.store.granules import Missing, between
from tilewatchd.store.holds import Holds
from tilewatchd.store.pieces import WITH_GRANULES, Pieces
from tilewatchd.store.records import write_records
from tilewatchd.store.state import SHELVES, State, sync
from tilewatchd.store.tiles import Basis, TileRecord, intake_frame

_TABLES = (
    *("feeds", "granules", "pieces", "retired", "recipes", "results"),
    *("holds", "reconciled", "outbox", "findings", "unindexed"),
    "stamps",  # last, since a change to the others makes new ones
)


def stored_tiles(state: State) -> list[str]:
    return [name for (name,) in state.ledger.tuples("SELECT name FROM tiles ORDER BY name")]


def stored_bytes(state: State, tile: str) -> int:
    """A file that two granules or recipes share is counted once."""
    pieces = (
        "SELECT total(bytes) FROM (SELECT bytes FROM pieces WHERE tile = ?1 AND NOT lost GROUP BY"
        " date, digest)"
    )
    ((size,),) = state.ledger.tuples(f"SELECT ({pieces}) + total(bytes) FROM results WHERE tile = ?1", tile)
    return int(size)


def require_stored(state: State, tile: str) -> None:
    if tile not in (known := stored_tiles(state)):
        raise StateError(f'{state.folder} holds no tile "{tile}": {nearest(tile, known)}')


def rename_tile(state: State, old: str, new: str) -> None:
    ledger = state.ledger
    finish_moves(state)
    require_stored(state, old)
    if old == new or any(state.tile_folder("observations", new).glob("*/*.tif")):
        raise StateError(
            f'"{new}" has observations of its own: choose another name, or first run `tilewatch remove` on it'
        )
    _remove(state, new, "AND kind != 'source'")  # what is said of it there has yet to be resolved
    with ledger.transaction():
        for table in _TABLES:
            ledger.change(f"UPDATE OR REPLACE {table} SET tile = ? WHERE tile = ?", new, old)
        ledger.change("UPDATE tiles SET name = ? WHERE name = ?", new, old)
        topics = "UPDATE findings SET topic = replace(topic, ?, ?) WHERE tile = ? AND kind = 'source'"
        ledger.change(topics, f"/{old}/", f"/{new}/", new)
        waiting = "UPDATE outbox SET payload = json_set(payload, '$.data.tile', tile)"
        ledger.change(f"{waiting} WHERE tile = ? AND delivered_at ISNULL", new)
        ledger.insert("moves", {"tile": old, "target": new})
    finish_moves(state)


def remove_tile(state: State, tile: str) -> None:
    finish_moves(state)
    require_stored(state, tile)
    _remove(state, tile)


def _remove(state: State, tile: str, of_findings: str = "") -> None:
    ledger = state.ledger
    with ledger.transaction():
        alerts = f"SELECT id FROM findings WHERE tile = ? {of_findings}"
        for table, column in (("told", "finding"), ("outbox", "finding"), ("findings", "id")):
            ledger.change(f"DELETE FROM {table} WHERE {column} IN ({alerts})", tile)
        for table in (each for each in _TABLES if each not in ("outbox", "findings")):
            ledger.change(f"DELETE FROM {table} WHERE tile = ?", tile)
        ledger.change("DELETE FROM tiles WHERE name = ?", tile)
        ledger.insert("moves", {"tile": tile, "target": None})
    finish_moves(state)


def finish_moves(state: State) -> None:
    """The ledger changes first, in one commit. So a command that was cut short is finished by the next."""
    for tile, target in state.ledger.tuples("SELECT tile, target FROM moves"):
        for shelf in (each for each in SHELVES if state.tile_folder(each, tile).exists()):
            if target is None:
                shutil.rmtree(state.tile_folder(shelf, tile))
            else:
                state.tile_folder(shelf, tile).rename(state.tile_folder(shelf, target))
            sync(state.folder / shelf)
        if (state.folder / "products").exists():
            from tilewatchd.store.catalog import publish_root  # here, so that `status` need not load pystac

            publish_root(state)
        state.ledger.change("DELETE FROM moves WHERE tile = ?", tile)


def _in_use(state: State, tile: Tile) -> tuple[str, tuple[str, ...]]:
    """A query for the keys of the pieces that the products rest on, or that the config asks for."""
    frame, basis = intake_frame(state, tile), TileRecord(state, tile.name).basis
    bases = [each for each in (basis, frame and Basis.wanted(tile, frame)) if each]
    recipes = [f"{product} {digest}" for each in bases for product, digest in each.recipes.items()]
    firsts, lasts = zip(
        between(tile.settings.start, tile.settings.end),
        *(between(e.start, e.end) for e in bases),
        strict=True,
    )
    query = (
        f"SELECT pieces.product, granule, pieces.recipe, pieces.date, digest FROM {WITH_GRANULES}"
        " WHERE pieces.tile = ?1 AND pieces.product || ' ' || pieces.recipe IN (SELECT value FROM"
        " json_each(?2))"
        " AND NOT withdrawn AND stray ISNULL AND NOT (lost AND missing)"
        # A file that may hold several dates is read whatever the tile's own are.
        " AND (pieces.date BETWEEN ?3 AND ?4 OR NOT (one_date OR missing))"
    )
    return query, (tile.name, json.dumps(recipes), min(firsts), max(lasts))


def unused_bytes(state: State, tile: Tile) -> int:
    """Of the observations that a change has set aside."""
    in_use, values = _in_use(state, tile)
    files = f"tile = ?1 AND NOT lost AND digest NOT IN (SELECT digest FROM ({in_use})) GROUP BY date, digest"
    return int(
        state.ledger.tuples(f"SELECT total(bytes) FROM (SELECT bytes FROM pieces WHERE {files})", *values)[0][
            0
        ]
    )


def prune(state: State, tile: Tile) -> int:
    """Delete the observations that a change has set aside, and give their bytes."""
    ledger, pieces, size = state.ledger, Pieces(state, tile.name), unused_bytes(state, tile)
    if "change" in Holds(state, tile.name).all():
        raise StateError(
            f"a change to {tile.name} is waiting: undo it or accept it, and run, before you prune"
        )
    in_use, values = _in_use(state, tile)
    unused = f"tile = ?1 AND (product, granule, recipe, date, digest) NOT IN ({in_use})"
    with ledger.transaction():
        emptied = f"(product, id, recipe) IN (SELECT product, granule, recipe FROM pieces WHERE {unused})"
        ledger.change(f"UPDATE granules SET stored = '' WHERE tile = ?1 AND {emptied}", *values)
        pieces.retire(unused, *values)
        stored = "(product, id) IN (SELECT product, granule FROM pieces WHERE tile = ?1)"
        ledger.change(
            f"DELETE FROM granules WHERE tile = ?1 AND missing NOT IN (0, ?2) AND NOT {stored}",
            tile.name,
            Missing.SPARE,
        )
    pieces.discard(pieces.retired())
    write_records(state, tile.name)
    return size
