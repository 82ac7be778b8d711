"""The three pages: the overview, a tile and an alert."""

import datetime as dt
from dataclasses import replace
from typing import Any

from flask import Blueprint, render_template, request, url_for
from shapely.geometry import shape

from tilewatchd.figures.maps import MASK_COLOURS
from tilewatchd.queries import Report
from tilewatchd.queries.alerts import is_open, list_alerts, list_deliveries
from tilewatchd.queries.maps import list_downloads
from tilewatchd.queries.status import read_overview, read_status
from tilewatchd.stages.change.sentences import certainty
from tilewatchd.web.site import require_alert, site

routes = Blueprint("pages", __name__)
_SIMULATED_SOURCE = "simulated-archive"


@routes.app_template_global()
def link(endpoint: str, **values: Any) -> str:
    """Relative, so that a proxy may put the dashboard under any path."""
    return ("../" * (request.path.count("/") - 1) or "./") + url_for(endpoint, **values).removeprefix("/")


@routes.app_template_global()
def simulated() -> bool:
    return _SIMULATED_SOURCE in site().config.sources


routes.add_app_template_filter(certainty)


@routes.app_template_filter()
def ago(moment: str | None) -> str:
    if not moment:
        return "never"
    age = dt.datetime.now(dt.UTC) - dt.datetime.fromisoformat(moment).replace(tzinfo=dt.UTC)
    is_day = "T" not in moment
    for name, seconds in (("day", 86_400), ("hour", 3600), ("minute", 60))[: 1 if is_day else 3]:
        if (count := int(age.total_seconds() // seconds)) > 0:
            return f"{count:,} {name}{'s' * (count > 1)} ago"
    return "today" if is_day else "just now"


def _open_first(alerts: list[Report]) -> list[Report]:
    return sorted(alerts, key=lambda each: (is_open(each), each["date"]), reverse=True)


@routes.get("/")
def overview() -> str:
    with site().state() as state:
        status, alerts = read_overview(site().config, state), list_alerts(state)
    alerts = _open_first([each for each in alerts if is_open(each)])
    return render_template("overview.html", status=status, alerts=alerts, stuck=site().vitals.stuck())


@routes.get("/tiles/<name>")
def tile(name: str) -> str:
    own = site().tile(name)
    with site().state() as state:
        (summary,) = read_status(replace(site().config, tiles={name: own}), state)["tiles"]
        alerts, downloads = _open_first(list_alerts(state, name)), list_downloads(state, own)
    return render_template("tile.html", tile=summary, alerts=alerts, downloads=downloads, mask=MASK_COLOURS)


@routes.get("/alerts/<key>")
def alert(key: str) -> str:
    with site().state() as state:
        found, deliveries = require_alert(state, key), list_deliveries(state, key)
    point = shape(found["geometry"]).representative_point() if found["geometry"] else None
    watched = found["tile"] in site().config.tiles
    return render_template("alert.html", alert=found, deliveries=deliveries, point=point, watched=watched)
