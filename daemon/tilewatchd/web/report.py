"""A tile's report, as a download."""

import io

from flask import Blueprint, Response, abort, request, send_file

from tilewatchd.analyses.report import file_name, make_report
from tilewatchd.config.fields import as_day
from tilewatchd.web.site import site

routes = Blueprint("report", __name__)


@routes.get("/tiles/<name>/report.html")
def report(name: str) -> Response:
    """A form sends the fields that were left empty too."""
    tile, zones = site().tile(name), list(filter(None, request.args.getlist("zone")))
    try:
        start, end = (as_day(day) if (day := request.args.get(each)) else None for each in ("start", "end"))
    except ValueError as error:
        abort(400, str(error))
    with site().state() as state:
        page = make_report(state, tile, zones, start, end)
    return send_file(io.BytesIO(page.encode()), "text/html", True, file_name(tile, zones))
