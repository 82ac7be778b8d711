"""One image for each period, from the clear pixels of the images that screening let through."""

import datetime as dt
import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.compositing.methods import METHODS, Looks
from tilewatch.compositing.variables import BANDS, TEMPERATURES, available, compute, unit
from tilewatch.granules.grid import Window
from tilewatch.granules.image import Image
from tilewatchd.config.stages import Composite
from tilewatchd.stages.history import kinds, layers_of
from tilewatchd.stages.looks import by_period, clear_cube, in_strips, why_empty
from tilewatchd.stages.nadir import Nadir, nadir_for
from tilewatchd.stages.screening import trusted
from tilewatchd.stages.sensors import harmonized
from tilewatchd.stages.stage import Stage, Task
from tilewatchd.stages.tracing import derived
from tilewatchd.stages.view import SWITCHED_OFF, View, require
from tilewatchd.store.frame import Frame
from tilewatchd.store.observations import Observation
from tilewatchd.store.rasters import Origin, write_raster
from tilewatchd.store.results import Stored


def _name(start: dt.date | str) -> str:
    return f"products/composite/{start}.tif"


@derived
def composites_of(view: View, year: int, variable: str) -> list[tuple[dt.date, Stored]]:
    """The composites that hold a variable. A change to their other bands does not count as a change."""
    return [
        (dt.date.fromisoformat(key), view.file(result, _name(key), result.value["parts"][variable]))
        for key, result in view.needs(STAGE.name, year).items()
        if variable in result.value["parts"]
    ]


@derived
def valid_pixels(view: View, year: int, variable: str) -> dict[str, int]:
    """By the first day of each composite that holds the variable."""
    counts = ((key, result.value["valid"]) for key, result in view.needs(STAGE.name, year).items())
    return {key: own[variable] for key, own in counts if variable in own}


def _by_day(cubes: dict[str, Floats], images: Sequence[Image]) -> dict[str, Floats]:
    """A temperature that comes from another product is moved to the same day's look at the reflectance."""
    for name in cubes.keys() & TEMPERATURES:
        for index, image in enumerate(images):
            hosts = [
                n for n, other in enumerate(images) if other.date == image.date and "blue" in other.bands
            ]
            if hosts and "blue" not in image.bands and name in image.bands:
                free = np.isnan(cubes[name][hosts[0]])
                cubes[name][hosts[0], free], cubes[name][index, free] = cubes[name][index, free], np.nan
    return cubes


def compose(
    out: Path,
    start: dt.date,
    looks: Sequence[Observation],
    variables: Sequence[str],
    settings: Composite,
    nadir: Nadir | None,
    frame: Frame,
) -> dict[str, Any]:
    bands = [name for name in BANDS if any(name in each.layers for each in looks)]
    made = [name for name in dict.fromkeys((*bands, *variables)) if name in available(bands)]
    # A period may have only the images of a product that lacks what the method needs.
    method = settings.method if set(METHODS[settings.method].needs) <= set(available(bands)) else "median"
    days = np.array([*(each.date.timetuple().tm_yday for each in looks), np.nan])

    def strip(window: Window) -> dict[str, Any]:
        images = [each.read(frame.grid, bands, window) for each in looks]
        images = nadir.apply(images, window) if nadir else images
        nothing = np.full(images[0].flags.shape, np.nan, np.float32)
        clear = Looks(
            _by_day({band: clear_cube(images, band) for band in bands}, images),
            np.stack([image.angles.get("view_zenith", nothing) for image in images]),
            settings.max_view_zenith,
            settings.priority,
        )
        composite = METHODS[method].compose(clear)
        flag = np.where(clear.count > 0, Origin.OBSERVED, why_empty(images, frame.inside[window]))
        indices = {name: compute(name, composite.values) for name in made}
        return (
            composite.values
            | indices
            | {"day": days[composite.chosen], "count": clear.count}
            | (
                {}
                if composite.cover is None
                else {"class": np.where(composite.cover, composite.cover, np.nan)}
            )
            | {"flag": flag}
        )

    layers = in_strips(frame.grid, len(looks) * (2 * len(bands) + 12), strip)
    units = {name: unit(name) for name in bands} | {"day": "day of year"}
    write_raster(out / _name(start), frame.grid, layers, units)
    flag = layers["flag"]
    parts = {name: np.nan_to_num(layers[name], nan=np.inf).tobytes() + flag.tobytes() for name in made}
    return {
        "valid": {name: int(np.isfinite(layers[name]).sum()) for name in made},
        "parts": {name: hashlib.sha256(content).hexdigest()[:32] for name, content in parts.items()},
    }


def _plan(view: View, year: int) -> Iterator[Task]:
    settings = view.tile.settings.composite
    require(settings.enabled, SWITCHED_OFF)
    require(kinds(view, trusted), "screening has let no image through: see `tilewatch images`")
    given = available(layers_of(view, trusted))
    lacking = " and ".join(name for name in METHODS[settings.method].needs if name not in given)
    require(not lacking, f'method "{settings.method}" needs {lacking}: use "median"')
    shared = {"variables": view.tile.composited, "settings": settings, "frame": view.frame}
    nadir = nadir_for(view, year)
    for start, looks in by_period(harmonized(view, trusted(view, year)), view.tile.period).items():
        yield Task(str(start), compose, {"start": start, "looks": looks, "nadir": nadir(looks)} | shared)


STAGE = Stage("composite", 1, _plan, yearly=True)
