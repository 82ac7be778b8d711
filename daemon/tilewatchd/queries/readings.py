"""What the map that is shown says at a place, and what it has said there through time."""

import math
from functools import partial
from pathlib import Path

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.blocks import Window
from tilewatch.granules.grid import Grid
from tilewatch.outputs import CONDITION, Origin
from tilewatch.ramps import YES_OR_NO
from tilewatchd.config.tiles import Tile
from tilewatchd.queries import Report
from tilewatchd.queries.maps import Layer
from tilewatchd.queries.places import Place
from tilewatchd.queries.series import as_rows, place_series, significant
from tilewatchd.queries.true_colour import colour_bands
from tilewatchd.store.observations import Observation
from tilewatchd.store.rasters import band_names, read_raster
from tilewatchd.store.state import State


def map_reading(layer: Layer, path: Path, place: Place) -> str:
    """The value in one of its files, and for a pixel where that came from, or why there is none."""
    value, flag = _mean(layer, path, place)
    origin = "" if place.zone or math.isnan(flag) else Origin(int(flag)).name.lower().replace("_", " ")
    if math.isnan(value):
        return ", ".join(filter(None, ("no value", origin)))
    if layer.ramp == YES_OR_NO:
        return f"{value:.0%} of the zone" if place.zone else "yes" if value else "no"
    figure = f"{value:.1f}".removesuffix(".0") if abs(value) >= 100 else f"{value:.3g}"
    how = "the zone's mean" if place.zone else origin * layer.is_variable
    return ", ".join(filter(None, (f"{figure} {layer.unit}".strip(), how)))


def _mean(layer: Layer, path: Path, place: Place) -> Floats:
    """Of its band and its flag. A file lacks the band between a change of the config and the next refresh."""
    if layer.band not in band_names(path):
        return np.full(2, np.nan)
    return place.mean(partial(read_raster, path, [layer.band, "flag"]))


def colour_reading(observation: Observation, grid: Grid, place: Place) -> str:
    names = list(dict.fromkeys(colour_bands(observation)))

    def read(window: Window) -> Floats:
        bands = observation.read(grid, names, window, angles=False).bands
        return np.array([bands[name] for name in names])

    values = zip(names, place.mean(read), strict=True)
    return ", ".join(f"{name} {value:.3f}" for name, value in values if np.isfinite(value)) or "no value"


def variable_series(state: State, tile: Tile, name: str, place: Place) -> Report:
    variable = tile.variable(name)
    rows = list(as_rows(place_series(state, tile, variable.name, place)))
    return {"variable": variable.name, "title": variable.title, "series": rows, "limits": variable.limits}


def layer_series(state: State, tile: Tile, layer: Layer, place: Place) -> Report:
    """A condition map's own values. Any other map is made from a variable, whose series explains it."""
    if layer.group != CONDITION.group:
        return variable_series(state, tile, layer.variable or tile.main_variable.name, place)
    values = {date: _mean(layer, path, place)[0] for date, path in layer.paths(state.folder, tile).items()}
    rows = [
        {"date": date, "value": significant(value), "origin": "" if math.isnan(value) else "observed"}
        for date, value in values.items()
    ]
    return {"variable": layer.variable, "title": layer.title, "series": rows}
