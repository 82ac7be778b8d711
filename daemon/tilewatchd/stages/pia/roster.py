"""A tile's sensors, which of them is the reference, and the images of each that may be learnt from."""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

import numpy as np

from tilewatch.arrays import Floats, Integers
from tilewatch.blocks import Blocks, Window
from tilewatch.granules.grid import Grid
from tilewatch.pia.sensors import FEWEST_IMAGES
from tilewatch.screening.bands import screenable
from tilewatchd.planning.stage import View, require
from tilewatchd.planning.tracing import derived, remembered
from tilewatchd.stages.screening.use import accepted
from tilewatchd.stages.screening.variograms import view_limit
from tilewatchd.store.observations import Observation

MOST_IMAGES = 256  # a few years of a daily sensor's clear days, so every season is among them
_T = TypeVar("_T")


@dataclass(frozen=True)
class Sensor:
    """It is not `known` if it stands for the granules whose names leave out their satellite."""

    name: str
    product: str
    layers: tuple[str, ...]
    wide_swath: bool
    known: bool


@dataclass(frozen=True)
class AcceptedImage:
    """Sensors are compared on the best looks only: under the paper's mask, and the pixel test's."""

    observation: Observation
    max_view_zenith: float

    def values(self, grid: Grid, bands: Sequence[str], window: Window) -> dict[str, Floats]:
        return screenable(self.observation.read(grid, bands, window), self.max_view_zenith)

    def at(self, grid: Grid, bands: Sequence[str], pixels: Integers) -> dict[str, Floats]:
        """Those of the bands that it has, at some flat indices."""
        names = [name for name in bands if name in self.observation.layers]

        def read(window: Window) -> Floats:
            return np.array(list(self.values(grid, names, window).values()))

        return dict(zip(names, Blocks(grid.shape).sample(read, pixels), strict=True)) if names else {}


def first_of(images: Iterable[_T]) -> list[_T]:
    """The first 8, 16, 32 and so on up to 256: a choice that changes ever more rarely, and then never.

    >>> len(first_of(range(100)))
    64
    """
    first = list(islice(images, MOST_IMAGES))
    return first[: 1 << max(len(first).bit_length() - 1, 0)]


def _known(view: View, sensor: str, product: str) -> bool:
    return sensor != product or not view.tile.products[product].satellites


@derived
def images_by_sensor(view: View, year: int) -> dict[str, list[AcceptedImage]]:
    """The accepted ones. A day that mixes two sensors, or whose sensor is not known, teaches nothing."""
    images = defaultdict(list)
    for each in accepted(view, year):
        sensor, *others = set(each.sensors)
        if not others and _known(view, sensor, each.product):
            images[sensor].append(AcceptedImage(each, view_limit(view, each)))
    return dict(images)


@remembered
def _first_accepted(view: View, year: int) -> dict[str, list[dt.date]]:
    return {
        sensor: [each.observation.date for each in images[:FEWEST_IMAGES]]
        for sensor, images in images_by_sensor(view, year).items()
    }


@remembered
def _first_seen(view: View, year: int) -> dict[tuple[str, str, frozenset[str]], dt.date]:
    """By sensor, product and layers."""
    backwards = reversed(view.observations(year))
    return {(sensor, each.product, each.layers): each.date for each in backwards for sensor in each.sensors}


@remembered
def years_of(view: View, sensor: str) -> list[int]:
    """Those in which the sensor has an image to learn from."""
    return [year for year in view.years() if sensor in _first_accepted(view, year)]


@remembered
def sensors_of(view: View) -> list[Sensor]:
    """In the order of their first images."""
    layers: dict[tuple[str, str], set[str]] = defaultdict(set)
    for _, sensor, product, own in _arrivals(view):
        layers[sensor, product] |= own
    products = view.tile.products
    return [
        Sensor(name, product, tuple(sorted(own)), products[product].wide_swath, _known(view, name, product))
        for (name, product), own in layers.items()
    ]


def _arrivals(view: View) -> list[tuple[dt.date, str, str, frozenset[str]]]:
    every = ((day, *kind) for year in view.years() for kind, day in _first_seen(view, year).items())
    return sorted(every, key=lambda each: each[:2])


@remembered
def reference_sensor(view: View) -> Sensor:
    """Of the first of the tile's products that has enough accepted images.

    Among its satellites it is the first to have had enough, so that none which comes later takes its place.
    """
    dates: dict[str, list[dt.date]] = defaultdict(list)
    for year in view.years():
        for name, own in _first_accepted(view, year).items():
            dates[name] += own
    ready = {name: own[FEWEST_IMAGES - 1] for name, own in dates.items() if len(own) >= FEWEST_IMAGES}
    require(ready, f"it needs {FEWEST_IMAGES} accepted images of one known sensor")
    order = list(view.tile.products)
    return min(
        (each for each in sensors_of(view) if each.name in ready),
        key=lambda each: (order.index(each.product), ready[each.name]),
    )
