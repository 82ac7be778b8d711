"""Asking a source what is new for one product of one tile."""

import datetime as dt
import json
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass

from tilewatch.granules.product import Product
from tilewatchd.config.sources import Catalog, SourceSettings
from tilewatchd.config.tiles import Tile
from tilewatchd.logs import log, log_failure
from tilewatchd.sources.source import Cursor, Source
from tilewatchd.store.digests import digest
from tilewatchd.store.granules import Entry, Granules
from tilewatchd.store.state import State


@dataclass
class Feed:
    state: State
    source: Source
    settings: SourceSettings
    tile: Tile
    product: Product
    _changes: int = 0
    _polled: bool = False

    def poll(self) -> bool:
        """Whether any granule came, changed or went. A failure is recorded, and moves no cursor."""
        self._changes, now = 0, time.time()
        key, query = {"tile": self.tile.name, "product": self.product.name}, self._query()
        since = self._cursor(query, now)
        try:
            cursor = self._list(since)
        except Exception as error:
            reason = log_failure("poll failed", error, source=self.tile.settings.source, **key)
            self.state.ledger.put("feeds", key, polled_at=now, error=reason)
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
            "SELECT * FROM feeds WHERE tile = ? AND product = ? AND query = ?",
            self.tile.name,
            self.product.name,
            query,
        )
        if not rows:
            return None
        saved = json.loads(rows[0]["cursor"])
        if not isinstance(self.settings, Catalog):
            return Cursor(contents=saved["contents"]) if self._polled else None
        updated, newest = saved["updated"], saved["newest"]
        # With no update times, only a whole listing shows what was added to the past while we were down.
        if not 0 <= now - rows[0]["audited_at"] < self.settings.audit or not (updated or self._polled):
            return None
        return Cursor(
            updated and dt.datetime.fromisoformat(updated), newest and dt.date.fromisoformat(newest)
        )

    def _list(self, since: Cursor | None) -> Cursor:
        granules, own = Granules(self.state, self.tile.name), self.tile.settings
        seen: set[str] = set()

        def found(entries: Sequence[Entry]) -> None:
            seen.update(entry.id for entry in entries)
            self._changes += granules.note(self.product.name, entries)

        listing = self.source.list(self.tile, self.product, since, found)
        gone = set(listing.deleted) - seen
        if seen and (since is None or since.contents):
            known = granules.ids(self.product.name, own.start, own.end)
            if known - seen:
                # Neither paging nor walking a folder is a snapshot, so a granule must be missed twice.
                self.source.list(self.tile, self.product, None, found)
                gone |= known - seen
        self._changes += granules.withdraw(self.product.name, gone, self.settings.keep_removed)
        return listing.cursor
