"""For each observation, how much of it is valid, and its variogram."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import block_means
from tilewatch.compositing.variables import misfit
from tilewatch.errors import InputError
from tilewatch.granules.flags import Flag, has, is_look, is_snow
from tilewatch.screening.anomaly import is_dormant, thumbnail_block
from tilewatch.screening.bands import inputs, screenable, screenable_bands, screened_values, usual_band
from tilewatch.screening.variogram import Variogram, default_lag, empirical_variogram, fit_variogram
from tilewatch.screening.verdicts import FEWEST_PIXELS
from tilewatchd.planning.stage import Stage, Task, View
from tilewatchd.stages.screening import VARIOGRAMS
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.observations import Observation


@dataclass(frozen=True)
class Measurement:
    """What is measured in an image. `max_lag` is in metres."""

    band: str
    max_view_zenith: float
    model: str
    max_lag: float
    bins: int
    thumbnail: bool


def view_limit(view: View, observation: Observation) -> float:
    """A composite product has already chosen each pixel's best look, whatever its angle."""
    wide = view.tile.products[observation.product].wide_swath
    return view.tile.settings.screening.max_view_zenith if wide else 90


def measure(out: Path, observation: Observation, frame: Frame, how: Measurement) -> dict[str, Any]:
    image = observation.read(frame.grid, inputs(how.band, observation.layers))
    bands = screenable(image, how.max_view_zenith)
    values = screened_values(how.band, bands)
    seen = ~has(image.flags, Flag.FILL)
    land = seen & ~has(image.flags, Flag.WATER)
    held = np.logical_and.reduce([np.isfinite(each) for each in image.bands.values()])
    counts = {
        "seen": seen,
        "water": seen & ~land,
        "valid": np.isfinite(values),
        "oblique": land & (image.angles.get("view_zenith", np.zeros(1)) >= how.max_view_zenith),
        "clear": is_look(image.flags, how.band) & held,
        "snow": is_snow(image.flags) & held,
        "ground": frame.inside & ~has(image.flags, Flag.SEA),
    }
    measured: dict[str, Any] = {name: int(mask.sum()) for name, mask in counts.items()} | {"band": how.band}
    if fault := misfit(bands):
        measured["misfit"] = fault
    if measured["valid"] < FEWEST_PIXELS:
        return measured
    variogram = empirical_variogram(values, frame.grid.pixel_metres, how.max_lag, how.bins)
    try:
        fit = fit_variogram(variogram, how.model)
    except InputError:
        return measured
    if is_dormant(values):
        measured["dormant"] = True
    if how.thumbnail:
        path = out / thumbnail_name(observation.key)
        path.parent.mkdir(parents=True)
        np.save(path, block_means(values, thumbnail_block(frame.grid.shape)).astype(np.float32))
    return measured | {"fit": asdict(fit), "curve": curve(variogram)}


def curve(variogram: Variogram) -> list[list[float]]:
    """The lags and their semivariances, short enough to keep in the ledger."""
    held = variogram.pairs > 0
    return [[float(f"{value:.4g}") for value in each[held]] for each in (variogram.lag, variogram.gamma)]


def thumbnail_name(key: Key) -> str:
    return f"work/sketches/{key.year}/{key}.npy"


def longest_lag(view: View) -> float:
    grid = view.frame.grid
    return view.tile.settings.screening.max_lag or default_lag(grid.shape, grid.pixel_metres)


@cache
def _band(wanted: str | None, method: str, layers: frozenset[str]) -> str:
    return (
        wanted if wanted and wanted in screenable_bands(layers) else usual_band(layers, method == "anomaly")
    )


def _plan(view: View, year: int) -> Iterator[Task]:
    settings, lag = view.tile.settings.screening, longest_lag(view)
    thumbnail = settings.enabled and settings.method == "anomaly"
    for each in view.observations(year):
        band = _band(settings.band, settings.method, each.layers)
        how = Measurement(band, view_limit(view, each), settings.model, lag, settings.bins, thumbnail)
        yield Task(each.key, measure, {"observation": each, "frame": view.frame.unmasked, "how": how})


STAGE = Stage(VARIOGRAMS, 2, _plan, yearly=True)
