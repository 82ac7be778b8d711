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
from tilewatchd.analyses.marking import marks_of_alert
from tilewatchd.analyses.sampling import estimated
from tilewatchd.analyses.studies import KINDS
from tilewatchd.errors import StateError
from tilewatchd.figures.maps import mask_key
from tilewatchd.queries.alerts import list_alerts, list_deliveries
from tilewatchd.queries.before_after import before_and_after
from tilewatchd.queries.images import verdicts_of
from tilewatchd.queries.maps import list_downloads
from tilewatchd.queries.parts import date_of, size_of
from tilewatchd.queries.readiness import not_yet_known
from tilewatchd.queries.status import read_overview, read_status
from tilewatchd.queries.worklist import ALL, DIRECTIONS, NEW, ORDERS, Choice, heading_of, list_of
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


@routes.app_template_global()
def asked() -> dict[str, str]:
    """The list that the reader has chosen, which goes with them from alert to alert."""
    return {name: request.args[name] for name in Choice.__dataclass_fields__ if request.args.get(name)}


for each in (date_of, heading_of, list_of, site, size_of):
    routes.add_app_template_global(each)


@routes.get("/")
def overview() -> str:
    config = site().config
    choice = Choice.parse(request.args)
    with site().state() as state:
        status = read_overview(config, state)
        alerts = list_alerts(state)
        lists = choice.lists(config, state, alerts)
        unknown = {name: not_yet_known(state, each, status) for name, each in config.tiles.items()}
    pages = math.ceil(len(lists[choice.mark]) / _PAGE_LENGTH) or 1
    page = min(max(request.args.get("page", 1, type=int), 1), pages)
    menus = {
        "tile": {*config.tiles, *(each["tile"] for each in alerts), choice.tile},
        "zone": {choice.zone, *(name for each in alerts for name in each["zones"])},
        "kind": {choice.kind, *(each["kind"] for each in alerts)},
    }
    return render_template(
        "overview.html",
        status=status,
        stuck=site().vitals.stuck(),
        new=Counter(each["tile"] for each in alerts if list_of(each) == NEW),
        choice=choice,
        unknown={name: words for name, words in unknown.items() if words},
        menus={name: sorted(filter(None, own), key=str.casefold) for name, own in menus.items()},
        orders=ORDERS,
        directions=DIRECTIONS,
        lists=lists,
        alerts=lists[choice.mark][(page - 1) * _PAGE_LENGTH : page * _PAGE_LENGTH],
        page=page,
        pages=pages,
    )


@routes.get("/tiles/<name>")
def tile(name: str) -> str:
    own = site().tile(name)
    config = replace(site().config, tiles={name: own})
    with site().state() as state:
        status = read_status(config, state)
        unknown = not_yet_known(state, own, status)
        alerts = Choice(sort="mark").lists(config, state, list_alerts(state, name))[ALL]
        downloads = list_downloads(state, own)
    kept = Samples(site().config.state_dir, name)
    marks = kept.marks()
    samples = [
        estimated(each, marks) | {"next": [*kept.unjudged(each.by_id), *each.by_id][0]} for each in kept.all()
    ]
    return render_template(
        "tile.html",
        tile=status["tiles"][0],
        unknown=unknown,
        alerts=alerts,
        downloads=downloads,
        samples=samples,
        studies=KINDS,
        mask=mask_key(all(each.built_in for each in own.products.values())),
    )


@routes.get("/alerts/<key>")
def alert(key: str) -> str:
    choice = Choice.parse(request.args)
    with site().state() as state:
        found, deliveries = require_alert(state, key), list_deliveries(state, key)
        own, pair = site().config.tiles.get(found["tile"]), None
        if (seen := bool(verdicts_of(state, found["tile"] or ""))) and own:
            with suppress(StateError):  # the page says that it has no pictures, and the rest is still of use
                pair = before_and_after(state, own, found)
        parts = {
            name: each for name, each in Triage(state).marks_of(found).items() if name != key and each.word
        }
        marks = marks_of_alert(state, found)
        lists = choice.lists(site().config, state, list_alerts(state))
    part = next((each.get("part") for each in lists[ALL] if each["id"] == key), None)
    ground = {"type": "Point", "coordinates": part.lonlat} if part else found["geometry"]
    return render_template(
        "alert.html",
        alert=found,
        deliveries=deliveries,
        point=shape(ground).representative_point() if ground else None,
        map_links=map_links({"geometry": ground}),
        watched=bool(own),
        has_images=bool(own) and seen,
        pair=pair,
        steps=[{"date": str(each.date), "product": each.product} for each in pair.every] if pair else [],
        marks=marks,
        marked_parts=parts,
        choice=choice,
        part=part,
        longest_note=LONGEST_NOTE,
        causes=CAUSES,
        longest_cause=LONGEST_CAUSE,
        others=choice.following(lists, key),
    )
