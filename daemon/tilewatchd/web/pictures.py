"""The pages' pictures, drawn when they are asked for, and what the map draws over and under them."""

import math
import re

import numpy as np
from flask import Blueprint, Response, abort, jsonify, request

from tilewatch.arrays import Integers
from tilewatch.blocks import Window, overlap
from tilewatch.granules.grid import Grid
from tilewatch.granules.image import ANGLES
from tilewatchd.errors import StateError
from tilewatchd.figures import DRAWING, maps
from tilewatchd.planning.stage import View
from tilewatchd.queries.alerts import list_alerts
from tilewatchd.queries.evidence import alert_picture
from tilewatchd.queries.images import judged_variograms, verdicts_of
from tilewatchd.queries.maps import LONGEST_SIDE, layers_of, read_band
from tilewatchd.queries.outlines import alert_outlines, base_squares, zone_outlines
from tilewatchd.queries.tiles import stored_mask, stored_observation, stored_view
from tilewatchd.queries.true_colour import before_and_after, describe_colour, read_thinned, thinned
from tilewatchd.stages.screening import VARIOGRAMS
from tilewatchd.store.keys import Key
from tilewatchd.store.observations import Observation, read_mask
from tilewatchd.store.state import State
from tilewatchd.store.tiles import stored_frame
from tilewatchd.web.files import require_product
from tilewatchd.web.site import require_alert, site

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
    found = next((each for each in layers_of(site().tile(name)) if each.id == request.args["layer"]), None)
    if found is None:
        abort(404, "there is no such map: the tile's page lists them")
    low, high = (request.args.get(each, math.nan, type=float) for each in ("low", "high"))
    if not 0 < high - low < math.inf:
        abort(400, "give the ends of the colours as two numbers, low below high")
    path = require_product(f"{name}/{found.file.replace('DATE', request.args.get('date', ''))}")
    values = read_band(
        path, found.band, LONGEST_SIDE, _part(_grid(name)) if "window" in request.args else None
    )
    return _png(maps.as_png(maps.coloured(values, found.ramp, low, high)))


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


@routes.get("/alerts/<key>/<any(before, after):side>.png")
def colour(key: str, side: str) -> Response:
    with site().state() as state:
        alert = require_alert(state, key)
        pair = before_and_after(state, site().tile(alert["tile"] or ""), alert)
    return _png(pair.picture(side) if pair else abort(404, "no clear image shows this place in colour"))


@routes.get("/alerts/<key>.png")
def evidence(key: str) -> Response:
    with site().state() as state:
        alert = require_alert(state, key)
        try:
            picture = alert_picture(state, site().tile(alert["tile"] or ""), alert)
        except StateError as error:
            abort(404, str(error))
    return _png(picture or abort(404, "this alert has nothing to show"))
