"""One self-contained page about a tile, or some of its zones, over a range of dates."""

import base64
import datetime as dt
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import rasterio
import shapely

from tilewatch.arrays import as_number
from tilewatch.blocks import Window, moved, shape_of, strips, with_halo
from tilewatch.compositing.periods import next_period, period_start, periods_between
from tilewatch.compositing.variables import Variable
from tilewatch.outputs import COMPOSITE, CONDITION, FILLED, RADAR, SEEN, Origin, Output
from tilewatch.phenology.zonal import Course
from tilewatch.pixels import Pixels
from tilewatch.zones import Overlay, on_grid
from tilewatchd.alerts.states import WITHDRAWN
from tilewatchd.alerts.triage import is_dismissed
from tilewatchd.alerts.zones import summed_up
from tilewatchd.analyses.sampling import estimated
from tilewatchd.config.loading import Config
from tilewatchd.config.notify import NotifierSettings
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import ConfigError, StateError, log_failure
from tilewatchd.figures import DRAWING
from tilewatchd.planning.stage import View
from tilewatchd.queries import Report
from tilewatchd.queries.alert_table import as_row
from tilewatchd.queries.alerts import list_alerts
from tilewatchd.queries.images import list_images
from tilewatchd.queries.losses import account_begins, entries, split, total, whole_periods
from tilewatchd.queries.maps import read_band
from tilewatchd.queries.parts import Scope, date_of, size_of
from tilewatchd.queries.seasons import ZoneSeasons
from tilewatchd.queries.tiles import stored_view
from tilewatchd.queries.zones import (
    find_zones,
    require_zones,
    rows_of,
    stored_zones,
    why_no_table,
    zone_tables,
)
from tilewatchd.stages.seasons.zones import year_file
from tilewatchd.stages.zones import Placed
from tilewatchd.store.rasters import band_names, read_raster
from tilewatchd.store.samples import Samples
from tilewatchd.store.state import State

_YEAR = dt.timedelta(365)
_EARLIER_YEARS = 10  # as many as the condition maps compare by default
_MOST_ZONES, _MOST_ALERTS = 25, 100  # a printed page of the one, and about eight of the other
_MAP_SIDE = 800  # pixels: about what half a page shows
_WELL_SEEN = 0.5  # the share of a place that must have been observed for a period's map to be worth showing
_MOST_REPORTS = 10  # at half a megabyte each, they stay within what mail servers take

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=True,
    trim_blocks=True,
    lstrip_blocks=True,
)


@dataclass(frozen=True)
class _Place:
    """The tile, or its `chosen` zones."""

    view: View
    variable: Variable
    placed: Placed | None
    chosen: Sequence[int]

    @cached_property
    def names(self) -> list[str]:
        return [self.placed.names[index] for index in self.chosen] if self.placed else []

    @cached_property
    def pixels(self) -> Pixels:
        if not (self.placed and self.chosen):
            return self.view.frame.inside
        return Pixels.joined([self.placed.members.only(self.chosen).pixels])

    @cached_property
    def window(self) -> Window:
        """Its pixels, with some ground around them to find one's way by."""
        margin = (max(shape_of(self.pixels.bounds)) // 5 + 3) * bool(self.chosen)
        return with_halo(self.pixels.bounds, margin, self.pixels.shape)

    def files(self, output: Output) -> dict[dt.date, Path]:
        own = self.view.state.tile_folder("products", self.view.tile.name)
        found = sorted(own.glob(output.file(self.variable, "????-??-??")))
        return {dt.date.fromisoformat(each.stem): each for each in found}

    @cached_property
    def is_filled(self) -> bool:
        return bool(self.files(FILLED))

    @cached_property
    def maps(self) -> dict[dt.date, Path]:
        """The filled ones, or on a tile that has none, the composites."""
        if self.is_filled:
            return self.files(FILLED)
        composites = self.files(RADAR if self.variable.radar else COMPOSITE)
        return {day: e for day, e in composites.items() if self.variable.name in band_names(e)}

    @property
    def band(self) -> str:
        return "value" if self.is_filled else self.variable.name

    def measure(self, day: dt.date) -> tuple[float, float, float]:
        """A period's mean, the share of the land that was observed, and the hectares of that land."""
        if day not in self.maps:
            return np.nan, 0, 0
        grid = self.view.frame.grid
        unwatched = [Origin.SEA, Origin.OUTSIDE_AREA, *[Origin.NOT_OBSERVED] * self.is_filled]
        totals = np.zeros(5)
        for window in (moved(each, self.window) for each in strips(shape_of(self.window))):
            values, flag = read_raster(self.maps[day], [self.band, "flag"], window)[:, self.pixels[window]]
            valid = np.isfinite(values)
            on_land = ~np.isin(flag, unwatched)
            observed = np.isin(flag, SEEN) & valid
            size = grid.ground.sizes(window)[self.pixels[window]][on_land].sum()
            totals += np.nansum(values, dtype=float), valid.sum(), on_land.sum(), observed.sum(), size
        summed, count, land, seen, size = totals.tolist()
        return (
            summed / count if count else np.nan,
            seen / max(land, 1),
            (size or 1) * grid.pixel_hectares,
        )


def make_report(
    state: State,
    tile: Tile,
    zones: Sequence[str] = (),
    start: dt.date | None = None,
    end: dt.date | None = None,
    variable: str | None = None,
) -> str:
    """HTML that loads nothing. With no dates it covers the tile's whole record."""
    if start and end and end < start:
        raise ConfigError(f"the end ({end}) is before the start ({start}): swap them")
    place = _place(state, tile, zones, variable)
    period = place.view.tile.period
    every = periods_between(min(place.maps), max(place.maps), period)
    first, last = every[0], next_period(every[-1], period) - dt.timedelta(1)
    start, end = max(start or first, first), min(end or last, last)
    if end < start:
        raise ConfigError(f"{tile.name} has maps from {first} to {last}: give dates within those")
    periods = [day for day in every if period_start(start, period) <= day <= end]
    season = [day for day in periods if day > periods[-1] - _YEAR]
    earlier = [day for day in every if season[0] - _EARLIER_YEARS * _YEAR <= day < season[0]]
    with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):  # or each file's folder is listed anew
        measured = {day: place.measure(day) for day in sorted({*earlier, *periods})}
    observed = {day: measured[day][1] for day in periods}
    alerts = _alerts(place, start, end)
    ranked = _ranked(place, season, _lost_by_zone(place, start, end))
    # The largest are kept, and then listed with the newest first.
    listed = sorted(alerts, key=size_of, reverse=True)[:_MOST_ALERTS]
    listed.sort(key=date_of, reverse=True)
    shown = _day_to_map(place, observed)
    course, seasons = _seasons(place, start, end)
    images = [each for each in list_images(state, tile) if str(start) <= each["date"] <= str(end)]
    return _TEMPLATES.get_template("report.html").render(
        tile=tile,
        zones=place.names,
        start=start,
        end=end,
        variable=place.variable.title,
        hectares=max(each[2] for each in measured.values()),
        is_filled=place.is_filled,
        **_pictures(place, shown, measured, season, observed, ranked[:_MOST_ZONES], listed, course),
        seasons=seasons,
        shown=shown,
        observed=observed,
        season=season,
        has_earlier=bool(earlier),
        ranked=ranked[:_MOST_ZONES],
        zone_count=len(ranked),
        alerts=list(map(_listed, listed)),
        alert_count=len(alerts),
        marks=Counter(each.get("mark") for each in alerts),
        lost=_account(place, start, end),
        images=len(images),
        images_used=sum(bool(each["used_fraction"]) for each in images),
        version=version("tilewatch"),
        today=dt.datetime.now(dt.UTC).date(),
    )


def _place(state: State, tile: Tile, zones: Sequence[str], variable: str | None) -> _Place:
    view = stored_view(state, tile)
    placed = stored_zones(view)
    if zones and not placed:
        require_zones(tile)
        raise why_no_table(state, tile)
    place = _Place(view, tile.shown_variable(variable), placed, find_zones(placed, zones) if placed else ())
    if not place.maps:
        raise StateError(f"{tile.name} has no map yet: start `tilewatch run`, or see `tilewatch status`")
    return place


def _seasons(place: _Place, start: dt.date, end: dt.date) -> tuple[Course | None, list[Report]]:
    """Of a report on one zone's vegetation: its curve up to the end, and its seasons in those years."""
    dated = any(year_file(place.view, each) for each in place.view.years())
    if len(place.chosen) != 1 or not (dated and place.variable.of_plants):
        return None, []
    found = ZoneSeasons.read(place.view)
    rows = [
        each for each in found.rows(place.chosen, {}, empty=True) if start.year <= each["year"] <= end.year
    ]
    return found.course(place.chosen[0], as_number(end)) if rows else None, rows[::-1][:_MOST_ZONES]


def _alerts(place: _Place, start: dt.date, end: dt.date) -> list[Report]:
    """Those about the land that have ground in the place within the same periods as the account."""
    view = place.view
    every = list_alerts(view.state, view.tile.name)
    standing = [each for each in every if each["kind"] != "source" and each["state"] != WITHDRAWN]
    return Scope(place.names, *whole_periods(view, start, end)).cut(view.state, view.tile, standing)


def _listed(alert: Report) -> Report:
    """Its row, with the date and the place of its part."""
    row = as_row(alert) | {"zones": summed_up(alert["zone_hectares"]), "recovery": alert.get("recovery")}
    if part := alert.get("part"):
        row |= {
            "date": part.date,
            "part": part.hectares,
            "longitude": part.lonlat[0],
            "latitude": part.lonlat[1],
        }
    return row


def _account(place: _Place, start: dt.date, end: dt.date) -> Report | None:
    """The place's losses. Ground that lies in two of its zones counts once."""
    view = place.view
    if not (begins := account_begins(view)):
        return None
    chosen = None
    if place.placed and place.chosen:
        together = shapely.union_all(place.placed.overlay.zones[list(place.chosen)])
        chosen = Overlay(np.array([together]), view.frame.grid)
    own = entries(view, start, end, chosen)
    counted = [each for each in own if each.hectares]
    causes = split(counted, lambda each: each.cause)
    return {
        "hectares": total(own),
        "false": total(own, "hectares_false"),
        "sought_from": begins,
        "causes": {
            name: total(causes[name]) for name in sorted(causes, key=lambda e: (not e, -total(causes[e])))
        },
        "years": {
            year: {
                "hectares": total(some),
                "causes": {k: total(e) for k, e in split(some, lambda e: e.cause).items()},
            }
            for year, some in sorted(split(counted, lambda each: each.date.year).items())
        },
        "estimates": [] if chosen else _estimates(view, *whole_periods(view, start, end)),
    }


def _estimates(view: View, first: dt.date, last: dt.date) -> list[Report]:
    """From the newest sample of each span within these dates that has been judged far enough."""
    samples = Samples(view.state.folder, view.tile.name)
    marks = samples.marks()
    every = (estimated(e, marks) for e in samples.all()[::-1] if str(first) <= e.start and e.end <= str(last))
    spans = {(each["start"], each["end"]): each for each in every if each["hectares"] is not None}
    return [spans[each] for each in sorted(spans)]


def _lost_by_zone(place: _Place, start: dt.date, end: dt.date) -> dict[int, float]:
    every = entries(place.view, start, end, place.placed.overlay) if place.placed else ()
    return {zone: total(own) for zone, own in split(every, lambda each: each.zone).items()}


def _ranked(place: _Place, season: Sequence[dt.date], lost: Mapping[int, float]) -> list[Report]:
    """The most hectares lost first, and then the worst condition. The means are of the season's periods."""
    if not (placed := place.placed):
        return []
    state, tile = place.view.state, place.view.tile
    cells = {cell: index for index, cell in enumerate(placed.cells)}
    sums, weights = np.zeros((2, 3, len(placed.names)))
    for table in zone_tables(state, tile, place.variable.name, season[0], season[-1]):
        if rows := [row for row in rows_of([table]) if row[0] in cells]:
            own = [cells[row[0]] for row in rows]
            values = np.array([[float(row[column] or "nan") for row in rows] for column in (2, 4, 5)])
            # Condition is known only where the ground was seen, so a glimpse must not count as a whole view.
            weight = np.isfinite(values) * np.nan_to_num([np.ones(len(own)), np.ones(len(own)), values[1]])
            sums[:, own] += np.nan_to_num(values) * weight
            weights[:, own] += weight
    means = np.where(weights > 0, sums / np.where(weights > 0, weights, 1), None)  # type: ignore[call-overload]
    ranked = [
        dict(zip(("mean", "observed", "condition"), means[:, index], strict=True))
        | {"index": index, "name": placed.names[index], "lost": lost.get(index, 0)}
        | {"hectares": placed.hectares[index]}
        for index in place.chosen or range(len(placed.names))
    ]
    return sorted(ranked, key=lambda e: (-e["lost"], e["condition"] is None, e["condition"], -e["hectares"]))


def _day_to_map(place: _Place, observed: Mapping[dt.date, float]) -> dt.date:
    """The last period that was well seen, or else the best seen."""
    if not (days := [day for day in observed if day in place.maps]):
        raise ConfigError(f"{place.view.tile.name} has no map between those dates: give a longer range")
    return max(days, key=lambda day: (min(observed[day], _WELL_SEEN), day))


def _pictures(
    place: _Place,
    day: dt.date,
    measured: Mapping[dt.date, tuple[float, float, float]],
    season: Sequence[dt.date],
    observed: Mapping[dt.date, float],
    ranked: Sequence[Report],
    alerts: Sequence[Report],
    course: Course | None,
) -> Report:
    """The `pictures`, each as a `data:` address, and the `labels` that the page lays over the map."""
    grid = place.view.frame.grid.crop(place.window)
    label = place.variable.label
    corner = np.array([place.window[1].start, place.window[0].start])
    zones = (
        shapely.transform(place.placed.overlay.zones, lambda xy: xy - corner) if place.placed else np.empty(0)
    )

    def outline(alert: Report) -> Any:
        if "part" in alert:
            return shapely.transform(alert["part"].outline, lambda xy: xy - corner)
        return on_grid(np.array([shapely.geometry.shape(alert["geometry"])]), grid)[0]

    patches: dict[str, dict[str, Any]] = defaultdict(dict)
    for number, each in enumerate(alerts, 1):
        if each["kind"] in ("break", "trend") and not is_dismissed(each):
            patches[each["direction"]][f"Alert {number}"] = outline(each)
    oldest = season[0] - _EARLIER_YEARS * _YEAR
    means = {start: each[:2] for start, each in measured.items() if start >= oldest}
    compared = place.files(CONDITION).get(day)
    with DRAWING:
        from tilewatchd.figures import report as figures
        from tilewatchd.figures.seasons import figure_of_seasons
        from tilewatchd.figures.style import as_bytes

        maps, labels = figures.draw_maps(
            grid,
            (
                f"{label}, {day}",
                read_band(place.maps[day], place.band, _MAP_SIDE, place.window),
                place.variable.of_plants,
            ),
            read_band(compared, "index", _MAP_SIDE, place.window) if compared else None,
            zones,
            {each["name"]: zones[each["index"]] for each in ranked},
            patches,
        )
        drawn = {
            "map": maps,
            "season": figure_of_seasons(course) if course else figures.draw_season(means, season, label),
            "observed": figures.draw_observed(observed, place.view.tile.period),
        }
        pictures = {
            key: f"data:image/png;base64,{base64.b64encode(as_bytes(each)).decode()}"
            for key, each in drawn.items()
        }
    return {"pictures": pictures, "labels": labels}


def file_name(tile: Tile, zones: Sequence[str] = ()) -> str:
    """Safe in any header and folder."""
    words = re.findall(r"\w+", " ".join([tile.name, *zones[:1]]))
    return f"{'-'.join(words)[:80]}-report.html"


def digest_reports(
    state: State, config: Config, notifier: NotifierSettings, summary: Mapping[str, Any]
) -> dict[str, str]:
    """By file name, for each tile of whose land a digest tells: its last year, and back to those alerts.

    A report that cannot be made is left out, since the alerts must not wait for it.
    """
    dates, pages = defaultdict(list), {}
    for alert in (each for each in summary["alerts"] if each["kind"] != "source"):
        dates[alert["tile"]].append(dt.date.fromisoformat(alert["date"]))
    for name, own in list(dates.items())[:_MOST_REPORTS]:
        try:
            tile = config.tile(name)
            place = _place(state, tile, (), None)
            zones = [each for each in notifier.zones or () if place.placed and each in place.placed.names]
            pages[file_name(tile)] = make_report(state, tile, zones, min(*own, max(place.maps) - _YEAR))
        except Exception as error:
            log_failure("a digest goes without its report", error, tile=name)
    return pages
