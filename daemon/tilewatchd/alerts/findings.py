"""Keeping track of findings as results change, so that one event stays one alert."""

import datetime as dt
import json
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tilewatchd.alerts.matching import match
from tilewatchd.alerts.news import announce
from tilewatchd.alerts.states import CONFIRMED, ENDED, RESOLVED, WITHDRAWN, as_alert
from tilewatchd.config.loading import Config
from tilewatchd.logs import log
from tilewatchd.store.ledger import Ledger, Row

Topics = Mapping[str, Sequence[Any]]

_LASTING = ("trend", "drift")
_WELL_PAST, _OLD = dt.timedelta(180), dt.timedelta(365)


@dataclass(frozen=True)
class Findings:
    ledger: Ledger
    config: Config

    def reconcile(self, tile: str, kinds: Mapping[str, Topics], newest: dt.date | None) -> None:
        """Make a tile's findings agree with these, and queue the news in the same commit.

        `newest` is the date of the tile's newest image.
        """
        with self.ledger.transaction():
            before = self._reconciled(tile)
            moved_to = newest if newest and before and newest > before else None
            rows, changed, backfill = [], set(), before is None
            for kind, topics in kinds.items():
                for row, old in self._revise(tile, kind, topics, moved_to):
                    rows.append(row)
                    if self._save(row, old):
                        changed.add(row["id"])
                    backfill |= old is None and newest is not None and row["date"] < str(newest - _OLD)
            announce(self.ledger, self.config, [as_alert(row) for row in rows], changed, backfill)
            if newest != before:
                self.ledger.put("tiles", {"name": tile}, reconciled=newest and str(newest))

    def reconcile_sources(self, troubles: Mapping[str, Any]) -> None:
        """`troubles` has every present one, by topic, each with its `tile`. The rest have recovered."""
        with self.ledger.transaction():
            known = self.open_troubles()
            rows = [old | {"state": RESOLVED} for topic, old in known.items() if topic not in troubles]
            for topic, finding in troubles.items():
                row = _row(finding["tile"], "source", topic, finding)
                rows.append(row | {name: known.get(topic, row)[name] for name in ("id", "date")})
            for row in rows:
                self._save(row, known.get(row["topic"]))
                announce(self.ledger, self.config, [as_alert(row)], {row["id"]}, backfill=False)

    def open_troubles(self) -> dict[str, Row]:
        rows = self.ledger.rows("SELECT * FROM findings WHERE kind = 'source' AND state = ?", CONFIRMED)
        return {row["topic"]: row for row in rows}

    def _reconciled(self, tile: str) -> dt.date | None:
        rows = self.ledger.rows("SELECT reconciled FROM tiles WHERE name = ? AND reconciled NOT NULL", tile)
        return dt.date.fromisoformat(rows[0]["reconciled"]) if rows else None

    def _revise(
        self, tile: str, kind: str, topics: Topics, moved_to: dt.date | None
    ) -> Iterator[tuple[Row, Row | None]]:
        """Each finding of a kind as it should be, and as it was."""
        every = self.ledger.rows(
            "SELECT * FROM findings WHERE kind = ? AND tile = ? ORDER BY rowid", kind, tile
        )
        for topic in dict.fromkeys([*topics, *(row["topic"] for row in every)]):
            new = [_row(tile, kind, topic, finding) for finding in topics.get(topic, ())]
            known = [row for row in every if row["topic"] == topic]
            pairs, merged = match(new, known)
            for index, row in enumerate(new):
                row["id"] = pairs.get(index, row)["id"]
                yield row, pairs.get(index)
            continued = {row["id"] for row in new}
            for old in known:
                if old["id"] not in continued:
                    heir = new[merged[old["id"]]]["id"] if old["id"] in merged else None
                    yield _vanished(old, heir, moved_to), old

    def _save(self, row: Row, old: Row | None) -> bool:
        if row == old:
            return False
        self.ledger.put("findings", {"id": row["id"]}, **{name: row[name] for name in row.keys() - {"id"}})
        if old is None or old["state"] != row["state"]:
            log.info("finding", **{name: row[name] for name in ("id", "tile", "state", "summary")})
        return True


def _row(tile: str | None, kind: str, topic: str, finding: Any) -> Row:
    return {
        "id": f"{kind}-{uuid.uuid4().hex[:10]}",
        "tile": tile,
        "kind": kind,
        "topic": topic,
        "state": finding.get("state", CONFIRMED),
        "date": finding["date"],
        "summary": finding["summary"],
        "geometry": json.dumps(finding["geometry"]),
        "details": json.dumps(finding["details"]),
    }


def _vanished(old: Row, heir: str | None, moved_to: dt.date | None) -> Row:
    """A trend that later data end was true in its time. Anything else that vanishes never was."""
    lasting = old["kind"] in _LASTING
    if old["state"] == WITHDRAWN or (lasting and old["state"] in ENDED):
        return old
    if heir:
        details = json.loads(old["details"]) | {"merged_into": heir}
        return old | {"state": WITHDRAWN, "details": json.dumps(details)}
    over = lasting and moved_to is not None and old["date"] < str(moved_to - _WELL_PAST)
    return old | {"state": RESOLVED if over else WITHDRAWN}
