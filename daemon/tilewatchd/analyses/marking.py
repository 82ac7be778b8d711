"""Giving an alert a mark, from the command line or from its page."""

from tilewatchd.alerts.triage import Triage
from tilewatchd.queries import Report
from tilewatchd.store.marks import write_mark
from tilewatchd.store.state import State


def mark_alert(state: State, alert: Report, word: str, note: str | None, cause: str | None = None) -> Report:
    """Gives the alert as it now stands. A `note` or `cause` of None is kept, and an empty one erased."""
    kept = alert["note"] if alert["mark"] else None
    write_mark(
        state.folder,
        alert["tile"],
        alert["id"],
        word,
        kept if note is None else note,
        alert["cause"] if cause is None else cause,
    )
    return Triage(state).marked(alert)
