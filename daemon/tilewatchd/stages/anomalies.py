"""For each image that is clear enough, the variogram of its difference from its neighbours."""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.screening.anomaly import least_anomaly, neighbours
from tilewatchd.stages.groups import Cohort, cohorts
from tilewatchd.stages.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.stages.variograms import curve, longest_lag, sketch_block, sketch_name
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


def _plan(view: View) -> Iterator[Task]:
    settings, grid = view.tile.settings.screening, view.frame.grid
    require(settings.enabled, SWITCHED_OFF)
    require(settings.method == "anomaly", 'the screening method is "paper"')
    families: dict[str, list[Cohort]] = defaultdict(list)
    for cohort in cohorts(view).values():
        families[cohort.family].append(cohort)
    pixel_size = tuple(sketch_block(grid) * side for side in grid.pixel_metres)
    shared = {"pixel_size": pixel_size, "max_lag": longest_lag(view), "bins": settings.bins}

    @cache
    def sketch(key: str) -> Stored:
        return view.file("variograms", key, sketch_name(key))

    for family in families.values():
        clear = sorted(key for cohort in family for key in cohort.reference)
        days = [_day(key) for key in clear]
        for cohort in family:
            for key, valid in cohort.valid.items():
                if valid >= cohort.groups.b and view.results["variograms"][key].files:
                    sets = {
                        name: [sketch(clear[index]) for index in members]
                        for name, members in neighbours(_day(key), days).items()
                    }
                    yield Task(key, compare, {"own": sketch(key), "sets": sets} | shared)


STAGE = Stage("anomalies", 1, _plan)
