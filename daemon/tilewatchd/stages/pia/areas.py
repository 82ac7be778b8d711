"""The pseudo-invariant areas: their map, outlines and summary."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Floats, Mask
from tilewatch.errors import GranuleError
from tilewatch.granules.grid import Grid
from tilewatch.granules.rasters import raster_on
from tilewatch.patches import Patches
from tilewatch.pia.areas import Criteria, Sums, variogram_statistics
from tilewatchd.planning.stage import Stage, Task, View
from tilewatchd.stages.looks import UsableImage
from tilewatchd.stages.pia.calibration import criteria_of
from tilewatchd.stages.pia.sums import STAGE as SUMS
from tilewatchd.stages.pia.sums import SUMS_FILE, summed_images
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import WHOLE
from tilewatchd.store.rasters import Origin, write_raster
from tilewatchd.store.results import Stored

_MONTHS = 12
_MOST_CLASSES = 256  # a raster with more holds measurements, and no classes


def find_areas(
    out: Path,
    sums: Stored,
    bands: Sequence[str],
    images: int,
    frame: Frame,
    criteria: Criteria,
    landcover: Stored | None,
    recent: Sequence[UsableImage],
    model: str,
) -> dict[str, Any]:
    patches, limits, layers = _from_sums(sums.path, bands, images, frame.grid, criteria)
    steady = patches.labels > 0
    flag = np.select([~frame.inside, layers["count"] == 0], [Origin.OUTSIDE_AREA, Origin.NO_CLEAR_LOOK])
    write_raster(
        out / "products/pia/statistics.tif", frame.grid, layers | {"invariant": steady, "flag": flag}
    )
    summary = {
        "images": images,
        "areas": patches.count,
        "pixels": int(steady.sum()),
        "hectares": round(float(patches.hectares.sum()), 2),
        "limits": {name: round(limits[name], 3) for name in bands},
        "bands": {name: _range(layers[f"{name}_mean"][steady]) for name in bands if patches.count},
    }
    if landcover:
        summary["landcover"] = _by_class(landcover.path, steady, frame)
    band = "red" if "red" in bands else bands[0]  # the paper's
    values = (
        each.looks(frame.grid, [band]).bands[band] for each in recent if band in each.observation.layers
    )
    summary["variograms"] = {"band": band} | variogram_statistics(
        values, steady, frame.grid.pixel_metres, model
    )
    collection = {"type": "FeatureCollection", "summary": summary, "features": _features(patches, layers)}
    (out / "products/pia/areas.geojson").write_text(json.dumps(collection))
    raised = ", ".join(
        f"{name} to {limits[name]:.3g}%" for name in bands if limits[name] > criteria.limits[name]
    )
    note = (
        f"{patches.count} areas, {summary['hectares']:,} ha"
        + f", with the limits raised: {raised}" * bool(raised)
    )
    return summary | {"note": note}


def _from_sums(
    path: Path, bands: Sequence[str], images: int, grid: Grid, criteria: Criteria
) -> tuple[Patches, dict[str, float], dict[str, Any]]:
    """The sums are the job's largest array. Returning lets go of them before the raster is made."""
    statistics = dict(zip(bands, map(Sums, np.load(path, mmap_mode="r")), strict=True))
    patches, limits = criteria.areas(statistics, images, grid)
    layers: dict[str, Any] = {}
    for name, each in statistics.items():
        layers[f"{name}_mean"] = each.mean.astype(np.float32)
        layers[f"{name}_sd"] = each.deviation.astype(np.float32)
    layers["count"] = np.minimum.reduce([each.count for each in statistics.values()])
    return patches, limits, layers


def _range(values: Floats) -> dict[str, float]:
    return {name: round(float(getattr(values, name)()), 5) for name in ("min", "max", "mean")}


def _by_class(path: Path, steady: Mask, frame: Frame) -> dict[str, dict[str, float]]:
    cover = np.where(frame.inside, raster_on(path, frame.grid, classes=True), np.nan)
    classes = np.unique(cover[np.isfinite(cover)])
    if not 0 < len(classes) <= _MOST_CLASSES:
        raise GranuleError(
            f"{path.name} has {len(classes)} classes on the tile: give landcover a map of classes there"
        )
    return {
        f"{each:g}": {
            "share_of_areas": round(float((steady & (cover == each)).sum() / max(steady.sum(), 1)), 4),
            "share_of_class": round(float(steady[cover == each].mean()), 4),
        }
        for each in classes
    }


def _features(patches: Patches, layers: Mapping[str, Any]) -> list[dict[str, Any]]:
    columns = {"pixels": patches.pixels, "hectares": patches.hectares.round(4)}
    columns |= {name: patches.mean(values).round(5) for name, values in layers.items()}
    return [
        {
            "type": "Feature",
            "id": index + 1,
            "geometry": outline,
            "properties": {name: values[index].item() for name, values in columns.items()},
        }
        for index, outline in enumerate(patches.outlines())
    ]


def _recent(view: View) -> list[UsableImage]:
    """The first image of each of the last months that have one: all seasons, at a cost that never grows."""
    months: dict[tuple[int, int], UsableImage] = {}
    for year in reversed(view.years()):
        if len(months) < _MONTHS:
            months |= {(year, e.observation.date.month): e for e in reversed(summed_images(view, year))}
    return [each for _, each in sorted(months.items())[-_MONTHS:]]


def _plan(view: View) -> Iterator[Task]:
    settings, sums = view.tile.settings.pia, view.needs(SUMS.name)[WHOLE]
    inputs = {
        "sums": view.file(sums, SUMS_FILE),
        "bands": sums.value["bands"],
        "images": sums.value["images"],
        "frame": view.frame,
        "criteria": criteria_of(settings),
        "landcover": settings.landcover and view.users_file(settings.landcover),
        "recent": _recent(view),
        "model": view.tile.settings.screening.model,
    }
    yield Task(WHOLE, find_areas, inputs)


STAGE = Stage("pia", 2, _plan)
