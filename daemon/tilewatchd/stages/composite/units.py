"""Whether a tile's files seem to have been read as they were meant, and if not, what to do about it."""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.blocks import Blocks, Window, thinning
from tilewatch.compositing.periods import USUAL_DAYS, longest, period_of, period_start
from tilewatch.compositing.plausibility import (
    OFTEN_INNOCENT,
    Reading,
    Sign,
    examine,
    keeps_offset,
    offset_jump,
)
from tilewatch.compositing.variables import BANDS
from tilewatch.granules.flags import Flag, has
from tilewatch.granules.product import Product
from tilewatchd.config.tiles import Tile
from tilewatchd.log import log
from tilewatchd.planning.stage import Stage, Task, View
from tilewatchd.planning.tracing import remembered
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import WHOLE
from tilewatchd.store.observations import Observation

_READ = 50_000  # pixels, which are enough to tell how a tile was read

Dated = Sequence[tuple[dt.date, Reading]]

_REMEDIES: dict[Sign, str] = {
    "range": (
        "give {name} a scale (often 0.0001), offset or nodata"
        " (Landsat's scale is 0.0000275, with offset = -0.2)"
    ),
    "bright": "unless this is snow, correct scale and offset in {table} (Landsat's are 0.0000275 and -0.2)",
    "pile": "if that marks missing pixels, set nodata to its stored value in {table}",
    "negative": "the offset seems to be subtracted twice: if so, set offset = 0 in {table}",
    "swapped": "unless this is water, red and nir are swapped",
    "small": "it seems to be scaled twice: correct scale in {table}",
    "lifted": "if it is Landsat's, set offset = -0.2 in {table}",
}


def can_be_misread(product: Product) -> bool:
    """Of the built-in products, only Sentinel-2 is stored in more than one way."""
    return not product.built_in or product.family == "Sentinel-2"


def reading_of(observation: Observation, frame: Frame) -> Reading:
    names = [name for name in BANDS if name in observation.layers]

    def land(window: Window) -> Floats:
        image = observation.read(frame.grid, names, window)
        dry = ~has(image.flags, Flag.WATER)
        return np.array([np.where(image.clear_for(e) & dry, image.bands[e], np.nan) for e in names])

    shape = frame.grid.shape
    return examine(dict(zip(names, Blocks(shape).thinned(land, thinning(shape, _READ)), strict=True)))


def read_signs(out: Path, observation: Observation, frame: Frame) -> dict[str, Any]:
    return asdict(reading_of(observation, frame))


def doubt_about(product: Product, images: Dated, earlier: Dated = ()) -> str | None:
    """The likeliest fault of these images, with its remedy. `earlier` ones are only compared with."""
    readings, table = [each for _, each in images], product.table
    for sign in (each for each in _REMEDIES if each == "negative" or not product.built_in):
        showing = [(day, each.signs[sign]) for day, each in images if sign in each.signs]
        if showing and (sign not in OFTEN_INNOCENT or 2 * len(showing) > len(images)):
            (day, text), more = showing[0], len(showing) - 1
            when = f"on {day}" + f" and {more:,} other day{'s' * (more > 1)}" * bool(more)
            return f"{when}, {text}: {_REMEDIES[sign].format(name=product.name, table=table)}"
    both = [*earlier, *images]
    if (first := offset_jump([each for _, each in both])) is not None:
        return (
            f"on {both[first][0]}, the reflectance of {product.name} jumps by about 0.1, as Sentinel-2's"
            " offset does at processing baseline 04.00: export the scenes with one offset; or make those"
            " before and after two products, each with its own files and offset"
        )
    if keeps_offset(readings):
        return (
            f"from {images[0][0]} to {images[-1][0]}, the red of {product.name} is never below 0.1, even over"
            f" vegetation: if it still has Sentinel-2's offset, set offset = -0.1 in {table}"
        )
    return None


def doubt_about_period(tile: Tile, product: Product, dates: Sequence[dt.date]) -> str | None:
    """Whether the default period merges a user's composites, or leaves periods empty between them."""
    if product.built_in or tile.settings.period or len(tile.optical) > 1:
        return None
    own = period_of(dates)
    # A step of some days may only be a satellite's return, or a year with one of two satellites.
    if own and own != tile.period and (not own[0].isdigit() or longest(own) == product.days):
        days = (
            f", and days = {USUAL_DAYS[own]} in {product.table}" * (product.days == 1)
            if own in USUAL_DAYS
            else ""
        )
        return (
            f'{product.name} has one image for each period of "{own}", but the tile\'s is "{tile.period}":'
            f' to keep them as they are, set its period = "{own}"{days}'
        )
    if product.days > 1 and 3 * len({period_start(day, tile.period) for day in dates}) < 2 * len(dates):
        return (
            f'several images of {product.name} fall in each period of "{tile.period}", and are merged:'
            " to keep them apart, set a shorter period for the tile"
        )
    return None


def _plan_signs(view: View, year: int) -> Iterator[Task]:
    for each in view.observations(year):
        if can_be_misread(view.tile.products[each.product]):
            yield Task(each.key, read_signs, {"observation": each, "frame": view.frame.unmasked})


def _readings(view: View, year: int, product: str) -> Dated:
    results = sorted(view.results(SIGNS.name, year).items())
    return [(key.date, Reading(**each.value)) for key, each in results if key.subject == product]


@remembered
def _doubt_in(view: View, year: int, name: str) -> str | None:
    product, images = view.tile.products[name], _readings(view, year, name)
    return doubt_about(product, images, _readings(view, year - 1, name)) or doubt_about_period(
        view.tile, product, [day for day, _ in images]
    )


def tell_doubts(out: Path, tile: str, doubts: Sequence[str]) -> dict[str, str | None]:
    for each in doubts:
        log.warning("the files may be misread", tile=tile, reason=each)
    return {"note": "; also, ".join(doubts) or None}


def _plan(view: View) -> Iterator[Task]:
    """The earliest doubt about each product."""
    if names := [name for name, each in view.tile.optical.items() if can_be_misread(each)]:
        firsts = (
            next(filter(None, (_doubt_in(view, e, name) for e in view.years())), None) for name in names
        )
        yield Task(
            WHOLE, tell_doubts, {"doubts": [*filter(None, firsts)]}, {"tile": view.tile.name}, inline=True
        )


SIGNS = Stage("composite.signs", 4, _plan_signs, yearly=True, optional=True)
STAGE = Stage("composite.units", 2, _plan, [SIGNS.name])
