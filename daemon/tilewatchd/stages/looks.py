"""Looks: the one answer for each pixel and day, from which composites, areas, breaks and trends are made.

A look has passed QA, the pixel test and the tile's mask. Its value has been brought to the tile's reference
sensor and, from a wide swath, to a standard sun and view. Its weight says how far to trust it.
"""

import datetime as dt
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from tilewatch.anisotropy.shapes import to_standard
from tilewatch.arrays import Floats, Integers, Mask
from tilewatch.blocks import Window
from tilewatch.compositing.periods import Period, period_start
from tilewatch.compositing.variables import REFLECTANCES
from tilewatch.granules.flags import Flag, has, is_look, is_snow
from tilewatch.granules.grid import Grid
from tilewatch.granules.image import Image
from tilewatch.outputs import Origin
from tilewatch.screening.quality import look_weights
from tilewatchd.planning.history import Choice
from tilewatchd.planning.stage import View
from tilewatchd.stages.pia.sensors import CORRECTIONS, harmonized
from tilewatchd.stages.rpv import shapes
from tilewatchd.stages.rpv.shapes import has_angles, read_shape, shape_of
from tilewatchd.stages.screening import USE
from tilewatchd.stages.screening.use import usable
from tilewatchd.store.frame import Kept
from tilewatchd.store.observations import Observation

LOOKS = (USE, CORRECTIONS.name, shapes.STAGE.name)  # what a stage needs that reads looks


@dataclass(frozen=True)
class UsableImage:
    """An observation with its mask and its sensor's correction.

    With a `sun_zenith` it is brought to nadir under that sun, by its `shape` or else the typical one.
    With `kept`, only those pixels have looks.
    """

    observation: Observation
    sun_zenith: float | None = None
    shape: Path | None = None
    kept: Kept | None = None

    @property
    def digest(self) -> str:
        own = f"{self.observation.digest} {self.sun_zenith} {self.shape and self.shape.name}"
        return f"{own} {self.kept.digest}" if self.kept else own

    def looks(
        self, grid: Grid, bands: Collection[str], window: Window | None = None, snow: bool = False
    ) -> Image:
        """Those of these bands that it has, NaN where there is no look. With `snow`, snow counts as one."""
        adjusted = self.sun_zenith is not None and not set(bands).isdisjoint(REFLECTANCES)
        # Greenness picks each band's shape.
        image = self.observation.read(grid, {*bands, "red", "nir"} if adjusted else bands, window)
        values, snowy = image.bands, is_snow(image.flags)
        if adjusted and self.sun_zenith is not None:
            shape = read_shape(self.shape, window or grid.whole)
            standard = to_standard(values, image.angles, shape, self.sun_zenith)
            # The ground's shape says nothing of the snow that lies on it.
            values = {name: np.where(snowy, values[name], each) for name, each in standard.items()}
        kept = {
            name: np.where(is_look(image.flags, name) | (snow & snowy), values[name], np.float32("nan"))
            for name in bands
            if name in values
        }
        if self.kept:
            outside = ~self.kept.pixels[window or grid.whole]
            for each in kept.values():
                each[outside] = np.nan
        return replace(image, bands=kept)


def weights_of(image: Image) -> Floats:
    return look_weights(image.flags, image.angles.get("view_zenith"))


def usable_images(view: View, year: int, choice: Choice = usable) -> list[UsableImage]:
    settings, observations = view.tile.settings, harmonized(view, choice(view, year))
    plain = partial(UsableImage, kept=view.frame.kept)
    if settings.composite.nadir is False or not any(has_angles(view, each) for each in observations):
        return list(map(plain, observations))
    shape = shape_of(view, year)
    standard = settings.rpv.sun_zenith, shape.path if shape else None
    return [plain(each, *standard) if has_angles(view, each) else plain(each) for each in observations]


def by_period(images: Iterable[UsableImage], period: Period) -> dict[dt.date, list[UsableImage]]:
    groups = defaultdict(list)
    for each in images:
        groups[period_start(each.observation.date, period)].append(each)
    return groups


def stacked(images: Sequence[Image], band: str) -> Floats:
    """NaN for an image that lacks the band."""
    nothing = np.full(images[0].flags.shape, np.nan, np.float32)
    return np.stack([image.bands.get(band, nothing) for image in images])


def why_empty(images: Sequence[Image], inside: Mask) -> Integers:
    """The flag that each pixel gets if it has no look."""
    sea = np.logical_or.reduce([has(image.flags, Flag.SEA) for image in images])
    unseen = np.logical_and.reduce([has(image.flags, Flag.FILL) for image in images])
    snow = np.logical_or.reduce([is_snow(image.flags) for image in images])
    return np.where(snow & inside & ~sea, Origin.SNOW, empty_flags(inside, sea, unseen))


def empty_flags(inside: Mask, sea: Mask, unseen: Mask) -> Integers:
    reasons = [Origin.OUTSIDE_AREA, Origin.SEA, Origin.NOT_OBSERVED]
    return np.select([~inside, sea, unseen], reasons, Origin.NO_CLEAR_LOOK)
