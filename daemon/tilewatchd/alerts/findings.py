"""Keeping track of findings as results change, so that one event stays one alert."""

import json
import uuid
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from shapely.geometry import shape

from tilewatchd.alerts.outbox import post
from tilewatchd.logs import log
from tilewatchd.store.ledger import Ledger, Row

CONFIRMED, WITHDRAWN = "confirmed", "withdrawn"


def as_alert(row: Row) -> dict[str, Any]:
    """A finding as `tilewatch alerts --json` and webhooks show it."""
    alert = {name: row[name] for name in ("id", "tile", "kind", "state", "date", "summary")}
    return {**alert, "geometry": json.loads(row["geometry"] or "null"), **json.loads(row["details"])}


@dataclass(frozen=True)
class Findings:
    ledger: Ledger
    notifiers: Collection[str]

    def reconcile(self, tile: str, kind: str, topics: Mapping[str, Sequence[Any]]) -> None:
        """Make the ledger's findings of a kind agree with these, and queue news of it in the same commit."""
        with self.ledger.transaction():
            known = self.ledger.rows(
                "SELECT * FROM findings WHERE tile = ? AND kind = ? ORDER BY rowid", tile, kind
            )
            for topic, findings in topics.items():
                for finding in findings:
                    old = _same_event(finding, [row for row in known if row["topic"] == topic])
                    known = [row for row in known if row is not old]
                    row = {
                        "id": old["id"] if old else f"{kind}-{uuid.uuid4().hex[:10]}",
                        "tile": tile,
                        "kind": kind,
                        "topic": topic,
                        "state": CONFIRMED,
                        "date": finding["date"],
                        "summary": finding["summary"],
                        "geometry": json.dumps(finding["geometry"]),
                        "details": json.dumps(finding["details"]),
                    }
                    self._save(row, old)
            for old in known:
                self._save(old | {"state": WITHDRAWN}, old)

    def _save(self, row: Row, old: Row | None) -> None:
        if row == old:
            return
        self.ledger.put("findings", {"id": row["id"]}, **{name: row[name] for name in row.keys() - {"id"}})
        if old is None or old["state"] != row["state"]:
            log.info("finding", **{name: row[name] for name in ("id", "tile", "state", "summary")})
            post(self.ledger, self.notifiers, as_alert(row))


def _same_event(finding: Any, known: Sequence[Row]) -> Row | None:
    """The finding of the same direction that overlaps it most. One with no place is its topic's only one."""
    if finding["geometry"] is None:
        return next(iter(known), None)
    outline, direction = shape(finding["geometry"]).buffer(0), finding["details"].get("direction")
    overlaps = [
        (outline.intersection(shape(json.loads(row["geometry"])).buffer(0)).area, row)
        for row in known
        if json.loads(row["details"]).get("direction") == direction
    ]
    shared, best = max(overlaps, key=lambda each: each[0], default=(0, None))
    return best if shared > 0 else None
