"""For each image that is clear enough, the variogram of its difference from its neighbours."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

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
from tilewatchd.stages.screening import ANOMALIES, GROUPS, VARIOGRAMS
from tilewatchd.stages.screening.groups import grouped_years
from tilewatchd.stages.screening.variograms import Thumbnail, curve, longest_lag, thumbnails
from tilewatchd.store.keys import Key


@dataclass(frozen=True)
class Comparison:
    """The thumbnails of each set of an image's neighbours, and their variogram's lengths in metres."""

    sets: Mapping[str, Sequence[Thumbnail]]
    pixel_size: tuple[float, float]
    max_lag: float
    bins: int

    def of(self, thumbnail: Thumbnail) -> Anomaly | None:
        cubes = {name: np.stack([each.read() for each in images]) for name, images in self.sets.items()}
        return least_anomaly(thumbnail.read(), cubes, self.pixel_size, self.max_lag, self.bins)


def compare(out: Path, own: Thumbnail, comparison: Comparison) -> dict[str, Any] | None:
    if (anomaly := comparison.of(own)) is None:
        return None
    return {"level": anomaly.level, "against": anomaly.against, "curve": curve(anomaly.variogram)}


@derived
def _clear(view: View, year: int, family: str) -> dict[Key, Thumbnail]:
    """The thumbnails of the year's images in group A."""
    grouped, own = grouped_years(view, year).get(Key.of(year, family)), thumbnails(view, year)
    return {key: own[key] for key in grouped.reference if key in own} if grouped else {}


def _clear_in(view: View, years: Iterable[int], family: str) -> dict[Key, Thumbnail]:
    """Of years ever further away, as many as can hold a neighbour."""
    found: dict[Key, Thumbnail] = {}
    for distance, year in enumerate(years, 1):
        found |= _clear(view, year, family)
        if distance > SEASON_YEARS and len(found) >= IN_A_ROW:
            break
    return found


@derived
def comparisons(view: View, year: int) -> dict[Key, Comparison]:
    """For each of the year's images that is clear enough to be judged."""
    grid, years, own, found = view.frame.grid, view.years(), thumbnails(view, year), {}
    width, height = (thumbnail_block(grid.shape) * side for side in grid.pixel_metres)
    lengths = (width, height), longest_lag(view), view.tile.settings.screening.bins
    for grouped in grouped_years(view, year).values():
        earlier = _clear_in(view, range(year - 1, years.start - 1, -1), grouped.family)
        later = _clear_in(view, range(year + 1, years.stop), grouped.family)
        clear = sorted((earlier | _clear(view, year, grouped.family) | later).items())
        days = [key.date.toordinal() for key, _ in clear]
        for key, valid in grouped.valid.items():
            if valid >= grouped.groups.b and key in own:
                near = neighbours(key.date.toordinal(), days)
                found[key] = Comparison(
                    {name: [clear[i][1] for i in each] for name, each in near.items()}, *lengths
                )
    return found


def _plan(view: View, year: int) -> Iterator[Task]:
    settings = view.tile.settings.screening
    require(settings.enabled, SWITCHED_OFF)
    require(settings.method == "anomaly", 'the screening method is "paper"')
    for key, comparison in comparisons(view, year).items():
        yield Task(key, compare, {"own": thumbnails(view, year)[key], "comparison": comparison})


STAGE = Stage(ANOMALIES, 1, _plan, [VARIOGRAMS, GROUPS], yearly=True)
