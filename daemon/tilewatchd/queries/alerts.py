"""The alerts, and the messages that were sent about them."""

import json
from collections.abc import Sequence
from functools import cache

from tilewatchd.alerts.states import CONFIRMED, ENDED, as_alert
from tilewatchd.alerts.triage import Triage
from tilewatchd.queries import Report, as_time
from tilewatchd.stages.change import RECOVERY
from tilewatchd.store.ledger import Row
from tilewatchd.store.results import Results, merged
from tilewatchd.store.state import State


def list_alerts(state: State, tile: str | None = None, kind: str | None = None) -> list[Report]:
    rows = state.ledger.rows("SELECT * FROM findings ORDER BY date, rowid")
    return _alerts(
        state, [row for row in rows if tile in (None, row["tile"]) and kind in (None, row["kind"])]
    )


def breaks_by_event(state: State, tile: str) -> dict[str, Report]:
    """By their names in the loss account."""
    own = "SELECT * FROM findings WHERE kind = 'break' AND tile = ? AND state = ?"
    rows = state.ledger.rows(own, tile, CONFIRMED)
    return {row["topic"]: each for row, each in zip(rows, _alerts(state, rows), strict=True)}


def _alerts(state: State, rows: Sequence[Row]) -> list[Report]:
    """With their marks, and each loss with its `recovery` once that is known."""
    triage = Triage(state)
    recoveries = cache(lambda tile: merged(Results(state, tile).usable(RECOVERY)))
    alerts = [triage.marked(as_alert(row)) for row in rows]
    for row, alert in zip(rows, alerts, strict=True):
        if (row["kind"], row["state"]) == ("break", CONFIRMED) and recoveries(row["tile"]).get(row["topic"]):
            alert["recovery"] = recoveries(row["tile"])[row["topic"]]
    return alerts


def as_geojson(alerts: list[Report]) -> Report:
    features = [
        {
            "type": "Feature",
            "id": alert["id"],
            "geometry": alert["geometry"],
            "properties": {name: value for name, value in alert.items() if name != "geometry"},
        }
        for alert in alerts
    ]
    return {"type": "FeatureCollection", "features": features}


def is_open(alert: Report) -> bool:
    return alert["state"] not in ENDED


def find_alert(state: State, key: str) -> Report | None:
    rows = state.ledger.rows("SELECT * FROM findings WHERE id = ?", key)
    return _alerts(state, rows)[0] if rows else None


def list_deliveries(state: State, key: str) -> list[Report]:
    """The messages about an alert, its own and the summaries that name it."""
    about = "finding = ? OR (finding = 'summary' AND instr(payload, ?))"
    history = []
    for row in state.ledger.rows(f"SELECT * FROM outbox WHERE {about} ORDER BY rowid", key, json.dumps(key)):
        payload = json.loads(row["payload"])
        history.append(
            {
                "notifier": row["notifier"],
                "type": "alert.summary" if row["message"] not in (None, row["id"]) else payload["type"],
                "queued": payload["timestamp"],
                "delivered": as_time(row["delivered_at"]),
                "failed_attempts": row["attempts"],
                "error": row["error"],
            }
        )
    return history
