"""A watched variable's period, as a work file beside its product.

A fill or a trend reads a window of hundreds of periods, which from the products would be slow. The file has
the few bands that they need, and the tile's sample of each.
"""

import datetime as dt
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from tilewatch.arrays import Floats
from tilewatch.blocks import Blocks, Window
from tilewatch.compositing.variables import Variable
from tilewatch.pixels import SAMPLE, Pixels
from tilewatchd.store.layers import LayerFile, write_layers
from tilewatchd.store.rasters import ReadLayer, canonical, read_raster
from tilewatchd.store.recent import RECENT
from tilewatchd.store.results import Stored

_SMALL = 4 * SAMPLE  # pixels of a tile whose sample is as quick to take as to read


def period_name(variable: Variable, start: dt.date) -> str:
    return f"work/series/{variable}/{start.year}/{start}.layers"


def write_period(path: Path, inside: Pixels, read: ReadLayer, names: Sequence[str]) -> None:
    def layer(name: str, window: Window) -> Floats:
        return canonical(read(name, window))

    layers = {name: partial(layer, name) for name in names}
    sampled = names if math.prod(inside.shape) > _SMALL else ()
    samples = {
        f"{name} sample": Blocks(inside.shape).sample(layers[name], inside.sample()) for name in sampled
    }
    write_layers(path, inside.shape, layers | samples)


def read_period(file: Stored, name: str, window: Window) -> Floats:
    """Nobody may write to it.

    A query may ask for a variable that is not watched, and is only in its product.
    """
    if file.path.suffix == ".tif":
        return read_raster(file.path, [name], window)[0, ...]
    return RECENT.recall(_read, file, name, window)


def read_sample(file: Stored, name: str, inside: Pixels) -> Floats:
    if math.prod(inside.shape) > _SMALL:
        return RECENT.recall(_read, file, f"{name} sample", None)
    return RECENT.recall(_sampled, file, name, inside)


def _read(file: Stored, name: str, window: Window | None) -> Floats:
    return LayerFile(file.path).read(name, window)


def _sampled(file: Stored, name: str, inside: Pixels) -> Floats:
    return LayerFile(file.path).read(name).take(inside.sample())
