"""News that waits in the ledger until its receiver has taken it: each piece arrives at least once.

A row is one piece of news for one notifier. Rows become messages only when they are sent, singly or joined
into a summary. A message that has been tried keeps its rows and its id, so that a receiver can tell a repeat.
"""

import datetime as dt
import json
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tilewatchd.alerts.states import BACKFILL, CAUSES, Alert
from tilewatchd.config.notify import NotifierSettings
from tilewatchd.errors import Rejected, Unreachable, log_failure
from tilewatchd.log import log
from tilewatchd.store.digests import digest
from tilewatchd.store.ledger import Ledger, Row
from tilewatchd.store.records import note_change
from tilewatchd.store.retries import retry_time

# Takes a message's id, which is the same at each attempt, and its payload.
Send = Callable[[str, Mapping[str, Any]], None]

_HOUR, _DAY = 3600, 86_400
_MOST_LISTED = 50  # keeps a summary within what mail and chat services take
# A summary waits for other tiles that share its cause for a week at most, and a message that is refused while
# others are taken is tried for as long. Delivered ones stay for a season, for the dashboard to show.
_PATIENCE, _KEPT = 7 * _DAY, 90 * _DAY


def envelope(event: str, data: Mapping[str, Any]) -> dict[str, Any]:
    now = dt.datetime.now(dt.UTC).isoformat(timespec="seconds")
    return {"type": f"alert.{event}", "timestamp": now, "data": data}


def post(ledger: Ledger, notifier: str, event: str, alert: Alert, cause: str | None = None) -> None:
    """Call this inside the transaction that changes the finding. News with a `cause` waits for `release`."""
    row = {
        "id": f"msg_{uuid.uuid4().hex}",
        "notifier": notifier,
        "finding": alert["id"],
        "tile": alert["tile"],
    }
    waits = {"cause": cause, "held": bool(cause) and alert["kind"] != "source", "queued_at": time.time()}
    ledger.insert("outbox", row | waits | {"payload": json.dumps(envelope(event, alert))})


def release(ledger: Ledger, tile: str) -> None:
    ledger.change("UPDATE outbox SET held = 0 WHERE delivered_at IS NULL AND held AND tile = ?", tile)


def retry_now(ledger: Ledger) -> None:
    ledger.change("UPDATE outbox SET retry_at = 0 WHERE delivered_at IS NULL")


def prune(ledger: Ledger, notifiers: Collection[str]) -> None:
    """News for a notifier that has left the config is kept as long as what was delivered, in
    case it returns.
    """
    now = time.time()
    with ledger.transaction():
        refused = "FROM outbox WHERE delivered_at IS NULL AND refused AND queued_at < ?"
        for row in ledger.rows(f"SELECT notifier, finding, error {refused}", now - _PATIENCE):
            log.error("a refused message is given up", **row)
        ledger.change(f"DELETE {refused}", now - _PATIENCE)
        ledger.change(
            "DELETE FROM outbox WHERE delivered_at < ?1 OR (delivered_at IS NULL AND queued_at < ?1"
            " AND notifier NOT IN (SELECT value FROM json_each(?2)))",
            *(now - _KEPT, json.dumps(list(notifiers))),
        )


@dataclass(frozen=True)
class _Message:
    rows: Sequence[Row]
    digest: bool = False

    @property
    def id(self) -> str:
        return (
            self.rows[0]["id"] if len(self.rows) == 1 else f"msg_{digest([row['id'] for row in self.rows])}"
        )

    def most(self, column: str) -> Any:
        return max(row[column] for row in self.rows)

    def payload(self) -> dict[str, Any]:
        payloads, causes = (
            [json.loads(row["payload"]) for row in self.rows],
            {row["cause"] for row in self.rows},
        )
        if len(payloads) == 1 and (
            self.rows[0]["finding"] == "summary" or not (self.digest or causes & CAUSES.keys())
        ):
            return dict(payloads[0])
        # Format 1 queued summaries whole. Of several pieces of news of one alert, the last is shown.
        alerts = {e["id"]: e for each in payloads for e in each["data"].get("alerts", [each["data"]])}
        summary = _summary(list(alerts.values()), causes.pop() if len(causes) == 1 else None)
        return {"type": "alert.summary", "timestamp": payloads[-1]["timestamp"], "data": summary}


def _summary(alerts: Sequence[Alert], cause: str | None) -> Alert:
    newest_first = sorted(alerts, key=lambda each: (each["date"], each.get("hectares", 0)), reverse=True)
    counts = Counter(f"{each['state']} {each['kind']}" for each in alerts)
    parts = ", ".join(f"{count} {name}{'s' * (count > 1)}" for name, count in counts.most_common())
    first, last, tiles = newest_first[-1]["date"], newest_first[0]["date"], {each["tile"] for each in alerts}
    count, dated = (
        f"{len(alerts)} alert{'s' * (len(alerts) > 1)}",
        first if first == last else f"{first} to {last}",
    )
    lead = f"{CAUSES[cause]}, {count} changed" if cause in CAUSES else count
    return {
        "tile": tiles.pop() if len(tiles) == 1 else None,
        "summary": f"{lead}, dated {dated}: {parts}.",
        "count": len(alerts),
        "alerts": newest_first[:_MOST_LISTED],
        "cause": cause,
        "ids": [each["id"] for each in newest_first],
    }


@dataclass(frozen=True)
class Delivery:
    """One notifier's turn. `tiles` are those in the config."""

    ledger: Ledger
    notifier: str
    settings: NotifierSettings
    send: Send
    tiles: Collection[str]

    def run(self) -> None:
        now, tried = time.time(), dict[str, bool]()
        # No burst may use more than half of what is left of the hour's cap, so there is room for the next
        # news.
        left = self.settings.max_per_hour - self._sent_since(now - _HOUR)
        if left <= 0 or not (queue := self._queue(now, room := max(left // 2, 1))):
            return
        try:
            usual = [each for each in queue if not each.most("refused")]
            if len(usual) > room:  # they have piled up while the receiver was down
                if self._try(self._joined(usual)):
                    queue, room = [each for each in queue if each not in usual], room - 1
                else:  # the fault may lie with one of them
                    queue.sort(key=lambda each: each.most("attempts"))
            # Refusals cost a person no attention, so they do not count, but a broken receiver must not be
            # hammered.
            for message in (each for each in queue if not self._overtakes(each)):
                if sum(tried.values()) >= room or len(tried) >= room + self.settings.max_per_hour:
                    break
                tried[message.id] = self._try(message)
        except Unreachable:
            return
        if any(tried.values()):
            for name in (name for name, taken in tried.items() if not taken):
                self.ledger.change(
                    "UPDATE outbox SET refused = 1 WHERE message = ? AND delivered_at IS NULL", name
                )

    def _sent_since(self, then: float) -> int:
        sent = (
            "SELECT count(DISTINCT message) FROM outbox WHERE notifier = ? AND delivered_at BETWEEN ? AND ?"
        )
        return int(self.ledger.tuples(sent, self.notifier, then, time.time())[0][0])

    def _waiting(self) -> list[Row]:
        waiting = "INDEXED BY outbox_waiting WHERE notifier = ? AND delivered_at IS NULL"
        return self.ledger.rows(f"SELECT rowid, * FROM outbox {waiting} ORDER BY rowid", self.notifier)

    def _joined(self, messages: Sequence[_Message]) -> _Message:
        rows = sorted((row for each in messages for row in each.rows), key=lambda row: row["rowid"])
        return _Message(rows, bool(self.settings.digest))

    def _queue(self, now: float, room: int) -> list[_Message]:
        """The messages to try, oldest first. If one is due, so are all that have not been refused."""
        with self.ledger.transaction():
            waiting, groups = self._waiting(), defaultdict(list)
            for row in waiting:
                groups[row["message"]].append(row)
            fresh = self._gathered(groups.pop(None, []), now)
            if fresh and (self.settings.digest or len(fresh) > room):
                fresh = [self._joined(fresh)]
            for message in fresh:
                self._update(message, "message = ?", message.id)
        messages = [_Message(rows, bool(self.settings.digest)) for rows in groups.values()] + fresh
        due = [each for each in messages if each.most("retry_at") <= now]
        return [each for each in messages if each in due or not each.most("refused")] if due else []

    def _gathered(self, rows: Sequence[Row], now: float) -> list[_Message]:
        """Rows that have yet to be tried, and need wait no longer, with those of one cause together."""
        if self.settings.digest:
            return [_Message([row]) for row in rows if row["queued_at"] < self.settings.last_digest(now)]
        busy = (
            "SELECT DISTINCT cause FROM tiles WHERE cause NOT NULL AND name IN (SELECT value FROM"
            " json_each(?))"
        )
        pending = {cause for (cause,) in self.ledger.tuples(busy, json.dumps(list(self.tiles)))}
        followed, groups = {row["finding"] for row in rows if not row["cause"]}, defaultdict(list)
        for row in rows:
            groups[
                (row["cause"], row["tile"] if row["cause"] == BACKFILL else None)
                if row["cause"]
                else row["id"]
            ].append(row)

        def waits(row: Row) -> bool:
            unfinished = (row["held"] and row["tile"] in self.tiles) or row["cause"] in pending
            return bool(unfinished) and now - row["queued_at"] < _PATIENCE

        ready = [
            own if not any(map(waits, own)) else [e for e in own if e["finding"] in followed]
            for own in groups.values()
        ]
        return [_Message(own) for own in ready if own]

    def _overtakes(self, message: _Message) -> bool:
        """News of an alert waits for earlier news of it, unless that has been refused or keeps failing."""
        earlier = (
            "notifier = ? AND delivered_at IS NULL AND rowid < ? AND message != ? AND attempts < 2"
            " AND NOT refused"
        )
        return any(
            self.ledger.tuples(
                f"SELECT 1 FROM outbox WHERE finding = ? AND {earlier}",
                row["finding"],
                self.notifier,
                row["rowid"],
                message.id,
            )
            for row in message.rows
        )

    def _try(self, message: _Message) -> bool:
        about = message.rows[0]["finding"] if len(message.rows) == 1 else "summary"
        try:
            self.send(message.id, message.payload())
        except Exception as error:
            reason = log_failure("delivery failed", error, notifier=self.notifier, finding=about)
            later = retry_time(message.most("attempts") + 1, time.time(), _HOUR)
            if isinstance(error, Unreachable):
                tried = "notifier = ? AND delivered_at IS NULL AND message NOT NULL"
                failed = f"UPDATE outbox SET attempts = attempts + 1, error = ?, retry_at = ? WHERE {tried}"
                self.ledger.change(failed, reason, later, self.notifier)
                raise
            own = len({row["message"] or message.id for row in message.rows}) == 1
            failure = "attempts = attempts + 1, error = ?, retry_at = ?, refused = max(refused, ?)"
            self._update(message, failure, reason, later, own and isinstance(error, Rejected))
            return False
        with self.ledger.transaction():
            self._update(message, "delivered_at = ?, error = NULL, message = ?", time.time(), message.id)
            for row in message.rows:  # older news must not arrive after this
                outdated = "finding = ? AND notifier = ? AND delivered_at IS NULL AND rowid < ?"
                self.ledger.change(
                    f"DELETE FROM outbox WHERE {outdated}", row["finding"], self.notifier, row["rowid"]
                )
            for tile in {row["tile"] for row in message.rows} - {None}:
                note_change(self.ledger, tile)
        log.info("alert delivered", notifier=self.notifier, finding=about)
        return True

    def _update(self, message: _Message, settings: str, *values: object) -> None:
        ids = json.dumps([row["id"] for row in message.rows])
        self.ledger.change(
            f"UPDATE outbox SET {settings} WHERE id IN (SELECT value FROM json_each(?))", *values, ids
        )
