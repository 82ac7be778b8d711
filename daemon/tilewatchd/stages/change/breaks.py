"""Abrupt change: each watched variable is monitored image by image, and its events become findings."""

import datetime as dt
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tilewatch.arrays import Integers, Mask
from tilewatch.change.events import Event, Patch, events
from tilewatch.compositing.variables import unit
from tilewatch.patches import outline_of
from tilewatchd.planning.stage import Stage, Task, View
from tilewatchd.stages.change import checkpoints, sentences
from tilewatchd.stages.change.checkpoints import EPOCH, Monitored, Replay, follow, timelines
from tilewatchd.store.keys import Key
from tilewatchd.store.rasters import Origin, write_raster

_STEP = 8  # images. The newer checkpoint is one to two steps back, as the last verdicts may yet change.


def watch_for_breaks(
    out: Path, monitored: Monitored, images: str, to_keep: Mapping[int, str], min_pixels: int, replay: Replay
) -> list[dict[str, Any]]:
    """`images` is the digest of them all."""
    grid, confirmed, unconfirmed = monitored.frame.grid, [], []
    run, watching = np.zeros(grid.shape, np.int16), np.zeros(grid.shape, bool)
    for window, monitor, found in follow(out, monitored, to_keep, replay):
        run[window], watching[window] = (e.reshape(-1, grid.width) for e in (monitor.run, monitor.watching))
        confirmed.append(found)
        unconfirmed.append(monitor.unconfirmed())
        for each in (confirmed[-1], unconfirmed[-1]):
            each["pixel"] += window[0].start * grid.width
    sure, breaks = sum(map(len, confirmed)), np.concatenate(confirmed + unconfirmed)
    del confirmed, unconfirmed, monitor
    every = events(breaks, grid.width, math.sqrt(grid.pixel_hectares * 1e4), min_pixels)
    _write_map(
        out / f"products/breaks/{monitored.variable}.tif", monitored, breaks[:sure], every, run, watching
    )
    return [_finding(each, monitored, min_pixels) for each in every]


def _write_map(
    path: Path,
    monitored: Monitored,
    breaks: np.ndarray,
    every: Sequence[Event],
    run: Integers,
    watching: Mask,
) -> None:
    """Each pixel's last confirmed break."""
    year, change = np.full((2, run.size), np.nan, np.float32)
    last = len(breaks) - 1 - np.unique(breaks["pixel"][::-1], return_index=True)[1]
    pixels, dates = breaks["pixel"][last], breaks["onset"][last].astype("datetime64[D]")
    years, alerted = dates.astype("datetime64[Y]"), np.zeros(run.size, bool)
    year[pixels] = 1970 + years.astype(int) + (dates - years).astype(int) / 366
    change[pixels] = breaks["change"][last]
    for part in (part for event in every for part in event.parts if part.found is not None):
        alerted[part.pixels] = True
    flag = np.select(
        [np.isfinite(year), watching.ravel(), ~monitored.frame.inside.ravel()],
        [np.uint8(each) for each in (Origin.OBSERVED, Origin.NOT_SIGNIFICANT, Origin.OUTSIDE_AREA)],
        np.uint8(Origin.TOO_FEW_VALUES),
    )
    count = np.bincount(breaks["pixel"], minlength=run.size).astype(np.uint16)
    layers: dict[str, ArrayLike] = {"year": year, "change": change, "count": count}
    layers |= {"alerted": alerted, "run": run, "flag": flag}
    grid, units = monitored.frame.grid, {"year": "year", "change": unit(monitored.variable)}
    write_raster(path, grid, {name: np.reshape(each, grid.shape) for name, each in layers.items()}, units)


def _finding(event: Event, monitored: Monitored, min_pixels: int) -> dict[str, Any]:
    """Confidence is a ranking and no probability: it grows with the margins by which size and area pass."""
    whole, least, variable = event.whole, monitored.rule.signals[0].enough, monitored.variable
    size, largest = max(whole.way * whole.change, 0), max(len(each.pixels) for each in event.parts)
    doubt = 0.5 * least / max(size, least) * (min_pixels / largest) ** 0.25
    confidence = (1 - doubt) * (0.5 if whole.found is None else 1)
    # A grave part keeps its alert critical, however many slight ones join it.
    grave = any(
        len(e.pixels) >= 4 * min_pixels and e.way * e.change >= 2 * least for e in (whole, *event.parts)
    )
    facts, hectares = _facts(whole, monitored), len(whole.pixels) * monitored.frame.grid.pixel_hectares
    details = sentences.details(
        variable, whole.change, hectares, confidence, "critical" if grave else "warning"
    )
    details |= {name: facts[name] for name in ("confirmed_on", "after", "by", "dnbr")}
    details["direction"] = "falling" if whole.way < 0 else "rising"
    details["parts"] = [facts] if len(event.parts) == 1 else [_facts(e, monitored) for e in event.parts]
    return {
        "state": "provisional" if whole.found is None else "confirmed",
        "date": facts["date"],
        "summary": sentences.of_break(details),
        "geometry": facts["geometry"],
        "details": details,
    }


def _facts(patch: Patch, monitored: Monitored) -> dict[str, Any]:
    days = {"date": patch.onset, "after": patch.before, "by": patch.until, "confirmed_on": patch.found}
    return {name: None if day is None else str(EPOCH + dt.timedelta(day)) for name, day in days.items()} | {
        "hectares": round(len(patch.pixels) * monitored.frame.grid.pixel_hectares, 2),
        "change": round(patch.change, 5),
        "dnbr": None if math.isnan(patch.dnbr) else round(patch.dnbr, 3),
        "geometry": outline_of(patch.pixels, monitored.frame.grid),
    }


def _plan(view: View) -> Iterator[Task]:
    """It keeps checkpoints from a few images ago, and from the start of that year."""
    for timeline in timelines(view):
        end, recent = len(timeline), max(len(timeline) // _STEP - 1, 0) * _STEP
        to_keep = timeline.checkpoint_names(STAGE.name, {timeline.before[timeline.year_of(recent)], recent})
        inputs = {
            "monitored": timeline.monitored,
            "images": timeline.prefix(end),
            "to_keep": to_keep,
            "min_pixels": view.tile.settings.breaks.min_pixels,
        }
        replay = timeline.replay(end, to_keep, [checkpoints.STAGE.name, STAGE.name])
        yield Task(Key(timeline.monitored.variable), watch_for_breaks, inputs, hints={"replay": replay})


STAGE = Stage("breaks", checkpoints.VERSION, _plan, findings="break")
