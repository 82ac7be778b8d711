"""The pages' pictures, drawn when they are asked for."""

import math

from flask import Blueprint, Response, abort, request

from tilewatch.granules.image import ANGLES
from tilewatchd.errors import StateError
from tilewatchd.figures import DRAWING, maps
from tilewatchd.planning.stage import View
from tilewatchd.queries.evidence import alert_picture
from tilewatchd.queries.images import judged_variograms
from tilewatchd.queries.maps import LONGEST_SIDE, layers_of, read_band
from tilewatchd.queries.tiles import stored_mask, stored_observation
from tilewatchd.stages.screening import VARIOGRAMS
from tilewatchd.store.keys import Key
from tilewatchd.store.observations import Observation
from tilewatchd.store.state import State
from tilewatchd.web.files import require_product
from tilewatchd.web.site import require_alert, site

routes = Blueprint("pictures", __name__, url_prefix="/pictures")


def _png(content: bytes) -> Response:
    return Response(content, mimetype="image/png", headers={"Cache-Control": "private, max-age=60"})


def _thinned(pixels: maps.Pixels) -> Response:
    step = math.ceil(max(pixels.shape[:2]) / LONGEST_SIDE)
    return _png(maps.as_png(pixels[::step, ::step]))


def _key() -> Key:
    return Key.of(request.args["date"], request.args["product"])


def _observation(state: State, name: str) -> tuple[View, Observation]:
    view, found = stored_observation(state, site().tile(name), _key())
    return view, found or abort(404, "there is no such image: the tile's calendar shows them")


@routes.get("/tiles/<name>/quicklook.png")
def quicklook(name: str) -> Response:
    with site().state() as state:
        view, observation = _observation(state, name)
    bands = maps.quicklook_bands(sorted(observation.layers - {*ANGLES, "flags"}))
    return _thinned(maps.quicklook(observation.read(view.frame.grid, bands).bands, bands))


@routes.get("/tiles/<name>/mask.png")
def mask(name: str) -> Response:
    with site().state() as state:
        view, observation = _observation(state, name)
        measured = view.results(VARIOGRAMS, observation.date.year).get(observation.key)
        spoilt, usable = stored_mask(view, observation)
    band = measured.value["band"] if measured else ""
    return _thinned(maps.mask(observation.read(view.frame.grid, ()).flags, band, spoilt, usable))


@routes.get("/tiles/<name>/variogram.png")
def variogram(name: str) -> Response:
    with site().state() as state, DRAWING:
        from tilewatchd.figures.style import as_bytes
        from tilewatchd.figures.variograms import as_curves, draw_one

        curves = as_curves(judged_variograms(state, site().tile(name).name))
        if all(each.key != _key() for each in curves):
            abort(404, "this image has no variogram that was judged")
        return _png(as_bytes(draw_one(curves, _key())))


@routes.get("/tiles/<name>/map.png")
def layer(name: str) -> Response:
    found = next((each for each in layers_of(site().tile(name)) if each.id == request.args["layer"]), None)
    if found is None:
        abort(404, "there is no such map: the tile's page lists them")
    low, high = (request.args.get(each, math.nan, type=float) for each in ("low", "high"))
    if not 0 < high - low < math.inf:
        abort(400, "give the ends of the colours as two numbers, low below high")
    path = require_product(f"{name}/{found.file.replace('DATE', request.args.get('date', ''))}")
    return _png(maps.as_png(maps.coloured(read_band(path, found.band), found.ramp, low, high)))


@routes.get("/alerts/<key>.png")
def evidence(key: str) -> Response:
    with site().state() as state:
        alert = require_alert(state, key)
        try:
            picture = alert_picture(state, site().tile(alert["tile"] or ""), alert)
        except StateError as error:
            abort(404, str(error))
    return _png(picture or abort(404, "this alert has nothing to show"))
