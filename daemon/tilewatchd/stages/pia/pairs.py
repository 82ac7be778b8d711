"""What two sensors made of the same pixels a few days apart.

Only their first pairs are measured, so that a correction comes to rest, and a new image then costs nothing.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

from tilewatch.arrays import Floats
from tilewatch.compositing.variables import available, compute
from tilewatch.pia.corrections import CORRECTABLE
from tilewatch.pia.pairs import comparable, contrast, neighbours
from tilewatchd.planning.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.planning.tracing import derived, remembered
from tilewatchd.stages.pia.roster import AcceptedImage, first_of, images_by_sensor, sensors_of
from tilewatchd.stages.screening import USE
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key

_Couple = tuple[str, str]  # of sensors, in the order of their names
# Two images, the day of the first, and the days from it to the second.
_Pair = tuple[AcceptedImage, AcceptedImage, float, float]


def require_sensors(view: View) -> None:
    settings = view.tile.settings.pia
    require(settings.enabled and settings.harmonize, SWITCHED_OFF)
    require(len(sensors_of(view)) > 1, "the tile has one sensor")


def _pairs(view: View, year: int, couple: _Couple) -> list[_Pair]:
    first, second = (images_by_sensor(view, year)[name] for name in couple)
    lengths = [view.tile.products[own[0].observation.product].days for own in (first, second)]
    if not comparable(*lengths):
        return []
    ours, theirs = (
        [each.observation.date.toordinal() + (length - 1) / 2 for each in own]
        for own, length in zip((first, second), lengths, strict=True)
    )
    return [(first[i], second[j], ours[i], theirs[j] - ours[i]) for i, j in neighbours(ours, theirs)]


@remembered
def _counts(view: View, year: int) -> dict[_Couple, int]:
    couples = combinations(sorted(images_by_sensor(view, year)), 2)
    return {couple: len(_pairs(view, year, couple)) for couple in couples}


@remembered
def _wanted(view: View) -> dict[int, dict[_Couple, int]]:
    """How many of a year's pairs are among a couple's first."""
    years: dict[_Couple, list[int]] = defaultdict(list)
    for year in view.years():
        for couple, count in _counts(view, year).items():
            years[couple] += [year] * count
    wanted: dict[int, dict[_Couple, int]] = defaultdict(dict)
    for couple, every in years.items():
        first = first_of(every)
        for year in set(first):
            wanted[year][couple] = first.count(year)
    return dict(sorted(wanted.items()))


def measure_pairs(out: Path, couple: _Couple, pairs: Sequence[_Pair], frame: Frame) -> dict[str, Any]:
    """For each band, a row for each pair that shares a clear pixel: its day, its lag and its contrast."""
    held: dict[Key, dict[str, Floats]] = {}
    rows = defaultdict(list)
    for *images, day, lag in pairs:
        keys = [each.observation.key for each in images]
        # One of the two is usually in the pair before.
        held = {key: held[key] for key in keys if key in held}
        for key, each in zip(keys, images, strict=True):
            if key not in held:
                held[key] = each.at(frame.grid, CORRECTABLE, frame.inside.sample())
        first, second = (held[key] for key in keys)
        for band in (name for name in CORRECTABLE if name in available(first) and name in available(second)):
            if found := contrast(compute(band, first), compute(band, second)):
                rows[band].append([day, lag, *(round(each, 5) for each in found)])
    return {"sensors": couple, "bands": rows}


@derived
def _measured_in(view: View, year: int) -> list[Any]:
    return [each.value for _, each in sorted(view.results(STAGE.name, year).items())]


def measured_pairs(view: View) -> list[Any]:
    """All that `measure_pairs` has given, oldest first."""
    if years := _wanted(view):
        view.awaits(STAGE.name)
    return [each for year in years for each in _measured_in(view, year)]


def _plan(view: View, year: int) -> Iterator[Task]:
    require_sensors(view)
    for couple, count in _wanted(view).get(year, {}).items():
        months = defaultdict(list)
        for pair in _pairs(view, year, couple)[:count]:
            months[Key.of(f"{pair[0].observation.date:%Y-%m}", " and ".join(couple))].append(pair)
        for month, pairs in months.items():
            yield Task(month, measure_pairs, {"couple": couple, "pairs": pairs, "frame": view.frame.unmasked})


STAGE = Stage("pia.pairs", 2, _plan, [USE], yearly=True)
