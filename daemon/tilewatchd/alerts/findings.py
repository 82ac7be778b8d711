"""Matching new findings to known ones as results change, so that one event stays one alert."""

import datetime as dt
import json
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import shapely

from tilewatch.change.events import NEAR_DAYS
from tilewatchd.alerts.news import announce
from tilewatchd.alerts.states import BACKFILL, CONFIRMED, ENDED, RESOLVED, WITHDRAWN, Alert, as_alert
from tilewatchd.alerts.triage import pin_marks
from tilewatchd.config.loading import Config
from tilewatchd.log import log
from tilewatchd.store.ledger import Ledger, Row
from tilewatchd.store.records import note_change

Topics = Mapping[str, Sequence[Any]]

_LASTING = ("trend", "drift")
# An alert that vanishes half a year on has ended, and was no mistake. One a year old is not news.
_WELL_PAST, _OLD = dt.timedelta(180), dt.timedelta(365)
_IN_DOUBT = dt.timedelta(90)  # long enough for several clear looks in a cloudy season


@dataclass(frozen=True)
class Findings:
    """`locate` gives a finding its zones."""

    ledger: Ledger
    config: Config
    locate: Callable[[Row], Row] = dict

    def reconcile(
        self,
        tile: str,
        kind: str,
        topics: Topics,
        newest: dt.date | None,
        waiting: Collection[str] = (),
        only_fresh: bool = False,
    ) -> None:
        """Make a tile's findings of one kind agree with these, and queue the news in the same commit.

        `newest` is the date of the tile's newest image. Topics that are `waiting` are left as they are. So,
        with `only_fresh`, is whatever does not rest on an image that has come since the last whole reckoning.
        Only a tile's refresh changes its findings, so they are matched before the ledger is held.
        """
        before, cause = self._reconciled(tile, kind)
        moved_to = newest if newest and before and newest > before else None
        revised = [
            (_steadied(row, old, newest, bool(moved_to)) if not cause else row, old)
            for row, old in self._revise(tile, kind, topics, moved_to)
            if row["topic"] not in waiting
        ]
        alerts = [as_alert(row) for row, _ in revised]
        fresh = {each["id"] for each in alerts if before and _last_news(each) > str(before)}
        if only_fresh:
            revised, alerts = (
                [each for each in revised if each[0]["id"] in fresh],
                [e for e in alerts if e["id"] in fresh],
            )
        long_past = newest and any(old is None and row["date"] < str(newest - _OLD) for row, old in revised)
        # What new images show is news whatever else has changed, unless years of them have come at once.
        news = fresh if before and newest and newest - before <= _OLD else set()
        why = cause or (BACKFILL if before is None or long_past else None)
        causes = {each["id"]: why for each in alerts if why and each["id"] not in news}
        # What a setting or an upgrade does to an outline is no growth, so a mark takes that in.
        judged = (as_alert(row if cause and row["id"] not in news else old) for row, old in revised if old)
        pin_marks(self.config.state_dir, tile, judged)
        with self.ledger.transaction():
            changed = {row["id"] for row, old in revised if self._save(row, old)}
            queued = announce(self.ledger, self.config, alerts, changed, causes)
            if advanced := not only_fresh and (newest != before or (cause and not waiting)):
                # A cause that was noted meanwhile is for the next time.
                done = "CASE WHEN cause IS ?5 AND NOT ?4 THEN NULL ELSE cause END"
                self.ledger.change(
                    "INSERT INTO reconciled VALUES (?1, ?2, ?3, NULL)"
                    f" ON CONFLICT (tile, kind) DO UPDATE SET newest = ?3, cause = {done}",
                    *(tile, kind, newest and str(newest), bool(waiting), cause),
                )
            if changed or queued or advanced:
                note_change(self.ledger, tile)

    def reconcile_sources(self, troubles: Mapping[str, Any], causes: Mapping[str, str]) -> None:
        """`troubles` has every present one, by topic, each with its `tile`. The rest have recovered.

        Those whose topic is in `causes` are told along with what else has that cause.
        """
        with self.ledger.transaction():
            known = self.open_troubles()
            rows = [old | {"state": RESOLVED} for topic, old in known.items() if topic not in troubles]
            for topic, finding in troubles.items():
                row = _row(finding["tile"], "source", topic, finding)
                rows.append(row | {name: known.get(topic, row)[name] for name in ("id", "date")})
            changed = {row["id"] for row in rows if self._save(row, known.get(row["topic"]))}
            by_id = {row["id"]: causes[row["topic"]] for row in rows if row["topic"] in causes}
            announce(self.ledger, self.config, [as_alert(row) for row in rows], changed, by_id)

    def open_troubles(self) -> dict[str, Row]:
        rows = self.ledger.rows("SELECT * FROM findings WHERE kind = 'source' AND state = ?", CONFIRMED)
        return {row["topic"]: row for row in rows}

    def _reconciled(self, tile: str, kind: str) -> tuple[dt.date | None, str | None]:
        """The newest image of the last whole reckoning, and why this one may differ.

        A new kind has the tile's.
        """
        rows = self.ledger.tuples(
            "SELECT newest, cause FROM reconciled WHERE tile = ? AND kind = ?", tile, kind
        )
        ((newest, cause),) = rows or self.ledger.tuples(
            "SELECT NULL, max(cause) FROM tiles WHERE name = ?", tile
        )
        return newest and dt.date.fromisoformat(newest), cause

    def _revise(
        self, tile: str, kind: str, topics: Topics, moved_to: dt.date | None
    ) -> Iterator[tuple[Row, Row | None]]:
        """Each finding of a kind as it should be, and as it was."""
        every = self.ledger.rows(
            "SELECT * FROM findings WHERE kind = ? AND tile = ? ORDER BY rowid", kind, tile
        )
        found = [self.locate(_row(tile, kind, topic, each)) for topic, own in topics.items() for each in own]
        for topic in dict.fromkeys(map(_matched_within, found + every)):
            new, known = ([row for row in rows if _matched_within(row) == topic] for rows in (found, every))
            pairs, merged = match(new, known)
            for index, row in enumerate(new):
                row["id"] = pairs.get(index, row)["id"]
                yield row, pairs.get(index)
            continued = {row["id"] for row in new}
            for old in known:
                if old["id"] not in continued:
                    heir = new[merged[old["id"]]]["id"] if old["id"] in merged else None
                    yield self.locate(_vanished(old, heir, moved_to)), old

    def _save(self, row: Row, old: Row | None) -> bool:
        if row == old:
            return False
        self.ledger.put("findings", {"id": row["id"]}, **{name: row[name] for name in row.keys() - {"id"}})
        if old is None or old["state"] != row["state"]:
            log.info("finding", **{name: row[name] for name in ("id", "tile", "state", "summary")})
        return True


def _matched_within(row: Row) -> str:
    """A break is one event whatever shows it, and its topic is its name in the loss account."""
    return "" if row["kind"] == "break" else str(row["topic"])


def _last_news(alert: Alert) -> str:
    """The date of the newest image that began or confirmed an alert, or one of its parts."""
    return str(max(max(e["date"], e.get("confirmed_on") or "") for e in (alert, *alert.get("parts", ()))))


def _row(tile: str | None, kind: str, topic: str, finding: Any) -> Row:
    return {
        "id": f"{kind}-{uuid.uuid4().hex[:10]}",
        "tile": tile,
        "kind": kind,
        "topic": finding.get("topic", topic),
        "state": finding.get("state", CONFIRMED),
        "date": finding["date"],
        "summary": finding["summary"],
        "geometry": json.dumps(finding["geometry"]),
        "details": json.dumps(finding["details"]),
    }


def _steadied(row: Row, old: Row | None, newest: dt.date | None, moved: bool) -> Row:
    """A new image revises the masks of those before it, and the next may revise them back.

    So a recent break that a new image puts in doubt stands for a while. Corrected data end it at once.
    """
    if (
        not old
        or not newest
        or (old["kind"], old["state"]) != ("break", CONFIRMED)
        or row["state"] == CONFIRMED
    ):
        return row
    details = json.loads(old["details"])
    since = details.get("in_doubt_since", str(newest) if moved else "")
    settled = _last_news(as_alert(old)) < str(newest - _OLD)
    if settled or since <= str(newest - _IN_DOUBT) or "merged_into" in json.loads(row["details"]):
        return row
    return old | {"details": json.dumps(details | {"in_doubt_since": since})}


def _vanished(old: Row, heir: str | None, moved_to: dt.date | None) -> Row:
    """A trend that later data end was true in its time. Anything else that vanishes never was."""
    lasting = old["kind"] in _LASTING
    if old["state"] == WITHDRAWN or (lasting and old["state"] in ENDED):
        return old
    if heir:
        details = json.loads(old["details"]) | {"merged_into": heir}
        return old | {"state": WITHDRAWN, "details": json.dumps(details)}
    over = lasting and moved_to is not None and old["date"] < str(moved_to - _WELL_PAST)
    return old | {"state": RESOLVED if over else WITHDRAWN}


_DATED_BY_ONSET = ("break", "shift", "condition")
_SAME_ONSET_DAYS = 366  # in a yearly series, one late image moves an onset by a year
_SURELY_SAME_DAYS = 60  # about the least in which the same ground can be seen to break twice


def match(new: Sequence[Row], known: Sequence[Row]) -> tuple[dict[int, Row], dict[str, int]]:
    """The known row that each new one continues, and the new one that each leftover has merged into."""
    live = {_identity(row): row for row in known if row["state"] != WITHDRAWN}
    if len(live) == len(new) == sum(row["state"] != WITHDRAWN for row in known) and live.keys() == set(
        map(_identity, new)
    ):
        return {i: live[_identity(row)] for i, row in enumerate(new)}, {}  # as after most images
    ranked = []
    ours, theirs = ([_way(row) for row in rows] for rows in (new, known))
    for i, j, shared in _overlaps(new, known):
        days = abs(dt.date.fromisoformat(new[i]["date"]) - dt.date.fromisoformat(known[j]["date"])).days
        in_time = days <= _SAME_ONSET_DAYS or new[i]["kind"] not in _DATED_BY_ONSET
        # One clearing lowers an index and raises red, and either may come to tell of it.
        retold = ours[i].variable != theirs[j].variable and days <= NEAR_DAYS
        if in_time and (ours[i].direction == theirs[j].direction or retold):
            # A withdrawn row must not take an event from a live one, nor an open event from an open row.
            stale = known[j]["state"] in ENDED and known[j]["state"] != new[i]["state"]
            # Felling covers the ground of the thinning before it, and must not take that alert's id.
            later = new[i]["kind"] == "break" and days > _SURELY_SAME_DAYS
            ranked.append(((stale, later, ours[i] != theirs[j]), -shared, days, j, i))
    pairs: dict[int, Row] = {}
    taken: set[int] = set()
    for *_, j, i in (ranked := sorted(ranked)):
        if i not in pairs and j not in taken:
            pairs[i] = known[j]
            taken.add(j)
    return pairs, {known[j]["id"]: i for _, shared, _, j, i in reversed(ranked) if shared and j not in taken}


def _identity(row: Row) -> tuple[str, ...]:
    return row["geometry"], row["date"], row["state"], row["details"]


class _Way(NamedTuple):
    variable: str | None
    direction: str | None


def _way(row: Row) -> _Way:
    details = json.loads(row["details"])
    return _Way(details.get("variable"), details.get("direction"))


def _overlaps(new: Sequence[Row], known: Sequence[Row]) -> Iterator[tuple[int, int, float]]:
    """Rows with no place all meet one another."""
    if not new or not known:
        return
    texts = [np.array([row["geometry"] for row in rows], object) for rows in (new, known)]
    ours, theirs = map(_outlines, texts)
    nowhere = (np.flatnonzero(shapely.is_missing(each)).tolist() for each in (ours, theirs))
    yield from ((i, j, 0.0) for i, j in product(*nowhere))
    i, j = shapely.STRtree(theirs).query(ours)
    shared, differ = shapely.area(ours[i]), texts[0][i] != texts[1][j]
    shared[differ] = shapely.area(shapely.intersection(ours[i[differ]], theirs[j[differ]]))
    yield from zip(*(each[shared > 0].tolist() for each in (i, j, shared)), strict=True)


def _outlines(texts: np.ndarray) -> Any:
    outlines = shapely.from_geojson(np.where(texts == "null", np.array(None), texts))
    invalid = ~shapely.is_valid(outlines)
    outlines[invalid] = shapely.buffer(outlines[invalid], 0)
    return outlines
