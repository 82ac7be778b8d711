"""One image for each period, from its looks."""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.blocks import Arrays, Blocks, Layers, Window
from tilewatch.compositing.methods import METHODS, Looks, Method, join_temperatures
from tilewatch.compositing.variables import BANDS, VARIABLES, Variable, available, rounded
from tilewatch.granules.flags import is_snow
from tilewatch.outputs import COMPOSITE, Origin
from tilewatchd.config.stages import Composite
from tilewatchd.planning.history import kinds, layers_of
from tilewatchd.planning.stage import SWITCHED_OFF, Gather, Stage, Task, View, require
from tilewatchd.planning.tracing import derived
from tilewatchd.stages.looks import (
    LOOKS,
    UsableImage,
    by_period,
    stacked,
    usable_images,
    weights_of,
    why_empty,
)
from tilewatchd.stages.screening.use import usable
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.periods import period_name, write_period
from tilewatchd.store.rasters import new_product, product_name, units_of, write_raster
from tilewatchd.store.results import Stored

_WEIGHT_STEP = 2.0**-7  # a look weighs 0.07 to 1


@derived
def composites_of(view: View, year: int, variable: Variable) -> list[tuple[dt.date, Stored]]:
    """The periods that hold a variable.

    If it is watched, a change to other bands does not count as a change.
    """
    found = []
    for key, result in view.needs(STAGE.name, year).items():
        if variable.name in result.value["valid"]:
            own = period_name(variable, key.date)
            name = own if own in result.files else product_name(COMPOSITE, date=key)
            found.append((key.date, view.file(result, name)))
    return found


@derived
def valid_pixels(view: View, year: int, variable: Variable) -> dict[str, int]:
    """By the first day of each composite that holds the variable."""
    counts = ((key, result.value["valid"]) for key, result in view.needs(STAGE.name, year).items())
    return {key: own[variable.name] for key, own in counts if variable.name in own}


@dataclass(frozen=True)
class Composition:
    """One period's images, and how they are reduced to one."""

    start: dt.date
    sources: Sequence[UsableImage]
    variables: Sequence[Variable]
    settings: Composite
    frame: Frame

    @cached_property
    def bands(self) -> list[str]:
        return [name for name in BANDS if any(name in each.observation.layers for each in self.sources)]

    @property
    def made(self) -> dict[str, Variable]:
        wanted = *(VARIABLES[name] for name in self.bands), *self.variables
        return {each.name: each for each in wanted if each.is_given_by(self.bands)}

    @property
    def method(self) -> Method:
        """A period may have only the images of a product that lacks what the tile's method needs."""
        own = METHODS[self.settings.method]
        return own if set(own.needs) <= set(available(self.bands)) else METHODS["median"]

    @property
    def adjusted(self) -> bool:
        return any(each.sun_zenith is not None for each in self.sources)

    @property
    def depth(self) -> int:
        """Each look's bands, angles and their copies."""
        return len(self.sources) * (2 * len(self.bands) + 14)

    def apply(self, window: Window) -> Arrays:
        images = [
            each.looks(self.frame.grid, self.bands, window, self.method.takes_snow) for each in self.sources
        ]
        nothing = np.full(images[0].flags.shape, np.nan, np.float32)
        looks = Looks(
            join_temperatures({band: stacked(images, band) for band in self.bands}, images),
            np.stack([image.angles.get("view_zenith", nothing) for image in images]),
            self.settings.max_view_zenith,
            self.settings.priority,
            np.stack([weights_of(image) for image in images]),
            np.stack([is_snow(image.flags) for image in images]),
        )
        composite = self.method.compose(looks)
        clear = looks.clear
        layers: dict[str, Any] = {}
        for name, variable in self.made.items():
            values = variable.of(composite.values).astype(np.float32)
            # A band stays as the sensor gave it, unless it is adjusted for angles.
            worked_out = self.adjusted or name not in self.bands
            layers[name] = rounded(values, variable.step) if worked_out else values
            layers[f"{name} valid"] = np.array([np.isfinite(values).sum()])
        if composite.cover is not None:
            layers["class"] = np.where(composite.cover, composite.cover, np.nan)
        days = np.stack([*(image.days_of_year for image in images), nothing])
        flag = np.where(clear.any(axis=0), Origin.OBSERVED, why_empty(images, self.frame.inside[window]))
        return layers | {
            "day": np.take_along_axis(days, composite.chosen[None], axis=0)[0],
            "count": clear.sum(axis=0, dtype=np.uint16),
            "flag": flag.astype(np.uint8),
            "weight": rounded((clear * looks.weights).sum(axis=0), _WEIGHT_STEP),
        }

    def gather(self, layers: Layers, out: Path) -> dict[str, Any]:
        units = {name: each.unit for name, each in self.made.items()}
        units |= {name: unit for name, unit in units_of(COMPOSITE).items() if name in layers.names}
        path = new_product(out, COMPOSITE, date=self.start)
        write_raster(path, self.frame.grid, layers.read, units, measured=not self.adjusted)
        for each in (each for each in self.variables if each.name in self.made):
            names = each.name, "weight", "day", "flag"
            write_period(out / period_name(each, self.start), self.frame.inside, layers.read, names)
        return {"valid": {name: int(layers.listed(f"{name} valid").sum()) for name in self.made}}


def compose(blocks: Blocks, period: Composition) -> Gather:
    return partial(period.gather, blocks.apply(period.apply, period.depth))


def _plan(view: View, year: int) -> Iterator[Task]:
    settings = view.tile.settings.composite
    require(settings.enabled, SWITCHED_OFF)
    require(kinds(view, usable), "screening has let no image through: see `tilewatch images`")
    given = available(layers_of(view, usable))
    lacking = " and ".join(name for name in METHODS[settings.method].needs if name not in given)
    require(not lacking, f'method "{settings.method}" needs {lacking}: use "median"')
    for start, images in by_period(usable_images(view, year), view.tile.period).items():
        period = Composition(start, images, view.tile.composited, settings, view.frame)
        yield Task(Key.of(start), compose, {"period": period}, in_blocks=True)


STAGE = Stage("composite", 6, _plan, LOOKS, yearly=True)
