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
from tilewatch.pia.areas import LIMITS, Criteria, Sums
from tilewatchd.config.stages import Pia
from tilewatchd.planning.stage import Stage, Task, View
from tilewatchd.stages.pia.sums import STAGE as SUMS
from tilewatchd.stages.pia.sums import SUMS_FILE
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import WHOLE
from tilewatchd.store.rasters import Origin, write_raster
from tilewatchd.store.results import Stored

_MOST_CLASSES = 256  # a raster with more holds measurements, and no classes


def criteria_of(settings: Pia) -> Criteria:
    return Criteria(LIMITS | settings.limits, settings.min_share, settings.min_pixels, settings.min_areas)


def find_areas(
    out: Path,
    sums: Stored,
    bands: Sequence[str],
    images: int,
    frame: Frame,
    criteria: Criteria,
    landcover: Stored | None,
) -> dict[str, Any]:
    patches, factor, layers = _from_sums(sums.path, bands, images, frame.grid, criteria)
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
        "limits": {name: round(factor * criteria.limits[name], 3) for name in bands},
        "bands": {name: _range(layers[f"{name}_mean"][steady]) for name in bands if patches.count},
    }
    if landcover:
        summary["landcover"] = _by_class(landcover.path, steady, frame)
    collection = {"type": "FeatureCollection", "summary": summary, "features": _features(patches, layers)}
    (out / "products/pia/areas.geojson").write_text(json.dumps(collection))
    note = f"{patches.count} areas, {summary['hectares']:,} ha" + f", with the limits x {factor}" * (
        factor > 1
    )
    return summary | {"note": note}


def _from_sums(
    path: Path, bands: Sequence[str], images: int, grid: Grid, criteria: Criteria
) -> tuple[Patches, float, dict[str, Any]]:
    """The sums are the job's largest array. Returning lets go of them before the raster is made."""
    statistics = dict(zip(bands, map(Sums, np.load(path, mmap_mode="r")), strict=True))
    patches, factor = criteria.areas(statistics, images, grid)
    layers: dict[str, Any] = {}
    for name, each in statistics.items():
        layers[f"{name}_mean"] = each.mean.astype(np.float32)
        layers[f"{name}_sd"] = each.deviation.astype(np.float32)
    layers["count"] = np.minimum.reduce([each.count for each in statistics.values()])
    return patches, factor, layers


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


def _plan(view: View) -> Iterator[Task]:
    settings, sums = view.tile.settings.pia, view.needs(SUMS.name)[WHOLE]
    inputs = {
        "sums": view.file(sums, SUMS_FILE),
        "bands": sums.value["bands"],
        "images": sums.value["images"],
        "frame": view.frame,
        "criteria": criteria_of(settings),
        "landcover": settings.landcover and view.users_file(settings.landcover),
    }
    yield Task(WHOLE, find_areas, inputs)


STAGE = Stage("pia", 1, _plan)
