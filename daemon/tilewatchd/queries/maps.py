"""A tile's products as the dashboard offers them: its maps, their colours, and its other files."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.blocks import Window
from tilewatch.compositing.variables import WATCHABLE, Variable
from tilewatch.granules.grid import LONLAT, Grid, transformer
from tilewatch.outputs import COMPOSITE, CONDITION, FILLED, LOSSES, MAPS, PIA, RPV, Output
from tilewatch.ramps import DIVERGING, SEQUENCE, YES_OR_NO
from tilewatchd.config.tiles import Tile
from tilewatchd.figures.maps import spread
from tilewatchd.queries import Report
from tilewatchd.queries.images import latest_clear, list_images
from tilewatchd.store.catalog import MEDIA_TYPES
from tilewatchd.store.rasters import open_pixels, read_bands
from tilewatchd.store.results import Results
from tilewatchd.store.state import State
from tilewatchd.store.tiles import stored_frame

LONGEST_SIDE = 1200  # pixels: about what a screen shows
_SAMPLED_DATES, _SAMPLED_SIDE = 8, 128


@dataclass(frozen=True)
class Layer:
    """`file` is below the tile's products, and has DATE in it if there is one for each period or year."""

    group: str
    title: str
    file: str
    band: str
    variable: str | None = None
    ramp: tuple[str, ...] = SEQUENCE
    unit: str = ""

    @property
    def id(self) -> str:
        return f"{self.file.removesuffix('.tif').removesuffix('/DATE')}/{self.band}"

    def paths(self, state_dir: Path, tile: Tile) -> dict[str, Path]:
        """By date; or for a single file, under the empty name."""
        found = sorted((state_dir / "products" / tile.name).glob(self.file.replace("DATE", "[0-9]*[0-9]")))
        return {each.stem if "DATE" in self.file else "": each for each in found}


def layers_of(tile: Tile) -> Iterator[Layer]:
    """Whether or not their files exist yet."""
    for variable in tile.composited:
        style = variable.name, variable.colours.ramp, variable.shown_unit
        yield Layer(COMPOSITE.group, variable.title, COMPOSITE.path, variable.name, *style)
        yield Layer(FILLED.group, variable.title, FILLED.file(variable), "value", *style)
    for output in MAPS:
        if "VARIABLE" in output.path and output is not FILLED:
            for variable in tile.composited if output is CONDITION else tile.variables:
                yield from _layers(output, variable)
    yield Layer(LOSSES.group, "Losses: day of the year", LOSSES.file("DATE"), LOSSES.view)
    for band in (each for each in PIA.bands[::-1] if each.colours):
        assert band.colours
        yield Layer(
            PIA.group,
            band.meaning.capitalize(),
            PIA.path,
            band.name,
            None,
            band.colours(tile.main_variable).ramp,
        )
    for each in (each for each in WATCHABLE.values() if each.parameter and each.bands[0] in tile.rpv_bands):
        yield Layer(RPV.group, each.title, RPV.file(each.bands[0]), each.layer, each.name)


def _layers(output: Output, variable: Variable) -> Iterator[Layer]:
    """The band that QGIS shows comes first."""
    for band in sorted(output.bands, key=lambda each: each.name != output.view):
        if band.colours:
            unit = (
                band.unit.format(variable.shown_unit).replace("/", " a ").strip() if "{}" in band.unit else ""
            )
            title = f"{variable.title}: {band.meaning}"
            ramp = band.colours(variable).ramp
            yield Layer(output.group, title, output.file(variable), band.name, variable.name, ramp, unit)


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


def limits(layer: Layer, state_dir: Path, tile: Tile) -> tuple[float, float]:
    """The same for every date, so that colours can be compared through time."""
    if layer.ramp == YES_OR_NO:
        return 0, 1
    dates = list(layer.paths(state_dir, tile))
    side = _SAMPLED_SIDE if len(dates) > 1 else LONGEST_SIDE
    samples = [
        read_band(path, layer.band, side).ravel()
        for date in dates[:: math.ceil(len(dates) / _SAMPLED_DATES) or 1]
        if (path := product_path(state_dir, f"{tile.name}/{layer.file.replace('DATE', date)}"))
    ]
    values = np.concatenate([np.empty(0, np.float32), *samples])
    if layer.band not in WATCHABLE and layer.band != "value" and set(layer.ramp) == set(DIVERGING):
        reach = spread(np.abs(values))[1]
        return -reach, reach
    return spread(values)


def product_path(state_dir: Path, name: str) -> Path | None:
    """None unless the name, with its links followed, is a file among the products."""
    with suppress(OSError, ValueError, RuntimeError):  # too long, a null byte, a loop of links
        root = (state_dir / "products").resolve()
        path = (root / name).resolve()
        if path.is_relative_to(root) and path.suffix in MEDIA_TYPES and path.is_file():
            return path
    return None


def lonlat_of(grid: Grid, row: float, column: float) -> tuple[float, float]:
    x, y = grid.left + column * grid.dx, grid.top - row * grid.dy
    lon, lat = transformer(grid.wkt, LONLAT).transform(x, y)
    return round((lon + 180) % 360 - 180, 6), round(lat, 6)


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
        "variables": [each.name for each in tile.variables],
        "grid": frame and _extent(frame.grid),
        "images": list_images(state, tile),
        "picture": latest_clear(state, tile.name),
        "layers": [
            asdict(each) | {"id": each.id, "dates": dates, "limits": limits(each, state.folder, tile)}
            for each in layers_of(tile)
            if (dates := list(each.paths(state.folder, tile)))
        ],
    }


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
