"""The JSON behind the pages."""

from typing import Any

from flask import Blueprint, Response, abort, jsonify, request

from tilewatchd.analyses.marking import mark_alert, marks_of_alert
from tilewatchd.errors import StateError
from tilewatchd.queries.alerts import as_geojson, list_alerts, list_deliveries
from tilewatchd.queries.maps import describe_tile
from tilewatchd.queries.places import lonlat_of
from tilewatchd.queries.readings import layer_series, variable_series
from tilewatchd.queries.status import read_overview
from tilewatchd.queries.tiles import stored_view
from tilewatchd.web.site import require_alert, require_layer, require_place, site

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
    with site().state() as state:
        try:
            view = stored_view(state, tile)
            place = require_place(view)
            if "layer" in request.args:
                found = layer_series(state, tile, require_layer(tile), place)
            else:
                found = variable_series(
                    state, tile, request.args.get("variable", tile.main_variable.name), place
                )
        except StateError as error:
            abort(404, str(error))
    row, column = (each.start + 0.5 for each in place.pixels.bounds)
    lon, lat = (None, None) if place.zone else lonlat_of(view.frame.grid, row, column)
    asked = {name: request.args.get(name, own, type=float) for name, own in (("lon", lon), ("lat", lat))}
    return jsonify(found | asked | {"zone": place.zone})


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
    """The request's JSON: its "mark" as `word`, any of these texts, and any "revision"."""
    given = request.get_json(silent=True)
    if not (
        isinstance(given, dict)
        and given.keys() <= {"mark", "revision", *texts}
        and any(given.get(each) is not None for each in ("mark", *texts))
        and all(isinstance(each, str | None) for each in given.values())
    ):
        abort(400, 'send JSON like {"mark": "true", "note": "Felled in May"}, with both as strings')
    return {"word": given.pop("mark", None), **given}


@routes.post("/alerts/<key>/mark")
def mark(key: str) -> Response:
    given = given_mark("note", "cause")
    with site().state() as state:
        return jsonify(mark_alert(state, require_alert(state, key), **given))


@routes.get("/alerts/<key>/marks")
def marks(key: str) -> Response:
    with site().state() as state:
        return jsonify(marks_of_alert(state, require_alert(state, key)))
