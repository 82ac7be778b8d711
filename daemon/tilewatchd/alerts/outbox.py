"""Messages that wait in the ledger until their receiver has taken them: each arrives at least once."""

import datetime as dt
import json
import time
import uuid
from collections.abc import Callable, Mapping
from typing import Any

from tilewatchd.errors import DeliveryError
from tilewatchd.logs import log, log_failure
from tilewatchd.store.ledger import Ledger
from tilewatchd.store.retries import retry_time

# Takes a message's id, which is the same at each attempt, and its payload.
Send = Callable[[str, Mapping[str, Any]], None]

_LONGEST_WAIT = 3600


class Rejected(DeliveryError):
    """The receiver works, but refuses this one message."""


def envelope(event: str, data: Mapping[str, Any]) -> dict[str, Any]:
    now = dt.datetime.now(dt.UTC).isoformat(timespec="seconds")
    return {"type": f"alert.{event}", "timestamp": now, "data": data}


def post(ledger: Ledger, notifier: str, finding: str, event: str, data: Mapping[str, Any]) -> None:
    """Call this inside the transaction that changes the finding."""
    key, payload = {"id": f"msg_{uuid.uuid4().hex}"}, json.dumps(envelope(event, data))
    ledger.put("outbox", key, notifier=notifier, finding=finding, payload=payload)


def retry_now(ledger: Ledger) -> None:
    ledger.change("UPDATE outbox SET retry_at = 0 WHERE delivered_at IS NULL")


def _about(payload: Mapping[str, Any]) -> set[str]:
    return {alert["id"] for alert in payload["data"].get("alerts", [payload["data"]])}


def deliver(ledger: Ledger, notifier: str, send: Send) -> None:
    """Send one notifier's due messages. News of a finding never overtakes earlier news of it."""
    waiting = "notifier = ? AND delivered_at IS NULL"
    held: set[str] = set()
    for message in ledger.rows(f"SELECT * FROM outbox WHERE {waiting} ORDER BY rowid", notifier):
        payload = json.loads(message["payload"])
        about = _about(payload)
        if about & held or message["retry_at"] > time.time():
            held |= about
            continue
        try:
            send(message["id"], payload)
        except Exception as error:
            reason = log_failure("delivery failed", error, notifier=notifier, finding=message["finding"])
            later = retry_time(message["attempts"] + 1, time.time(), _LONGEST_WAIT)
            failed = "UPDATE outbox SET attempts = attempts + 1, error = ?, retry_at = ? WHERE"
            if not isinstance(error, Rejected):
                ledger.change(f"{failed} {waiting}", reason, later, notifier)
                return
            ledger.change(f"{failed} id = ?", reason, later, message["id"])
            held |= about
        else:
            ledger.change(
                "UPDATE outbox SET delivered_at = ?, error = NULL WHERE id = ?", time.time(), message["id"]
            )
            log.info("alert delivered", notifier=notifier, finding=message["finding"])
