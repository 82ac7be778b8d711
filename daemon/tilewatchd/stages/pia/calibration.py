"""The calibration pixels, on which sensors are compared, and each accepted image's gain and offset there.

The invariant areas move with every image, and a correction that followed them would remake the whole archive
each day. So the calibration pixels are the areas as they stood after the reference sensor's first images.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Floats, Integers
from tilewatch.blocks import Arrays, Blocks, Window
from tilewatch.compositing.variables import compute
from tilewatch.granules.image import ANGLES
from tilewatch.pia.areas import DEPTH, LIMITS, Criteria, Ranked, Summed, Sums, add_up, calibration_pixels
from tilewatch.pia.drift import is_vegetation
from tilewatch.pia.sensors import image_line, unfit
from tilewatchd.config.stages import Pia
from tilewatchd.planning.history import EVERY, kinds, layers_of
from tilewatchd.planning.stage import SWITCHED_OFF, Gather, Stage, Task, View, require
from tilewatchd.stages.pia.roster import AcceptedImage, first_of, images_by_sensor, reference_sensor, years_of
from tilewatchd.stages.screening import USE
from tilewatchd.stages.screening.use import well_seen
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import WHOLE, Key
from tilewatchd.store.observations import Observation
from tilewatchd.store.results import Stored

_FILE = "work/yardstick.npy"


def criteria_of(settings: Pia) -> Criteria:
    """Limits that the user has set are not fitted to the tile."""
    min_areas = 0 if settings.limits and settings.min_areas is None else settings.min_areas
    return Criteria(LIMITS | settings.limits, settings.min_share, settings.min_pixels, min_areas)


def pia_bands(view: View) -> list[str]:
    """The stage is off unless it has some, and an image."""
    require(view.tile.settings.pia.enabled, SWITCHED_OFF)
    stored = layers_of(view, EVERY)
    bands = [name for name in LIMITS | view.tile.settings.pia.limits if name in stored]
    require(bands, "the tile has no reflectance band")
    require(kinds(view, well_seen), "no image shows enough of the tile yet")
    return bands


def choose_pixels(
    blocks: Blocks, images: Sequence[AcceptedImage], bands: Sequence[str], frame: Frame, criteria: Criteria
) -> Gather:
    readers = [partial(_with_ndvi, each, bands, frame) for each in images]
    summed = Summed(blocks.apply(partial(add_up, readers, [*bands, "ndvi"], None), DEPTH), bands, len(images))
    return partial(_gather, summed, criteria.rank(blocks, summed, frame.inside))


def _with_ndvi(image: AcceptedImage, bands: Sequence[str], frame: Frame, window: Window) -> Arrays:
    values = image.values(frame.grid, bands, window)
    return values | {"ndvi": compute("ndvi", values)} if values.keys() >= {"red", "nir"} else values


def _gather(summed: Summed, ranked: Ranked, out: Path) -> dict[str, Any]:
    bands = summed.bands
    pixels = calibration_pixels(summed, ranked)

    def mean_of(name: str) -> Floats:
        if not len(pixels):
            return np.empty(0)
        return Sums(Blocks(ranked.layers.shape).sample(partial(summed.layers.read, name), pixels)).mean

    means = {name: mean_of(name) for name in bands}
    faults = {name: fault for name, values in means.items() if (fault := unfit(values))}
    usable = [name for name in bands if name not in faults]
    (out / _FILE).parent.mkdir()
    np.save(out / _FILE, np.stack([pixels, *(means[name] for name in usable)]))
    note = f"{len(pixels)} pixels, from {summed.images} images"
    if faults:
        note += f"; not for {', '.join(faults)}: {next(iter(faults.values()))}"
    green = is_vegetation(mean_of("ndvi"))
    return {"bands": usable, "faults": faults, "note": note, "vegetation": green}


def _plan_pixels(view: View) -> Iterator[Task]:
    bands, sensor = pia_bands(view), reference_sensor(view).name
    own = first_of(each for year in years_of(view, sensor) for each in images_by_sensor(view, year)[sensor])
    bands = [name for name in bands if any(name in each.observation.layers for each in own)]
    require(bands, f"the reference, {sensor}, has no reflectance band")
    inputs = {
        "images": own,
        "bands": bands,
        "frame": view.frame.unmasked,
        "criteria": criteria_of(view.tile.settings.pia),
    }
    yield Task(WHOLE, choose_pixels, inputs, in_blocks=True)


def fit_lines(
    out: Path, images: Sequence[AcceptedImage], calibration: Stored, bands: Sequence[str], frame: Frame
) -> dict[Key, Any]:
    """For each image and band: gain, offset, and the reflectance at the dark and the bright end."""
    places, *means = np.load(calibration.checked)
    pixels, fitted = places.astype(int), {}
    for one in images:
        values = one.at(frame.grid, bands, pixels)
        lines = {}
        for name, mean in zip(bands, means, strict=True):
            seen = values.get(name, np.full(len(pixels), np.nan))
            if found := image_line(mean, seen):
                line, ends = found
                lines[name] = [round(each, 5) for each in (line.gain, line.offset, *ends.tolist())]
        if lines:
            key = Key.of(one.observation.date, one.observation.sensors[0])
            fitted[key] = {"lines": lines, "angles": _typical_angles(one.observation, frame, pixels)}
    return fitted


def _typical_angles(observation: Observation, frame: Frame, pixels: Integers) -> list[float] | None:
    if not observation.layers.issuperset(ANGLES):
        return None

    def read(window: Window) -> Floats:
        angles = observation.read(frame.grid, (), window).angles
        return np.array([angles[name] for name in ANGLES])

    angles = Blocks(frame.grid.shape).sample(read, pixels)
    known = np.isfinite(angles).any(axis=1).all()
    return np.nanmedian(angles, axis=1).astype(float).round(2).tolist() if known else None


def calibration_file(view: View) -> Stored:
    """Its first row holds the pixels' flat indices, and the rest each usable band's means."""
    return view.file(view.results(PIXELS.name)[WHOLE], _FILE)


def _plan_lines(view: View, year: int) -> Iterator[Task]:
    calibration = view.needs(PIXELS.name)[WHOLE].value
    require(calibration["bands"], next(iter(calibration["faults"].values()), ""))
    months = defaultdict(list)
    for sensor, own in images_by_sensor(view, year).items():
        for one in own:
            months[Key.of(f"{one.observation.date:%Y-%m}", sensor)].append(one)
    shared = {
        "calibration": calibration_file(view),
        "bands": calibration["bands"],
        "frame": view.frame.unmasked,
    }
    for month, images in months.items():
        yield Task(month, fit_lines, {"images": images} | shared)


# The stage's name and its file's are in released states, and in `status --json`.
PIXELS = Stage("pia.yardstick", 4, _plan_pixels, [USE])
LINES = Stage("pia.gains", 2, _plan_lines, [USE, PIXELS.name], yearly=True)
