"""The JSON behind the pages."""

from typing import Any

from flask import Blueprint, Response, abort, jsonify, request

from tilewatchd.analyses.marking import mark_alert
from tilewatchd.errors import StateError
from tilewatchd.queries.alerts import as_geojson, list_alerts, list_deliveries
from tilewatchd.queries.maps import describe_tile, lonlat_of
from tilewatchd.queries.series import as_rows, pixel_series
from tilewatchd.queries.status import read_overview
from tilewatchd.store.frame import Frame
from tilewatchd.store.tiles import stored_frame
from tilewatchd.web.site import require_alert, site

routes = Blueprint("api", __name__, url_prefix="/api")


@routes.get("/status")
def status() -> Response:
    with site().state() as state:
        return jsonify(read_overview(site().config, state))


@routes.get("/tiles/<name>")
def tile(name: str) -> Response:
    with site().state() as state:
        return jsonify(describe_tile(state, site().tile(name)))


@routes.get("/tiles/<name>/series")
def series(name: str) -> Response:
    tile = site().tile(name)
    variable = tile.variable(request.args.get("variable", tile.main_variable.name))
    with site().state() as state:
        frame = stored_frame(state, tile) or abort(404, f"{name} has no image yet: see the overview")
        lon, lat = _point(frame)
        try:
            rows = list(as_rows(pixel_series(state, tile, variable.name, lon, lat)))
        except StateError as error:
            abort(404, str(error))
    return jsonify(variable=variable.name, title=variable.title, lon=lon, lat=lat, series=rows)


def _point(frame: Frame) -> tuple[float, float]:
    lon, lat = (request.args.get(name, type=float) for name in ("lon", "lat"))
    if lon is not None and lat is not None:
        return lon, lat
    row, column = (request.args.get(name, -1, type=int) for name in ("row", "column"))
    height, width = frame.grid.shape
    if not (0 <= row < height and 0 <= column < width):
        abort(
            400, f"name a pixel: give lon and lat, or row (0 to {height - 1}) and column (0 to {width - 1})"
        )
    return lonlat_of(frame.grid, row + 0.5, column + 0.5)


@routes.get("/alerts")
def alerts() -> Response:
    with site().state() as state:
        return jsonify(list_alerts(state, request.args.get("tile"), request.args.get("kind")))


@routes.get("/alerts/<key>")
def alert(key: str) -> Response:
    with site().state() as state:
        found = require_alert(state, key) | {"deliveries": list_deliveries(state, key)}
    return jsonify(as_geojson([found])["features"][0])


def given_mark(*texts: str) -> dict[str, Any]:
    """The request's JSON: a "mark", and any of these texts."""
    given = request.get_json(silent=True)
    if not (
        isinstance(given, dict)
        and given.keys() <= {"mark", *texts}
        and isinstance(given.get("mark"), str)
        and all(isinstance(given.get(each), str | None) for each in texts)
    ):
        abort(400, 'send JSON like {"mark": "true", "note": "Felled in May"}, with both as strings')
    return given


@routes.post("/alerts/<key>/mark")
def mark(key: str) -> Response:
    given = given_mark("note", "cause")
    with site().state() as state:
        found = require_alert(state, key)
        return jsonify(mark_alert(state, found, given["mark"], given.get("note"), given.get("cause")))
