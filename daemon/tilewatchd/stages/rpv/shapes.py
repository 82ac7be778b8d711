"""Each pixel's angular shape, for each year, learnt from the finished years before it.

So a new image changes no shape. It is learnt from all that passed the pixel test, whatever its verdict, since
a verdict can flip years later.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from tilewatch.anisotropy.shapes import Dated, Shape, learn_shape, teaching_years, year_sums
from tilewatch.blocks import Arrays, Blocks, Layers, Window
from tilewatch.blocks import shape_of as size_of
from tilewatch.compositing.variables import REFLECTANCES
from tilewatch.granules.flags import is_look
from tilewatch.granules.image import ANGLES
from tilewatchd.planning.history import finished_before
from tilewatchd.planning.stage import SWITCHED_OFF, Gather, Stage, Task, View, require
from tilewatchd.planning.tracing import derived, remembered
from tilewatchd.stages.screening import PIXELS, VARIOGRAMS
from tilewatchd.stages.screening.pixels import masked
from tilewatchd.store.digests import file_digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.layers import LayerFile, keep_layers
from tilewatchd.store.observations import Observation
from tilewatchd.store.recent import RECENT
from tilewatchd.store.results import Stored

_DEPTH = 500  # values for each pixel: five years' sums of seven bands, and their equations
NEEDS_WIDE_SWATH = "it needs daily looks from a wide-swath sensor with their angles, such as MOD09GA"


def has_angles(view: View, observation: Observation) -> bool:
    """Whether it is one day's pass of a wide-swath sensor, with its sun and view."""
    return view.tile.products[observation.product].wide_swath and observation.layers.issuperset(ANGLES)


def read_shape(path: Path | None, window: Window) -> Shape:
    """With no file, the typical shape."""
    return Shape() if path is None else RECENT.recall(_stored_shape, path, window)


def _stored_shape(path: Path, window: Window) -> Shape:
    file = LayerFile(path)
    layers = {name: file.read(name, window).astype(np.float32) for name in file.names}
    learnt = layers.pop("learnt")
    return Shape(layers, learnt)


def add_up_year(
    blocks: Blocks, year: int, observations: Sequence[Observation], bands: Sequence[str], frame: Frame
) -> Gather:
    return partial(
        keep_layers, _sums_name(year), blocks.apply(partial(_sums_block, observations, bands, frame))
    )


def _sums_block(
    observations: Sequence[Observation], bands: Sequence[str], frame: Frame, window: Window
) -> Arrays:
    def clear(observation: Observation) -> Dated:
        image = observation.read(frame.grid, bands, window)
        looks = {name: np.where(is_look(image.flags), own, np.nan) for name, own in image.bands.items()}
        return image.date, looks, image.angles

    return {"sums": year_sums(map(clear, observations), bands, size_of(window))}


def solve_shape(blocks: Blocks, year: int, sums: Sequence[Stored], bands: Sequence[str]) -> Gather:
    return partial(_write_shape, year, blocks.apply(partial(_shape_block, sums, bands), _DEPTH))


def _shape_block(sums: Sequence[Stored], bands: Sequence[str], window: Window) -> Arrays:
    """Half precision is far below a shape's own error."""
    shape = learn_shape(np.sum([LayerFile(each.path).read("sums", window) for each in sums], axis=0), bands)
    return {
        name: np.asarray(each, np.float16) for name, each in {"learnt": shape.learnt, **shape.weights}.items()
    }


def _write_shape(year: int, layers: Layers, out: Path) -> None:
    """It is named by its content."""
    name = f"work/shapes/{year}"
    keep_layers(name, layers, out)
    (out / name).rename(out / f"{name}_{file_digest(out / name)}.layers")


def _sums_name(year: int) -> str:
    return f"work/angles/{year}.layers"


def _bands(view: View) -> list[str]:
    settings, wide = view.tile.settings, [each for each in view.tile.products.values() if each.wide_swath]
    require(settings.rpv.enabled or settings.composite.nadir is not False, SWITCHED_OFF)
    bands = [name for name in REFLECTANCES if any(name in each.bands for each in wide)]
    require(bands, NEEDS_WIDE_SWATH)
    return bands


@derived
def _teaching(view: View, year: int) -> list[Observation]:
    settings, measured = view.tile.settings.screening, view.needs(VARIOGRAMS, year)
    return [
        each
        for each in masked(view, year)
        if has_angles(view, each) and each.key in measured and measured[each.key].value["clear"]
        if settings.overruled(each.date, each.product) is not False
    ]


def _plan_sums(view: View, year: int) -> Iterator[Task]:
    bands = _bands(view)
    if finished_before(view, year, "year").year > year and (observations := _teaching(view, year)):
        inputs = {"year": year, "observations": observations, "bands": bands, "frame": view.frame.unmasked}
        yield Task(Key.of(year), add_up_year, inputs, in_blocks=True)


def _plan_shapes(view: View, year: int) -> Iterator[Task]:
    bands, first = _bands(view), view.years().start
    years = teaching_years(year, first)
    sums = [view.file(e, _sums_name(own)) for own in years for e in view.results(SUMS.name, own).values()]
    if sums:
        yield Task(Key.of(year), solve_shape, {"year": year, "sums": sums, "bands": bands}, in_blocks=True)


@remembered
def shape_of(view: View, year: int) -> Stored | None:
    """None until a year has finished."""
    result = view.results(STAGE.name, year).get(Key.of(year))
    return view.file(result, next(iter(result.files))) if result else None


SUMS = Stage("rpv.sums", 2, _plan_sums, [VARIOGRAMS, PIXELS], yearly=True)
STAGE = Stage("rpv.shapes", 2, _plan_shapes, [SUMS.name], yearly=True)
