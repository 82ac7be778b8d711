"""The maps that a tile's products offer, and the colours of each."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.compositing.variables import INDICES, title, unit
from tilewatchd.config.tiles import Tile
from tilewatchd.figures.maps import DIVERGING, GREENS, SEQUENCE, YES_OR_NO, spread
from tilewatchd.store.rasters import open_pixels
from tilewatchd.web.files import product_path

LONGEST_SIDE = 1200
_SAMPLED_DATES, _SAMPLED_SIDE = 8, 128


@dataclass(frozen=True)
class Layer:
    """`file` is below the tile's products, and has DATE in it if there is one for each period."""

    group: str
    title: str
    file: str
    band: str
    variable: str | None = None
    ramp: tuple[str, ...] = SEQUENCE
    unit: str = ""

    @property
    def id(self) -> str:
        return f"{self.file.removesuffix('.tif').removesuffix('/DATE')}/{self.band}"

    def paths(self, state_dir: Path, tile: Tile) -> dict[str, Path]:
        """By date; or for a single file, under the empty name."""
        found = sorted((state_dir / "products" / tile.name).glob(self.file.replace("DATE", "????-??-??")))
        return {each.stem if "DATE" in self.file else "": each for each in found}


def layers_of(tile: Tile) -> Iterator[Layer]:
    """Whether or not their files exist yet."""
    for name in tile.composited:
        look = name, GREENS if name in INDICES else SEQUENCE, _unit(name)
        yield Layer("observed", title(name), "composite/DATE.tif", name, *look)
        yield Layer("filled", title(name), f"filled/{name}/DATE.tif", "value", *look)
    for name in tile.variables:
        yield from _changes(name)
    yield Layer("PIA", "Pseudo-invariant areas", "pia/statistics.tif", "invariant", None, YES_OR_NO)
    yield Layer("PIA", "Clear looks", "pia/statistics.tif", "count")
    for band in tile.rpv_bands:
        for parameter in ("rho", "k", "theta"):
            name = f"rpv.{band}.{parameter}"
            yield Layer("RPV", title(name), f"rpv/{band}/DATE.tif", parameter, name)


def _unit(variable: str) -> str:
    return "" if unit(variable) == "1" else unit(variable)


def _changes(name: str) -> Iterator[Layer]:
    words, own, file = title(name), _unit(name), f"{name}.tif"
    yield Layer(
        "Trend", f"{words}: slope", f"trend/{file}", "slope", name, DIVERGING, f"{own} a year".strip()
    )
    yield Layer("Breaks", f"{words}: size of last break", f"breaks/{file}", "change", name, DIVERGING, own)
    yield Layer("Breaks", f"{words}: year of last break", f"breaks/{file}", "year", name)
    yield Layer("Seasons", f"{words}: amplitude", f"seasonality/{file}", "amplitude", name, SEQUENCE, own)
    yield Layer("Seasons", f"{words}: day of the peak", f"seasonality/{file}", "peak_day", name)


def read_band(path: Path, band: str, longest_side: int = LONGEST_SIDE) -> Floats:
    """All NaN if the file lacks the band, as it does between a change of the config and the next refresh."""
    with open_pixels(path) as file:
        step = math.ceil(max(file.shape) / longest_side)
        shape = math.ceil(file.height / step), math.ceil(file.width / step)
        if band not in file.descriptions:
            return np.full(shape, np.nan, np.float32)
        return np.asarray(file.read(file.descriptions.index(band) + 1, out_shape=shape))


def limits(layer: Layer, state_dir: Path, tile: Tile) -> tuple[float, float]:
    """The same for every date, so that colours can be compared through time."""
    if layer.ramp == YES_OR_NO:
        return 0, 1
    dates = list(layer.paths(state_dir, tile))
    side = _SAMPLED_SIDE if len(dates) > 1 else LONGEST_SIDE
    samples = [
        read_band(path, layer.band, side).ravel()
        for date in dates[:: math.ceil(len(dates) / _SAMPLED_DATES) or 1]
        if (path := product_path(state_dir, f"{tile.name}/{layer.file.replace('DATE', date)}"))
    ]
    values = np.concatenate([np.empty(0, np.float32), *samples])
    if layer.ramp == DIVERGING:
        reach = spread(np.abs(values))[1]
        return -reach, reach
    return spread(values)
