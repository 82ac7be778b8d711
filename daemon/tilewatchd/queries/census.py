"""The counts over a tile's whole history that `status` shows.

Counting takes longer with every year, so the daemon leaves them in the ledger soon after a refresh. They are
used only while nothing that they were counted from has changed.
"""

import json
from collections import Counter

from tilewatchd.config.loading import Config
from tilewatchd.config.tiles import Tile
from tilewatchd.queries import Report
from tilewatchd.queries.gaps import longest_gap
from tilewatchd.queries.images import count_uses, verdicts_of
from tilewatchd.store.digests import digest
from tilewatchd.store.housekeeping import stored_bytes, unused_bytes
from tilewatchd.store.pieces import Pieces
from tilewatchd.store.state import State
from tilewatchd.store.tiles import TileRecord, stored_frame, unread

_VERSION = 3  # raise it with any change to what is counted


def census(config: Config, state: State, tile: Tile) -> Report:
    """Hold a transaction."""
    record = TileRecord(state, tile.name)
    row = record.row()
    kind = config.sources[tile.settings.source].kind
    basis = digest([_VERSION, record.stamps(), row.get("grid"), row.get("basis"), tile.described, kind])
    kept: Report = json.loads(row.get("census") or "{}")
    return kept if kept.get("basis") == basis else _counted(config, state, tile) | {"basis": basis}


def keep_census(config: Config, state: State, tile: Tile) -> None:
    with state.ledger.transaction_for_now():
        TileRecord(state, tile.name).set(census=json.dumps(census(config, state, tile)))


def _counted(config: Config, state: State, tile: Tile) -> Report:
    verdicts, listed = verdicts_of(state, tile.name), _counts(state, "granules", "product", tile)
    source, product = config.sources[tile.settings.source], next(iter(tile.products.values()))
    waiting, frame = unread(state, tile), stored_frame(state, tile)
    # A granule that waits to be read is no hole in the archive.
    coming = (each.entry.date for each in waiting if each.entry.date and not each.error)
    return {
        "grid": frame
        and {
            "rows": frame.grid.height,
            "columns": frame.grid.width,
            "pixel_metres": round(frame.grid.pixel_metres[1], 2),
        },
        "waiting": len(waiting),
        "granules": sum(count for name, count in listed.items() if name in tile.products),
        "bytes": stored_bytes(state, tile.name),
        "images": len(verdicts),
        "first": str(min(verdicts).date) if verdicts else None,
        "last": str(max(verdicts).date) if verdicts else None,
        "verdicts": dict(sorted(Counter(each["verdict"] for each in verdicts.values()).items())),
        "uses": count_uses(state, tile.name, verdicts),
        "results": _counts(state, "results", "stage", tile),
        "lost": Pieces(state, tile.name).beyond_recall(),
        "unused_bytes": unused_bytes(state, tile),
        "longest_gap": longest_gap(
            [*(e.date for e in verdicts), *coming], tile.settings.start, product, source
        ),
    }


def _counts(state: State, table: str, column: str, tile: Tile) -> dict[str, int]:
    own = f"SELECT {column}, count(*) FROM {table} WHERE tile = ? GROUP BY 1"
    return dict(state.ledger.tuples(own, tile.name))
