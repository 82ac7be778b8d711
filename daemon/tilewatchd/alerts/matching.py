"""Telling which known finding a new one continues."""

import datetime as dt
import json
from collections.abc import Iterator, Sequence
from typing import Any

import shapely
from shapely.geometry import shape

from tilewatchd.alerts.states import ENDED
from tilewatchd.store.ledger import Row

_DATED_BY_ONSET = ("break", "shift")
_SAME_ONSET_DAYS = 366


def match(new: Sequence[Row], known: Sequence[Row]) -> tuple[dict[int, Row], dict[str, int]]:
    """The known row that each new one continues, and the new one that each leftover has merged into."""
    ranked = []
    for i, j, shared in _overlaps(new, known):
        days = abs(dt.date.fromisoformat(new[i]["date"]) - dt.date.fromisoformat(known[j]["date"])).days
        in_time = days <= _SAME_ONSET_DAYS or new[i]["kind"] not in _DATED_BY_ONSET
        if in_time and _direction(new[i]) == _direction(known[j]):
            # A withdrawn row must not take an event from a live one, nor an open event from an open row.
            stale = known[j]["state"] in ENDED and known[j]["state"] != new[i]["state"]
            ranked.append((stale, -shared, days, j, i))
    pairs: dict[int, Row] = {}
    taken: set[int] = set()
    for *_, j, i in (ranked := sorted(ranked)):
        if i not in pairs and j not in taken:
            pairs[i] = known[j]
            taken.add(j)
    return pairs, {known[j]["id"]: i for _, shared, _, j, i in reversed(ranked) if shared and j not in taken}


def _direction(row: Row) -> Any:
    return json.loads(row["details"]).get("direction")


def _overlaps(new: Sequence[Row], known: Sequence[Row]) -> Iterator[tuple[int, int, float]]:
    """Rows with no place all meet one another."""
    if not new or not known:
        return
    ours, theirs = ([_outline(row) for row in rows] for rows in (new, known))
    nowhere = [j for j, each in enumerate(theirs) if each is None]
    tree = shapely.STRtree(theirs)
    for i, outline in enumerate(ours):
        if outline is None:
            yield from ((i, j, 0.0) for j in nowhere)
            continue
        for j in tree.query(outline, "intersects"):
            if (shared := outline.intersection(theirs[j]).area) > 0:
                yield i, int(j), shared


def _outline(row: Row) -> Any:
    geometry = json.loads(row["geometry"])
    return shape(geometry).buffer(0) if geometry else None
