"""What becomes of granules that their source no longer has."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from tilewatch.blocks import overlap
from tilewatchd.config.tiles import Tile
from tilewatchd.log import log
from tilewatchd.store.digests import digest
from tilewatchd.store.granules import FEW, Granules, Missing, between
from tilewatchd.store.holds import Holds
from tilewatchd.store.ledger import Row
from tilewatchd.store.observations import place_of
from tilewatchd.store.pieces import WITH_GRANULES, Pieces
from tilewatchd.store.state import State
from tilewatchd.store.tiles import Basis, TileRecord, intake_frame

_COUNTS = (
    "pieces.tile = ? AND pieces.product = ? AND pieces.recipe = ? AND NOT (lost OR withdrawn)"
    " AND stray ISNULL"
)
_COLUMNS = "pieces.product, id, pieces.recipe, slot, version, missing, pieces.date, digest, source"


def settle_withdrawals(state: State, tile: Tile) -> bool:
    """Take missing granules out of the tile, or hold them for the operator. Whether any was taken out.

    Call this once new granules have been read, since they may stand in for those that have gone.
    """
    holds, pieces = Holds(state, tile.name), Pieces(state, tile.name)
    missing = _missing(state, tile)
    copies = {key: _copies(state, tile.name, own) for key, own in missing.items()}
    lost = {
        key for key, own in missing.items() if None in copies[key] and own[0]["missing"] != Missing.UNNAMED
    }
    days = sorted({row["date"] for key in lost for row in missing[key]})
    large = max(len(lost), len(days)) > FEW or any(
        _lists_nothing(state, tile, missing[key][0]) for key in lost
    )
    held = large and holds.unless_accepted(
        "withdrawal", digest(sorted(lost)), _reason(tile, missing, lost, days)
    )
    going = [key for key in missing if None not in copies[key] or (key in lost and not held)]
    small = not large and sum(len(missing[key]) for key in going) <= FEW
    with state.ledger.transaction():
        if large and not held:
            TileRecord(state, tile.name).note_cause("withdrawal")
        for key in going:
            row = missing[key][0]
            needless = set(copies[key]) == {True} or (small and row["missing"] == Missing.GONE)
            pieces.withdraw(*key, row["recipe"] if needless else None)
    if not held:
        holds.lift("withdrawal")
    if going:
        log.info("granules withdrawn", tile=tile.name, count=len(going))
    return bool(going)


def held_withdrawal(state: State, tile: Tile, source: str) -> Row | None:
    """The tile's hold, if it is on granules of this source."""
    hold = Holds(state, tile.name).all().get("withdrawal")
    if hold and len(tile.sources) > 1:
        return hold if any(own[0]["source"] == source for own in _missing(state, tile).values()) else None
    return hold


def _missing(state: State, tile: Tile) -> dict[tuple[str, str], list[Row]]:
    """The pieces in use of each granule that should go, by its product and id."""
    found, frame = defaultdict(list), intake_frame(state, tile)
    keeping = {name for name, each in tile.sources.items() if each.keep_removed}
    if frame and Granules(state, tile.name).any_missing():
        for product, recipe in Basis.wanted(tile, frame).recipes.items():
            for row in state.ledger.rows(
                f"SELECT {_COLUMNS} FROM {WITH_GRANULES} WHERE {_COUNTS} AND missing"
                " AND pieces.date BETWEEN ? AND ?",
                *(tile.name, product, recipe, *between(tile.settings.start, tile.settings.end)),
            ):
                if row["missing"] != Missing.GONE or row["source"] not in keeping:
                    found[product, row["id"]].append(row)
    return found


def _copies(state: State, tile: str, own: Sequence[Row]) -> list[bool | None]:
    """For each piece, whether a listed granule has made it needless (True), or at least covers it (False).

    It is needless where its file was only moved, or a newer edition has been read.
    """
    found: list[bool | None] = []
    by_date = WITH_GRANULES.replace("pieces JOIN", "pieces INDEXED BY pieces_by_file CROSS JOIN")
    for piece in own:
        others = state.ledger.rows(
            f"SELECT {_COLUMNS} FROM {by_date} WHERE {_COUNTS} AND pieces.date = ? AND NOT missing",
            *(tile, piece["product"], piece["recipe"], piece["date"]),
        )
        newer = (each["slot"] == piece["slot"] and each["version"] > piece["version"] for each in others)
        if any(newer) or any(each["digest"] == piece["digest"] for each in others):
            found.append(True)
        elif others:
            place, *places = (
                place_of(state.piece_path(tile, e["date"], e["digest"])) for e in (piece, *others)
            )
            found.append(False if any(overlap(each, place) == place for each in places) else None)
        else:
            found.append(None)
    return found


def _lists_nothing(state: State, tile: Tile, piece: Row) -> bool:
    """As an unmounted folder does, and some catalogs when they fail."""
    listed = (
        "SELECT 1 FROM granules WHERE tile = ? AND product = ? AND source = ? AND missing IN (0, ?) LIMIT 1"
    )
    return not state.ledger.tuples(listed, tile.name, piece["product"], piece["source"], Missing.SPARE)


def _reason(
    tile: Tile,
    missing: Mapping[tuple[str, str], Sequence[Row]],
    lost: set[tuple[str, str]],
    days: Sequence[str],
) -> str:
    count = f"{len(lost):,} granule{'s' * (len(lost) > 1)} of {tile.name}, dated {days[0]} to {days[-1]}"
    accept = f"run `tilewatch accept {tile.quoted}` to take them out"
    if any(missing[key][0]["missing"] == Missing.EXCLUDED for key in lost):
        return (
            f"The product's `files` no longer match {count}. Their images stay in use:"
            f" correct `files`, or {accept}."
        )
    sources = " or ".join(sorted({missing[key][0]["source"] for key in lost}))
    return (
        f"{sources} no longer has {count}. Their images stay in use: bring the granules back"
        f" (is a disk unmounted?), set keep_removed = true on the source, or {accept}."
    )
