"""For each observation, how much of it is valid, and its variogram."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Floats, block_means
from tilewatch.compositing.variables import misfit
from tilewatch.errors import InputError
from tilewatch.granules.flags import NOT_SCREENABLE, Flag, against, has
from tilewatch.granules.grid import Grid
from tilewatch.granules.image import Image
from tilewatch.screening.bands import inputs, screenable_bands, screened_values
from tilewatch.screening.models import fit_variogram
from tilewatch.screening.variogram import Variogram, empirical_variogram
from tilewatch.screening.verdicts import FEWEST_PIXELS
from tilewatchd.stages.stage import Stage, Task
from tilewatchd.stages.view import View
from tilewatchd.store.frame import Frame
from tilewatchd.store.observations import Observation

_SKETCH_SIDE = 200


@dataclass(frozen=True)
class Probe:
    """What is measured in an image. `max_lag` is in metres."""

    band: str
    max_view_zenith: float
    model: str
    max_lag: float
    bins: int
    sketch: bool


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
    image = observation.read(frame.grid, inputs(probe.band, observation.layers))
    bands = screenable(image, probe.max_view_zenith)
    values = screened_values(probe.band, bands)
    seen = ~has(image.flags, Flag.FILL)
    land = seen & ~has(image.flags, Flag.WATER)
    counts = {
        "seen": seen,
        "water": seen & ~land,
        "valid": np.isfinite(values),
        "oblique": land & (image.angles.get("view_zenith", np.zeros(1)) >= probe.max_view_zenith),
    }
    measured: dict[str, Any] = {name: int(mask.sum()) for name, mask in counts.items()} | {"band": probe.band}
    if fault := misfit(bands):
        measured["misfit"] = fault
    if measured["valid"] < FEWEST_PIXELS:
        return measured
    variogram = empirical_variogram(values, frame.grid.pixel_metres, probe.max_lag, probe.bins)
    try:
        fit = fit_variogram(variogram, probe.model)
    except InputError:
        return measured
    if probe.sketch:
        path = out / sketch_name(observation.key)
        path.parent.mkdir(parents=True)
        np.save(path, block_means(values, sketch_block(frame.grid)).astype(np.float32))
    return measured | {"fit": asdict(fit), "curve": curve(variogram)}


def curve(variogram: Variogram) -> list[list[float]]:
    """The lags and their semivariances, short enough to keep in the ledger."""
    held = variogram.pairs > 0
    return [[float(f"{value:.4g}") for value in each[held]] for each in (variogram.lag, variogram.gamma)]


def sketch_name(key: str) -> str:
    """A sketch is the masked band, coarse enough that a dozen are quick to compare."""
    return f"work/sketches/{key[:4]}/{key}.npy"


def sketch_block(grid: Grid) -> int:
    return math.ceil(math.sqrt(grid.height * grid.width) / _SKETCH_SIDE)


def default_lag(grid: Grid) -> float:
    """A third of the diagonal: longer lags are left with pairs from the tile's edges only."""
    width, height = grid.pixel_metres
    return float(np.hypot(grid.width * width, grid.height * height) / 3)


def longest_lag(view: View) -> float:
    return view.tile.settings.screening.max_lag or default_lag(view.frame.grid)


@cache
def _band(wanted: str | None, method: str, layers: frozenset[str]) -> str:
    """The paper found red best. Once the landscape is taken out, blue is: there haze shows most."""
    offered, usual = screenable_bands(layers), ["blue"] * (method == "anomaly") + ["red", "ndvi"]
    return next(name for name in (wanted, *usual, *offered) if name in offered)


def _plan(view: View, year: int) -> Iterator[Task]:
    settings, lag = view.tile.settings.screening, longest_lag(view)
    sketch = settings.enabled and settings.method == "anomaly"
    for each in view.observations(year):
        band = _band(settings.band, settings.method, each.layers)
        probe = Probe(band, view_limit(view, each), settings.model, lag, settings.bins, sketch)
        yield Task(each.key, measure, {"observation": each, "frame": view.frame, "probe": probe})


STAGE = Stage("screening.variograms", 1, _plan, yearly=True)
