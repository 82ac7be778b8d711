"""The watched variables' breaks merged into the tile's events, and each year's events as findings."""

import datetime as dt
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import as_date
from tilewatch.change.losses import account, is_loss, year_of
from tilewatch.change.register import Register, grouped, merged
from tilewatch.compositing.variables import Variable
from tilewatch.patches import outline_of
from tilewatch.pixels import Pixels
from tilewatchd.planning.stage import Stage, Task, View
from tilewatchd.planning.tracing import derived, remembered
from tilewatchd.stages.change import breaks, sentences
from tilewatchd.stages.change.monitoring import sought_from
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import WHOLE, Key
from tilewatchd.store.layers import LayerFile, write_layers
from tilewatchd.store.results import Stored

# A loss of this size is one that a forest agency would visit, however faint it is in the watched variable.
_LARGE_HECTARES = 10


def in_preference(view: View) -> list[Variable]:
    """The first that shows an event tells of it. A vegetation index says best what has happened."""
    return sorted(view.tile.monitored, key=lambda each: not each.of_plants)


def file_name(kind: str, year: int) -> str:
    return f"work/{kind}/{year}.layers"


@remembered
def year_file(view: View, kind: str, year: int) -> Stored | None:
    """The `Register` of the "events" that began in the year, or its "losses". None if there are none."""
    result = view.results(STAGE.name).get(WHOLE)
    return (
        view.file(result, file_name(kind, year)) if result and file_name(kind, year) in result.files else None
    )


def merge_events(
    out: Path, variables: Sequence[Variable], files: Sequence[Stored | None], frame: Frame, since: dt.date
) -> str:
    """A file for each year, so that a new image disturbs only what rests on the last year or two.

    Gives the day `since` which breaks have been sought.
    """
    register = merged([Register.read(LayerFile(each.path)) if each else Register.empty() for each in files])
    for year, chosen in grouped(year_of(register.leaders["onset"])).items():
        own = np.isin(np.arange(len(register.patches)), chosen)
        write_layers(out / file_name("events", year), frame.grid.shape, vars(register.only(own)))
    years = account(register.only(is_loss(register, variables)), variables, frame.grid.shape)
    del register  # a whole tile's members take hundreds of megabytes
    for year, losses in years:
        write_layers(out / file_name("losses", year), frame.grid.shape, losses.as_lists())
    return str(since)


def _plan(view: View) -> Iterator[Task]:
    results = view.needs(breaks.STAGE.name)
    variables = in_preference(view)
    files = [
        view.file(results[Key(each)], breaks.register_name(each)) if Key(each) in results else None
        for each in variables
    ]
    inputs = {"variables": variables, "files": files, "frame": view.frame, "since": sought_from(view)}
    yield Task(WHOLE, merge_events, inputs)


@dataclass(frozen=True)
class _Measures:
    variables: Sequence[Variable]
    radar: Variable | None

    def of(self, patches: np.ndarray) -> dict[Variable, float]:
        """The mean change in each variable that shows some patches, the one that tells of them first."""
        numbers = dict.fromkeys([patches["variable"][0], *grouped(patches["variable"])])
        changes = {self.variables[e]: _mean(patches[patches["variable"] == e], "change") for e in numbers}
        changes |= {self.radar: _mean(patches, "decibels")} if self.radar else {}
        return {variable: each for variable, each in changes.items() if not math.isnan(each)}

    def leading(self, patches: np.ndarray) -> tuple[Variable, float]:
        return next(iter(self.of(patches).items()))


def _mean(patches: np.ndarray, measure: str) -> float:
    known = patches[np.isfinite(patches[measure])]
    return round(float(np.average(known[measure], weights=known["size"])), 5) if len(known) else math.nan


def describe_events(
    out: Path,
    file: Stored,
    variables: Sequence[Variable],
    min_change: float | None,
    least: int,
    frame: Frame,
    radar: Variable | None,
) -> list[dict[str, Any]]:
    """`least` is the fewest pixels that make a patch. Dips are measured in the backscatter `radar`."""
    measures = _Measures(variables, radar)
    register = Register.read(LayerFile(file.path))
    members = grouped(register.patches["part"][register.members["patch"]])
    findings = []
    for name, rows in grouped(register.patches["event"]).items():
        patches = register.patches[rows]
        parts = [
            (patches[own], Pixels.at(register.members["pixel"][members[part]], frame.grid.shape))
            for part, own in grouped(patches["part"]).items()
        ]
        findings.append(_finding(patches, parts, measures, min_change, least, frame) | {"topic": str(name)})
    return sorted(findings, key=lambda each: each["date"])


def _finding(
    patches: np.ndarray,
    parts: Sequence[tuple[np.ndarray, Pixels]],
    measures: _Measures,
    min_change: float | None,
    least: int,
    frame: Frame,
) -> dict[str, Any]:
    """Each of the `parts` has its patches and its pixels."""
    pixels = Pixels.joined([own for _, own in parts])
    facts = _facts(patches, pixels, measures, frame)
    changes = measures.of(patches)
    variable = next(iter(changes))

    def size(own: np.ndarray) -> float:
        """In least changes."""
        leader, change = measures.leading(own)
        enough = min_change if min_change and not leader.radar else leader.least_change
        return float(max(own["way"][0] * change, 0) / enough)

    # Confidence is a ranking and no probability: it grows with the margins by which size and area pass.
    largest = max(len(own) for _, own in parts)
    doubt = max(0.5 / max(size(patches), 1) * (least / largest) ** 0.25, 0.6 * least / len(pixels))
    confidence = (1 - doubt) * (1 if facts["confirmed_on"] else 0.5)
    # A grave part keeps its alert critical, however many slight ones join it.
    grave = any(len(area) >= 4 * least and size(own) >= 2 for own, area in ((patches, pixels), *parts))
    large = len(pixels) >= 8 * least and facts["hectares"] >= _LARGE_HECTARES
    severity = "critical" if grave or large else "warning"

    details = sentences.details(variable, facts["change"], facts["hectares"], confidence, severity)
    details |= {name: facts[name] for name in ("confirmed_on", "after", "by", "dnbr")}
    details["direction"] = "falling" if patches["way"][0] < 0 else "rising"
    details["parts"] = [_facts(*each, measures, frame) for each in parts] if parts[1:] else [facts]
    details["changes"] = {each.name: change for each, change in changes.items()}
    sensors = {"radar" if each.radar else "optical" for each in changes}
    details["seen_by"] = "both" if len(sensors) > 1 else sensors.pop()
    return {
        "state": "confirmed" if facts["confirmed_on"] else "provisional",
        "date": facts["date"],
        "summary": sentences.of_break(variable, details),
        "geometry": facts["geometry"],
        "details": details,
    }


def _facts(patches: np.ndarray, pixels: Pixels, measures: _Measures, frame: Frame) -> dict[str, Any]:
    """Of some patches taken as one."""
    first = patches[patches["onset"].argmin()]
    days = {
        "date": first["onset"],
        "after": first["before"],
        "by": patches["until"].max(),
        "confirmed_on": patches["found"].min(),
    }
    variable, change = measures.leading(patches)
    dnbr = np.average(patches["dnbr"], weights=patches["size"])
    return {name: None if math.isnan(day) else str(as_date(day)) for name, day in days.items()} | {
        "hectares": round(frame.grid.ground.hectares(pixels), 2),
        "change": change,
        "dnbr": None if math.isnan(dnbr) else round(float(dnbr), 3),
        "geometry": outline_of(pixels, frame.grid),
        "variable": variable.name,
    }


def _plan_alerts(view: View, year: int) -> Iterator[Task]:
    view.awaits(STAGE.name)
    settings = view.tile.settings.breaks
    if file := year_file(view, "events", year):
        inputs = {
            "file": file,
            "variables": in_preference(view),
            "min_change": settings.min_change,
            "least": settings.min_pixels,
            "frame": view.frame,
            "radar": next(iter(view.tile.radar), None),
        }
        yield Task(Key.of(year), describe_events, inputs)


@derived
def confirmed_in(view: View, year: int, variable: Variable) -> list[dict[str, Any]]:
    """The findings of the year's confirmed events that show in a variable."""
    every = (each for result in view.results(ALERTS.name, year).values() for each in result.value)
    return [e for e in every if e["state"] == "confirmed" and variable.name in e["details"]["changes"]]


STAGE = Stage("breaks.events", 2, _plan, [breaks.STAGE.name], radar=True)
ALERTS = Stage("breaks.alerts", 2, _plan_alerts, [STAGE.name], yearly=True, findings="break", radar=True)
