"""Looks as they would be from straight above under a fixed sun, for composites to be made from."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from tilewatch.anisotropy.windows import to_nadir
from tilewatch.arrays import Floats
from tilewatch.compositing.periods import Period, period_start
from tilewatch.compositing.variables import REFLECTANCES
from tilewatch.granules.grid import Window
from tilewatch.granules.image import ANGLES, Image
from tilewatchd.planning.stage import View
from tilewatchd.stages.rpv.retrievals import retrievals_of
from tilewatchd.store.digests import digest
from tilewatchd.store.observations import Observation
from tilewatchd.store.rasters import read_raster
from tilewatchd.store.results import Stored


@dataclass(frozen=True)
class Nadir:
    """`shapes` holds the retrieval of each "window band". A band with none takes the prior's shape."""

    shapes: Mapping[str, Stored]
    window: Period
    sun_zenith: float

    @property
    def digest(self) -> str:
        return digest([self.shapes, self.window, self.sun_zenith])

    def apply(self, images: Sequence[Image], window: Window) -> list[Image]:
        @cache
        def shape(start: dt.date, band: str) -> Floats:
            stored = self.shapes.get(f"{start} {band}")
            return read_raster(stored.path, ("rho", "k", "theta"), window) if stored else np.full(3, np.nan)

        def adjusted(image: Image) -> Image:
            if not image.angles.keys() >= set(ANGLES):
                return image
            angles, start = (
                np.stack([image.angles[name] for name in ANGLES]),
                period_start(image.date, self.window),
            )
            bands = {
                name: to_nadir(values, angles, shape(start, name), self.sun_zenith).astype(np.float32)
                for name, values in image.bands.items()
                if name in REFLECTANCES
            }
            return replace(image, bands={**image.bands, **bands})

        return [adjusted(image) for image in images]


def nadir_for(view: View, year: int) -> Callable[[Sequence[Observation]], Nadir | None]:
    settings = view.tile.settings.rpv
    if not view.tile.settings.composite.nadir:
        return lambda observations: None
    every = {band: retrievals_of(view, year, band) for band in view.tile.rpv_bands}

    def of(observations: Sequence[Observation]) -> Nadir:
        starts = {period_start(each.date, settings.window) for each in observations}
        shapes = {f"{day} {band}": own[day] for band, own in every.items() for day in starts if day in own}
        return Nadir(shapes, settings.window, settings.sun_zenith)

    return of
