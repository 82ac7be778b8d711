"""Each pixel's angular shape, for each year, learnt from the finished years before it.

So a new image changes no shape. It is learnt from all that passed the pixel test, whatever its verdict, since
a verdict can flip years later.
"""

import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from tilewatch.anisotropy.shapes import Shape, learn_shape, teaching_years, year_sums
from tilewatch.compositing.variables import REFLECTANCES
from tilewatch.granules.flags import is_look
from tilewatch.granules.grid import Window
from tilewatch.granules.image import ANGLES
from tilewatchd.planning.history import finished_before
from tilewatchd.planning.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.planning.tracing import derived, remembered
from tilewatchd.stages.screening import VARIOGRAMS
from tilewatchd.stages.screening.pixels import masked
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.observations import Observation
from tilewatchd.store.recent import RECENT
from tilewatchd.store.results import Stored
from tilewatchd.store.state import LOOKS

_PIXELS_AT_ONCE = 500_000  # about 200 MB with seven bands
NEEDS_WIDE_SWATH = "it needs daily looks from a wide-swath sensor with their angles, such as MOD09GA"


def has_angles(view: View, observation: Observation) -> bool:
    """Whether it is one day's pass of a wide-swath sensor, with its sun and view."""
    return view.tile.products[observation.product].wide_swath and observation.layers.issuperset(ANGLES)


def read_shape(path: Path | None, window: Window) -> Shape:
    """With no file, the typical shape."""
    return Shape() if path is None else RECENT.recall(_stored_shape, path, window)


def _stored_shape(path: Path, window: Window) -> Shape:
    stored = np.load(path, "r")[*window]
    layers = {name: np.asarray(stored[name], np.float32) for name in stored.dtype.names}
    learnt = layers.pop("learnt")
    return Shape({name: np.moveaxis(each, -1, 0).copy() for name, each in layers.items()}, learnt)


def add_up_year(
    out: Path, year: int, observations: Sequence[Observation], bands: Sequence[str], frame: Frame
) -> None:
    (path := out / _sums_name(year)).parent.mkdir(parents=True)
    grid, sums = frame.grid, None
    for window in grid.strips(_PIXELS_AT_ONCE):
        images = (each.read(grid, bands, window) for each in observations)
        clear = (
            (
                e.date,
                {name: np.where(is_look(e.flags), own, np.nan) for name, own in e.bands.items()},
                e.angles,
            )
            for e in images
        )
        part = year_sums(clear, bands, grid.crop(window).shape)
        if sums is None:
            sums = np.lib.format.open_memmap(path, "w+", np.float32, (len(part), *grid.shape))
        sums[:, *window] = part


def solve_shape(out: Path, year: int, sums: Sequence[Stored], bands: Sequence[str], frame: Frame) -> None:
    """Half precision is far below a shape's own error."""
    (path := out / f"{LOOKS}{year}/shape.npy").parent.mkdir(parents=True)
    layout = np.dtype([("learnt", "f2"), *((name, "f2", 4) for name in bands)])
    stored, content = np.lib.format.open_memmap(path, "w+", layout, frame.grid.shape), hashlib.sha256()
    for window in frame.grid.strips(_PIXELS_AT_ONCE):
        shape = learn_shape(np.sum([np.load(each.path, "r")[:, *window] for each in sums], axis=0), bands)
        stored["learnt"][window] = shape.learnt
        for name in bands:
            stored[name][window] = np.moveaxis(shape.of(name), 0, -1)
        content.update(stored[window].tobytes())
    stored.flush()
    path.rename(path.with_name(f"shape_{year}_{content.hexdigest()[:24]}.npy"))


def _sums_name(year: int) -> str:
    return f"work/angles/{year}.npy"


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
        yield Task(Key.of(year), add_up_year, inputs)


def _plan_shapes(view: View, year: int) -> Iterator[Task]:
    bands, first = _bands(view), view.years().start
    years = teaching_years(year, first)
    sums = [view.file(e, _sums_name(own)) for own in years for e in view.results(SUMS.name, own).values()]
    if sums:
        yield Task(
            Key.of(year),
            solve_shape,
            {"year": year, "sums": sums, "bands": bands, "frame": view.frame.unmasked},
        )


@remembered
def shape_of(view: View, year: int) -> Stored | None:
    """None until a year has finished."""
    result = view.results(STAGE.name, year).get(Key.of(year))
    return view.file(result, next(iter(result.files))) if result else None


SUMS = Stage("rpv.sums", 1, _plan_sums, yearly=True)
STAGE = Stage("rpv.shapes", 1, _plan_shapes, yearly=True)
