"""The ledger's record of one tile's granules, and of the pieces that they were decoded to."""

import datetime as dt
import json
import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from tilewatch.granules.grid import Grid
from tilewatchd.store.frame import grid_from_json, grid_to_json
from tilewatchd.store.ledger import Row
from tilewatchd.store.retries import retry_time
from tilewatchd.store.schema import READ_BY
from tilewatchd.store.state import State, install, remove

_KEY = "tile = ? AND product = ? AND id = ?"
_RANGE = "tile = ?1 AND product = ?2 AND (date IS NULL OR NOT one_date OR date BETWEEN ?3 AND ?4)"
_OLDEST_FIRST = "ORDER BY date, slot, version, id"


@dataclass(frozen=True)
class Asset:
    """One file of a granule. `name` is what it is saved as, and `checksum` is `algorithm:hex`."""

    href: str
    name: str
    size: int | None = None
    checksum: str | None = None


@dataclass(frozen=True)
class Entry:
    """A granule as its source lists it.

    Granules that share a `slot` are editions of one another, and those of the highest `version` count.
    `revision` changes whenever one must be read again. Unless `one_date`, it may hold other dates too.
    """

    id: str
    slot: str
    version: str
    revision: str
    date: dt.date | None
    assets: tuple[Asset, ...]
    one_date: bool = True
    offset: float | None = None  # of reflectance, where it differs by granule and the catalog tells it


@dataclass(frozen=True)
class Record:
    product: str
    entry: Entry
    footprint: Grid | None = None
    surveyed: bool = False  # whether `footprint` is that of the present revision
    error: str | None = None
    retry_at: float = 0


@dataclass(frozen=True)
class Piece:
    """A piece that a job has written and synced, and that does not count yet."""

    path: Path
    date: dt.date
    digest: str
    layers: list[str]


@dataclass(frozen=True)
class Granules:
    state: State
    tile: str

    def note(self, product: str, entries: Sequence[Entry]) -> int:
        """Record a listing, and count what is new or revised."""
        news = 0
        with self.state.ledger.transaction():
            known = self._known(product, [entry.id for entry in entries])
            for entry in entries:
                assets = json.dumps([asdict(asset) for asset in entry.assets])
                if known.get(entry.id) == (entry.revision, assets):
                    continue
                revised = entry.id not in known or known[entry.id][0] != entry.revision
                self.state.ledger.put(
                    "granules",
                    {"tile": self.tile, "product": product, "id": entry.id},
                    slot=entry.slot,
                    version=entry.version,
                    revision=entry.revision,
                    date=entry.date and entry.date.isoformat(),
                    one_date=entry.one_date,
                    reflectance_offset=entry.offset,
                    assets=assets,
                    error=None,
                    attempts=0,
                    retry_at=0,
                )
                known[entry.id] = entry.revision, assets
                news += revised
        return news

    def _known(self, product: str, ids: Sequence[str]) -> dict[str, tuple[str, str]]:
        rows = self.state.ledger.tuples(
            "SELECT id, revision, assets FROM granules"
            " WHERE tile = ? AND product = ? AND id IN (SELECT value FROM json_each(?))",
            *(self.tile, product, json.dumps(ids)),
        )
        return {key: (revision, assets) for key, revision, assets in rows}

    def ids(self, product: str, first: dt.date | None, last: dt.date | None) -> set[str]:
        rows = self.state.ledger.tuples(
            f"SELECT id FROM granules WHERE {_RANGE}", self.tile, product, *_between(first, last)
        )
        return {key for (key,) in rows}

    def unread(self, product: str, first: dt.date | None, last: dt.date | None, recipe: str) -> list[Record]:
        """Granules in a range of dates, oldest first, except those already stored by this recipe."""
        own = "SELECT rowid FROM granules INDEXED BY granules_by_recipe WHERE tile = ?1 AND product = ?2"
        # Asked for as two ranges, so that the index passes over all that are stored.
        others = f"{own} AND {READ_BY} < ?5 UNION ALL {own} AND {READ_BY} > ?5"
        rows = self.state.ledger.rows(
            f"SELECT * FROM granules NOT INDEXED WHERE {_RANGE} AND rowid IN ({others}) {_OLDEST_FIRST}",
            *(self.tile, product, *_between(first, last), recipe or "none"),
        )
        return [_record(row) for row in rows]

    def by_place(self, product: str, first: dt.date | None, last: dt.date | None) -> Iterator[Record]:
        """Oldest first: each granule that has not been surveyed, and the first on each footprint."""
        seen: set[str] = set()
        for key, footprint in self.state.ledger.tuples(
            "SELECT id, CASE WHEN surveyed IS revision THEN footprint END FROM granules"
            f" WHERE {_RANGE} {_OLDEST_FIRST}",
            *(self.tile, product, *_between(first, last)),
        ):
            if footprint is None or footprint not in seen:
                seen.add(footprint)
                rows = self.state.ledger.rows(f"SELECT * FROM granules WHERE {_KEY}", self.tile, product, key)
                yield from map(_record, rows)

    def any_retry_due(self) -> bool:
        due = "SELECT 1 FROM granules WHERE tile = ? AND error NOT NULL AND retry_at <= ? LIMIT 1"
        return bool(self.state.ledger.rows(due, self.tile, time.time()))

    def withdraw(self, product: str, ids: Collection[str], keep_stored: bool = False) -> int:
        count, ledger = 0, self.state.ledger
        with ledger.transaction():
            for each in ids:
                key = self.tile, product, each
                if ledger.change(
                    f"DELETE FROM granules WHERE {_KEY} AND NOT (? AND stored NOT NULL)", *key, keep_stored
                ):
                    self._retire(product, each)
                    count += 1
        return count

    def locate(self, record: Record, footprint: Grid) -> None:
        self._update(record, footprint=grid_to_json(footprint), surveyed=record.entry.revision)

    def store(self, record: Record, recipe: str, pieces: Sequence[Piece]) -> None:
        """Make a granule's new pieces count in place of its old ones."""
        ledger, key = (
            self.state.ledger,
            {"tile": self.tile, "product": record.product, "granule": record.entry.id},
        )
        with ledger.transaction():
            if not self._update(record, recipe=recipe, stored=record.entry.revision, error=None, attempts=0):
                return  # it was revised or withdrawn while it was being read
            self._retire(record.product, record.entry.id)
            for piece in pieces:
                size = piece.path.stat().st_size
                install(piece.path, self.state.piece_path(self.tile, piece.date, piece.digest))
                ledger.put(
                    "pieces",
                    key | {"date": str(piece.date)},
                    digest=piece.digest,
                    layers=" ".join(piece.layers),
                    bytes=size,
                )

    def set_aside(self, record: Record, reason: str) -> None:
        """Pieces from an earlier revision stay in use."""
        with self.state.ledger.transaction():
            key = self.tile, record.product, record.entry.id
            for row in self.state.ledger.rows(f"SELECT attempts FROM granules WHERE {_KEY}", *key):
                attempts = row["attempts"] + 1
                self._update(
                    record, error=reason, attempts=attempts, retry_at=retry_time(attempts, time.time())
                )

    def _update(self, record: Record, **values: object) -> bool:
        settings = ", ".join(f"{name} = ?" for name in values)
        return bool(
            self.state.ledger.change(
                f"UPDATE granules SET {settings} WHERE {_KEY} AND revision = ?",
                *values.values(),
                *(self.tile, record.product, record.entry.id, record.entry.revision),
            )
        )

    def _retire(self, product: str, granule: str) -> None:
        own, key = "FROM pieces WHERE tile = ? AND product = ? AND granule = ?", (self.tile, product, granule)
        self.state.ledger.change(f"INSERT OR IGNORE INTO retired SELECT tile, date, digest {own}", *key)
        self.state.ledger.change(f"DELETE {own}", *key)

    def pieces(self, product: str, recipe: str, first: dt.date | None, last: dt.date | None) -> list[str]:
        """The date, digest and layers of each piece, of each slot's newest edition that could be read."""
        rows = self.state.ledger.tuples(
            "SELECT pieces.date || ' ' || digest || ' ' || layers FROM pieces JOIN granules AS own"
            " ON (pieces.tile, pieces.product, granule) = (own.tile, own.product, id)"
            " WHERE pieces.tile = ? AND pieces.product = ? AND +recipe = ? AND +pieces.date BETWEEN ? AND ?"
            " AND NOT EXISTS (SELECT 1 FROM granules INDEXED BY granules_by_slot"
            " WHERE (tile, product, slot, recipe) = (own.tile, own.product, own.slot, own.recipe)"
            " AND version > own.version) ORDER BY pieces.date, slot, id",
            *(self.tile, product, recipe, *_between(first, last)),
        )
        return [line for (line,) in rows]

    def retired(self) -> list[Row]:
        return self.state.ledger.rows("SELECT date, digest FROM retired WHERE tile = ?", self.tile)

    def discard(self, retired: Iterable[Row]) -> None:
        """Delete retired pieces, unless they have come back."""
        ledger, same = self.state.ledger, "WHERE tile = ? AND date = ? AND digest = ?"
        with ledger.transaction():
            for row in retired:
                key = self.tile, row["date"], row["digest"]
                if not ledger.rows(f"SELECT 1 FROM pieces {same}", *key):
                    remove(self.state.piece_path(*key))
                ledger.change(f"DELETE FROM retired {same}", *key)

    def recover(self) -> None:
        """Before any work starts: delete what a crash left over, and queue whatever has lost its file."""
        ledger = self.state.ledger
        present = set((self.state.folder / "observations" / self.tile).glob("*/*.tif"))
        pieces = ledger.rows("SELECT * FROM pieces WHERE tile = ?", self.tile)
        paths = [self.state.piece_path(self.tile, row["date"], row["digest"]) for row in pieces]
        with ledger.transaction():
            for row, path in zip(pieces, paths, strict=True):
                if path not in present:
                    key = self.tile, row["product"], row["granule"]
                    ledger.change(f"UPDATE granules SET recipe = NULL WHERE {_KEY}", *key)
            ledger.change("UPDATE granules SET retry_at = 0 WHERE tile = ? AND retry_at > 0", self.tile)
        for path in present - set(paths):
            remove(path)


def _between(first: dt.date | None, last: dt.date | None) -> tuple[str, str]:
    return str(first or dt.date.min), str(last or dt.date.max)


def _record(row: Row) -> Record:
    entry = Entry(
        *(row["id"], row["slot"], row["version"], row["revision"]),
        row["date"] and dt.date.fromisoformat(row["date"]),
        tuple(Asset(**asset) for asset in json.loads(row["assets"])),
        bool(row["one_date"]),
        row["reflectance_offset"],
    )
    footprint = grid_from_json(row["footprint"]) if row["footprint"] else None
    return Record(
        row["product"], entry, footprint, row["surveyed"] == entry.revision, row["error"], row["retry_at"]
    )
