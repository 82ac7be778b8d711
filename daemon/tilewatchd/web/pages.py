"""The three pages: the overview, a tile and an alert."""

import datetime as dt
import math
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import Any

from flask import Blueprint, render_template, request, url_for
from shapely.geometry import shape

from tilewatchd.alerts.triage import Triage
from tilewatchd.alerts.wording import map_links
from tilewatchd.analyses.sampling import estimated
from tilewatchd.errors import StateError
from tilewatchd.figures.maps import MASK_COLOURS
from tilewatchd.queries.alerts import list_alerts, list_deliveries
from tilewatchd.queries.images import verdicts_of
from tilewatchd.queries.maps import list_downloads
from tilewatchd.queries.status import read_overview, read_status
from tilewatchd.queries.true_colour import before_and_after
from tilewatchd.queries.worklist import ALL, NEW, ORDERS, Choice, list_of
from tilewatchd.stages.change.sentences import certainty
from tilewatchd.store.marks import CAUSES, LONGEST_CAUSE, LONGEST_NOTE
from tilewatchd.store.samples import Samples
from tilewatchd.web.site import require_alert, site

routes = Blueprint("pages", __name__)
_SIMULATED_SOURCE = "simulated-archive"
_PAGE_LENGTH = 20  # alerts: about two screens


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


@routes.app_template_filter()
def hectares(size: float) -> str:
    return f"{size:,.0f} ha" if size >= 100 else f"{size:.3g} ha"


routes.add_app_template_global(list_of)
routes.add_app_template_global(site)


@routes.get("/")
def overview() -> str:
    with site().state() as state:
        status, alerts = read_overview(site().config, state), list_alerts(state)
    choice = Choice.parse(request.args)
    lists = choice.lists(alerts)
    pages = math.ceil(len(lists[choice.mark]) / _PAGE_LENGTH) or 1
    page = min(max(request.args.get("page", 1, type=int), 1), pages)
    menus = {
        "tile": {*site().config.tiles, *(each["tile"] for each in alerts), choice.tile},
        "zone": {choice.zone, *(name for each in alerts for name in each["zones"])},
        "kind": {choice.kind, *(each["kind"] for each in alerts)},
    }
    return render_template(
        "overview.html",
        status=status,
        stuck=site().vitals.stuck(),
        new=Counter(each["tile"] for each in alerts if list_of(each) == NEW),
        choice=choice,
        asked={name: request.args[name] for name in vars(choice) if request.args.get(name)},
        menus={name: sorted(filter(None, own), key=str.casefold) for name, own in menus.items()},
        orders=ORDERS,
        lists=lists,
        alerts=lists[choice.mark][(page - 1) * _PAGE_LENGTH : page * _PAGE_LENGTH],
        page=page,
        pages=pages,
    )


@routes.get("/tiles/<name>")
def tile(name: str) -> str:
    own = site().tile(name)
    with site().state() as state:
        (summary,) = read_status(replace(site().config, tiles={name: own}), state)["tiles"]
        alerts, downloads = (
            Choice(sort="mark").lists(list_alerts(state, name))[ALL],
            list_downloads(state, own),
        )
    kept = Samples(site().config.state_dir, name)
    marks = kept.marks()
    samples = [
        estimated(each, marks) | {"next": min(each.by_id, key=marks.__contains__)} for each in kept.all()
    ]
    return render_template(
        "tile.html", tile=summary, alerts=alerts, downloads=downloads, samples=samples, mask=MASK_COLOURS
    )


@routes.get("/alerts/<key>")
def alert(key: str) -> str:
    with site().state() as state:
        found, deliveries = require_alert(state, key), list_deliveries(state, key)
        own, pair = site().config.tiles.get(found["tile"]), None
        if (seen := bool(verdicts_of(state, found["tile"] or ""))) and own:
            with suppress(
                StateError
            ):  # the page says that there are no pictures, and the rest is still of use
                pair = before_and_after(state, own, found)
        marks, new = Triage(state).marks_of(found), Choice().lists(list_alerts(state))[NEW]
    ids = [each["id"] for each in new]
    place = ids.index(key) if key in ids else -1
    return render_template(
        "alert.html",
        alert=found,
        deliveries=deliveries,
        point=shape(found["geometry"]).representative_point() if found["geometry"] else None,
        map_links=map_links(found),
        watched=bool(own),
        has_images=bool(own) and seen,
        pair=pair,
        marks=marks,
        longest_note=LONGEST_NOTE,
        causes=CAUSES,
        longest_cause=LONGEST_CAUSE,
        others=ids[place + 1 :] + ids[: max(place, 0)],
    )
