"""Telling which known finding a new one continues."""

import datetime as dt
import json
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import shapely

from tilewatchd.alerts.states import ENDED, WITHDRAWN
from tilewatchd.store.ledger import Row

_DATED_BY_ONSET = ("break", "shift")
_SAME_ONSET_DAYS = 366


def match(new: Sequence[Row], known: Sequence[Row]) -> tuple[dict[int, Row], dict[str, int]]:
    """The known row that each new one continues, and the new one that each leftover has merged into."""
    live = {_identity(row): row for row in known if row["state"] != WITHDRAWN}
    if len(live) == len(new) == sum(row["state"] != WITHDRAWN for row in known) and live.keys() == set(
        map(_identity, new)
    ):
        return {i: live[_identity(row)] for i, row in enumerate(new)}, {}  # as after most images
    ranked, ways = [], [[_direction(row) for row in rows] for rows in (new, known)]
    for i, j, shared in _overlaps(new, known):
        days = abs(dt.date.fromisoformat(new[i]["date"]) - dt.date.fromisoformat(known[j]["date"])).days
        in_time = days <= _SAME_ONSET_DAYS or new[i]["kind"] not in _DATED_BY_ONSET
        if in_time and ways[0][i] == ways[1][j]:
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


def _identity(row: Row) -> tuple[str, ...]:
    return row["geometry"], row["date"], row["state"], row["details"]


def _direction(row: Row) -> Any:
    return json.loads(row["details"]).get("direction")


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
