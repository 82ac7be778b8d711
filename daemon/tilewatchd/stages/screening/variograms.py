"""For each observation, how much of it is valid, and its variogram."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.blocks import Arrays, Blocks, Layers, Window
from tilewatch.compositing.variables import misfit
from tilewatch.errors import InputError
from tilewatch.granules.flags import Flag, has, is_look, is_snow
from tilewatch.granules.grid import Grid
from tilewatch.screening.anomaly import is_dormant, thumbnail_block
from tilewatch.screening.bands import inputs, screenable, screenable_bands, screened_values, usual_band
from tilewatch.screening.images import Screenable
from tilewatch.screening.variogram import (
    Variogram,
    VariogramFit,
    default_lag,
    empirical_variogram,
    fit_variogram,
)
from tilewatch.screening.verdicts import FEWEST_PIXELS
from tilewatchd.planning.stage import Gather, Stage, Task, View
from tilewatchd.planning.tracing import derived
from tilewatchd.stages.screening import VARIOGRAMS
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.layers import LayerFile, write_layers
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


def measure(blocks: Blocks, observation: Observation, frame: Frame, how: Measurement) -> Gather:
    names = inputs(how.band, observation.layers)
    layers = blocks.apply(partial(_screenable_block, observation, names, frame, how))
    return partial(_gather, observation.key, layers, names, frame.grid, how)


def _screenable_block(
    observation: Observation, names: Sequence[str], frame: Frame, how: Measurement, window: Window
) -> Arrays:
    """Its bands under the paper's mask, and a count of each kind of pixel."""
    image = observation.read(frame.grid, names, window)
    bands = screenable(image, how.max_view_zenith)
    seen = ~has(image.flags, Flag.FILL)
    land = seen & ~has(image.flags, Flag.WATER)
    held = np.logical_and.reduce([np.isfinite(each) for each in image.bands.values()])
    kinds = {
        "seen": seen,
        "water": seen & ~land,
        "valid": np.isfinite(screened_values(how.band, bands, np.ones(len(names)))),
        "oblique": land & (image.angles.get("view_zenith", np.zeros(1)) >= how.max_view_zenith),
        "clear": is_look(image.flags, how.band) & held,
        "snow": is_snow(image.flags) & held,
        "ground": frame.inside[window] & ~has(image.flags, Flag.SEA),
    }
    return bands | {name: np.array([mask.sum()]) for name, mask in kinds.items()}


def _gather(
    key: Key, layers: Layers, names: Sequence[str], grid: Grid, how: Measurement, out: Path
) -> dict[str, Any]:
    counts = {name: int(layers.listed(name).sum()) for name in layers.names if name not in names}
    measured: dict[str, Any] = counts | {"band": how.band}
    image = Screenable(how.band, names, lambda window: {name: layers.read(name, window) for name in names})
    bands, step = image.thinned(Blocks(grid.shape))
    if fault := misfit(bands):
        measured["misfit"] = fault
    if measured["valid"] < FEWEST_PIXELS:
        return measured
    values = screened_values(how.band, bands)
    if not (found := _fitted(values, step, grid, how)):
        return measured
    variogram, fit = found
    if is_dormant(values):
        measured["dormant"] = True
    # A small tile's thumbnail is the image itself, which is as quick to read again as a copy would be.
    if how.thumbnail and thumbnail_block(grid.shape) > 1:
        thumbnail = image.thumbnail(Blocks(grid.shape))
        write_layers(out / thumbnail_name(key), (len(thumbnail), thumbnail.shape[1]), {"values": thumbnail})
    return measured | {"fit": asdict(fit), "curve": curve(variogram)}


def _fitted(values: Floats, step: int, grid: Grid, how: Measurement) -> tuple[Variogram, VariogramFit] | None:
    width, height = grid.pixel_metres
    variogram = empirical_variogram(values, (step * width, step * height), how.max_lag, how.bins)
    try:
        return variogram, fit_variogram(variogram, how.model)
    except InputError:
        return None


def fit_in_band(view: View, observation: Observation, band: str) -> VariogramFit | None:
    """What the stage would find, were this the tile's band."""
    grid = view.frame.grid
    how = _measurement(view, observation, band)
    bands, step = _screenable(observation, band, how.max_view_zenith, grid).thinned(Blocks(grid.shape))
    values = screened_values(band, bands)
    found = _fitted(values, step, grid, how) if np.isfinite(values).sum() >= FEWEST_PIXELS else None
    return found[1] if found else None


def curve(variogram: Variogram) -> list[list[float]]:
    """The lags and their semivariances, short enough to keep in the ledger."""
    held = variogram.pairs > 0
    return [[float(f"{value:.4g}") for value in each[held]] for each in (variogram.lag, variogram.gamma)]


def thumbnail_name(key: Key) -> str:
    return f"work/sketches/{key.year}/{key}.layers"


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
        return RECENT.recall(_pixels_of, self)


def _pixels_of(thumbnail: Thumbnail) -> Floats:
    if thumbnail.file:
        return LayerFile(thumbnail.file).read("values")
    image = _screenable(thumbnail.observation, thumbnail.band, thumbnail.max_view_zenith, thumbnail.grid)
    return image.thumbnail(Blocks(thumbnail.grid.shape))


def _screenable(observation: Observation, band: str, max_view_zenith: float, grid: Grid) -> Screenable:
    names = inputs(band, observation.layers)

    def read(window: Window) -> Arrays:
        return screenable(observation.read(grid, names, window), max_view_zenith)

    return Screenable(band, names, read)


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


def _measurement(view: View, observation: Observation, band: str) -> Measurement:
    settings = view.tile.settings.screening
    thumbnail = settings.enabled and settings.method == "anomaly"
    limit = view_limit(view, observation)
    return Measurement(band, limit, settings.model, longest_lag(view), settings.bins, thumbnail)


def _plan(view: View, year: int) -> Iterator[Task]:
    settings = view.tile.settings.screening
    for each in view.observations(year):
        how = _measurement(view, each, _band(settings.band, settings.method, each.layers))
        yield Task(
            each.key, measure, {"observation": each, "frame": view.frame.unmasked, "how": how}, in_blocks=True
        )


STAGE = Stage(VARIOGRAMS, 5, _plan, yearly=True)
