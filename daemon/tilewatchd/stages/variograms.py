"""For each observation, how much of it is valid, and its variogram."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.compositing.variables import REFLECTANCES, available, compute
from tilewatch.errors import InputError
from tilewatch.granules.flags import NOT_SCREENABLE, Flag, against, has
from tilewatch.granules.grid import Grid
from tilewatch.granules.image import Image
from tilewatch.screening.models import fit_variogram
from tilewatch.screening.variogram import empirical_variogram
from tilewatchd.stages.stage import Stage, Task, View
from tilewatchd.store.frame import Frame
from tilewatchd.store.observations import Observation

_FEWEST_PIXELS = 30


@dataclass(frozen=True)
class Probe:
    """What is measured in an image. `max_lag` is in metres."""

    band: str
    max_view_zenith: float
    model: str
    max_lag: float
    bins: int


def view_limit(view: View, observation: Observation) -> float:
    """A composite product has already chosen each pixel's best look, whatever its angle."""
    wide = view.tile.products[observation.product].wide_swath
    return view.tile.settings.screening.max_view_zenith if wide else 90


def screenable(image: Image, max_view_zenith: float) -> dict[str, Floats]:
    """The image's bands, NaN where the strict mask hides them."""
    hidden = has(image.flags, NOT_SCREENABLE)
    if "view_zenith" in image.angles:
        hidden |= image.angles["view_zenith"] >= max_view_zenith
    return {
        name: np.where(hidden | has(image.flags, against(name)), np.nan, values)
        for name, values in image.bands.items()
    }


def measure(out: Path, observation: Observation, frame: Frame, probe: Probe) -> dict[str, Any]:
    image = observation.read(frame.grid, observation.bands_for(probe.band))
    values = compute(probe.band, screenable(image, probe.max_view_zenith))
    seen = ~has(image.flags, Flag.FILL)
    land = seen & ~has(image.flags, Flag.WATER)
    counts = {
        "seen": seen,
        "water": seen & ~land,
        "valid": np.isfinite(values),
        "oblique": land & (image.angles.get("view_zenith", np.zeros(1)) >= probe.max_view_zenith),
    }
    measured: dict[str, Any] = {name: int(mask.sum()) for name, mask in counts.items()} | {"band": probe.band}
    if measured["valid"] < _FEWEST_PIXELS:
        return measured
    percent = 100 if probe.band in REFLECTANCES else 1
    variogram = empirical_variogram(
        percent * values.astype(float), frame.grid.pixel_metres, probe.max_lag, probe.bins
    )
    try:
        fit = fit_variogram(variogram, probe.model)
    except InputError:
        return measured
    return measured | {"fit": asdict(fit)}


def default_lag(grid: Grid) -> float:
    """A third of the diagonal: longer lags are left with pairs from the tile's edges only."""
    width, height = grid.pixel_metres
    return float(np.hypot(grid.width * width, grid.height * height) / 3)


def _band(wanted: str | None, observation: Observation) -> str:
    offered = available(observation.layers)
    return next(name for name in (wanted, "red", "ndvi", *offered) if name in offered)


def _plan(view: View) -> Iterator[Task]:
    settings = view.tile.settings.screening
    lag = settings.max_lag or default_lag(view.frame.grid)
    for each in view.observations:
        probe = Probe(_band(settings.band, each), view_limit(view, each), settings.model, lag, settings.bins)
        yield Task(each.key, measure, {"observation": each, "frame": view.frame, "probe": probe})


STAGE = Stage("variograms", 1, _plan)
