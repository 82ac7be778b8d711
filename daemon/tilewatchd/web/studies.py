"""The pages of the papers' results, and their figures."""

from flask import Blueprint, Response, abort, render_template, request

from tilewatchd.analyses.studies import KINDS, Asked, make_study
from tilewatchd.analyses.studies.study import Study
from tilewatchd.config.fields import as_day
from tilewatchd.errors import ConfigError, StateError
from tilewatchd.figures import DRAWING
from tilewatchd.queries.places import Place
from tilewatchd.queries.tiles import stored_view
from tilewatchd.queries.zones import stored_zones
from tilewatchd.web.site import site

routes = Blueprint("studies", __name__)


def _given() -> dict[str, str]:
    return {name: request.args[name] for name in Asked.__dataclass_fields__ if request.args.get(name)}


def _made(name: str, kind: str) -> Study:
    given = _given()
    try:
        date = as_day(given["date"]) if "date" in given else None
    except ValueError as error:
        raise ConfigError(str(error)) from None
    with site().state() as state:
        view = stored_view(state, site().tile(name))
        place = Place.named(view, given["place"]) if "place" in given else None
        asked = Asked(place, given.get("product"), given.get("band"), date, given.get("unscreened") == "true")
        study = make_study(kind, view, asked)
    site().studies.appendleft(((name, kind, given), study))
    return study


def page(name: str, kind: str) -> tuple[str, int]:
    """A tile that has no such results is told what they mean, and why it has none."""
    tile = site().tile(name)
    study, trouble, code = None, None, 200
    zones: list[str] = []
    try:
        with site().state() as state:
            placed = stored_zones(stored_view(state, tile))
        zones = sorted(placed.names) if placed else []
        study = _made(name, kind)
    except (ConfigError, StateError) as error:
        trouble = str(error)
        code = 400 if isinstance(error, ConfigError) else 200
    shown = {"tile": name, "kind": kind, "kinds": KINDS, "given": _given(), "zones": zones}
    return render_template("study.html", study=study, trouble=trouble, **shown), code


def panel(name: str, kind: str, number: int) -> Response:
    key = name, kind, _given()
    study = next((each for own, each in site().studies.copy() if own == key), None) or _made(name, kind)
    if number >= len(study.panels):
        abort(404, "there is no such figure: its page shows them")
    with DRAWING:
        from tilewatchd.figures.panels import draw_panel
        from tilewatchd.figures.style import as_bytes

        return Response(as_bytes(draw_panel(study.panels[number].draw)), mimetype="image/png")


for each in KINDS:
    routes.get(f"/tiles/<name>/{each}", defaults={"kind": each})(page)
    routes.get(f"/pictures/tiles/<name>/{each}/<int:number>.png", defaults={"kind": each})(panel)
