"""The area in each NDVI class and its change points, after chapter 3 of Pérez-Goya's thesis."""

import datetime as dt
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.blocks import Blocks
from tilewatch.change.shifts import CLASSES, MIN_YEARS, Changes, changes
from tilewatch.pixels import Pixels
from tilewatchd.analyses.studies import Asked
from tilewatchd.analyses.studies.study import Panel, Study, Table
from tilewatchd.errors import ConfigError, StateError
from tilewatchd.figures.panels import key_above
from tilewatchd.figures.style import AMBER, BLUE, FAINT, GREEN, INK, RED
from tilewatchd.planning.stage import View
from tilewatchd.queries import Report
from tilewatchd.stages.change import class_areas, shifts, trends
from tilewatchd.stages.composite.series import finished

_NEWEST = 6  # periods whose areas are shown. The JSON and the product have them all.
_NEAR = dt.timedelta(185)  # two quarters, within which change points agree
_COLOURS = INK, AMBER, GREEN, BLUE


def study(view: View, asked: Asked) -> Study:
    if asked.place and not asked.place.zone:
        raise ConfigError("one pixel has no shares: name a zone, or none for the whole tile")
    zone = asked.place.pixels if asked.place else None
    years, counts = _measured(view, zone)
    shares, months, earlier = shifts.joined(years)
    maps = {} if zone else {str(key): each.value for key, each in view.results(trends.MAPS.name).items()}
    lack = f"no class shares, which need {MIN_YEARS} years of ndvi"
    if not (len(months) or maps):
        raise StateError(f"{view.tile.name} has {lack}: see `tilewatch status`")
    found = changes(shares, months, earlier)
    report = _points(found) | {
        "trends": maps,
        "areas": class_areas.rows(counts, view.frame, zone),
        "classes": shifts.class_dates(years, view.frame),
    }
    notes = [f"In {asked.place.words}." if asked.place else "In the whole tile."]
    if not len(months):
        return Study([*notes, f"There are {lack}."], _tables(report, found), [], report=report)
    if not (found.agreed or found.shifts):
        notes.append("There is no date on which most methods agree.")
    panels = [
        Panel("Share of each NDVI class, without the season", partial(_draw_shares, found)),
        Panel("Each method's change points", partial(_draw_points, found)),
        Panel("Yearly mean share of each class", partial(_draw_years, found)),
    ]
    return Study(notes, _tables(report, found), panels, report=report)


def _measured(view: View, zone: Pixels | None) -> tuple[list[Any], list[Any]]:
    """Each year's shares and counts: the tile's as they are stored, or a zone's by the same steps."""
    shares, counts = (sorted(view.results(each.name).items()) for each in (shifts.SHARES, class_areas.YEARLY))
    if not zone:
        return [each.value for _, each in shares], [each.value for _, each in counts]
    grid = view.frame.grid
    blocks = Blocks(grid.shape)
    quarters = (shifts.quarters(view, int(year)) for year, _ in shares)
    periods = (finished(view, int(year), shifts.VARIABLE) for year, _ in counts)
    return (
        [shifts.measure_shares(blocks, each, grid, zone)(Path()) for each in quarters if len(each)],
        [class_areas.count_classes(blocks, each, grid, zone)(Path()) for each in periods if len(each)],
    )


def _points(found: Changes) -> Report:
    return {
        "methods": {name: list(map(str, dates)) for name, dates in found.points.items()},
        "agreed": [{"date": str(date), "methods": methods} for date, methods in found.agreed.items()],
        "shifts": [
            {
                "date": str(each.date),
                "size": round(each.size, 4),
                "lost": each.lost,
                "gained": each.gained,
                "change": {name: round(own, 4) for name, own in zip(CLASSES, each.change, strict=True)},
            }
            for each in found.shifts
        ],
    }


def _tables(report: Report, found: Changes) -> dict[str, Table]:
    ways = {f"share_{way}": way.capitalize() for way in ("rising", "falling", "steady")}
    classes = {name: name for name in CLASSES}
    means = (
        [{f"share {name}": each for name, each in zip(CLASSES, found.shares.mean(axis=0), strict=True)}]
        if len(found.shares)
        else []
    )
    tables = {
        "trends": Table(
            "Pixels with a trend",
            {"variable": "Variable", **ways},
            [
                {"variable": name} | {f"share_{k}": e for k, e in own.items()}
                for name, own in report["trends"].items()
            ],
        ),
        "shares": Table("Mean share of each class", {f"share {name}": name for name in CLASSES}, means),
        "areas": Table(
            "Hectares by NDVI", {"date": "Period", **classes, "unseen": "unseen"}, report["areas"][-_NEWEST:]
        ),
        "classes": Table(
            "Each class by itself",
            {"class": "Class", "date": "Changed", "share_before": "From", "share_after": "To"},
            report["classes"],
        ),
        "methods": Table(
            "Change points of all classes together",
            {"method": "Method", "dates": "Change points"},
            [{"method": name, "dates": ", ".join(own)} for name, own in report["methods"].items() if means],
        ),
        "agreed": Table(
            "Dates agreed on", {"date": "Date", "methods": "Methods", "shift": "Shift"}, _agreed(found)
        ),
    }
    return {name: each for name, each in tables.items() if each.rows}


def _without_shift(found: Changes) -> list[dt.date]:
    """A shift keeps the date that it was first given, which later years may move a little."""
    return [date for date in found.agreed if not any(abs(date - e.date) <= _NEAR for e in found.shifts)]


def _agreed(found: Changes) -> list[Report]:
    otherwise = "none: too small, too brief or too new to tell from weather"
    rows = [(date, found.agreed[date], otherwise) for date in _without_shift(found)]
    rows += [
        (e.date, e.methods, f"{e.size:.0%} of the area, mostly from {e.lost} to {e.gained}")
        for e in found.shifts
    ]
    return [
        {"date": str(date), "methods": f"{len(methods)} of {len(found.points)}", "shift": words}
        for date, methods, words in sorted(rows)
    ]


def _draw_classes(axes: Any, times: Sequence[Any], shares: Any) -> None:
    for name, values, colour in zip(CLASSES, np.transpose(shares), _COLOURS, strict=True):
        axes.plot(times, 100 * values, color=colour, lw=1.3, label=name)
    axes.set_ylabel("Share of the area (%)")


def _draw_shares(found: Changes, axes: Any) -> None:
    _draw_classes(axes, found.quarters.tolist(), found.shares)
    _draw_agreement(found, axes)
    key_above(axes, 4)


def _draw_years(found: Changes, axes: Any) -> None:
    years = found.quarters.astype("datetime64[Y]")
    _draw_classes(
        axes, np.unique(years).tolist(), [found.shares[years == e].mean(axis=0) for e in np.unique(years)]
    )
    key_above(axes, 4)


def _draw_points(found: Changes, axes: Any) -> None:
    for row, dates in enumerate(found.points.values()):
        axes.plot(found.quarters[[0, -1]], [row, row], color=FAINT, lw=0.4)
        axes.plot(np.array(dates, "datetime64[D]"), [row] * len(dates), "o", ms=5, color=INK)
    axes.set_yticks(range(len(found.points)), list(found.points))
    axes.set_ylim(len(found.points) - 0.5, -0.5)
    _draw_agreement(found, axes)
    key_above(axes)


def _draw_agreement(found: Changes, axes: Any) -> None:
    lasting = [each.date for each in found.shifts]
    others = _without_shift(found)
    for dates, colour, style, label in (
        (lasting, RED, "-", "shift"),
        (others, FAINT, "--", "agreed, no shift"),
    ):
        for number, date in enumerate(dates):
            axes.axvline(date, color=colour, ls=style, lw=1.2, zorder=1, label=None if number else label)
