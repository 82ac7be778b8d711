"""The alerts, and the messages that were sent about them."""

import json

from tilewatchd.alerts.states import ENDED, as_alert
from tilewatchd.alerts.triage import Triage
from tilewatchd.queries import Report, as_time
from tilewatchd.store.state import State


def list_alerts(state: State, tile: str | None = None, kind: str | None = None) -> list[Report]:
    rows = state.ledger.rows("SELECT * FROM findings ORDER BY date, rowid")
    own = (as_alert(row) for row in rows if tile in (None, row["tile"]) and kind in (None, row["kind"]))
    return list(map(Triage(state).marked, own))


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
    return Triage(state).marked(as_alert(rows[0])) if rows else None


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
