"""What each receiver is owed: the difference between the findings and what it was last told of them."""

import datetime as dt
from collections import Counter
from collections.abc import Collection, Sequence

from tilewatchd.alerts.outbox import post
from tilewatchd.alerts.states import CONFIRMED, ENDED, PROVISIONAL, Alert
from tilewatchd.config.loading import Config
from tilewatchd.config.notify import SEVERITIES, NotifierSettings
from tilewatchd.store.ledger import Ledger, Row

_GROWTH = 1.5
_MOST_LISTED = 50


def announce(
    ledger: Ledger, config: Config, alerts: Sequence[Alert], changed: Collection[str], backfill: bool
) -> None:
    """Call this inside the transaction that changes the findings, which are all of one tile."""
    now = dt.datetime.now(dt.UTC)
    for name, settings in config.notify.items():
        news = [
            (event, alert)
            for alert in alerts
            if (event := _event(settings, alert, _told(ledger, name, alert)))
            # An end is never silenced: nothing would bring it up again, and its start has been told.
            and (
                event in ENDED
                or not any(each.covers(name, alert["tile"], alert["kind"], now) for each in config.silences)
            )
        ]
        # News of an unchanged finding is a backlog, as after a silence or for a new receiver.
        if len(news) > 1 and (backfill or any(alert["id"] not in changed for _, alert in news)):
            post(ledger, name, "summary", "summary", _summary([alert for _, alert in news]))
        else:
            for event, alert in news:
                post(ledger, name, alert["id"], event, alert)
        for _, alert in news:
            key = {"notifier": name, "finding": alert["id"]}
            ledger.put("told", key, state=alert["state"], hectares=alert.get("hectares"))


def _told(ledger: Ledger, notifier: str, alert: Alert) -> Row | None:
    rows = ledger.rows("SELECT * FROM told WHERE notifier = ? AND finding = ?", notifier, alert["id"])
    return rows[0] if rows and rows[0]["state"] not in ENDED else None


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
    )


def _summary(alerts: Sequence[Alert]) -> Alert:
    newest_first = sorted(alerts, key=lambda each: (each["date"], each.get("hectares", 0)), reverse=True)
    counts = Counter(f"{each['state']} {each['kind']}" for each in alerts)
    parts = ", ".join(f"{count} {name}{'s' * (count > 1)}" for name, count in counts.most_common())
    first, last = newest_first[-1]["date"], newest_first[0]["date"]
    dated = first if first == last else f"{first} to {last}"
    return {
        "tile": alerts[0]["tile"],
        "summary": f"{len(alerts)} alerts, dated {dated}: {parts}.",
        "count": len(alerts),
        "alerts": newest_first[:_MOST_LISTED],
    }
