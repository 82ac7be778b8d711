"""The ledger's record of the granules that a tile's sources have listed."""

import datetime as dt
import json
import time
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from enum import IntEnum, StrEnum
from typing import Any

from tilewatch.granules.grid import Grid
from tilewatch.granules.statements import Stated
from tilewatchd.store.frame import grid_from_json, grid_to_json
from tilewatchd.store.ledger import Row
from tilewatchd.store.retries import retry_time
from tilewatchd.store.schema import READ_BY, UNINDEX
from tilewatchd.store.state import State

_KEY = "tile = ? AND product = ? AND id = ?"
_RANGE = "tile = ?1 AND product = ?2 AND (date IS NULL OR NOT one_date OR date BETWEEN ?3 AND ?4)"
_OLDEST_FIRST = "ORDER BY date, slot, version, id"
# One overpass can reach a place in four granules, where four of its archive's tiles meet. A mishap that
# touches more than that is taken for a fault, and waits for the operator.
FEW = 4


class Missing(IntEnum):
    """Why a granule is not to be fetched. The values are stored."""

    NO = 0
    GONE = 1
    EXCLUDED = 2  # by the product's `files`
    UNNAMED = 3  # its observation was found with no record of it, or its source has left the tile
    SPARE = 4  # it is listed, and another source gives the same acquisition


class Skipped(StrEnum):
    """Why a granule's bands were not fetched. The values are stored."""

    CLOUD = "cloud"  # its piece has only QA's flags
    REPEAT = "repeat"  # it adds no ground to the rest of its overpass, and has no piece


@dataclass(frozen=True)
class Asset:
    """One file of a granule. `name` is what it is saved as, and `checksum` is `algorithm:hex`.

    `granule_size` is that of the whole granule, which may count sidecar files too.
    """

    href: str
    name: str
    size: int | None = None
    checksum: str | None = None
    stated: Stated | None = None
    granule_size: int | None = None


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
    utc_until: dt.date | None = None  # the tile's: see `TileRecord.inherited_until`
    zone: int | None = field(default=None, kw_only=True)  # of UTM, where the catalog tells it
    source: str = field(default="", kw_only=True)
    cloud: float | None = field(default=None, kw_only=True)  # percent of the scene. It is not stored

    @property
    def as_listed(self) -> "Entry":
        """With its source's id for it."""
        return replace(self, id=self.id.removesuffix(alias("", self.source)))


@dataclass(frozen=True)
class Record:
    product: str
    entry: Entry
    footprint: Grid | None = None
    surveyed: bool = False  # whether `footprint` is that of the present revision
    error: str | None = None
    retry_at: float = 0
    missing: Missing = Missing.NO
    withdrawn: bool = False
    attempts: int = 0


@dataclass(frozen=True)
class Granules:
    state: State
    tile: str

    def filed(self, product: str, entries: Sequence[Entry], sources: Collection[str]) -> list[Entry]:
        """With their ids in the ledger. Hold a transaction until they are noted."""
        known = self._known(
            product, [name for each in entries for name in (each.id, alias(each.id, each.source))]
        )

        def is_taken(entry: Entry) -> bool:
            """A row of none of the `sources` is its own if it has its revision, or was restored with none."""
            revision, *_, source = known.get(entry.id, ("", ""))
            anothers = source in sources or revision not in ("", entry.revision)
            return alias(entry.id, entry.source) in known or (source != entry.source and anothers)

        return [replace(each, id=alias(each.id, each.source)) if is_taken(each) else each for each in entries]

    def note(self, product: str, entries: Sequence[Entry]) -> int:
        """Record a listing, and count what is new or revised."""
        news = 0
        with self.state.ledger.transaction():
            known = self._known(product, [entry.id for entry in entries])
            for entry in entries:
                assets = json.dumps([_as_stored(asset) for asset in entry.assets])
                revision, _, missing, *_ = before = known.get(entry.id, (None, None, None))
                now = (
                    entry.revision,
                    assets,
                    Missing.NO,
                    entry.date and entry.date.isoformat(),
                    entry.zone,
                    entry.source,
                )
                if before == now:
                    continue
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
                    zone=entry.zone,
                    source=entry.source,
                    error=None,
                    attempts=0,
                    retry_at=0,
                    missing=Missing.NO,
                    withdrawn=False,
                )
                own = f"{UNINDEX} WHERE tile = ? AND product = ? AND granule = ?"
                self.state.ledger.change(own, self.tile, product, entry.id)
                known[entry.id] = now
                news += revision != entry.revision or bool(missing)
        return news

    def _known(self, product: str, ids: Sequence[str]) -> dict[str, tuple[Any, ...]]:
        rows = self.state.ledger.tuples(
            f"SELECT id, revision, assets, missing * (missing != {Missing.SPARE}), date, zone, source"
            " FROM granules WHERE tile = ? AND product = ? AND id IN (SELECT value FROM json_each(?))",
            *(self.tile, product, json.dumps(ids)),
        )
        return {key: tuple(rest) for key, *rest in rows}

    def ids(self, product: str, source: str, first: dt.date | None, last: dt.date | None) -> set[str]:
        rows = self.state.ledger.tuples(
            f"SELECT id FROM granules WHERE {_RANGE} AND source = ?5",
            self.tile,
            product,
            *between(first, last),
            source,
        )
        return {key for (key,) in rows}

    def unread(self, product: str, first: dt.date | None, last: dt.date | None, recipe: str) -> list[Record]:
        """Granules in a range of dates, oldest first, that can be fetched and this recipe has not read."""
        own = "SELECT rowid FROM granules INDEXED BY granules_by_recipe WHERE tile = ?1 AND product = ?2"
        # Asked for as two ranges, so that the index passes over all that are stored.
        others = f"{own} AND {READ_BY} < ?5 UNION ALL {own} AND {READ_BY} > ?5"
        rows = self.state.ledger.rows(
            f"SELECT * FROM granules NOT INDEXED WHERE {_RANGE} AND rowid IN ({others})"
            f" AND NOT missing AND stray ISNULL {_OLDEST_FIRST}",
            *(self.tile, product, *between(first, last), recipe or "none"),
        )
        return [_record(row) for row in rows]

    def is_unread(self, record: Record, recipe: str) -> bool:
        return bool(
            self.state.ledger.tuples(
                f"SELECT 1 FROM granules WHERE {_KEY} AND revision = ? AND {READ_BY} != ? AND retry_at = ?",
                *(self.tile, record.product, record.entry.id, record.entry.revision, recipe, record.retry_at),
            )
        )

    def records(self, product: str, ids: Collection[str]) -> list[Record]:
        rows = self.state.ledger.rows(
            "SELECT * FROM granules WHERE tile = ? AND product = ? AND id IN (SELECT value FROM json_each(?))"
            f" {_OLDEST_FIRST}",
            *(self.tile, product, json.dumps(list(ids))),
        )
        return [_record(row) for row in rows]

    def by_place(self, product: str, first: dt.date | None, last: dt.date | None) -> Iterator[Record]:
        """Oldest first: each granule that has not been surveyed, and the first on each footprint."""
        seen: set[str] = set()
        for key, footprint in self.state.ledger.tuples(
            "SELECT id, CASE WHEN surveyed IS revision THEN footprint END FROM granules"
            f" WHERE {_RANGE} AND NOT withdrawn {_OLDEST_FIRST}",
            *(self.tile, product, *between(first, last)),
        ):
            if footprint is None or footprint not in seen:
                seen.add(footprint)
                yield from self.records(product, [key])

    def images_by_footprint(self, product: str, first: dt.date | None, last: dt.date | None) -> Counter[Grid]:
        rows = self.state.ledger.tuples(
            f"SELECT footprint, sum(coalesce(images, 1)) FROM granules WHERE {_RANGE}"
            " AND footprint NOT NULL AND NOT withdrawn GROUP BY 1",
            *(self.tile, product, *between(first, last)),
        )
        return Counter({grid_from_json(footprint): images for footprint, images in rows})

    def note_strays(self, reasons: Mapping[Grid, str]) -> bool:
        """Granules on these footprints are left out of the tile, and no others. Whether that is a change."""
        ledger, wanted = self.state.ledger, {grid_to_json(grid): why for grid, why in reasons.items()}
        with ledger.transaction():
            changed = ledger.change(
                "UPDATE granules INDEXED BY granules_stray SET stray = NULL WHERE tile = ? AND stray NOT NULL"
                " AND footprint NOT IN (SELECT value FROM json_each(?))",
                *(self.tile, json.dumps(list(wanted))),
            )
            for footprint, why in wanted.items():
                own = "tile = ?2 AND footprint = ?3 AND stray IS NOT ?1"
                changed += ledger.change(
                    f"UPDATE granules SET stray = ?1 WHERE {own}", why, self.tile, footprint
                )
        return changed > 0

    def strays(self) -> dict[str, str]:
        """The reason for each, by its id."""
        own = "INDEXED BY granules_stray WHERE tile = ? AND stray NOT NULL AND NOT missing ORDER BY id"
        return dict(self.state.ledger.tuples(f"SELECT id, stray FROM granules {own}", self.tile))

    def given(self) -> list[Row]:
        """For each `product` and `source`: how many `granules` it lists, and how many of them are `used`."""
        return self.state.ledger.rows(
            "SELECT product, source, count(*) AS granules, sum(stored NOT NULL AND NOT withdrawn) AS used"
            " FROM granules WHERE tile = ? GROUP BY 1, 2",
            self.tile,
        )

    def any_retry_due(self) -> bool:
        due = "SELECT 1 FROM granules WHERE tile = ? AND error NOT NULL AND retry_at <= ? AND NOT missing"
        return bool(self.state.ledger.rows(due, self.tile, time.time()))

    def retry_now(self) -> None:
        self.state.ledger.change(
            "UPDATE granules SET retry_at = 0 WHERE tile = ? AND retry_at > 0", self.tile
        )

    def want_cloudy_bands(self) -> None:
        """Granules of which only QA was fetched are to be read in full. Their pieces stay in use."""
        own = "tile = ? AND skipped = ? AND stored != ''"
        self.state.ledger.change(
            f"UPDATE granules SET stored = '' WHERE {own}", self.tile, Skipped.CLOUD.value
        )

    def read_again(self) -> int:
        """Queue every granule that the source still lists, and count them. Their pieces serve meanwhile."""
        with self.state.ledger.transaction():
            # A whole listing brings what the catalog states of each granule up to date.
            self.state.ledger.change("UPDATE feeds SET audited_at = 0 WHERE tile = ?", self.tile)
            return self.state.ledger.change(
                "UPDATE granules SET stored = CASE WHEN stored NOT NULL THEN '' END, surveyed = NULL,"
                " error = NULL, attempts = 0, retry_at = 0 WHERE tile = ? AND NOT missing",
                self.tile,
            )

    def note_missing(self, product: str, reasons: Mapping[str, Missing]) -> int:
        """Counts the changes.

        A granule of which nothing is stored is forgotten, since nothing can be lost.
        """
        ledger, changes = self.state.ledger, 0
        with ledger.transaction():
            for name, why in reasons.items():
                key = self.tile, product, name
                if ledger.tuples("SELECT 1 FROM pieces WHERE tile = ? AND product = ? AND granule = ?", *key):
                    changes += ledger.change(
                        f"UPDATE granules SET missing = ?, withdrawn = 0 WHERE {_KEY} AND missing != ?",
                        *(why, *key, why),
                    )
                else:
                    changes += ledger.change(f"DELETE FROM granules WHERE {_KEY}", *key)
        return changes

    def missing_ids(self, product: str) -> set[str]:
        own = "SELECT id FROM granules WHERE tile = ? AND product = ? AND missing AND missing != ?"
        return {key for (key,) in self.state.ledger.tuples(own, self.tile, product, Missing.SPARE)}

    def any_missing(self) -> bool:
        """Of those that count."""
        own = "INDEXED BY granules_missing WHERE tile = ? AND missing AND NOT withdrawn"
        return bool(self.state.ledger.tuples(f"SELECT 1 FROM granules {own} LIMIT 1", self.tile))

    def locate(self, record: Record, footprint: Grid, images: int) -> None:
        self.update(record, footprint=grid_to_json(footprint), surveyed=record.entry.revision, images=images)

    def set_aside(self, record: Record, reason: str) -> None:
        """Pieces from an earlier revision stay in use."""
        with self.state.ledger.transaction():
            key = self.tile, record.product, record.entry.id
            for row in self.state.ledger.rows(f"SELECT attempts FROM granules WHERE {_KEY}", *key):
                attempts = row["attempts"] + 1
                self.update(
                    record, error=reason, attempts=attempts, retry_at=retry_time(attempts, time.time())
                )

    def update(self, record: Record, **values: object) -> bool:
        """False if the granule has been revised or forgotten since the record was read."""
        settings = ", ".join(f"{name} = ?" for name in values)
        return bool(
            self.state.ledger.change(
                f"UPDATE granules SET {settings} WHERE {_KEY} AND revision = ?",
                *values.values(),
                *(self.tile, record.product, record.entry.id, record.entry.revision),
            )
        )


def alias(granule: str, source: str) -> str:
    """A granule's id in the ledger, where another source's has taken its own."""
    return f"{granule} from {source}"


def between(first: dt.date | None, last: dt.date | None) -> tuple[str, str]:
    return str(first or dt.date.min), str(last or dt.date.max)


def _as_stored(asset: Asset) -> dict[str, Any]:
    """Without what a catalog does not state, which would be most of a row."""
    stored = asdict(asset)
    stated = {name: value for name, value in (stored.pop("stated") or {}).items() if value}
    return stored | ({"stated": stated} if stated else {})


def _asset(stored: dict[str, Any]) -> Asset:
    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    stated = {name: frozen(value) for name, value in stored.pop("stated", {}).items()}
    return Asset(**stored, stated=Stated(**stated) if stated else None)


def _record(row: Row) -> Record:
    entry = Entry(
        *(row["id"], row["slot"], row["version"], row["revision"]),
        row["date"] and dt.date.fromisoformat(row["date"]),
        tuple(map(_asset, json.loads(row["assets"]))),
        bool(row["one_date"]),
        row["reflectance_offset"],
        zone=row["zone"],
        source=row["source"],
    )
    footprint = grid_from_json(row["footprint"]) if row["footprint"] else None
    surveyed = row["surveyed"] == entry.revision
    fate = row["error"], row["retry_at"], Missing(row["missing"]), bool(row["withdrawn"]), row["attempts"]
    return Record(row["product"], entry, footprint, surveyed, *fate)
