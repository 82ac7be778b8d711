"""A tile's products as the dashboard offers them: its maps, their colours, and its other files."""

import datetime as dt
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.blocks import Window
from tilewatch.compositing.periods import Period, next_period
from tilewatch.compositing.variables import WATCHABLE, Variable
from tilewatch.granules.grid import Grid
from tilewatch.outputs import (
    BREAKS,
    COMPOSITE,
    CONDITION,
    FILLED,
    LOSSES,
    MAPS,
    PIA,
    RADAR,
    RPV,
    SEASONS,
    Output,
)
from tilewatch.ramps import DIVERGING, SEQUENCE, YES_OR_NO
from tilewatchd.config.tiles import Tile
from tilewatchd.figures.maps import spread
from tilewatchd.queries import Report
from tilewatchd.queries.images import latest_clear, list_images
from tilewatchd.queries.places import lonlat_of
from tilewatchd.store.catalog import MEDIA_TYPES
from tilewatchd.store.rasters import open_pixels, read_bands
from tilewatchd.store.results import Results
from tilewatchd.store.state import State
from tilewatchd.store.tiles import as_begun, stored_frame

LONGEST_SIDE = 1200  # pixels: about what a screen shows
_SAMPLED_DATES, _SAMPLED_SIDE = 24, 128  # about two for each month of the year
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Layer:
    """`file` is below the tile's products, and has DATE in it if there is one for each `period`."""

    group: str
    title: str
    file: str
    band: str
    variable: str | None = None
    ramp: tuple[str, ...] = SEQUENCE
    unit: str = ""
    about: str = ""
    period: Period | None = None

    @classmethod
    def of(cls, output: Output, band: str, title: str, subject: object = "", **more: Any) -> "Layer":
        about = (own.about if (own := output.band(band)) else "") or output.shows
        sentence = f"{about[0].upper()}{about[1:]}."
        return cls(output.group, title, output.file(subject), band, about=sentence, **more)

    @property
    def id(self) -> str:
        return f"{self.file.removesuffix('.tif').removesuffix('/DATE')}/{self.band}"

    @property
    def is_variable(self) -> bool:
        """Whether it shows its variable's own values."""
        return self.group in (COMPOSITE.group, FILLED.group, RPV.group, RADAR.group)

    def paths(self, state_dir: Path, tile: Tile) -> dict[str, Path]:
        """By date; or for a single file, under the empty name."""
        found = sorted((state_dir / "products" / tile.name).glob(self.file.replace("DATE", "[0-9]*[0-9]")))
        return {each.stem if "DATE" in self.file else "": each for each in found}

    def days(self, date: str) -> tuple[str, str] | None:
        """The first and the last that one of its maps stands for. A year's map is named by the year."""
        if not self.period:
            return None
        first = dt.date.fromisoformat(f"{date}-01-01"[:10])
        return str(first), str(next_period(first, self.period) - dt.timedelta(1))


def layers_of(tile: Tile) -> Iterator[Layer]:
    """Whether or not their files exist yet."""
    for variable in (*tile.composited, *tile.radar):
        style = {"variable": variable.name, "ramp": variable.colours.ramp, "unit": variable.shown_unit}
        observed = RADAR if variable.radar else COMPOSITE
        yield Layer.of(observed, variable.name, variable.title, period=tile.period, **style)
        if not variable.radar:
            yield Layer.of(FILLED, "value", variable.title, variable, period=tile.period, **style)
    for output in MAPS:
        if "VARIABLE" in output.path and output not in (FILLED, SEASONS):
            for variable in {CONDITION: tile.composited, BREAKS: tile.monitored}.get(output, tile.variables):
                yield from _layers(output, variable, tile.period if "DATE" in output.path else None)
    yield Layer.of(LOSSES, LOSSES.view, "Losses: day of the year", period="year")
    for index in tile.season_indices:
        yield from _layers(SEASONS, index, "year")
    for band in PIA.bands[::-1]:
        if band.colours:
            ramp = band.colours(tile.main_variable).ramp
            yield Layer.of(PIA, band.name, band.meaning.capitalize(), ramp=ramp)
    window = tile.settings.rpv.window
    for each in (each for each in WATCHABLE.values() if each.parameter and each.bands[0] in tile.rpv_bands):
        yield Layer.of(RPV, each.layer, each.title, each.bands[0], variable=each.name, period=window)


def _layers(output: Output, variable: Variable, period: Period | None) -> Iterator[Layer]:
    """The band that QGIS shows comes first."""
    for band in sorted(output.bands, key=lambda each: each.name != output.view):
        if band.colours:
            unit = (
                band.unit.format(variable.shown_unit).replace("/", " a ").strip() if "{}" in band.unit else ""
            )
            # The seasons' index need not be watched, and so may have no series to show.
            own = None if output is SEASONS else variable.name
            style = {"variable": own, "ramp": band.colours(variable).ramp, "unit": unit}
            title = f"{variable.title}: {band.meaning}"
            yield Layer.of(output, band.name, title, variable, period=period, **style)


def read_band(
    path: Path, band: str, longest_side: int = LONGEST_SIDE, window: Window | None = None
) -> Floats:
    """All NaN if the file lacks the band, as it does between a change of the config and the next refresh."""
    with open_pixels(path) as file:
        height, width = (each.stop - each.start for each in window) if window else file.shape
        step = math.ceil(max(height, width) / longest_side)
        shape = math.ceil(height / step), math.ceil(width / step)
        if band not in file.descriptions:
            return np.full(shape, np.nan, np.float32)
        return read_bands(file, [file.descriptions.index(band)], window, shape)[0, ...]


def limits(layer: Layer, paths: Sequence[Path]) -> tuple[float, float]:
    """Colours that hold each of some maps, whatever its season."""
    if layer.ramp == YES_OR_NO:
        return 0, 1
    # Steps of the golden ratio never fall in with the seasons, as even steps through the dates may.
    chosen = np.unique((np.arange(_SAMPLED_DATES) * _GOLDEN % 1 * len(paths)).astype(int))
    side = _SAMPLED_SIDE if len(paths) > 1 else LONGEST_SIDE
    maps = [read_band(paths[-1 - index], layer.band, side).ravel() for index in chosen]
    if not layer.is_variable and set(layer.ramp) == set(DIVERGING):
        reach = spread(np.abs(np.concatenate(maps)))[1]
        return -reach, reach
    ends = [np.nanpercentile(each, (1, 99)) for each in maps if np.isfinite(each).any()]
    low, high = (float(np.min(ends)), float(np.max(ends))) if ends else (0, 1)
    return low, high if high > low else low + 1


def product_path(state_dir: Path, name: str) -> Path | None:
    """None unless the name, with its links followed, is a file among the products."""
    with suppress(OSError, ValueError, RuntimeError):  # too long, a null byte, a loop of links
        root = (state_dir / "products").resolve()
        path = (root / name).resolve()
        if path.is_relative_to(root) and path.suffix in MEDIA_TYPES and path.is_file():
            return path
    return None


def _extent(grid: Grid) -> Report:
    corners = [lonlat_of(grid, row, column) for row in (0, grid.height) for column in (0, grid.width)]
    return {
        "rows": grid.height,
        "columns": grid.width,
        "pixel_metres": grid.pixel_metres,
        "pixel_widths": [float(f"{each:.4g}") for each in grid.ground.widths],
        # A corner may lie off the globe, and JSON has no NaN.
        "corners": [each if abs(each[0]) <= 180 else None for each in corners],
    }


def describe_tile(state: State, tile: Tile) -> Report:
    frame = stored_frame(state, tile)
    return {
        "name": tile.name,
        "variables": [each.name for each in (*tile.variables, *tile.radar)],
        "grid": frame and _extent(frame.grid),
        "images": list_images(state, tile),
        "picture": latest_clear(state, tile.name),
        "layers": [
            _described(each, paths)
            for each in layers_of(as_begun(state, tile))
            if (paths := each.paths(state.folder, tile))
        ],
    }


def _described(layer: Layer, paths: Mapping[str, Path]) -> Report:
    own = {"id": layer.id, "dates": list(paths), "limits": limits(layer, list(paths.values()))}
    return asdict(layer) | own | {"days": list(map(layer.days, paths))}


def list_downloads(state: State, tile: Tile) -> list[Report]:
    """The products that are not one of a run of dates."""
    undated = (name for name in Results(state, tile.name).products() if not _is_dated(name))
    return [
        {"name": name, "bytes": path.stat().st_size}
        for name in ["collection.json", *sorted(undated)]
        if (path := product_path(state.folder, f"{tile.name}/{name}"))
    ]


def _is_dated(name: str) -> bool:
    return Path(name).stem.replace("-", "").isdigit()
