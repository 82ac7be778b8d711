"""The states of a finding, and its form outside the ledger."""

import json
from typing import Any

from tilewatchd.store.ledger import Row

PROVISIONAL, CONFIRMED, RESOLVED, WITHDRAWN = "provisional", "confirmed", "resolved", "withdrawn"
ENDED = (RESOLVED, WITHDRAWN)

# Why alerts changed though the land did not. With "backfill" they are news, but old or many.
CAUSES = {
    "upgrade": "After an upgrade of tilewatch",
    "settings": "After a change of settings",
    "rebuild": "After a rebuild",
    "recovery": "After the ledger was restored",
    "withdrawal": "After granules were withdrawn",
}
BACKFILL = "backfill"

Alert = dict[str, Any]


def as_alert(row: Row) -> Alert:
    """A finding as `tilewatch alerts --json` and webhooks show it."""
    alert = {name: row[name] for name in ("id", "tile", "kind", "state", "date", "summary")}
    details = {"severity": "warning"} | json.loads(row["details"])
    details |= {"zones": details.get("zones", []), "zone_hectares": details.get("zone_hectares", {})}
    return {**details, **alert, "geometry": json.loads(row["geometry"])}
