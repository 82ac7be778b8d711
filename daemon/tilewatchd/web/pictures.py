"""The pages' pictures, drawn when they are asked for, and what else only their scripts ask for."""

import math
import re
import tempfile
from pathlib import Path

import numpy as np
from flask import Blueprint, Response, abort, jsonify, request, send_file

from tilewatch.arrays import Integers
from tilewatch.blocks import Window, overlap
from tilewatch.granules.grid import Grid
from tilewatch.granules.image import ANGLES
from tilewatchd.errors import StateError
from tilewatchd.figures import DRAWING, maps
from tilewatchd.planning.stage import View
from tilewatchd.queries.alerts import list_alerts
from tilewatchd.queries.before_after import Scene
from tilewatchd.queries.evidence import alert_picture
from tilewatchd.queries.images import judged_variograms, verdicts_of
from tilewatchd.queries.maps import LONGEST_SIDE, Layer, limits, read_band
from tilewatchd.queries.outlines import alert_outlines, base_squares, zone_outlines
from tilewatchd.queries.places import Place
from tilewatchd.queries.readings import colour_reading, map_reading
from tilewatchd.queries.tiles import stored_mask, stored_observation, stored_view
from tilewatchd.queries.true_colour import colour_bands, describe_colour, read_thinned, thinned, write_colour
from tilewatchd.stages.screening import VARIOGRAMS
from tilewatchd.store.keys import Key
from tilewatchd.store.observations import Observation, read_mask
from tilewatchd.store.state import State
from tilewatchd.store.tiles import stored_frame
from tilewatchd.web.files import require_product
from tilewatchd.web.site import require_alert, require_layer, require_place, site

routes = Blueprint("pictures", __name__, url_prefix="/pictures")
_NO_IMAGE = "there is no such image: the tile's calendar shows them"


def _png(content: bytes) -> Response:
    return Response(content, mimetype="image/png", headers={"Cache-Control": "private, max-age=60"})


def _key() -> Key:
    return Key.of(request.args["date"], request.args["product"])


def _grid(name: str) -> Grid:
    with site().state() as state:
        frame = stored_frame(state, site().tile(name))
    return frame.grid if frame else abort(404, f"{name} has no image yet: see the overview")


def _window() -> Window:
    found = re.fullmatch(",".join(["(-?[0-9]{1,9})"] * 4), request.args.get("window", ""))
    left, top, right, bottom = map(int, found.groups() if found else "0000")
    if not (top < bottom and left < right):
        abort(400, "give the window as four whole numbers: left, top, right and bottom")
    return slice(top, bottom), slice(left, right)


def _part(grid: Grid) -> Window:
    """The whole grid, unless the map has zoomed in on a large one."""
    asked = _window() if "window" in request.args else grid.whole
    return overlap(asked, grid.whole) or abort(400, "the window lies outside the tile")


def _positive(name: str, default: float) -> float:
    value = request.args.get(name, default, type=float)
    return value if 0 < value < 1e6 else abort(400, f"give {name} as a number above zero")


def _observation(state: State, name: str) -> tuple[View, Observation]:
    view, found = stored_observation(state, site().tile(name), _key())
    return view, found or abort(404, _NO_IMAGE)


def _in_colour(state: State, name: str) -> tuple[View, Observation]:
    view, observation = _observation(state, name)
    return (view, observation) if colour_bands(observation) else abort(404, "this image has no colours")


@routes.get("/tiles/<name>/quicklook.png")
def quicklook(name: str) -> Response:
    with site().state() as state:
        view, observation = _observation(state, name)
    bands = maps.quicklook_bands(sorted(observation.layers - {*ANGLES, "flags"}))
    values = read_thinned(observation, view.frame.grid, bands, _part(view.frame.grid), LONGEST_SIDE)
    return _png(maps.as_png(maps.quicklook(values, bands, _positive("white", maps.WHITE))))


@routes.get("/tiles/<name>/mask.png")
def mask(name: str) -> Response:
    with site().state() as state:
        view, observation = _observation(state, name)
        measured = view.results(VARIOGRAMS, observation.date.year).get(observation.key)
        spoilt, usable = stored_mask(view, observation)
    band = measured.value["band"] if measured else ""
    grid = view.frame.grid

    def read(window: Window) -> Integers:
        flags = observation.read(grid, (), window).flags
        return np.array([flags, read_mask(spoilt, window) if spoilt else np.zeros_like(flags)])

    flags, found = thinned(read, _part(grid), LONGEST_SIDE)
    return _png(maps.as_png(maps.mask(flags, band, found, usable)))


@routes.get("/tiles/<name>/variogram.png")
def variogram(name: str) -> Response:
    with site().state() as state, DRAWING:
        from tilewatchd.figures.style import as_bytes
        from tilewatchd.figures.variograms import as_curves, draw_none, draw_one

        curves = as_curves(judged_variograms(state, site().tile(name).name))
        if any(each.key == _key() for each in curves):
            return _png(as_bytes(draw_one(curves, _key())))
        verdict = verdicts_of(state, name).get(_key()) or abort(404, _NO_IMAGE)
        return _png(as_bytes(draw_none(f"No variogram was judged: {verdict['reason']}.")))


@routes.get("/tiles/<name>/map.png")
def layer(name: str) -> Response:
    found = require_layer(site().tile(name))
    low, high = (request.args.get(each, math.nan, type=float) for each in ("low", "high"))
    if not 0 < high - low < math.inf:
        abort(400, "give the ends of the colours as two numbers, low below high")
    window = _part(_grid(name)) if "window" in request.args else None
    values = read_band(_file_of(name, found), found.band, LONGEST_SIDE, window)
    return _png(maps.as_png(maps.coloured(values, found.ramp, low, high)))


def _file_of(name: str, layer: Layer) -> Path:
    return require_product(f"{name}/{layer.file.replace('DATE', request.args.get('date', ''))}")


@routes.get("/tiles/<name>/limits.json")
def stretch(name: str) -> Response:
    """Of one date's map."""
    found = require_layer(site().tile(name))
    return jsonify(limits(found, [_file_of(name, found)]))


@routes.get("/tiles/<name>/value.json")
def value(name: str) -> Response:
    """In words: of a map, or with a product, of that day's image."""
    with site().state() as state:
        if "product" in request.args:
            view, observation = _in_colour(state, name)
            return jsonify(colour_reading(observation, view.frame.grid, require_place(view)))
        found = require_layer(site().tile(name))
        place = require_place(stored_view(state, site().tile(name)))
    return jsonify(map_reading(found, _file_of(name, found), place))


@routes.get("/tiles/<name>/place.json")
def place(name: str) -> Response:
    """What a search finds."""
    with site().state() as state:
        found = Place.named(stored_view(state, site().tile(name)), request.args["text"])
    rows, columns = found.pixels.bounds
    return jsonify({"zone": found.zone} if found.zone else {"row": rows.start, "column": columns.start})


@routes.get("/tiles/<name>/colour.tif")
def colour_file(name: str) -> Response:
    with site().state() as state:
        view, observation = _in_colour(state, name)
    with tempfile.TemporaryDirectory() as folder:
        write_colour(path := Path(folder, "colour.tif"), observation, view.frame.grid)
        file = path.open("rb")  # which outlasts its name, until it has been sent
    return send_file(file, "image/tiff", True, f"{name}-colour-{observation.date}.tif")


@routes.get("/tiles/<name>/overlays.json")
def overlays(name: str) -> Response:
    with site().state() as state:
        view = stored_view(state, site().tile(name))
        return jsonify(
            alerts=alert_outlines(view.frame.grid, list_alerts(state, name), request.args.get("alert")),
            zones=zone_outlines(state, name, view.frame.grid),
            colour=describe_colour(view),
            longest_side=LONGEST_SIDE,
        )


@routes.get("/tiles/<name>/base.json")
def base(name: str) -> Response:
    address = site().config.web.base_map or abort(404, "there is no base map: set base_map in [web]")
    return jsonify(base_squares(_grid(name), address, _window(), _positive("magnification", 1)))


@routes.get("/alerts/<key>/colour.png")
def colour(key: str) -> Response:
    with site().state() as state:
        alert = require_alert(state, key)
        view, observation = _in_colour(state, alert["tile"] or "")
    scene = Scene.of(view.frame.grid, alert) or abort(404, "this alert has no place on the tile")
    return _png(scene.picture(observation, _positive("white", maps.WHITE), str(observation.date)))


@routes.get("/alerts/<key>.png")
def evidence(key: str) -> Response:
    with site().state() as state:
        alert = require_alert(state, key)
        try:
            picture = alert_picture(state, site().tile(alert["tile"] or ""), alert)
        except StateError as error:
            abort(404, str(error))
    return _png(picture or abort(404, "this alert has nothing to show"))
