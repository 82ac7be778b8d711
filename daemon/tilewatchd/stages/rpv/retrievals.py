"""RPV parameters for each band and window, from every clear look that screening let through."""

import datetime as dt
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.anisotropy.shapes import rpv_prior
from tilewatch.anisotropy.windows import Looks, invert_window
from tilewatch.arrays import Floats, mean_of_valid
from tilewatch.blocks import Arrays, Blocks, Layers, Window
from tilewatch.compositing.periods import next_period
from tilewatch.compositing.variables import Variable, compute
from tilewatch.granules.flags import Flag, has, is_look
from tilewatch.granules.image import ANGLES, Image
from tilewatch.outputs import RPV
from tilewatch.screening.verdicts import Verdict
from tilewatchd.planning.history import layers_of, periods_in
from tilewatchd.planning.stage import SWITCHED_OFF, Gather, Stage, Task, View, require
from tilewatchd.planning.tracing import derived
from tilewatchd.stages.looks import LOOKS, stacked, why_empty
from tilewatchd.stages.pia.sensors import harmonized
from tilewatchd.stages.rpv.shapes import NEEDS_WIDE_SWATH, has_angles, read_shape, shape_of
from tilewatchd.stages.screening import VERDICTS
from tilewatchd.stages.screening.use import usable
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.observations import Observation
from tilewatchd.store.periods import period_name, write_period
from tilewatchd.store.rasters import new_product, product_name, units_of, write_raster
from tilewatchd.store.results import Stored, merged


def retrievals_of(view: View, year: int, variable: Variable) -> list[tuple[dt.date, Stored]]:
    """The windows that hold a parameter, oldest first."""
    found = []
    for key, result in view.needs(STAGE.name, year).items():
        names = period_name(variable, key.date), product_name(RPV, variable.bands[0], key)
        found += [(key.date, view.file(result, name)) for name in names if name in result.files][:1]
    return found


@dataclass(frozen=True)
class Inversion:
    """One window of days.

    `end` is the day after its last. `observations` reach `widen` days beyond both ends.
    """

    start: dt.date
    end: dt.date
    observations: Sequence[Observation]
    widen: int
    bands: Sequence[str]
    watched: Sequence[Variable]
    shape: Stored | None
    frame: Frame

    def apply(self, window: Window) -> Arrays:
        inside = self.frame.inside[window]
        middle = ((self.end - self.start).days - 1) / 2

        @cache
        def read(observation: Observation) -> Image:
            return observation.read(self.frame.grid, {*self.bands, "red", "nir"}, window)

        def within(margin: int) -> list[Image]:
            days = dt.timedelta(margin)
            return [
                read(each) for each in self.observations if self.start - days <= each.date < self.end + days
            ]

        def looks_within(band: str, margin: int) -> Looks:
            if not (images := within(margin)):
                nothing = np.empty((0, *inside.shape))
                return nothing, nothing, nothing, nothing, np.empty(0)
            sun, view, azimuth = (np.stack([image.angles[name] for image in images]) for name in ANGLES)
            days = np.array([(image.date - self.start).days - middle for image in images])
            return np.where(inside, as_seen(images, band), np.float32("nan")), sun, view, azimuth, days

        nearest = within(0) or within(self.widen)
        land = inside & ~np.logical_or.reduce([has(each.flags, Flag.SEA) for each in nearest])
        shape = read_shape(self.shape.path if self.shape else None, window)
        ndvi = _mean_ndvi(nearest)
        layers: dict[str, Any] = {}
        for band in self.bands:
            fit = invert_window(partial(looks_within, band), self.widen, land, rpv_prior(shape, band, ndvi))
            layers |= {f"{band} {each.name}": getattr(fit, each.name) for each in RPV.bands}
            layers[f"{band} flag"] = np.where(fit.count, fit.flag, why_empty(nearest, inside))
        return {name: each.astype(np.float32) for name, each in layers.items()}

    def gather(self, layers: Layers, out: Path) -> None:
        def read(band: str, name: str, window: Window) -> Floats:
            return layers.read(f"{band} {name}", window)

        for band in self.bands:
            write_raster(
                new_product(out, RPV, band, self.start), self.frame.grid, partial(read, band), units_of(RPV)
            )
            for each in (each for each in self.watched if each.bands == (band,)):
                path = out / period_name(each, self.start)
                write_period(path, self.frame.inside, partial(read, band), (each.layer, "cost", "flag"))


def invert(blocks: Blocks, inversion: Inversion) -> Gather:
    depth = len(inversion.observations) * (len(inversion.bands) + 12)  # each look's bands, angles and terms
    return partial(inversion.gather, blocks.apply(inversion.apply, depth))


def as_seen(images: Sequence[Image], band: str) -> Floats:
    """The clear looks, with no adjustment for their angles."""
    return np.where([is_look(image.flags) for image in images], stacked(images, band), np.float32("nan"))


def _mean_ndvi(images: Sequence[Image]) -> Floats:
    return mean_of_valid(compute("ndvi", {name: as_seen(images, name) for name in ("red", "nir")}))


@derived
def wide_swath(view: View, year: int) -> list[Observation]:
    """The paper's method discards the oblique images, but they are what shape the fit."""
    observations = usable(view, year)
    if view.tile.settings.screening.method == "paper":
        given = merged(view.needs(VERDICTS, year))
        passed = {key for key, each in given.items() if each["verdict"] != Verdict.REJECTED}
        observations = [each for each in view.observations(year) if each.key in passed]
    return harmonized(view, [each for each in observations if has_angles(view, each)])


def _plan(view: View, year: int) -> Iterator[Task]:
    settings = view.tile.settings.rpv
    require(settings.enabled, SWITCHED_OFF)
    require(any(product.wide_swath for product in view.tile.products.values()), NEEDS_WIDE_SWATH)
    require(layers := layers_of(view, wide_swath), "no granule has come with its sun and view angles")
    bands = [band for band in view.tile.rpv_bands if band in layers]
    require(bands, f"the tile has none of the bands {', '.join(view.tile.rpv_bands)}")
    observations = [each for near in (year - 1, year, year + 1) for each in wide_swath(view, near)]
    dates, margin = [each.date for each in observations], dt.timedelta(settings.widen)
    shape = shape_of(view, year)
    for start in periods_in(view, year, settings.window, wide_swath):
        end = next_period(start, settings.window)
        if own := observations[bisect_left(dates, start - margin) : bisect_left(dates, end + margin)]:
            inversion = Inversion(
                start, end, own, settings.widen, bands, view.tile.retrieved, shape, view.frame
            )
            yield Task(Key.of(start), invert, {"inversion": inversion}, in_blocks=True)


STAGE = Stage("rpv", 3, _plan, LOOKS, yearly=True)
