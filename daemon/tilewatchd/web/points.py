"""Judging a sample's points. No alert, fill or stratum is shown, since that would sway the answer."""

import numpy as np
from flask import Blueprint, Response, abort, jsonify, render_template, request

from tilewatchd.analyses.marking import mark_point, marks_of_point
from tilewatchd.figures import maps
from tilewatchd.queries.points import Surroundings
from tilewatchd.store.marks import LONGEST_NOTE
from tilewatchd.store.samples import ANSWERS, Sample, Samples, find_point
from tilewatchd.web.api import given_mark
from tilewatchd.web.site import site

routes = Blueprint("points", __name__)


def _sample(key: str) -> tuple[Samples, Sample]:
    config = site().config
    found = find_point(config.state_dir, config.tiles, key)
    tile, sample = found or abort(404, "there is no such point: `tilewatch sample` lists them")
    return Samples(config.state_dir, tile), sample


@routes.get("/points/<key>")
def point(key: str) -> str:
    samples, sample = _sample(key)
    ids = list(sample.by_id)
    place = ids.index(key)
    with site().state() as state:
        around = Surroundings.of(state, site().tile(samples.tile), sample.by_id[key])
    shown = around.shown(sample)
    return render_template(
        "point.html",
        key=key,
        tile=samples.tile,
        sample=sample,
        point=sample.by_id[key],
        number=place + 1,
        variable=around.series.variable,
        rows=around.rows(sample),
        shown=shown,
        white=around.white(shown),
        marks=marks_of_point(samples, key),
        answers=ANSWERS,
        longest_note=LONGEST_NOTE,
        previous=ids[place - 1] if place else None,
        others=samples.unjudged(ids[place + 1 :] + ids[:place]),
    )


@routes.get("/pictures/points/<key>.png")
def picture(key: str) -> Response:
    samples, sample = _sample(key)
    white = request.args.get("white", maps.WHITE, type=float)
    with site().state() as state:
        around = Surroundings.of(state, site().tile(samples.tile), sample.by_id[key])
    if request.args["date"] not in map(str, around.series.dates) or not 0 < white < np.inf:
        abort(404, "there is no such picture: the point's page shows them")
    return Response(maps.as_png(around.picture(request.args["date"], white)), mimetype="image/png")


@routes.post("/api/points/<key>/mark")
def mark(key: str) -> Response:
    samples, _ = _sample(key)
    mark_point(samples, key, **given_mark("note"))
    saved = samples.marks()[key]
    return jsonify(id=key, mark=saved.word, note=saved.note)


@routes.get("/api/points/<key>/marks")
def marks(key: str) -> Response:
    return jsonify(marks_of_point(_sample(key)[0], key))
