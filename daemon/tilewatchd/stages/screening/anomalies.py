"""For each image that is clear enough, the variogram of its difference from its neighbours."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.screening.anomaly import IN_A_ROW, SEASON_YEARS, least_anomaly, neighbours, thumbnail_block
from tilewatchd.planning.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.planning.tracing import derived
from tilewatchd.stages.screening import ANOMALIES, VARIOGRAMS
from tilewatchd.stages.screening.groups import grouped_years
from tilewatchd.stages.screening.variograms import curve, longest_lag, thumbnail_name
from tilewatchd.store.keys import Key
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
    cubes = {name: np.stack([load(each.path) for each in images]) for name, images in sets.items()}
    anomaly = least_anomaly(load(own.path), cubes, pixel_size, max_lag, bins)
    if anomaly is None:
        return None
    return {"level": anomaly.level, "against": anomaly.against, "curve": curve(anomaly.variogram)}


@derived
def _clear(view: View, year: int, family: str) -> dict[Key, Stored]:
    """The thumbnails of the year's images in group A."""
    grouped, variograms = (
        grouped_years(view, year).get(Key.of(year, family)),
        view.results(VARIOGRAMS, year),
    )
    return (
        {key: view.file(variograms[key], thumbnail_name(key)) for key in grouped.reference} if grouped else {}
    )


def _clear_in(view: View, years: Iterable[int], family: str) -> dict[Key, Stored]:
    """Of years ever further away, as many as can hold a neighbour."""
    found: dict[Key, Stored] = {}
    for distance, year in enumerate(years, 1):
        found |= _clear(view, year, family)
        if distance > SEASON_YEARS and len(found) >= IN_A_ROW:
            break
    return found


def _plan(view: View, year: int) -> Iterator[Task]:
    settings, grid, years = view.tile.settings.screening, view.frame.grid, view.years()
    require(settings.enabled, SWITCHED_OFF)
    require(settings.method == "anomaly", 'the screening method is "paper"')
    pixel_size = tuple(thumbnail_block(grid.shape) * side for side in grid.pixel_metres)
    shared = {"pixel_size": pixel_size, "max_lag": longest_lag(view), "bins": settings.bins}
    variograms = view.results(VARIOGRAMS, year)
    for grouped in grouped_years(view, year).values():
        earlier = _clear_in(view, range(year - 1, years.start - 1, -1), grouped.family)
        later = _clear_in(view, range(year + 1, years.stop), grouped.family)
        clear = sorted((earlier | _clear(view, year, grouped.family) | later).items())
        days = [key.date.toordinal() for key, _ in clear]
        for key, valid in grouped.valid.items():
            if valid >= grouped.groups.b and variograms[key].files:
                sets = {
                    name: [clear[index][1] for index in images]
                    for name, images in neighbours(key.date.toordinal(), days).items()
                }
                own = view.file(variograms[key], thumbnail_name(key))
                yield Task(key, compare, {"own": own, "sets": sets} | shared)


STAGE = Stage(ANOMALIES, 1, _plan, yearly=True)
