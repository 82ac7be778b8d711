"""For each image that is clear enough, the variogram of its difference from its neighbours."""

import datetime as dt
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.screening.anomaly import IN_A_ROW, SEASON_YEARS, least_anomaly, neighbours
from tilewatchd.stages.groups import cohorts
from tilewatchd.stages.stage import Stage, Task
from tilewatchd.stages.tracing import derived
from tilewatchd.stages.variograms import curve, longest_lag, sketch_block, sketch_name
from tilewatchd.stages.view import SWITCHED_OFF, View, require
from tilewatchd.store.results import Stored


def compare(
    out: Path,
    own: Stored,
    sets: Mapping[str, Sequence[Stored]],
    pixel_size: tuple[float, float],
    max_lag: float,
    bins: int,
) -> dict[str, Any] | None:
    load = cache(np.load)
    cubes = {name: np.stack([load(each.path) for each in members]) for name, members in sets.items()}
    anomaly = least_anomaly(load(own.path), cubes, pixel_size, max_lag, bins)
    if anomaly is None:
        return None
    return {"level": anomaly.level, "against": anomaly.against, "curve": curve(anomaly.variogram)}


def _day(key: str) -> int:
    return dt.date.fromisoformat(key[:10]).toordinal()


@derived
def _clear(view: View, year: int, family: str) -> dict[str, Stored]:
    """The sketches of the year's images in group A."""
    cohort, variograms = (
        cohorts(view, year).get(f"{year} {family}"),
        view.results("screening.variograms", year),
    )
    return {key: view.file(variograms[key], sketch_name(key)) for key in cohort.reference} if cohort else {}


def _clear_in(view: View, years: Iterable[int], family: str) -> dict[str, Stored]:
    """Of years ever further away, as many as can hold a neighbour."""
    found: dict[str, Stored] = {}
    for distance, year in enumerate(years, 1):
        found |= _clear(view, year, family)
        if distance > SEASON_YEARS and len(found) >= IN_A_ROW:
            break
    return found


def _plan(view: View, year: int) -> Iterator[Task]:
    settings, grid, years = view.tile.settings.screening, view.frame.grid, view.years()
    require(settings.enabled, SWITCHED_OFF)
    require(settings.method == "anomaly", 'the screening method is "paper"')
    pixel_size = tuple(sketch_block(grid) * side for side in grid.pixel_metres)
    shared = {"pixel_size": pixel_size, "max_lag": longest_lag(view), "bins": settings.bins}
    variograms = view.results("screening.variograms", year)
    for cohort in cohorts(view, year).values():
        earlier = _clear_in(view, range(year - 1, years.start - 1, -1), cohort.family)
        later = _clear_in(view, range(year + 1, years.stop), cohort.family)
        clear = sorted((earlier | _clear(view, year, cohort.family) | later).items())
        days = [_day(key) for key, _ in clear]
        for key, valid in cohort.valid.items():
            if valid >= cohort.groups.b and variograms[key].files:
                sets = {
                    name: [clear[index][1] for index in members]
                    for name, members in neighbours(_day(key), days).items()
                }
                own = view.file(variograms[key], sketch_name(key))
                yield Task(key, compare, {"own": own, "sets": sets} | shared)


STAGE = Stage("screening.anomalies", 1, _plan, yearly=True)
