"""What the pages show, as plain data."""

import datetime as dt
import json
from dataclasses import asdict

from flask import abort

from tilewatch.granules.grid import LONLAT, Grid, transformer
from tilewatchd import report
from tilewatchd.alerts.states import ENDED, as_alert
from tilewatchd.config.loading import Config
from tilewatchd.config.tiles import Tile
from tilewatchd.report import Report
from tilewatchd.store.results import Results, merged
from tilewatchd.store.state import State
from tilewatchd.store.tiles import stored_frame
from tilewatchd.web.files import product_path
from tilewatchd.web.layers import layers_of, limits


def is_open(alert: Report) -> bool:
    return alert["state"] not in ENDED


def overview(config: Config, state: State) -> Report:
    status, alerts = report.status(config, state), report.alerts(state)
    for each in status["tiles"]:
        each["open_alerts"] = sum(is_open(alert) and alert["tile"] == each["name"] for alert in alerts)
        each["picture"] = _latest_clear(state, each["name"])
    return status


def _latest_clear(state: State, tile: str) -> Report | None:
    """The newest accepted image that is mostly valid, or else the next best."""
    verdicts = merged(Results(state, tile).of("screening"))

    def merit(key: str) -> tuple[bool, bool, str]:
        return verdicts[key]["verdict"] == "accepted", verdicts[key]["valid_fraction"] >= 0.7, key

    best = max(verdicts, key=merit, default=None)
    return {"date": best[:10], "product": best[11:]} if best else None


def place(grid: Grid, row: float, column: float) -> tuple[float, float]:
    x, y = grid.left + column * grid.dx, grid.top - row * grid.dy
    lon, lat = transformer(grid.wkt, LONLAT).transform(x, y)
    return round((lon + 180) % 360 - 180, 6), round(lat, 6)


def _extent(grid: Grid) -> Report:
    corners = [place(grid, row, column) for row in (0, grid.height) for column in (0, grid.width)]
    return {
        "rows": grid.height,
        "columns": grid.width,
        "pixel_metres": grid.pixel_metres,
        # A corner may lie off the globe, and JSON has no NaN.
        "corners": [each if abs(each[0]) <= 180 else None for each in corners],
    }


def tile_facts(state: State, tile: Tile) -> Report:
    frame = stored_frame(state, tile)
    return {
        "name": tile.name,
        "variables": tile.variables,
        "grid": frame and _extent(frame.grid),
        "images": report.images(state, tile),
        "picture": _latest_clear(state, tile.name),
        "layers": [
            asdict(each) | {"id": each.id, "dates": dates, "limits": limits(each, state.folder, tile)}
            for each in layers_of(tile)
            if (dates := list(each.paths(state.folder, tile)))
        ],
    }


def downloads(state: State, tile: Tile) -> list[Report]:
    """The products that are not one of a run of dates."""
    undated = (name for name in Results(state, tile.name).products() if not _is_dated(name))
    return [
        {"name": name, "bytes": path.stat().st_size}
        for name in ["collection.json", *sorted(undated)]
        if (path := product_path(state.folder, f"{tile.name}/{name}"))
    ]


def _is_dated(name: str) -> bool:
    return name.rsplit("/", 1)[-1].removesuffix(".tif").replace("-", "").isdigit()


def find_alert(state: State, key: str) -> Report:
    rows = state.ledger.rows("SELECT * FROM findings WHERE id = ?", key)
    return as_alert(rows[0]) if rows else abort(404, "there is no such alert: the overview lists them")


def deliveries(state: State, key: str) -> list[Report]:
    """The messages about an alert, its own and the summaries that name it."""
    about = "finding = ? OR (finding = 'summary' AND instr(payload, ?))"
    history = []
    for row in state.ledger.rows(f"SELECT * FROM outbox WHERE {about} ORDER BY rowid", key, json.dumps(key)):
        payload, seconds = json.loads(row["payload"]), row["delivered_at"]
        delivered = seconds and dt.datetime.fromtimestamp(seconds, dt.UTC).isoformat(timespec="seconds")
        history.append(
            {
                "notifier": row["notifier"],
                "type": "alert.summary" if row["message"] not in (None, row["id"]) else payload["type"],
                "queued": payload["timestamp"],
                "delivered": delivered,
                "failed_attempts": row["attempts"],
                "error": row["error"],
            }
        )
    return history
