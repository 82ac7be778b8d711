"""Radar's own composites: for each period, the mean power of its passes."""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import mean_of_valid
from tilewatch.blocks import Arrays, Blocks, Layers, Window
from tilewatch.compositing.variables import BACKSCATTER, Variable, rounded
from tilewatch.granules.backscatter import to_decibels, to_power
from tilewatch.granules.flags import Flag, has
from tilewatch.outputs import RADAR, Origin
from tilewatchd.planning.stage import Gather, Stage, Task, View, require
from tilewatchd.planning.tracing import derived
from tilewatchd.stages.looks import UsableImage, by_period, stacked, why_empty
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.observations import unit_taken
from tilewatchd.store.rasters import new_product, product_name, units_of, write_raster
from tilewatchd.store.results import Stored

_DEPTH = 12  # values for each pixel of a pass: its layers, and their copies as power


def usable_passes(view: View, year: int) -> list[UsableImage]:
    return [UsableImage(each, kept=view.frame.kept) for each in view.passes(year)]


@derived
def composites_of(view: View, year: int, variable: Variable) -> list[tuple[dt.date, Stored]]:
    """The periods that hold a polarisation."""
    return [
        (key.date, view.file(result, product_name(RADAR, date=key)))
        for key, result in view.needs(STAGE.name, year).items()
        if variable.name in result.value["bands"]
    ]


@dataclass(frozen=True)
class Passes:
    start: dt.date
    sources: Sequence[UsableImage]
    frame: Frame

    def apply(self, window: Window) -> Arrays:
        """With the pixels of each pass that are "seen", and that are "hidden" by layover or shadow."""
        images = [each.looks(self.frame.grid, BACKSCATTER, window) for each in self.sources]
        inside = self.frame.inside[window]
        bands = {name: stacked(images, name) for name in BACKSCATTER}
        seen = np.logical_or.reduce([np.isfinite(each) for each in bands.values()])
        means = {name: to_decibels(mean_of_valid(to_power(each))) for name, each in bands.items()}
        return {name: rounded(each, BACKSCATTER[name].step) for name, each in means.items()} | {
            "count": seen.sum(axis=0, dtype=np.uint16),
            "flag": np.where(seen.any(axis=0), Origin.OBSERVED, why_empty(images, inside)).astype(np.uint8),
            "seen": seen.sum(axis=(1, 2)),
            "hidden": np.array([(has(each.flags, Flag.POOR) & inside).sum() for each in images]),
        }

    def gather(self, layers: Layers, out: Path) -> dict[str, Any]:
        observations = [each.observation for each in self.sources]
        lacking = {name for name in BACKSCATTER if not any(name in each.layers for each in observations)}
        units = {name: unit for name, unit in units_of(RADAR).items() if name not in lacking}
        write_raster(new_product(out, RADAR, date=self.start), self.frame.grid, layers.read, units)
        counts = (
            layers.listed(name).reshape(-1, len(observations)).sum(axis=0) for name in ("seen", "hidden")
        )
        shares = (np.round(each / len(self.frame.inside), 4).tolist() for each in counts)
        return {
            "bands": [name for name in BACKSCATTER if name in units],
            "passes": {
                each.key: {"used_fraction": seen, "hidden": hidden, "unit": unit_taken(each)}
                for each, seen, hidden in zip(observations, *shares, strict=True)
            },
        }


def compose(blocks: Blocks, period: Passes) -> Gather:
    return partial(period.gather, blocks.apply(period.apply, _DEPTH * len(period.sources)))


def _plan(view: View, year: int) -> Iterator[Task]:
    require(view.tile.radar, "the tile has no radar")
    for start, passes in by_period(usable_passes(view, year), view.tile.period).items():
        yield Task(Key.of(start), compose, {"period": Passes(start, passes, view.frame)}, in_blocks=True)


STAGE = Stage("radar", 1, _plan, yearly=True, radar=True)
