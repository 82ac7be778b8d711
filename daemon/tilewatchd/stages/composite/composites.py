"""One image for each period, from its looks."""

import datetime as dt
import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.compositing.methods import METHODS, Looks, join_temperatures
from tilewatch.compositing.variables import BANDS, available, compute, rounded, rounding_step, unit
from tilewatch.granules.flags import is_snow
from tilewatch.granules.grid import Window
from tilewatchd.config.stages import Composite
from tilewatchd.planning.history import kinds, layers_of
from tilewatchd.planning.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.planning.tracing import derived
from tilewatchd.stages.looks import UsableImage, by_period, stacked, usable_images, weights_of, why_empty
from tilewatchd.stages.screening.use import usable
from tilewatchd.stages.strips import in_strips
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.rasters import AS_MEASURED, ROUNDED, Origin, write_raster
from tilewatchd.store.results import Stored

# The bands that a fill reads beside a variable and its flag, with their steps. A look weighs 0.07 to 1.
TRUST = {"weight": 2.0**-7, "day": 1.0}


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
    sources: Sequence[UsableImage],
    variables: Sequence[str],
    settings: Composite,
    frame: Frame,
) -> dict[str, Any]:
    bands = [name for name in BANDS if any(name in each.observation.layers for each in sources)]
    made = [name for name in dict.fromkeys((*bands, *variables)) if name in available(bands)]
    # A period may have only the images of a product that lacks what the method needs.
    method = METHODS[
        settings.method if set(METHODS[settings.method].needs) <= set(available(bands)) else "median"
    ]
    days = np.array([*(each.observation.date.timetuple().tm_yday for each in sources), np.nan])

    def strip(window: Window) -> dict[str, Any]:
        images = [each.looks(frame.grid, bands, window, method.takes_snow) for each in sources]
        nothing = np.full(images[0].flags.shape, np.nan, np.float32)
        looks = Looks(
            join_temperatures({band: stacked(images, band) for band in bands}, images),
            np.stack([image.angles.get("view_zenith", nothing) for image in images]),
            settings.max_view_zenith,
            settings.priority,
            np.stack([weights_of(image) for image in images]),
            np.stack([is_snow(image.flags) for image in images]),
        )
        composite, clear = method.compose(looks), looks.clear
        layers: dict[str, Any] = composite.values | {name: compute(name, composite.values) for name in made}
        layers |= {"day": days[composite.chosen], "count": clear.sum(axis=0)}
        if composite.cover is not None:
            layers["class"] = np.where(composite.cover, composite.cover, np.nan)
        flag = np.where(clear.any(axis=0), Origin.OBSERVED, why_empty(images, frame.inside[window]))
        return layers | {"flag": flag, "weight": (clear * looks.weights).sum(axis=0)}

    layers = in_strips(frame.grid, len(sources) * (2 * len(bands) + 14), strip)
    # What is worked out is rounded. A band stays as the sensor gave it, unless it is adjusted for angles.
    adjusted = any(each.sun_zenith is not None for each in sources)
    steps = {name: rounding_step(name) for name in made if adjusted or name not in bands} | TRUST
    layers |= {name: rounded(layers[name], step) for name, step in steps.items()}
    units = {name: unit(name) for name in bands} | {"day": "day of year"}
    write_raster(out / _name(start), frame.grid, layers, units, ROUNDED if adjusted else AS_MEASURED)
    shared = b"".join(np.nan_to_num(layers[name]).tobytes() for name in ("flag", *TRUST))
    parts = {name: np.nan_to_num(layers[name], nan=np.inf).tobytes() + shared for name in made}
    return {
        "valid": {name: int(np.isfinite(layers[name]).sum()) for name in made},
        "parts": {name: hashlib.sha256(content).hexdigest()[:32] for name, content in parts.items()},
    }


def _plan(view: View, year: int) -> Iterator[Task]:
    settings = view.tile.settings.composite
    require(settings.enabled, SWITCHED_OFF)
    require(kinds(view, usable), "screening has let no image through: see `tilewatch images`")
    given = available(layers_of(view, usable))
    lacking = " and ".join(name for name in METHODS[settings.method].needs if name not in given)
    require(not lacking, f'method "{settings.method}" needs {lacking}: use "median"')
    shared = {"variables": view.tile.composited, "settings": settings, "frame": view.frame}
    for start, images in by_period(usable_images(view, year), view.tile.period).items():
        yield Task(Key.of(start), compose, {"start": start, "sources": images} | shared)


STAGE = Stage("composite", 5, _plan, yearly=True)
