"""The counts over a tile's whole history that `status` shows.

Counting takes longer with every year, so the daemon leaves them in the ledger soon after a refresh. They are
used only while nothing that they were counted from has changed.
"""

import json
from collections import Counter, defaultdict

from tilewatchd.config.tiles import Tile
from tilewatchd.queries import Report
from tilewatchd.queries.gaps import longest_gap
from tilewatchd.queries.images import count_uses, passes_of, verdicts_of
from tilewatchd.store.digests import digest
from tilewatchd.store.granules import Granules
from tilewatchd.store.housekeeping import stored_bytes, unused_bytes
from tilewatchd.store.pieces import Pieces
from tilewatchd.store.state import State
from tilewatchd.store.tiles import TileRecord, stored_frame, unread

_VERSION = 4  # raise it with any change to what is counted


def census(state: State, tile: Tile) -> Report:
    """Hold a transaction."""
    record = TileRecord(state, tile.name)
    row = record.row()
    kinds = [each.kind for each in tile.sources.values()]
    basis = digest([_VERSION, record.stamps(), row.get("grid"), row.get("basis"), tile.described, kinds])
    kept: Report = json.loads(row.get("census") or "{}")
    return kept if kept.get("basis") == basis else _counted(state, tile) | {"basis": basis}


def keep_census(state: State, tile: Tile) -> None:
    with state.ledger.transaction_for_now():
        TileRecord(state, tile.name).set(census=json.dumps(census(state, tile)))


def _counted(state: State, tile: Tile) -> Report:
    verdicts = verdicts_of(state, tile.name)
    given = _given(state, tile)
    product = next(iter(tile.products.values()))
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
        "granules": sum(each["granules"] for each in given),
        "given": given,
        "backscatter": _units(state, tile),
        "bytes": stored_bytes(state, tile.name),
        "images": len(verdicts),
        "first": str(min(verdicts).date) if verdicts else None,
        "last": str(max(verdicts).date) if verdicts else None,
        "verdicts": dict(sorted(Counter(each["verdict"] for each in verdicts.values()).items())),
        "uses": count_uses(state, tile.name, verdicts),
        "results": dict(
            state.ledger.tuples("SELECT stage, count(*) FROM results WHERE tile = ? GROUP BY 1", tile.name)
        ),
        "lost": Pieces(state, tile.name).beyond_recall(),
        "unused_bytes": unused_bytes(state, tile),
        "longest_gap": longest_gap(
            [*(e.date for e in verdicts), *coming], tile.settings.start, product, tile.first_source
        ),
    }


def _given(state: State, tile: Tile) -> list[Report]:
    """What each source has of each product. A state from before there were several names no source."""
    rows = [row for row in Granules(state, tile.name).given() if row["product"] in tile.products]
    return [row | {"source": row["source"] or tile.sources_of(row["product"])[0]} for row in rows]


def _units(state: State, tile: Tile) -> dict[str, list[str]]:
    """What each radar product's values were taken for."""
    units = defaultdict[str, set[str]](set)
    for key, each in passes_of(state, tile.name).items():
        units[key.subject] |= {each["unit"]} - {""}
    return {product: sorted(own) for product, own in units.items()}
