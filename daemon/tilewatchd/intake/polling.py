"""Asking a source what is new for one product of one tile."""

import datetime as dt
import json
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

from tilewatch.granules.product import Product
from tilewatchd.config.sources import Catalog, SourceSettings
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import NoCollection, log_failure
from tilewatchd.log import log
from tilewatchd.sources.source import Cursor, Source
from tilewatchd.store.digests import digest
from tilewatchd.store.granules import Entry, Granules, Missing, alias
from tilewatchd.store.holds import Holds
from tilewatchd.store.state import State


@dataclass
class Feed:
    state: State
    source: Source
    name: str  # of the source
    tile: Tile
    product: Product
    _changes: int = 0
    _polled: bool = False

    @property
    def settings(self) -> SourceSettings:
        return self.tile.sources[self.name]

    @property
    def key(self) -> dict[str, str]:
        return {"tile": self.tile.name, "product": self.product.name, "source": self.name}

    def poll(self) -> bool:
        """Whether any granule came, changed or went. A failure is recorded, and moves no cursor."""
        self._changes, now = 0, time.time()
        key, query = self.key, self._query()
        since = self._cursor(query, now)
        try:
            cursor = self._list(since)
        except Exception as error:
            reason = log_failure("poll failed", error, **key)
            overdue = {} if since else {"audited_at": 0}  # or a shorter listing would pass for a recovery
            self.state.ledger.put("feeds", key, polled_at=now, error=reason, **overdue)
        else:
            audited = {} if since else {"audited_at": now}
            saved = json.dumps(asdict(cursor), default=str)
            self.state.ledger.put(
                "feeds", key, query=query, cursor=saved, polled_at=now, answered_at=now, error=None, **audited
            )
            self._polled = True
        (log.info if self._changes else log.debug)("polled", **key, changes=self._changes)
        return self._changes > 0

    def _query(self) -> str:
        own = self.tile.settings
        place = self.settings.model_dump(include={"kind", "url", "collections"})
        box = self.tile.area and self.tile.area.bounds
        return digest([place, box, own.start, own.end, self.tile.descriptions[self.product.name]])

    def _cursor(self, query: str, now: float) -> Cursor | None:
        """None where the whole range is to be listed: now and then as an audit, and a folder at a start."""
        rows = self.state.ledger.rows(
            "SELECT * FROM feeds WHERE tile = ? AND product = ? AND source = ? AND query = ?",
            *self.key.values(),
            query,
        )
        if not rows:
            return None
        saved = json.loads(rows[0]["cursor"])
        if not isinstance(self.settings, Catalog):
            return Cursor(contents=saved["contents"]) if self._polled else None
        if "withdrawal" in Holds(self.state, self.tile.name).all():
            return None  # only a whole listing can show that the granules are back
        updated, newest = saved["updated"], saved["newest"]
        # With no update times, only a whole listing shows what was added to the past while we were down.
        if not 0 <= now - rows[0]["audited_at"] < self.settings.audit or not (updated or self._polled):
            return None
        return Cursor(
            updated and dt.datetime.fromisoformat(updated), newest and dt.date.fromisoformat(newest)
        )

    def _list(self, since: Cursor | None) -> Cursor:
        granules, own, name = Granules(self.state, self.tile.name), self.tile.settings, self.product.name
        seen: set[str] = set()

        def found(entries: Sequence[Entry]) -> None:
            with self.state.ledger.transaction():
                listed = [replace(each, source=self.name) for each in entries]
                filed = granules.filed(name, listed, self.tile.sources_of(name))
                seen.update(entry.id for entry in filed)
                self._changes += granules.note(name, filed)

        try:
            listing = self.source.list(self.tile, self.product, since, found)
        except NoCollection:
            if granules.ids(name, self.name, None, None) or not self._another_may_have_it():
                raise
            return Cursor(lacking=True)
        whole = since is None or listing.cursor.contents != since.contents
        deleted = {each for key in listing.deleted for each in (key, alias(key, self.name))}
        unlisted = (granules.ids(name, self.name, own.start, own.end) if whole else deleted) - seen
        if since and self.settings.keep_removed:
            unlisted -= granules.missing_ids(name)  # nothing has changed for them since the start
        records = granules.records(name, unlisted)
        records = [e for e in records if e.missing != Missing.UNNAMED and e.entry.source == self.name]
        excluded = {each.entry.id for each in records if self.source.excludes(self.product, each.entry)}
        # Absence from a listing proves nothing. Those that are kept anyway need to be asked for only once.
        doubtful = [
            each.entry.as_listed
            for each in records
            if each.entry.id not in excluded
            and not (each.withdrawn or (each.missing and self.settings.keep_removed))
        ]
        present = self.source.still_has(self.tile, self.product, doubtful) if doubtful and whole else set()
        reasons = {
            each.entry.id: why
            for each in records
            if each.entry.as_listed.id not in present
            and (why := Missing.EXCLUDED if each.entry.id in excluded else Missing.GONE) != each.missing
        }
        self._changes += granules.note_missing(name, reasons)
        return listing.cursor

    def _another_may_have_it(self) -> bool:
        lacking = self.state.ledger.tuples(
            "SELECT source FROM feeds WHERE tile = ? AND product = ? AND json_extract(cursor, '$.lacking')",
            *(self.tile.name, self.product.name),
        )
        return bool(
            set(self.tile.sources_of(self.product.name)) - {self.name, *(name for (name,) in lacking)}
        )
