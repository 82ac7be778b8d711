"""Land cover over a tile, from labelled points or polygons."""

import csv
import datetime as dt
import json
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from rasterio import features

from tilewatch.arrays import Floats, Integers, mean_of_valid
from tilewatch.blocks import Blocks, Window
from tilewatch.classifying import Classifier, completed
from tilewatch.granules.grid import LONLAT, Grid, reproject
from tilewatch.outputs import FILLED, Origin
from tilewatch.pixels import Pixels
from tilewatchd.config.polygons import named_crs
from tilewatchd.config.text_files import as_cell, read_table, read_text
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import ConfigError
from tilewatchd.queries.tiles import stored_series
from tilewatchd.stages.composite.series import Series
from tilewatchd.store.layers import Spilling
from tilewatchd.store.rasters import product_name, read_raster, write_raster
from tilewatchd.store.state import State

_COPIES = 10  # of a pixel's series, that filling its gaps and finding its neighbours make
_MOST_SAMPLES = 1000  # of a class


def read_labelled(path: Path, field: str) -> list[tuple[str, Any]]:
    """Each class name with its shape in longitude and latitude, from GeoJSON or from a CSV of points."""
    text = read_text(path)
    if not text.lstrip().startswith("{"):
        columns = {"lon": ("longitude", "long", "x"), "lat": ("latitude", "y"), field.lower(): ()}
        lines = read_table(path, columns)
        return [(e.text(field.lower()), shapely.Point(e.number("lon"), e.number("lat"))) for e in lines]
    try:
        document = json.loads(text)
        crs, labelled = named_crs(document), []
        for number, feature in enumerate(document["features"], 1):
            properties = {key.lower(): value for key, value in (feature["properties"] or {}).items()}
            if properties.get(field.lower()) in (None, ""):
                raise ConfigError(
                    f'{path}: feature {number} has no "{field}": fill it in, or name another --field'
                )
            shape = shapely.force_2d(shapely.geometry.shape(feature["geometry"]))
            labelled.append((str(properties[field.lower()]).strip(), reproject(shape, crs, LONLAT)))
    except (AttributeError, LookupError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise ConfigError(
            f"{path} is not a GeoJSON FeatureCollection ({error!r}): export it as one"
        ) from error
    return labelled


@dataclass(frozen=True)
class Features:
    """`read` gives (feature, row, column)."""

    grid: Grid
    names: Sequence[str]
    depth: int
    read: Callable[[Window], Floats]


def features_of(
    state: State, tile: Tile, variables: Sequence[str], means: bool, span: tuple[dt.date, dt.date]
) -> Features:
    every = []
    for variable in variables:
        frame, series = stored_series(state, tile, variable)
        if not any(span[0] <= day <= span[1] for day in series.dates):
            raise ConfigError(
                f"{variable} runs from {series.dates[0]} to {series.dates[-1]}: change --start or --end"
            )
        every.append(series)

    def one(series: Series, window: Window) -> Floats:
        wanted = np.array([span[0] <= day <= span[1] for day in series.dates])
        cube, dates = series.read(window)[wanted], np.array(series.dates, "datetime64[D]")[wanted]
        if means:
            return mean_of_valid(cube)[None]
        for image, date in zip(cube, dates, strict=True):
            path = state.result_path(tile.name, product_name(FILLED, series.variable, date))
            if np.isnan(image).any() and path.exists():
                image[:] = read_raster(path, ["value"], window)[0]
        return completed(cube.reshape(len(cube), -1), dates.astype(float)).reshape(cube.shape)

    names = [f"mean {name}" for name in variables] if means else ["first date", "second date"]
    depth = sum(map(len, every))
    return Features(frame.grid, names, depth, lambda window: np.concatenate([one(e, window) for e in every]))


@dataclass(frozen=True)
class Model:
    """Features are divided by `scale` first."""

    names: Sequence[str]
    known: Classifier
    scale: Floats
    confusion: Integers


def train(found: Features, labelled: Sequence[tuple[str, Any]], variables: int) -> Model:
    grid, names = found.grid, sorted({name for name, _ in labelled})
    shapes = [(reproject(shape, LONLAT, grid.wkt), number) for number, (_, shape) in enumerate(labelled, 1)]
    shapes = [each for each in shapes if np.isfinite(each[0].bounds).all()]
    class_of = np.array([-1, *(names.index(name) for name, _ in labelled)])

    def owner(window: Window) -> Integers:
        """The number of each pixel's label, or 0."""
        part = grid.crop(window)
        nothing = np.zeros(part.shape, np.int32)
        return (
            np.asarray(features.rasterize(shapes, out=nothing, transform=part.transform))
            if shapes
            else nothing
        )

    def sample(index: int) -> Integers:
        return Pixels.where(lambda window: class_of[owner(window)] == index, grid.shape).sample(_MOST_SAMPLES)

    pixels = np.sort(np.concatenate([sample(index) for index in range(len(names))] or [np.empty(0, int)]))
    samples = np.empty((0, 1))
    groups = np.empty(0, int)
    if len(pixels):
        samples = Blocks(grid.shape).sample(found.read, pixels, _COPIES * found.depth).T
        whole = np.isfinite(samples).all(axis=1)
        samples = samples[whole]
        groups = Blocks(grid.shape).sample(owner, pixels)[whole]
    if missing := [name for index, name in enumerate(names) if index not in class_of[groups]]:
        raise ConfigError(
            f'no label of "{missing[0]}" falls on a pixel with data: check its longitude and latitude'
        )
    if len(names) < 2:
        raise ConfigError("the labels must have at least two classes")
    # Variables have different units, so each is given the same weight. One variable is left as it is.
    scale = np.ones(samples.shape[1]) if variables == 1 else np.maximum(samples.std(axis=0), 1e-9)
    known = Classifier(samples / scale, class_of[groups], len(names))
    return Model(names, known, scale, known.confusion(groups))


def write_map(path: Path, found: Features, model: Model) -> None:
    """Classes count from 1, in the order of their names."""

    def classified(window: Window) -> dict[str, Any]:
        cube = found.read(window)
        whole = np.isfinite(cube).all(axis=0)
        layers = np.full((2, *whole.shape), np.nan)
        layers[:, whole] = model.known.predict(cube[:, whole].T / model.scale)
        return {
            "class": layers[0] + 1,
            "confidence": layers[1],
            "flag": np.where(whole, 0, Origin.TOO_FEW_VALUES),
        }

    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        layers = Spilling(found.grid.shape, scratch=Path(scratch)).apply(classified, _COPIES * found.depth)
        write_raster(path, found.grid, layers.read, dict.fromkeys(layers.names, "1"))


def write_confusion(path: Path, names: Sequence[str], confusion: Integers) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(["number", "labelled", *map(as_cell, names)])
        for number, (name, row) in enumerate(zip(names, confusion.tolist(), strict=True), 1):
            table.writerow([number, as_cell(name), *row])
