"""What people's marks mean for alerts: which mark an alert shows, and which alerts send no more news."""

import json
from collections import defaultdict
from collections.abc import Iterator

from tilewatchd.alerts.states import Alert
from tilewatchd.store.marks import FALSE, WORDS, Mark, read_marks
from tilewatchd.store.state import State


class Triage:
    """A tile's marks are read once, when one of its alerts is first asked about."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._tiles: dict[str | None, dict[str, dict[str, Mark]]] = {}

    def marks_of(self, alert: Alert) -> dict[str, Mark]:
        """Its own mark, and those of the alerts that have become part of it, by their ids."""
        if (tile := alert["tile"]) not in self._tiles:
            self._tiles[tile] = defaultdict(dict)
            for key, mark in sorted(read_marks(self._state.folder, tile).items()):
                for each in self._with_heirs(key):
                    self._tiles[tile][each][key] = mark
        return self._tiles[tile].get(alert["id"], {})

    def marked(self, alert: Alert) -> Alert:
        """With its `mark`, `note` and `cause`, and in `mark_from` the id of any part that they come from.

        An alert with no mark of its own shows its parts' notes, and the most serious of their marks. One
        with no cause of its own has theirs, if they agree.
        """
        marks = self.marks_of(alert)
        causes = {each.cause for each in marks.values() if each.cause}
        own_cause = marks[alert["id"]].cause if alert["id"] in marks else None
        if alert["id"] in marks:
            marks = {alert["id"]: marks[alert["id"]]}
        first = min(marks, key=lambda key: (*WORDS, None).index(marks[key].word), default=None)
        notes = dict.fromkeys(each.note for each in marks.values() if each.note)
        return alert | {
            "mark": marks[first].word if first else None,
            "note": "\n".join(notes) or None,
            "mark_from": None if first == alert["id"] else first,
            "cause": own_cause or (causes.pop() if len(causes) == 1 else None),
        }

    def _with_heirs(self, key: str | None) -> Iterator[str]:
        seen = set()
        while key and key not in seen:
            yield key
            seen.add(key)
            heir = "SELECT max(json_extract(details, '$.merged_into')) FROM findings WHERE id = ?"
            ((key,),) = self._state.ledger.tuples(heir, key)


def is_dismissed(alert: Alert) -> bool:
    """Whether it was itself marked false. A false part says nothing of the ground that it has joined."""
    return alert["mark"] == FALSE and not alert["mark_from"]


def follow_marks(state: State, notifier: str) -> None:
    """News may wait a week for a digest. Give it its alert's present mark, or drop it if that is false.

    A summary that has been tried stays as it is, so that a receiver can tell a repeat.
    """
    ledger, triage = state.ledger, Triage(state)
    waiting = "notifier = ? AND delivered_at IS NULL AND coalesce(message, id) = id AND finding != 'summary'"
    for row in ledger.rows(f"SELECT * FROM outbox INDEXED BY outbox_waiting WHERE {waiting}", notifier):
        payload = json.loads(row["payload"])
        if not triage.marks_of(payload["data"]):
            continue
        if is_dismissed(alert := triage.marked(payload["data"])):
            ledger.change("DELETE FROM outbox WHERE id = ?", row["id"])
        elif alert != payload["data"] and not row["message"]:
            ledger.change(
                "UPDATE outbox SET payload = ? WHERE id = ?", json.dumps(payload | {"data": alert}), row["id"]
            )
