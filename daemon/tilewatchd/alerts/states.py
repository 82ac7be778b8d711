"""The states of a finding, and its form outside the ledger."""

import json
from typing import Any

from tilewatchd.store.ledger import Row

PROVISIONAL, CONFIRMED, RESOLVED, WITHDRAWN = "provisional", "confirmed", "resolved", "withdrawn"
ENDED = (RESOLVED, WITHDRAWN)

Alert = dict[str, Any]


def as_alert(row: Row) -> Alert:
    """A finding as `tilewatch alerts --json` and webhooks show it."""
    alert = {name: row[name] for name in ("id", "tile", "kind", "state", "date", "summary")}
    details = {"severity": "warning"} | json.loads(row["details"])
    return {**details, **alert, "geometry": json.loads(row["geometry"])}
