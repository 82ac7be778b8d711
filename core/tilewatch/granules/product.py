"""How a product is described: its layers, their scales, and what its QA values mean."""

import datetime as dt
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilewatch.arrays import Mask
from tilewatch.compositing.variables import BACKSCATTER
from tilewatch.granules.flags import Flag
from tilewatch.granules.grid import Grid

# The names under which a layer may appear: of a variable, a band or part of a file's name; or a band number.
Names = tuple[str | int, ...]


@dataclass(frozen=True)
class Band:
    """Physical value = stored x scale + offset. Where these or `fill` are None, the file's own apply.

    Built-in products state them all, because their files' attributes mix multiplying with dividing.
    """

    names: Names
    scale: float | None = None
    offset: float | None = None
    fill: float | None = None
    valid: tuple[float, float] | None = None


@dataclass(frozen=True)
class Rule:
    """Raise `flag` where a layer, or its bits (first, last), holds one of `values`; with `unless`, none."""

    flag: Flag
    values: tuple[int, ...]
    bits: tuple[int, int] | None = None
    unless: bool = False

    def matches(self, layer: NDArray[Any]) -> Mask:
        if self.bits is not None:
            first, last = self.bits
            layer = (layer >> first) & ((1 << (last - first + 1)) - 1)
        found = np.zeros(layer.shape, bool)
        for value in self.values:
            found |= layer == value
        return ~found if self.unless else found


def bit(flag: Flag, position: int) -> Rule:
    return Rule(flag, (1,), (position, position))


@dataclass(frozen=True)
class Quality:
    """A QA layer. The file's own nodata value is ignored, since 0 is often both that and the best quality."""

    names: Names
    rules: tuple[Rule, ...]
    fill: int | None = None
    required: bool = True
    # Whether this layer will do where a required one is absent.
    suffices: bool = False
    # The one band that it describes, without which it is not needed.
    band: str | None = None


@dataclass(frozen=True)
class Stamp:
    """How a granule's name tells its editions apart. `slot` and `version` are templates for a match."""

    pattern: str
    slot: str
    version: str


@dataclass(frozen=True)
class Utm:
    """Pixels of `size` metres in UTM, whose edges lie `shift` metres past the multiples of that size."""

    size: float
    shift: float = 0
    # Some products keep to the northern zones, with negative northings south of the equator.
    southern_zones: bool = False


@dataclass(frozen=True)
class Product:
    name: str
    bands: Mapping[str, Band]
    quality: tuple[Quality, ...] = ()
    # sun_zenith, view_zenith, and either relative_azimuth or both sun_azimuth and view_azimuth.
    angles: Mapping[str, Band] = field(default_factory=dict)
    title: str = ""
    # Products of one family are alike enough to share a screening reference.
    family: str = ""
    version: str = ""
    # Raise this when a correction changes what a granule decodes to: stored granules are then read again.
    revision: int = 1
    # The days that one granule covers. Only single days of a wide-swath sensor can feed the RPV model.
    days: int = 1
    wide_swath: bool = False
    lattice: Grid | Utm | None = None
    stamp: Stamp | None = None
    # Where band numbers differ by sensor: a pattern for the sensor in a path, and each band's name with it.
    sensors: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    # Whether the bands' offset depends on Sentinel-2's processing baseline.
    offset_by_baseline: bool = False
    # The rest describes a user's own files: their pattern, and what they leave unsaid.
    files: str | None = None
    crs: str | None = None
    dates: tuple[dt.date, ...] = ()
    # Where one product holds sensors that read differently: a pattern for each in a granule's id, by name.
    satellites: Mapping[str, str] = field(default_factory=dict)
    # Whether editions of one granule may hold different parts of its ground.
    partial_editions: bool = False
    # Of a composite: the day of the year on which each pixel was seen.
    day: Band | None = None
    # The month in which its satellite's data end, or are due to; and the product that carries on from it.
    ends: dt.date | None = None
    successor: str | None = None

    @property
    def table(self) -> str:
        """The heading of its table in a config, for a message."""
        key = self.name if re.fullmatch(r"[\w-]+", self.name, re.ASCII) else f'"{self.name}"'
        return f"[products.{key}]"

    def sensor_of(self, granule: str) -> str:
        """The satellite named nearest the end of a granule's id or path; or else the product's own name.

        >>> from tilewatch.granules.landsat import PRODUCT
        >>> PRODUCT.sensor_of("LE07/LC08_L2SP_033032_20231008_02_T1"), PRODUCT.sensor_of("scene")
        ('Landsat 8', 'landsat-c2-l2')
        """
        parts = reversed(granule.lower().split("/"))
        found = (name for part in parts for name, own in self.satellites.items() if re.search(own, part))
        return next(found, self.name)

    @property
    def layers(self) -> list[Names]:
        every = *self.bands.values(), *self.angles.values(), *self.quality, self.day
        return [each.names for each in every if each]

    @property
    def metres(self) -> int | None:
        """The size of a pixel, where the product has a grid of its own."""
        lattice = self.lattice
        return round(lattice.size if isinstance(lattice, Utm) else lattice.dx) if lattice else None

    @property
    def radar(self) -> bool:
        return not self.bands.keys().isdisjoint(BACKSCATTER)

    @property
    def built_in(self) -> bool:
        return self.files is None
