"""What each receiver is owed: the difference between the findings and what it was last told of them."""

import datetime as dt
import json
from collections.abc import Collection, Mapping, Sequence

from tilewatchd.alerts.outbox import post
from tilewatchd.alerts.states import BACKFILL, CONFIRMED, ENDED, PROVISIONAL, Alert
from tilewatchd.alerts.triage import Triage, is_dismissed
from tilewatchd.config.loading import Config
from tilewatchd.config.notify import SEVERITIES, NotifierSettings
from tilewatchd.store.ledger import Ledger, Row
from tilewatchd.store.state import State

_GROWTH = 1.5  # so an event that grows tenfold sends about five updates


def announce(
    ledger: Ledger,
    config: Config,
    alerts: Sequence[Alert],
    changed: Collection[str],
    causes: Mapping[str, str],
) -> bool:
    """Call this inside the transaction that changes the findings. Gives whether any news was queued.

    `causes` names, by id, the alerts whose news is to be told in sum, and why.
    """
    now, ids, queued = dt.datetime.now(dt.UTC), json.dumps([each["id"] for each in alerts]), False
    triage = Triage(State(config.state_dir, ledger))
    for name, settings in config.notify.items():
        own = "SELECT * FROM told WHERE notifier = ? AND finding IN (SELECT value FROM json_each(?))"
        told = {row["finding"]: row for row in ledger.rows(own, name, ids) if row["state"] not in ENDED}
        for alert in alerts:
            event = _event(settings, alert, told.get(alert["id"]))
            silenced = event and any(
                each.covers(name, alert["tile"], alert["kind"], now) for each in config.silences
            )
            # An end is never silenced: nothing would bring it up again, and its start has been told.
            if not event or (silenced and event not in ENDED) or alert.get("unreachable") == name:
                continue
            if is_dismissed(alert := triage.marked(alert)):
                continue
            # News of an unchanged finding is a backlog, as after a silence or for a new receiver.
            overdue = alert["id"] not in changed and alert["kind"] != "source"
            post(ledger, name, event, alert, causes.get(alert["id"]) or (BACKFILL if overdue else None))
            key, queued = {"notifier": name, "finding": alert["id"]}, True
            ledger.put("told", key, state=alert["state"], hectares=alert.get("hectares"))
    return queued


def _event(settings: NotifierSettings, alert: Alert, told: Row | None) -> str | None:
    state: str = alert["state"]
    if state in ENDED:
        return state if told else None
    if not _wanted(settings, alert):
        return None
    if told is None or (told["state"], state) == (PROVISIONAL, CONFIRMED):
        return state
    return "updated" if told["hectares"] and alert.get("hectares", 0) >= _GROWTH * told["hectares"] else None


def _wanted(settings: NotifierSettings, alert: Alert) -> bool:
    return (
        (settings.tiles is None or alert["tile"] is None or alert["tile"] in settings.tiles)
        and alert["kind"] in settings.kinds
        and SEVERITIES.index(alert["severity"]) >= SEVERITIES.index(settings.min_severity)
        and (settings.provisional or alert["state"] != PROVISIONAL)
        and (alert["kind"] == "source" or _concerns(settings, alert))
    )


def _concerns(settings: NotifierSettings, alert: Alert) -> bool:
    """Trouble with a source is not asked this, since it may hide a loss in any zone."""
    in_zones = settings.zones is None or not set(settings.zones).isdisjoint(alert["zones"])
    return in_zones and (not settings.losses_only or alert.get("direction") == "falling")
