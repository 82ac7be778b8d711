"""One image for each period, from the clear pixels of the images that screening let through."""

import datetime as dt
import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.compositing.methods import METHODS, Looks, join_temperatures
from tilewatch.compositing.variables import BANDS, available, compute, unit
from tilewatch.granules.grid import Window
from tilewatchd.config.stages import Composite
from tilewatchd.planning.history import kinds, layers_of
from tilewatchd.planning.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.planning.tracing import derived
from tilewatchd.stages.looks import by_period, clear_cube, in_strips, why_empty
from tilewatchd.stages.pia.sensors import harmonized
from tilewatchd.stages.rpv.nadir import Nadir, nadir_for
from tilewatchd.stages.screening.verdicts import trusted
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.observations import Observation
from tilewatchd.store.rasters import Origin, write_raster
from tilewatchd.store.results import Stored


def _name(start: dt.date | str) -> str:
    return f"products/composite/{start}.tif"


@derived
def composites_of(view: View, year: int, variable: str) -> list[tuple[dt.date, Stored]]:
    """The composites that hold a variable. A change to their other bands does not count as a change."""
    return [
        (key.date, view.file(result, _name(key), result.value["parts"][variable]))
        for key, result in view.needs(STAGE.name, year).items()
        if variable in result.value["parts"]
    ]


@derived
def valid_pixels(view: View, year: int, variable: str) -> dict[str, int]:
    """By the first day of each composite that holds the variable."""
    counts = ((key, result.value["valid"]) for key, result in view.needs(STAGE.name, year).items())
    return {key: own[variable] for key, own in counts if variable in own}


def compose(
    out: Path,
    start: dt.date,
    observations: Sequence[Observation],
    variables: Sequence[str],
    settings: Composite,
    nadir: Nadir | None,
    frame: Frame,
) -> dict[str, Any]:
    bands = [name for name in BANDS if any(name in each.layers for each in observations)]
    made = [name for name in dict.fromkeys((*bands, *variables)) if name in available(bands)]
    # A period may have only the images of a product that lacks what the method needs.
    method = settings.method if set(METHODS[settings.method].needs) <= set(available(bands)) else "median"
    days = np.array([*(each.date.timetuple().tm_yday for each in observations), np.nan])

    def strip(window: Window) -> dict[str, Any]:
        images = [each.read(frame.grid, bands, window) for each in observations]
        images = nadir.apply(images, window) if nadir else images
        nothing = np.full(images[0].flags.shape, np.nan, np.float32)
        clear = Looks(
            join_temperatures({band: clear_cube(images, band) for band in bands}, images),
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

    layers = in_strips(frame.grid, len(observations) * (2 * len(bands) + 12), strip)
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
    for start, observations in by_period(harmonized(view, trusted(view, year)), view.tile.period).items():
        yield Task(
            Key.of(start),
            compose,
            {"start": start, "observations": observations, "nadir": nadir(observations)} | shared,
        )


STAGE = Stage("composite", 1, _plan, yearly=True)
