"""The status of the sources, tiles and notifiers, and whatever has failed."""

import json
import time
from collections import Counter

from tilewatchd.config.loading import Config
from tilewatchd.config.sources import Catalog
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import NOT_THERE
from tilewatchd.intake.withdrawals import held_withdrawal
from tilewatchd.queries import Report, as_time
from tilewatchd.queries.alerts import is_open, list_alerts
from tilewatchd.queries.census import census
from tilewatchd.queries.endings import ending
from tilewatchd.queries.images import latest_clear
from tilewatchd.store.granules import Granules, Record
from tilewatchd.store.holds import Holds
from tilewatchd.store.housekeeping import stored_bytes, stored_tiles
from tilewatchd.store.marks import FALSE, TRUE, WORDS, read_marks
from tilewatchd.store.results import Results
from tilewatchd.store.schema import FORMAT
from tilewatchd.store.state import State, free_bytes, too_full
from tilewatchd.store.tiles import unread

_LOST = (
    "its observation {} is damaged or gone, and the source no longer has it: put the file back from a backup"
    " and restart, or do without it by `tilewatch prune {}`"
)


def read_status(config: Config, state: State) -> Report:
    with state.ledger.transaction():
        failures: list[Report] = []
        downloads = any(
            isinstance(e, Catalog) for tile in config.tiles.values() for e in tile.sources.values()
        )
        if pause := too_full(state.folder, config.compute.min_free_gb * downloads):
            failures.append(_failure("disk", str(state.folder), pause))
        return {
            "state_dir": str(state.folder),
            "format": FORMAT,
            "free_bytes": free_bytes(state.folder),
            "sources": [_source(config, state, name, failures) for name in config.sources],
            "tiles": [_tile(state, tile, failures) for tile in config.tiles.values()],
            "notifiers": [_notifier(config, state, name, failures) for name in config.notify],
            "failures": failures,
            "former_tiles": [
                {"name": name, "bytes": stored_bytes(state, name)}
                for name in stored_tiles(state)
                if name not in config.tiles
            ],
        }


def _failure(kind: str, name: str, reason: str, tile: str | None = None) -> Report:
    return {"kind": kind, "tile": tile, "name": name, "reason": reason}


def _source(config: Config, state: State, name: str, failures: list[Report]) -> Report:
    feeds = [
        row
        for tile in config.tiles_of(name)
        for row in state.ledger.rows("SELECT * FROM feeds WHERE tile = ? ORDER BY product", tile.name)
        if row["product"] in tile.products and (row["source"] or tile.settings.source[0]) == name
    ]
    failing = [row for row in feeds if row["error"]]
    held = any(held_withdrawal(state, tile, name) for tile in config.tiles_of(name))
    failures += [
        _failure("source", f"{name} ({row['product']})", row["error"], row["tile"]) for row in failing
    ]
    newest = max(feeds, key=lambda row: row["polled_at"], default={})
    # A poll that lies in the future shows a clock that has been set back.
    overdue = newest and abs(time.time() - newest["polled_at"]) > config.sources[name].overdue_after
    states = {"failing": failing, "held": held, "overdue": overdue, "ok": feeds}
    return {
        "name": name,
        "kind": config.sources[name].kind,
        "state": next((word for word, holds in states.items() if holds), "not polled"),
        "last_poll": as_time(newest.get("polled_at")),
        "last_answer": as_time(min((row["answered_at"] or 0 for row in feeds), default=None)),
        "unread": json.loads(newest.get("cursor") or "{}").get("unread", []),
    }


def _set_aside(tile: Tile, record: Record, has_images: bool) -> Report:
    """A `known` failure is the provider's, has been told before, and leaves the tile working."""
    reason = str(record.error)
    known = has_images and record.attempts > 1 and reason.endswith(NOT_THERE)
    return _failure("granule", record.entry.id, reason, tile.name) | ({"known": True} if known else {})


def _tile(state: State, tile: Tile, failures: list[Report]) -> Report:
    counted, results = census(state, tile), Results(state, tile.name)
    row = next(iter(state.ledger.rows("SELECT * FROM tiles WHERE name = ?", tile.name)), {})
    waiting = unread(state, tile) if counted["waiting"] else []
    stages, granules = json.loads(row.get("stages", "{}")), counted["granules"]
    if row.get("error"):
        failures.append(_failure("tile", tile.name, row["error"], tile.name))
    failures += [_set_aside(tile, each, bool(counted["images"])) for each in waiting if each.error]
    holds, strays = Holds(state, tile.name).all(), _strays(state, tile, json.loads(row.get("strays") or "{}"))
    if "change" in holds:
        failures.append(_failure("tile", tile.name, holds["change"]["reason"], tile.name))
    failures += [_failure("granule", name, reason, tile.name) for name, reason in strays.items()]
    for file, granule in counted["lost"].items():
        failures.append(_failure("granule", granule, _LOST.format(file, tile.name), tile.name))
    for name, stage in stages.items():
        if stage["state"] == "failed":
            failures.append(_failure("stage", name, stage["reason"], tile.name))
    for each in results.failures():
        failures.append(_failure("stage", f"{each['stage']} {each['key']}".strip(), each["error"], tile.name))
    if row.get("failure") and not any(each["tile"] == tile.name for each in failures):
        failures.append(_failure("tile", tile.name, row["failure"], tile.name))  # one that is no stage's
    return {
        "name": tile.name,
        "source": ", ".join(tile.sources),
        "products": list(tile.products),
        "grid": counted["grid"],
        "granules": granules,
        "backlog": sum(not each.error for each in waiting),
        "set_aside": sum(bool(each.error) for each in waiting) + len(strays),
        **{name: counted[name] for name in ("bytes", "images", "first", "last", "verdicts")},
        "stages": _stages(tile, stages, counted["results"]),
        "note": None if counted["images"] or waiting else _why_empty(state, tile, granules, stages),
        "unused_bytes": counted["unused_bytes"],
        "held": [each["reason"] for each in holds.values()],
        "cause": row.get("cause"),
        "progress": json.loads(row.get("progress") or "null"),
        "longest_gap": counted["longest_gap"],
        **_marks(state, tile),
        "uses": counted["uses"],
        "ending": ending(tile, tile.first_source),
        "sources": counted["given"],
        "backscatter": counted["backscatter"],
    }


def _marks(state: State, tile: Tile) -> Report:
    """The marks given to its alerts about the land, and the share of true among the true and the false."""
    marks = read_marks(state.folder, tile.name)
    counts = Counter(each.word for key, each in marks.items() if not key.startswith("source-"))
    judged = counts[TRUE] + counts[FALSE]
    return {
        "marks": {word: counts[word] for word in WORDS},
        "true_share": round(counts[TRUE] / judged, 4) if judged else None,
    }


def _strays(state: State, tile: Tile, dates: dict[str, str]) -> dict[str, str]:
    """The reason for each granule that is of another place or time."""
    own = "SELECT granule FROM pieces WHERE tile = ? AND date = ?"
    by_date = {
        name: why for day, why in dates.items() for (name,) in state.ledger.tuples(own, tile.name, day)
    }
    return by_date | Granules(state, tile.name).strays()


def _stages(tile: Tile, notes: dict[str, Report], counts: dict[str, int]) -> list[Report]:
    """The config's stages. A step is listed, after its stage, only if it has something to add."""
    rows = []
    for name in (name for name in notes if "." not in name):
        if not {"zones": tile.settings.zones, "radar": tile.radar}.get(name, True):  # it was not asked for
            continue
        said = {None}
        for each in (name, *(step for step in notes if step.startswith(f"{name}."))):
            if each == name or notes[each].get("reason") not in said:
                rows.append({"name": each, "reason": None, "results": counts.get(each, 0)} | notes[each])
                said.add(notes[each].get("reason"))
    return rows


def _why_empty(state: State, tile: Tile, granules: int, stages: Report) -> str:
    if state.ledger.rows("SELECT 1 FROM pieces WHERE tile = ? LIMIT 1", tile.name) and not stages:
        return "its granules are read, and have yet to be screened: start `tilewatch run`, or let it go on"
    if granules:
        return "no granule falls on the tile's area and dates: check bbox, area, start and end"
    if state.ledger.rows("SELECT 1 FROM feeds WHERE tile = ? AND answered_at", tile.name):
        return "the source lists no granule: check the products, their file names, the area and the dates"
    return "nothing has been listed yet: start `tilewatch run`"


def _notifier(config: Config, state: State, name: str, failures: list[Report]) -> Report:
    messages = state.ledger.rows(
        "SELECT error, delivered_at FROM outbox WHERE notifier = ? GROUP BY coalesce(message, id)", name
    )
    waiting = [each for each in messages if not each["delivered_at"]]
    reasons = dict.fromkeys(each["error"] for each in waiting if each["error"])
    failures += [_failure("notifier", name, reason) for reason in reasons]
    return {
        "name": name,
        "kind": config.notify[name].kind,
        "delivered": len(messages) - len(waiting),
        "waiting": len(waiting),
    }


def read_overview(config: Config, state: State) -> Report:
    """The status, with each tile's open alerts and its latest clear image."""
    status, alerts = read_status(config, state), list_alerts(state)
    for each in status["tiles"]:
        each["open_alerts"] = sum(is_open(alert) and alert["tile"] == each["name"] for alert in alerts)
        each["picture"] = latest_clear(state, each["name"])
    return status
