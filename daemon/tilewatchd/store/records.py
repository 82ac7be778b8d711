"""Copies, as plain files, of what the ledger knows and nothing else could tell it again.

Beside each year's observations an index says which granule each came from. `records/TILE/alerts.json` has the
tile's alerts, and who has been told of them. From these a lost ledger is made again, and an old one is
brought up to date.
"""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from tilewatchd.log import log
from tilewatchd.store.frame import grid_to_json
from tilewatchd.store.ledger import Ledger, Row
from tilewatchd.store.pieces import WITH_GRANULES, Pieces
from tilewatchd.store.recipes import recipe_from_json, stored_recipes
from tilewatchd.store.results import Results
from tilewatchd.store.schema import UNINDEX
from tilewatchd.store.state import State, remove
from tilewatchd.store.tiles import TileRecord

INDEX, _RECIPES, _ALERTS = "index.json", "recipes.json", "alerts"
PIECE_NAME = re.compile(r"(\d{4}-\d\d-\d\d)_([0-9a-f]{32})\.tif")
_GRANULE = ("slot", "version", "one_date", "reflectance_offset", "withdrawn", "zone", "skipped")
_PIECE = ("product", "granule", "recipe", "date", "revision", "digest", "layers", "bytes")


def note_change(ledger: Ledger, tile: str) -> None:
    """Call this in the transaction that changes a tile's alerts or basis. Pieces are noted by the ledger."""
    ledger.insert("unindexed", {"tile": tile, "year": _ALERTS})


def note_all(ledger: Ledger) -> None:
    ledger.change(UNINDEX)
    ledger.change("INSERT OR IGNORE INTO unindexed SELECT name, ? FROM tiles", _ALERTS)


def write_records(state: State, tile: str) -> None:
    """Those that are out of date."""
    for (year,) in state.ledger.tuples("SELECT year FROM unindexed WHERE tile = ?", tile):
        with state.ledger.transaction():
            for path, content in _records(state, tile, year).items():
                _write(state, path, content)
            state.ledger.change("DELETE FROM unindexed WHERE tile = ? AND year = ?", tile, year)


def _records(state: State, tile: str, year: str) -> dict[Path, Any]:
    if year == _ALERTS:
        return {state.tile_folder("records", tile) / "alerts.json": _alerts(state.ledger, tile)}
    folder = state.tile_folder("observations", tile)
    return {folder / _RECIPES: _recipes(state.ledger, tile), folder / year / INDEX: _index(state, tile, year)}


def written_records(state: State, tile: str) -> dict[Path, tuple[str, str]]:
    """The year and text of each that should be there, and up to date. Hold a transaction."""
    waiting = {year for (year,) in state.ledger.tuples("SELECT year FROM unindexed WHERE tile = ?", tile)}
    years = state.ledger.tuples("SELECT DISTINCT substr(date, 1, 4) FROM pieces WHERE tile = ?", tile)
    return {
        path: (year, json.dumps(content))
        for year in sorted({_ALERTS, *(year for (year,) in years)} - waiting)
        for path, content in _records(state, tile, year).items()
        if content and not (path.name == _RECIPES and waiting - {_ALERTS})
    }


def write_alert_records(state: State) -> None:
    for (tile,) in state.ledger.tuples(
        "SELECT tile FROM unindexed JOIN tiles ON name = tile WHERE year = ?", _ALERTS
    ):
        write_records(state, tile)


def _write(state: State, path: Path, content: Any) -> None:
    if content:
        state.write_text(path, json.dumps(content))
    else:
        remove(path)


def _recipes(ledger: Ledger, tile: str) -> list[Row]:
    used = (
        "SELECT 1 FROM pieces WHERE (tile, product, recipe) = (recipes.tile, recipes.product, recipes.digest)"
    )
    own = f"tile = ? AND EXISTS ({used}) ORDER BY 1, 2"
    return ledger.rows(f"SELECT product, digest, content FROM recipes WHERE {own}", tile)


def _index(state: State, tile: str, year: str) -> dict[str, Any] | None:
    """It says nothing of how the granules arrived, so that equal observations have equal indices."""
    rows = state.ledger.rows(
        f"SELECT {', '.join(f'pieces.{name}' for name in _PIECE)}, {', '.join(_GRANULE)},"
        f" own.date AS listed, assets, footprint FROM {WITH_GRANULES}"
        " WHERE pieces.tile = ? AND pieces.date BETWEEN ? AND ? ORDER BY pieces.date, 1, 2, 3",
        *(tile, f"{year}-01-01", f"{year}-12-31"),
    )
    known = {product: stored_recipes(state, tile, product) for product in {row["product"] for row in rows}}
    footprints: dict[str | None, int] = {}
    for row in rows:
        files = [each["href"] for each in json.loads(row.pop("assets")) if "://" not in each["href"]]
        if files:  # a folder's revision is the time at which a file got there, and reading it again is cheap
            row |= {"revision": "", "files": files}
        recipe = known[row["product"]].get(row["recipe"])
        # With an area, only the lattice of a footprint matters, and few granules have been asked for theirs.
        footprint = grid_to_json(recipe.frame.grid) if recipe and recipe.frame.area else row["footprint"]
        row["footprint"] = footprints.setdefault(footprint, len(footprints))
    return {"footprints": list(footprints), "pieces": rows} if rows else None


def _alerts(ledger: Ledger, tile: str) -> dict[str, Any]:
    delivered = "NOT EXISTS (SELECT 1 FROM outbox WHERE (notifier, finding) = (told.notifier, told.finding)"
    return {
        "tiles": ledger.rows("SELECT grid, basis, made_with FROM tiles WHERE name = ?", tile),
        "findings": ledger.rows(
            "SELECT * FROM findings WHERE tile = ? AND kind != 'source' ORDER BY rowid", tile
        ),
        "reconciled": ledger.rows("SELECT kind, newest FROM reconciled WHERE tile = ?", tile),
        "told": ledger.rows(
            "SELECT told.* FROM told JOIN findings ON finding = findings.id"
            f" WHERE tile = ? AND kind != 'source' AND {delivered} AND delivered_at ISNULL)",
            tile,
        ),
    }


def take_stock(state: State, tile: str) -> int:
    """Before any work starts, make the ledger agree with the tile's observations. None is ever deleted here.

    Files that the ledger lacks are taken in if an index knows them, and otherwise kept as unused. Gives the
    number of the first.
    """
    ledger, restored = state.ledger, 0
    with ledger.transaction():
        ledger.change("DELETE FROM pieces WHERE tile = ? AND product = ''", tile)
        unknown = [path for path in Pieces(state, tile).take_stock() if PIECE_NAME.fullmatch(path.name)]
        if unknown and (restored := _restore_pieces(state, tile, unknown)):
            log.warning("the ledger lacked observations, and has taken them in", tile=tile, count=restored)
            _restore_alerts(state, tile)
            Results(state, tile).distrust()  # their files are as much newer than the ledger
            TileRecord(state, tile).note_cause("recovery")
            unknown = [path for path in Pieces(state, tile).take_stock() if PIECE_NAME.fullmatch(path.name)]
        for path in unknown:
            date, digest = path.stem.split("_")
            row = dict.fromkeys(_PIECE, "") | {"granule": digest, "date": date, "digest": digest}
            ledger.insert("pieces", row | {"tile": tile, "bytes": path.stat().st_size})
        for folder in state.tile_folder("observations", tile).glob("[0-9]*/"):
            if not ((folder / INDEX).exists() and (folder.parent / _RECIPES).exists()):
                ledger.insert("unindexed", {"tile": tile, "year": folder.name})
        if TileRecord(state, tile).row():
            note_change(ledger, tile)
    write_records(state, tile)
    return restored


def _read(path: Path) -> Any:
    try:
        return json.loads(path.read_text())
    except FileNotFoundError:
        return None
    except ValueError:
        log.warning("a record is damaged, and is passed over", path=str(path))
        return None


def _indexed(unknown: Sequence[Path]) -> Iterator[Row]:
    names = {path.name for path in unknown}
    for index in filter(
        None, (_read(folder / INDEX) for folder in sorted({path.parent for path in unknown}))
    ):
        for row in index["pieces"]:
            if f"{row['date']}_{row['digest']}.tif" in names:
                yield row | {"footprint": index["footprints"][row["footprint"]]}


def _restore_pieces(state: State, tile: str, unknown: Sequence[Path]) -> int:
    ledger, rows = state.ledger, list(_indexed(unknown))
    for row in _read(state.tile_folder("observations", tile) / _RECIPES) or ():
        ledger.insert("recipes", row | {"tile": tile})
    for row in rows:
        assets = [{"href": each, "name": Path(each).name} for each in row.get("files", ())]
        key = {"tile": tile, "product": row["product"], "id": row["granule"]}
        listed = {"revision": row["revision"], "date": row["listed"], "assets": json.dumps(assets)}
        place = {"footprint": row["footprint"], "surveyed": row["revision"] if row["footprint"] else None}
        ledger.insert("granules", key | listed | place | {name: row[name] for name in _GRANULE})
        piece = {"tile": tile} | {name: row[name] for name in _PIECE[:4]}
        ledger.put("pieces", piece, lost=False, **{name: row[name] for name in _PIECE[4:]})
        ledger.change(
            "UPDATE granules SET recipe = ?4, stored = ?5, missing = max(missing, withdrawn),"
            " images = (SELECT"
            " count(DISTINCT date) FROM pieces WHERE tile = ?1 AND product = ?2 AND granule = ?3)"
            " WHERE tile = ?1 AND product = ?2 AND id = ?3",
            *(*key.values(), row["recipe"], row["revision"]),
        )
    return len(rows)


def _restore_alerts(state: State, tile: str) -> None:
    ledger, kept = state.ledger, _read(state.tile_folder("records", tile) / "alerts.json") or {}
    for row in kept.get("tiles", ()):
        ledger.put("tiles", {"name": tile}, **row)
    for row in kept.get("findings", ()):
        ledger.put("findings", {"id": row.pop("id")}, **row | {"tile": tile})
    for row in kept.get("reconciled", ()):
        ledger.put("reconciled", {"tile": tile, "kind": row["kind"]}, newest=row["newest"])
    for row in kept.get("told", ()):
        ledger.put("told", {name: row.pop(name) for name in ("notifier", "finding")}, **row)
    if TileRecord(state, tile).grid is None:
        newest = "SELECT content FROM recipes WHERE tile = ? ORDER BY rowid DESC LIMIT 1"
        for (content,) in ledger.tuples(newest, tile):
            TileRecord(state, tile).save_grid(recipe_from_json(content).frame.grid)
