"""A map for each period of how it compares with the same season of earlier years."""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from pathlib import Path

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.blocks import Arrays, Blocks, Layers, Window, strips
from tilewatch.change.condition import condition, same_season, season_value
from tilewatch.change.spells import Departures, departures
from tilewatch.compositing.variables import Variable, rounded
from tilewatch.outputs import CONDITION, Origin
from tilewatchd.planning.stage import SWITCHED_OFF, Gather, Stage, Task, View, require
from tilewatchd.stages.composite import composites
from tilewatchd.stages.composite.composites import composites_of
from tilewatchd.stages.composite.series import finished
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.periods import read_period
from tilewatchd.store.rasters import new_product, product_name, units_of, write_raster
from tilewatchd.store.results import Stored

SIGNS = {"falling": -1, "rising": 1}
COUNTED = ("anomaly", "score", "count")  # the bands from which departures are counted
_COPIES = 5  # of the earlier years that the statistics make, counted in single precision

# What the bands are rounded to, which takes three fifths off a map. A few years give none of them so exactly.
_STEPS = {"score": 1 / 32, "index": 1 / 2}
_ANOMALY_STEPS = 8  # of the variable's own: 0.001 of an index

# One earlier year's composites, nearest first, with their distances in days.
_Season = Sequence[tuple[int, Stored]]


def map_name(key: Key) -> str:
    return product_name(CONDITION, key.subject, key.date)


@dataclass(frozen=True)
class Comparison:
    """A period's composite, and the `seasons` of earlier years.

    `least` is the smallest anomaly that counts.
    """

    variable: Variable
    start: dt.date
    composite: Stored
    seasons: Sequence[_Season]
    min_years: int
    least: float
    frame: Frame

    def apply(self, window: Window) -> Arrays:
        now, origin = (read_period(self.composite, name, window) for name in (self.variable.name, "flag"))
        earlier = np.stack([self._earlier_value(each, window) for each in self.seasons])
        found = condition(now, earlier, self.min_years, self.variable.loss > 0, self.least)
        flag = np.select(
            [np.isfinite(found.anomaly), np.isfinite(now), origin == Origin.OBSERVED],
            [Origin.OBSERVED, Origin.TOO_FEW_VALUES, Origin.NO_CLEAR_LOOK],
            origin,
        )
        steps = _STEPS | {"anomaly": _ANOMALY_STEPS * self.variable.step}
        return {
            name: rounded(each, steps.get(name, 1)) for name, each in (vars(found) | {"flag": flag}).items()
        }

    def _earlier_value(self, season: _Season, window: Window) -> Floats:
        distances, files = zip(*season, strict=True)
        images = (read_period(each, self.variable.name, window) for each in files)
        nearest = next(images)
        if distances[0] == 0 and not np.isnan(nearest).any():
            return nearest
        return season_value(np.array([nearest, *images]), distances)

    def gather(self, layers: Layers, out: Path) -> dict[str, Departures]:
        """Gives the tile's departures in each direction."""
        path = new_product(out, CONDITION, self.variable, self.start)
        write_raster(path, self.frame.grid, layers.read, units_of(CONDITION, self.variable))

        def counted(window: Window) -> dict[str, Departures]:
            anomaly, score, count = (layers.read(name, window) for name in COUNTED)
            sizes = self.frame.grid.ground.sizes(window)
            return {way: departures(anomaly, score, count, sizes, SIGNS[way], self.least) for way in SIGNS}

        parts = list(map(counted, strips(layers.shape)))
        return {way: reduce(Departures.plus, (each[way] for each in parts)) for way in SIGNS}


def map_condition(blocks: Blocks, comparison: Comparison) -> Gather:
    depth = _COPIES * (len(comparison.seasons) + max(map(len, comparison.seasons)))
    return partial(comparison.gather, blocks.apply(comparison.apply, depth))


def least_of(view: View, variable: Variable) -> float:
    return view.tile.settings.condition.min_anomaly or variable.least_anomaly


def _compared_with(view: View, year: int) -> range:
    settings = view.tile.settings.condition
    first, last = settings.reference or (year - settings.years, year - 1)
    return range(max(first, view.years().start), min(last + 1, view.years().stop))


def _plan(view: View, year: int) -> Iterator[Task]:
    settings = view.tile.settings.condition
    require(settings.enabled, SWITCHED_OFF)
    require(view.tile.composited, "the tile watches no band or index")
    most = len(_compared_with(view, view.years()[-1]))
    kind = "reference" if settings.reference else "earlier"
    require(most >= settings.min_years, f"it needs {settings.min_years} {kind} years, and has {most}")
    years = _compared_with(view, year)
    for variable in view.tile.composited:
        own = composites_of(view, year, variable)
        if len(years) < settings.min_years:
            continue
        # Last year's season may reach into this January.
        earlier = [finished(view, each, variable) for each in years]
        known = dict([*(image for each in earlier for image in each.images), *own])
        least = least_of(view, variable)
        for start, file in own:
            seasons = [_season(same_season(start, view.tile.period, each), known) for each in years]
            if len(seasons := list(filter(None, seasons))) >= settings.min_years:
                comparison = Comparison(variable, start, file, seasons, settings.min_years, least, view.frame)
                yield Task(
                    Key.of(start, variable.name), map_condition, {"comparison": comparison}, in_blocks=True
                )


def _season(distances: Mapping[dt.date, int], known: Mapping[dt.date, Stored]) -> _Season:
    near = sorted(distances.keys() & known.keys(), key=lambda day: (distances[day], day))
    return [(distances[day], known[day]) for day in near]


STAGE = Stage("condition", 4, _plan, [composites.STAGE.name], yearly=True)
