"""For each observation, how much of it is valid, and its variogram."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Floats, block_means
from tilewatch.compositing.variables import misfit
from tilewatch.errors import InputError
from tilewatch.granules.flags import Flag, has, is_look, is_snow
from tilewatch.granules.grid import Grid
from tilewatch.screening.anomaly import is_dormant, thumbnail_block
from tilewatch.screening.bands import inputs, screenable, screenable_bands, screened_values, usual_band
from tilewatch.screening.variogram import Variogram, default_lag, empirical_variogram, fit_variogram
from tilewatch.screening.verdicts import FEWEST_PIXELS
from tilewatchd.planning.stage import Stage, Task, View
from tilewatchd.planning.tracing import derived
from tilewatchd.stages.screening import VARIOGRAMS
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.observations import Observation
from tilewatchd.store.recent import RECENT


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
    # A small tile's thumbnail is the image itself, which is as quick to read again as a copy would be.
    if how.thumbnail and (block := thumbnail_block(frame.grid.shape)) > 1:
        path = out / thumbnail_name(observation.key)
        path.parent.mkdir(parents=True)
        np.save(path, block_means(values, block).astype(np.float32))
    return measured | {"fit": asdict(fit), "curve": curve(variogram)}


def curve(variogram: Variogram) -> list[list[float]]:
    """The lags and their semivariances, short enough to keep in the ledger."""
    held = variogram.pairs > 0
    return [[float(f"{value:.4g}") for value in each[held]] for each in (variogram.lag, variogram.gamma)]


def thumbnail_name(key: Key) -> str:
    return f"work/sketches/{key.year}/{key}.npy"


@dataclass(frozen=True)
class Thumbnail:
    """What an observation is compared by: its screened values, averaged in blocks. `file` may have them."""

    observation: Observation
    band: str
    max_view_zenith: float
    grid: Grid
    file: Path | None = None

    @property
    def digest(self) -> str:
        return f"{self.observation.digest} {self.band} {self.max_view_zenith}"

    def read(self) -> Floats:
        return np.asarray(np.load(self.file)) if self.file else RECENT.recall(_made_again, self)


def _made_again(thumbnail: Thumbnail) -> Floats:
    band, grid = thumbnail.band, thumbnail.grid
    image = thumbnail.observation.read(grid, inputs(band, thumbnail.observation.layers))
    values = screened_values(band, screenable(image, thumbnail.max_view_zenith))
    return block_means(values, thumbnail_block(grid.shape)).astype(np.float32)


@derived
def thumbnails(view: View, year: int) -> dict[Key, Thumbnail]:
    """Of the year's images that have a variogram."""
    measured, found = view.results(VARIOGRAMS, year), {}
    for each in view.observations(year):
        if (own := measured.get(each.key)) and "fit" in own.value:
            file = view.file(own, thumbnail_name(each.key)).path if own.files else None
            band, limit = own.value["band"], view_limit(view, each)
            found[each.key] = Thumbnail(each, band, limit, view.frame.grid, file)
    return found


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


STAGE = Stage(VARIOGRAMS, 3, _plan, yearly=True)
