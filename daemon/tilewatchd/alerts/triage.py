"""What people's marks mean for alerts: which mark an alert shows, and which alerts send no more news."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import shapely

from tilewatchd.alerts.states import Alert
from tilewatchd.store.marks import FALSE, TRUE, WORDS, Mark, marks_held, read_marks, write_mark
from tilewatchd.store.state import State

_SLIGHT = 0.2  # of the marked area: about what an outline's edge moves by, as more looks come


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

    def _speaking(self, alert: Alert) -> dict[str, Mark]:
        """Its own mark, even one that has been taken back, or else those of its parts."""
        marks = self.marks_of(alert)
        own = marks.get(alert["id"])
        return {
            key: each
            for key, each in marks.items()
            if each.word and (each is own or not own or own.mere_note)
        }

    def marked(self, alert: Alert) -> Alert:
        """With its `mark`, `note` and `cause`, and in `mark_from` the id of any part that they come from.

        An alert with no mark of its own shows its parts' notes, and the most serious of their marks. One
        with no cause of its own has theirs, if they agree.
        """
        marks = self.marks_of(alert)
        own = marks.get(alert["id"])
        causes = {each.cause for each in marks.values() if each.cause}
        notes = dict.fromkeys(each.note for each in ([own] if own else marks.values()) if each.note)
        judged = self._speaking(alert)
        first = min(judged, key=lambda key: WORDS.index(judged[key].word), default=None)
        return alert | {
            "mark": judged[first].word if first else None,
            "note": "\n".join(map(str, notes)) or None,
            "mark_from": None if first == alert["id"] else first,
            "cause": (own and own.cause) or (causes.pop() if len(causes) == 1 else None),
            "hectares_since_mark": _unjudged(alert, list(judged.values())),
        }

    def false_ground(self, alert: Alert) -> Any:
        """What was marked false, and not true as well, in longitude and latitude. It may be empty."""
        marks = self._speaking(alert).values()
        false, true = (_ground([each for each in marks if each.word == word]) for word in (FALSE, TRUE))
        return false - true

    def _with_heirs(self, key: str | None) -> Iterator[str]:
        seen = set()
        while key and key not in seen:
            yield key
            seen.add(key)
            heir = "SELECT max(json_extract(details, '$.merged_into')) FROM findings WHERE id = ?"
            ((key,),) = self._state.ledger.tuples(heir, key)


def pin_marks(state_dir: Path, tile: str, alerts: Iterable[Alert]) -> None:
    """Let the marks of 0.2.0, which do not say what ground they judged, speak for these alerts' own."""

    def loose() -> dict[str, Mark]:
        return {key: e for key, e in read_marks(state_dir, tile).items() if e.word and e.hectares is None}

    if not loose():
        return
    with marks_held(state_dir, tile):
        marks = loose()
        for alert in (each for each in alerts if each["id"] in marks and each.get("hectares")):
            pinned = replace(marks[alert["id"]], hectares=alert["hectares"], geometry=alert["geometry"])
            write_mark(state_dir, tile, alert["id"], pinned)


def _ground(marks: Iterable[Mark]) -> Any:
    return shapely.union_all([_outline(each.geometry) for each in marks if each.geometry])


def _outline(geometry: Any) -> Any:
    return shapely.make_valid(shapely.geometry.shape(geometry))


def _unjudged(alert: Alert, marks: Sequence[Mark]) -> float | None:
    """The hectares that have come since its marks were given, or None if they still speak for it all."""
    sizes = [each.hectares for each in marks if each.hectares]
    if not (sizes and len(sizes) == len(marks) and alert.get("hectares")):
        return None
    new = alert["hectares"] - sum(sizes)
    apart = False
    if alert["geometry"] and all(each.geometry != alert["geometry"] for each in marks):
        judged = _ground(marks)
        outline = _outline(alert["geometry"])
        new = alert["hectares"] * (outline - judged).area / outline.area
        apart = any(judged.disjoint(_outline(each["geometry"])) for each in alert.get("parts", ()))
    return round(new, 2) if apart or new > _SLIGHT * sum(sizes) else None


def is_dismissed(alert: Alert) -> bool:
    """Whether all of it was marked false. A false part says nothing of the ground that it has joined."""
    return alert["mark"] == FALSE and not alert["mark_from"] and not alert["hectares_since_mark"]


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
