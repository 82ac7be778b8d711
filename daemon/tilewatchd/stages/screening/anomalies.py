"""For each image that is clear enough, the variogram of its difference from its neighbours."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.screening.anomaly import (
    IN_A_ROW,
    SEASON_YEARS,
    Anomaly,
    least_anomaly,
    neighbours,
    thumbnail_block,
)
from tilewatchd.planning.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.planning.tracing import derived
from tilewatchd.stages.screening import ANOMALIES, VARIOGRAMS
from tilewatchd.stages.screening.groups import grouped_years
from tilewatchd.stages.screening.variograms import curve, longest_lag, thumbnail_name
from tilewatchd.store.keys import Key
from tilewatchd.store.results import Stored


@dataclass(frozen=True)
class Comparison:
    """The thumbnails of each set of an image's neighbours, and their variogram's lengths in metres."""

    sets: Mapping[str, Sequence[Stored]]
    pixel_size: tuple[float, float]
    max_lag: float
    bins: int

    def of(self, thumbnail: Floats) -> Anomaly | None:
        load = cache(np.load)
        cubes = {name: np.stack([load(each.path) for each in images]) for name, images in self.sets.items()}
        return least_anomaly(thumbnail, cubes, self.pixel_size, self.max_lag, self.bins)


def compare(out: Path, own: Stored, comparison: Comparison) -> dict[str, Any] | None:
    if (anomaly := comparison.of(np.load(own.path))) is None:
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


@derived
def comparisons(view: View, year: int) -> dict[Key, Comparison]:
    """For each of the year's images that is clear enough to be judged."""
    grid, years, variograms, found = view.frame.grid, view.years(), view.results(VARIOGRAMS, year), {}
    width, height = (thumbnail_block(grid.shape) * side for side in grid.pixel_metres)
    lengths = (width, height), longest_lag(view), view.tile.settings.screening.bins
    for grouped in grouped_years(view, year).values():
        earlier = _clear_in(view, range(year - 1, years.start - 1, -1), grouped.family)
        later = _clear_in(view, range(year + 1, years.stop), grouped.family)
        clear = sorted((earlier | _clear(view, year, grouped.family) | later).items())
        days = [key.date.toordinal() for key, _ in clear]
        for key, valid in grouped.valid.items():
            if valid >= grouped.groups.b and variograms[key].files:
                near = neighbours(key.date.toordinal(), days)
                found[key] = Comparison(
                    {name: [clear[i][1] for i in own] for name, own in near.items()}, *lengths
                )
    return found


def _plan(view: View, year: int) -> Iterator[Task]:
    settings, variograms = view.tile.settings.screening, view.results(VARIOGRAMS, year)
    require(settings.enabled, SWITCHED_OFF)
    require(settings.method == "anomaly", 'the screening method is "paper"')
    for key, comparison in comparisons(view, year).items():
        yield Task(
            key, compare, {"own": view.file(variograms[key], thumbnail_name(key)), "comparison": comparison}
        )


STAGE = Stage(ANOMALIES, 1, _plan, yearly=True)
