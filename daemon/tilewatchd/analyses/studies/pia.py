"""The invariant areas, after the tables of Pesquer and others, and each sensor's level on them."""

import csv
import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from matplotlib.collections import LineCollection

from tilewatch.granules.grid import Grid
from tilewatch.outputs import PIA, PIA_AREAS, SENSOR_SERIES
from tilewatch.screening.paper import PARAMETERS
from tilewatch.zones import on_grid
from tilewatchd.analyses.studies import Asked
from tilewatchd.analyses.studies.study import Panel, Study, Table
from tilewatchd.figures.maps import spread
from tilewatchd.figures.panels import key_above, show_ground
from tilewatchd.figures.style import AMBER, BLUE, FAINT, INK
from tilewatchd.planning.stage import View
from tilewatchd.queries import Report
from tilewatchd.queries.maps import read_band
from tilewatchd.stages.pia import areas, calibration, drift
from tilewatchd.store.keys import WHOLE
from tilewatchd.store.rasters import product_name

_MAP_SIDE, _MOST_OUTLINED = 600, 3000  # pixels, and the largest areas: as much as the panel can show
_Levels = Mapping[tuple[str, str], Sequence[Report]]  # by band and sensor


def study(view: View, asked: Asked) -> Study:
    result = view.needs(areas.STAGE.name)[WHOLE]
    collection = json.loads(view.file(result, product_name(PIA_AREAS)).path.read_bytes())
    summary, features = collection["summary"], collection["features"]
    notes = [f"From {summary['images']:,} images: {result.value['note']}."]
    if not features:
        return Study([*notes, "No ground is steady enough: see `limits` in the tile's pia settings."], {}, [])
    if len(features) < summary["areas"]:
        notes.append(f"Sizes and deviations are those of the {len(features):,} largest areas.")

    every = [each["properties"] for each in features]
    bands = _bands(summary, every)
    tables = {"areas": _sizes(view, summary, every), "bands": bands}
    if "landcover" in summary:
        rows = [
            {"class": name} | each for name, each in summary["landcover"].items() if each["share_of_class"]
        ]
        headings = {"class": "Class", "share_of_areas": "Of the areas", "share_of_class": "Of the class"}
        tables["landcover"] = Table(
            "By land cover", headings, sorted(rows, key=lambda e: -e["share_of_areas"])
        )
    else:
        notes.append("For their shares by land cover, set `pia.landcover` to a map of classes.")
    if (variograms := summary["variograms"])["images"]:
        rows = [{"parameter": name} | variograms[name] for name in PARAMETERS]
        headings = {"parameter": "Parameter", "mean": "Mean", "sd": "SD"}
        tables["variogram"] = Table(f"Their variogram in {variograms['band']}", headings, rows)
    else:
        notes.append(f"They have no variogram: {variograms.get('reason', 'they are too small')}.")

    statistics = view.file(result, product_name(PIA)).path
    panels = [
        Panel("The areas", partial(_draw_map, statistics, variograms["band"], features, view.frame.grid)),
        Panel("Each band's mean and spread", partial(_draw_bands, bands.rows)),
    ]
    if levels := _levels(view):
        tables |= _sensors(levels)
        faults = view.value(calibration.PIXELS.name)["faults"]
        notes += [f"No sensor is followed in {band}: {fault}." for band, fault in faults.items()]
        for band in dict.fromkeys(band for band, _ in levels):
            panels.append(Panel(f"Each sensor's level in {band}", partial(_draw_levels, levels, band)))
    else:
        notes.append(
            f"No sensor is followed on them: {view.why_off(drift.STAGE.name) or 'no period is over'}."
        )
    return Study(notes, tables, panels)


def _sizes(view: View, summary: Report, every: Sequence[Report]) -> Table:
    sizes = np.percentile([each["hectares"] for each in every], (0, 50, 100))
    row = {name: summary[name] for name in ("areas", "pixels", "hectares")}
    row["share_of_tile"] = summary["pixels"] / len(view.frame.inside)
    row |= dict(zip(("smallest", "median", "largest"), sizes, strict=True))
    headings = {"areas": "Areas", "pixels": "Pixels", "hectares": "Hectares", "share_of_tile": "Of the tile"}
    headings |= {name: f"{name.capitalize()}, ha" for name in ("smallest", "median", "largest")}
    return Table("Count and sizes", headings, [row])


def _bands(summary: Report, every: Sequence[Report]) -> Table:
    sizes = [each["pixels"] for each in every]
    rows = [
        {"band": band, "limit": summary["limits"][band]}
        | {name: 100 * value for name, value in own.items()}
        | {"sd": 100 * np.average([each[f"{band}_sd"] for each in every], weights=sizes)}
        for band, own in summary["bands"].items()
    ]
    headings = {"band": "Band", "min": "Darkest", "mean": "Mean", "max": "Brightest"}
    return Table(
        "Reflectance, in percent", headings | {"sd": "SD through time", "limit": "Limit on SD"}, rows
    )


def _levels(view: View) -> _Levels:
    levels = defaultdict(list)
    for path in sorted(view.state.tile_folder("products", view.tile.name).glob(SENSOR_SERIES.file("*"))):
        with path.open(newline="") as file:
            for row in csv.DictReader(file):
                row.setdefault("sensor", path.stem)  # 0.1.0 knew only products
                figures = {name: float(row[name] or "nan") for name in ("gain", "offset", "level")}
                levels[row["band"], row["sensor"]].append(row | figures)
    return levels


def _sensors(levels: _Levels) -> dict[str, Table]:
    rows = [
        {"sensor": sensor, "band": band, "images": len(own), "first": own[0]["date"], "last": own[-1]["date"]}
        | {name: np.median([each[name] for each in own]) for name in ("gain", "offset")}
        | {"sd": np.std([each["level"] for each in own])}
        for (band, sensor), own in levels.items()
    ]
    headings = {name: name.capitalize() for name in ("sensor", "band", "images", "first", "last")}
    headings |= {"gain": "Median gain", "offset": "Median offset", "sd": "SD of the level"}
    by_date = {name: name.capitalize() for name in ("date", "sensor", "band", "gain", "offset", "level")}
    every = sorted((row for own in levels.values() for row in own), key=lambda row: row["date"])
    return {
        "sensors": Table("Each sensor against the areas' means", headings, rows),
        "levels": Table("Each image against the areas' means", by_date, every, long=True),
    }


def _draw_map(statistics: Path, band: str, features: Sequence[Report], grid: Grid, axes: Any) -> None:
    """Outlined, since on a large tile an area may be smaller than a dot."""
    ground = 100 * read_band(statistics, f"{band}_mean", _MAP_SIDE)
    low, high = spread(ground)
    drawn = show_ground(axes, ground, grid, cmap="gray", vmin=low, vmax=high)
    axes.figure.colorbar(drawn, ax=axes, shrink=0.8, label=f"Mean {band} (%)")
    largest = sorted(features, key=lambda each: -each["properties"]["pixels"])[:_MOST_OUTLINED]
    shapes = on_grid(np.array([shapely.geometry.shape(each["geometry"]) for each in largest]), grid)
    rings = list(map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(shapes))))
    axes.add_collection(LineCollection(rings, colors=AMBER, lw=1), autolim=False)


def _draw_bands(rows: Sequence[Report], axes: Any) -> None:
    names, low, mean, high, sd = ([row[key] for row in rows] for key in ("band", "min", "mean", "max", "sd"))
    axes.vlines(names, low, high, color=FAINT, lw=9, alpha=0.5, label="darkest to brightest pixel")
    axes.errorbar(names, mean, sd, fmt="o", color=BLUE, capsize=4, label="mean, and SD through time")
    axes.set(ylabel="Reflectance (%)", ylim=(0, None))
    axes.margins(x=0.15)
    key_above(axes)


def _draw_levels(levels: _Levels, band: str, axes: Any) -> None:
    axes.axhline(1, color=INK, lw=0.6)
    for (name, sensor), own in levels.items():
        if name == band:
            days = np.array([each["date"] for each in own], "datetime64[D]")
            axes.plot(days, [each["level"] for each in own], "o", ms=3, label=sensor)
    axes.set_ylabel("Level, without angles and season")
    key_above(axes)
