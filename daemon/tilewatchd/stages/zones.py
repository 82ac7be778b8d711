"""The user's zones: their outlines and pixels, and a table of them for each variable and period."""

import csv
import datetime as dt
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from tilewatch.arrays import Floats
from tilewatch.blocks import Window
from tilewatch.granules.grid import Grid
from tilewatch.outputs import FILLED, SEEN, ZONE_OUTLINES, ZONE_TABLES, Origin
from tilewatch.patches import Patches, cut_at_antimeridian
from tilewatch.pixels import Pixels
from tilewatch.zones import Overlay, on_grid, pixels_in
from tilewatchd.config.text_files import as_cell
from tilewatchd.config.zones import Zones
from tilewatchd.errors import ConfigError
from tilewatchd.planning.stage import Off, Stage, Task, View
from tilewatchd.stages.change import condition, losses
from tilewatchd.stages.gapfill import fills
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import WHOLE, Key
from tilewatchd.store.rasters import new_product, product_name, read_raster
from tilewatchd.store.results import Stored

COLUMNS = ("zone", "date", "mean", "sd", "observed", "condition", "anomaly", "hectares_lost", "hectares")
_PLACED_FILE = "work/zones.npz"
_NAMED = 3  # of the zones that are left out, in the note that `status` shows


def table_name(variable: str, start: dt.date | str) -> str:
    return product_name(ZONE_TABLES, variable, start)


def place_zones(out: Path, zones: Zones, frame: Frame) -> dict[str, Any]:
    shapes = on_grid(np.array(zones.shapes), frame.grid)
    pixels = [pixels_in(each, frame.grid) & frame.inside for each in shapes]
    if not (kept := [index for index, own in enumerate(pixels) if len(own)]):
        raise ConfigError(
            f"none of its {len(shapes):,} zones lies on the tile{' and in its mask' * bool(frame.kept)}:"
            " check the zones' file, and its coordinate system"
        )
    members = Patches.of([pixels[index] for index in kept])
    (out / _PLACED_FILE).parent.mkdir()
    np.savez(
        out / _PLACED_FILE,
        runs=[members.pixels.starts, members.pixels.stops, members.owners],
        names=np.frombuffer("\n".join(zones.names[index] for index in kept).encode(), np.uint8),
        shapes=np.frombuffer(shapely.GeometryCollection(list(shapes[kept])).wkb, np.uint8),
    )
    _write_outlines(
        new_product(out, ZONE_OUTLINES), {zones.names[index]: zones.shapes[index] for index in kept}
    )
    note = f"{len(kept):,} zone{'s' * (len(kept) > 1)}"
    if off := [name for name, own in zip(zones.names, pixels, strict=True) if not len(own)]:
        note += f"; left out, as off the tile{' or its mask' * bool(frame.kept)}: {', '.join(off[:_NAMED])}"
        note += f" and {len(off) - _NAMED:,} more" * (len(off) > _NAMED)
    if zones.unusable:
        note += f"; features that enclose nothing: {zones.unusable:,}"
    return {"note": note, "all_used": not (off or zones.unusable)}


def _write_outlines(path: Path, zones: Mapping[str, Any]) -> None:
    """To a centimetre, and wound as RFC 7946 asks."""
    cut = [cut_at_antimeridian(each) for each in zones.values()]
    outlines = shapely.to_geojson(shapely.orient_polygons(shapely.transform(cut, lambda xy: xy.round(7))))
    features = (
        f'{{"type":"Feature","properties":{json.dumps({"name": name})},"geometry":{outline}}}'
        for name, outline in zip(zones, outlines, strict=True)
    )
    path.write_text('{"type":"FeatureCollection","features":[\n' + ",\n".join(features) + "\n]}\n")


@dataclass(frozen=True)
class Placed:
    """The zones that have pixels in the tile, as `place_zones` left them."""

    names: list[str]
    members: Patches
    grid: Grid
    _wkb: bytes

    @classmethod
    def read(cls, path: Path, grid: Grid) -> "Placed":
        with np.load(path) as file:
            names, shapes = file["names"].tobytes().decode().split("\n"), file["shapes"].tobytes()
            if "runs" in file:
                starts, stops, owners = file["runs"]
                return cls(
                    names, Patches(Pixels(starts, stops, grid.shape), owners, len(names)), grid, shapes
                )
            pixels = np.split(file["pixels"], file["counts"].cumsum()[:-1])  # as 0.2.0 left them
            return cls(names, Patches.of([Pixels.at(each, grid.shape) for each in pixels]), grid, shapes)

    @cached_property
    def hectares(self) -> Floats:
        return self.members.hectares(self.grid)

    @cached_property
    def overlay(self) -> Overlay:
        return Overlay(shapely.get_parts(shapely.from_wkb(self._wkb)), self.grid)

    @cached_property
    def cells(self) -> list[str]:
        """The names, as the tables have them."""
        return list(map(as_cell, self.names))


def placed_file(view: View) -> Stored | None:
    result = view.results(OUTLINES.name).get(WHOLE)
    return view.file(result, _PLACED_FILE) if result else None


@lru_cache(maxsize=2)
def _placed(file: Stored, grid: Grid) -> Placed:
    return Placed.read(file.checked, grid)


def tabulate(
    out: Path,
    key: Key,
    placed: Stored,
    filled: Stored,
    compared: Stored | None,
    sought: bool,
    lost: losses.Lost | None,
    frame: Frame,
) -> None:
    """`compared` is the condition map, and `sought` says that losses are watched for."""
    zones = _placed(placed, frame.grid)
    members, unknown = zones.members, np.full(len(zones.names), np.nan)

    def figures(window: Window) -> Iterator[Floats]:
        values, flag = read_raster(filled.checked, ["value", "flag"], window)
        yield values
        yield np.square(values, dtype=float)
        yield np.where(flag == Origin.SEA, np.nan, np.isin(flag, SEEN))
        if compared:
            yield from read_raster(compared.checked, ["index", "anomaly"], window)

    mean, squares, observed, index, anomaly = members.means(figures, 5)
    sd = np.sqrt(np.maximum(squares - mean**2, 0))
    hectares = np.zeros(len(unknown)) if sought else unknown
    if lost:
        for (_, _, zone), area in lost.read(frame).totals(frame.grid, zones.overlay).items():
            hectares[zone] += area
    places = (mean, 5), (sd, 5), (observed, 3), (index, 1), (anomaly, 5), (hectares, 4), (zones.hectares, 4)
    with new_product(out, ZONE_TABLES, key.subject, key.date).open("w", newline="", encoding="utf-8") as file:
        table, dates = csv.writer(file, lineterminator="\n"), [str(key.date)] * len(mean)
        table.writerow(COLUMNS)
        table.writerows(zip(zones.cells, dates, *(_cells(*each) for each in places), strict=True))


def _cells(values: Floats, decimals: int) -> list[str]:
    """Writing numbers is most of the job, so each is written once, however often it occurs."""
    distinct, places = np.unique(values.round(decimals) + 0.0, return_inverse=True)
    texts = np.array(["" if text == "nan" else text for text in map(repr, distinct.tolist())], object)
    return list(texts[places])


def _plan_outlines(view: View) -> Iterator[Task]:
    if view.tile.zones is None:
        raise Off("the tile has no zones")
    yield Task(WHOLE, place_zones, {"zones": view.tile.zones, "frame": view.frame})


def _plan_tables(view: View, year: int) -> Iterator[Task]:
    view.awaits(OUTLINES.name)
    placed, compared = placed_file(view), view.results(condition.STAGE.name, year)
    for key, filled in view.needs(fills.STAGE.name, year).items():
        inputs = {
            "key": key,
            "placed": placed,
            "filled": view.file(filled, product_name(FILLED, key.subject, key.date)),
            "compared": view.file(compared[key], condition.map_name(key)) if key in compared else None,
            "sought": not view.why_off(losses.MAPS.name),
            "lost": losses.lost_in(view, year).get(str(key.date)),
            "frame": view.frame,
        }
        yield Task(key, tabulate, inputs)


OUTLINES = Stage("zones", 2, _plan_outlines, radar=True)
TABLES = Stage(
    "zones.tables",
    3,
    _plan_tables,
    [OUTLINES.name, fills.STAGE.name, condition.STAGE.name, losses.MAPS.name],
    yearly=True,
)
