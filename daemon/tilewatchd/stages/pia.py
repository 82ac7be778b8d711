"""The bank of pseudo-invariant areas: running sums over the accepted images, then the areas they show."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.patches import Patches
from tilewatch.pia.statistics import LIMITS, Sums, invariant
from tilewatch.screening.paper import Verdict
from tilewatchd.config.stages import Pia
from tilewatchd.stages.screening import with_verdict
from tilewatchd.stages.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.stages.variograms import screenable, view_limit
from tilewatchd.store.digests import digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.observations import Observation
from tilewatchd.store.rasters import Origin, write_raster
from tilewatchd.store.results import Stored

_SUMS = "work/pia-sums.npy"


@dataclass(frozen=True)
class Member:
    observation: Observation
    max_view_zenith: float

    @property
    def digest(self) -> str:
        return f"{self.observation.digest} {self.max_view_zenith:g}"


@dataclass(frozen=True)
class Difference:
    """The way from stored sums to the wanted ones."""

    sums: Path
    added: Sequence[Member]
    removed: Sequence[Member]


def add_up(
    out: Path, members: Sequence[Member], bands: Sequence[str], frame: Frame, shortcut: Difference | None
) -> dict[str, Any]:
    totals = np.load(shortcut.sums) if shortcut else np.zeros((len(bands), 3, *frame.grid.shape), np.int64)
    for sign, changed in ((1, shortcut.added), (-1, shortcut.removed)) if shortcut else ((1, members),):
        for member in changed:
            values = screenable(member.observation.read(frame.grid, bands), member.max_view_zenith)
            for name, own in zip(bands, totals, strict=True):
                if name in values:
                    Sums(own).add(values[name], sign)
    (out / _SUMS).parent.mkdir()
    np.save(out / _SUMS, totals)
    return {"bands": bands, "basis": _basis(bands, frame), "members": [each.digest for each in members]}


def _basis(bands: Sequence[str], frame: Frame) -> str:
    return digest([SUMS.version, bands, frame])


def _difference(view: View, members: Sequence[Member], bands: Sequence[str]) -> Difference | None:
    """None where the sums must start afresh: a replaced observation is no longer there to be taken out."""
    last = view.value(SUMS.name)
    if last is None or last["basis"] != _basis(bands, view.frame):
        return None
    wanted, held = {each.digest for each in members}, set(last["members"])
    everyone = (Member(each, view_limit(view, each)) for each in view.observations)
    removed = [each for each in everyone if each.digest in held and each.digest not in wanted]
    if len(removed) != len(held - wanted):
        return None
    added = [each for each in members if each.digest not in held]
    return Difference(view.file(SUMS.name, "", _SUMS).path, added, removed)


def _plan_sums(view: View) -> Iterator[Task]:
    require(view.tile.settings.pia.enabled, SWITCHED_OFF)
    stored = {name for each in view.observations for name in each.layers}
    bands = [name for name in LIMITS | view.tile.settings.pia.limits if name in stored]
    require(bands, "the tile has no reflectance band")
    members = [Member(each, view_limit(view, each)) for each in with_verdict(view, [Verdict.ACCEPTED])]
    require(members, "no image has been accepted yet")
    inputs = {"members": members, "bands": bands, "frame": view.frame}
    yield Task("", add_up, inputs, hints={"shortcut": _difference(view, members, bands)})


def find_areas(
    out: Path, sums: Stored, bands: Sequence[str], images: int, frame: Frame, settings: Pia
) -> dict[str, Any]:
    statistics = dict(zip(bands, map(Sums, np.load(sums.path)), strict=True))
    steady = invariant(statistics, images, LIMITS | settings.limits, settings.min_share)
    patches = Patches.find(steady, frame.grid, settings.min_pixels)
    layers: dict[str, Any] = {}
    for name, each in statistics.items():
        layers |= {f"{name}_mean": each.mean, f"{name}_sd": each.deviation}
    layers["count"] = np.minimum.reduce([each.count for each in statistics.values()])
    flag = np.select([~frame.inside, layers["count"] == 0], [Origin.OUTSIDE_AREA, Origin.NO_CLEAR_LOOK])
    write_raster(
        out / "products/pia/statistics.tif",
        frame.grid,
        layers | {"invariant": patches.labels > 0, "flag": flag},
    )
    summary = {"images": images, "areas": patches.count, "hectares": round(float(patches.hectares.sum()), 2)}
    collection = {"type": "FeatureCollection", "summary": summary, "features": _features(patches, layers)}
    (out / "products/pia/areas.geojson").write_text(json.dumps(collection))
    return summary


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


def _plan_areas(view: View) -> Iterator[Task]:
    sums = view.needs(SUMS.name)[""].value
    inputs = {"sums": view.file(SUMS.name, "", _SUMS), "bands": sums["bands"], "images": len(sums["members"])}
    yield Task("", find_areas, inputs | {"frame": view.frame, "settings": view.tile.settings.pia})


SUMS = Stage("pia-sums", 1, _plan_sums)
AREAS = Stage("pia", 1, _plan_areas)
